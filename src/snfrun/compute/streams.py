"""The keys of a run's random streams."""

from dataclasses import dataclass

from snfrun.backends.program import stream_key
from snfrun.schema.settings import FLOW_KEYS, Config, with_one_form_of_scan
from snfrun.schema.upgrade import without_later_defaults

_BEFORE_MEASURING = ("weights", "protocol", "training")
# These add to a measurement, and leave its trajectories as they are.
_EXTRAS = (
    "scan",
    "reverse",
    "thermalisation",
    "independence_mh",
    "save_configs",
    "max_n_meas",
    "pilot_samples",
    "check_samples",
    "target_of",
    "minutes",
    "extended",
)


@dataclass(frozen=True)
class Streams:
    """Settings enter a key, so that the jobs of a sweep are independent."""

    config: Config
    origin: str = ""  # stands for the run that the flow comes from, if any
    pilot: bool = False  # a pilot prepares the same flow, and measures on other numbers

    def key(self, purpose: str) -> int:
        config = without_later_defaults(with_one_form_of_scan(self.config.as_dict()))
        words = [config[key] for key in (*FLOW_KEYS, "seed")]
        if purpose in _BEFORE_MEASURING:  # without the steps, so that a run can be trained further
            words.append(config["train"] | {"steps": None})
        else:
            measure = {k: v for k, v in config["measure"].items() if k not in _EXTRAS}
            count, target = measure.pop("n_meas"), measure.pop("target_error")
            if extended := self.config.measure.extended:  # more statistics go on with the stream
                count, target = int(extended[0][0]), extended[0][1] or None
            words += [config["train"], count, target]
            if not self.config.measure.round_trip:
                measure.pop("round_trip", None)
            if measure:
                words.append(measure)
            if self.pilot:
                words.append("pilot")
        flat = [sorted(word.items()) if isinstance(word, dict) else word for word in words]
        return stream_key(purpose + self.origin, flat)
