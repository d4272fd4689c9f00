"""Expanding overrides, and the grids of the files that they choose, into a sweep's points."""

import hashlib
import itertools
import math
import random
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

from hydra._internal.grammar import grammar_functions
from hydra.core.override_parser.overrides_parser import OverridesParser, create_functions
from hydra.core.override_parser.types import ChoiceSweep, Override, RangeSweep
from hydra.errors import HydraException
from omegaconf import DictConfig

from snfrun.base.errors import InputError
from snfrun.config import cards, values
from snfrun.config.advice import COMMA_ADVICE, unknown_key
from snfrun.config.compose import Composer, select
from snfrun.config.groups import GLOBAL_GROUPS
from snfrun.config.overrides import RUN_KEYS, key_of, normalise
from snfrun.schema.kinds import COMPONENTS
from snfrun.schema.settings import EXECUTION_KEYS

MAX_JOBS = 10_000
MAX_NAME = 150
RANGE = re.compile(r"\s*(\w+\(\s*)*range\(")  # also inside sort() and the like


class Choice(NamedTuple):
    override: str
    in_binary: str  # as Hydra's own range() gives it, which is how older sweeps were stored


class Axis(NamedTuple):
    written: str
    choices: list[Choice]
    is_sweep: bool


Axes = dict[str, Axis]


class Grid(NamedTuple):
    """All combinations of some axes, for one choice of experiment and sweep files."""

    axes: Axes
    master: DictConfig  # composed without the axes that vary

    def size(self) -> int:
        return math.prod(len(axis.choices) for axis in self.axes.values())

    def folder_name(self, point: Iterable[str]) -> str:
        """Its overrides, less those that may change when a run is resumed."""
        words = []
        for override in point:
            key, value = key_of(override), override.partition("=")[2]
            may_change = key in (*EXECUTION_KEYS, "train.steps") or is_hydras(key)
            if may_change and len(set(self.axes[key].choices)) == 1:
                continue
            if key in RUN_KEYS:
                value = f"{Path(value[1:-1]).name}-{hashlib.sha256(value.encode()).hexdigest()[:4]}"
            words.append(f"{key}={value}")
        name = re.sub(r"[^\w=,.+-]+", "_", ",".join(sorted(words)), flags=re.ASCII) or "defaults"
        if len(name) > MAX_NAME:
            return f"{name[:MAX_NAME]}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
        return name


def is_hydras(key: str) -> bool:
    return key.lstrip("~").startswith(("hydra.", "hydra/"))


def several_values(axis: Axis) -> InputError:
    advice = COMMA_ADVICE
    if key_of(axis.written) in GLOBAL_GROUPS:
        advice = "To run them all, add -m."
    elif values.takes_a_list(key_of(axis.written)):
        advice = "A list goes in brackets, as '[0.5,1]'."
    return InputError(f"{axis.written.lstrip('+')} holds several values. {advice}")


def _decimal_range(sweep: RangeSweep) -> Iterator[str]:
    start, stop, step = (Decimal(f"{x:.15g}") for x in (sweep.start, sweep.stop, sweep.step))
    if step == 0:
        raise InputError("the step of a range cannot be 0.")
    return (str(float(start + n * step)) for n in range(math.ceil((stop - start) / step)))


def _sweep_values(override: Override) -> list[tuple[str, str]]:
    """Each value, and its binary form. Every shard of a sweep must find the same order."""
    if not override.is_discrete_sweep():
        raise InputError(f"{override.input_line}: list the values of a sweep, or use range().")
    sweep = override.value()
    shuffled = getattr(sweep, "shuffle", False)
    if shuffled:
        sweep.shuffle = False  # type: ignore[union-attr]
    texts = binary = list(itertools.islice(override.sweep_string_iterator(), MAX_JOBS + 1))
    if isinstance(sweep, RangeSweep) and not isinstance(sweep.range(), range):
        texts = list(itertools.islice(_decimal_range(sweep), MAX_JOBS + 1))
    pairs = [(text, binary[n] if n < len(binary) else text) for n, text in enumerate(texts)]
    if shuffled:
        random.Random(0).shuffle(pairs)
    return pairs


def _sort(*args: Any, sweep: Any = None, list: Any = None, reverse: bool = False) -> Any:
    """Hydra's sort() turns a range round by its ends, which shifts it if the step does not fit."""
    given = args[0] if len(args) == 1 else sweep
    if isinstance(given, RangeSweep):
        numbers: Iterable[Any] = given.range()
        if not isinstance(numbers, range):
            numbers = map(float, _decimal_range(given))
        if (given.step > 0) == reverse:
            return ChoiceSweep(
                list=sorted(itertools.islice(numbers, MAX_JOBS + 1), reverse=reverse)
            )
    return grammar_functions.sort(*args, sweep=sweep, list=list, reverse=reverse)


def _parser(composer: Composer) -> OverridesParser:
    functions = create_functions()
    functions.functions["sort"] = _sort
    return OverridesParser(functions, composer.loader)


def _axis(composer: Composer, argument: str) -> Axis:
    written = normalise(cards.with_names(composer.library, argument))
    try:
        override = _parser(composer).parse_overrides([written])[0]
    except HydraException as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"cannot read the override {argument.lstrip('+')!r}: {cause}") from None
    key = override.get_key_element()
    if override.is_sweep_override():
        pairs = _sweep_values(override)
        if RANGE.match(written.partition("=")[2]) and values.takes_a_list(key_of(written)):
            if not 0 < len(pairs) <= MAX_JOBS:
                raise InputError(f"{argument.lstrip('+')} must hold from 1 to {MAX_JOBS} values.")
            return _axis(composer, f"{key}=[{','.join(text for text, _ in pairs)}]")
        return Axis(written, [Choice(f"{key}={a}", f"{key}={b}") for a, b in pairs], True)
    if override.is_hydra_override():
        return Axis(written, [Choice(written, written)], False)
    canonical = f"{key}={override.get_value_element_as_str()}"  # 1e5 and 1.0e5 share a folder
    return Axis(written, [Choice(canonical, canonical)], False)


def read_axes(composer: Composer, arguments: Iterable[str]) -> Axes:
    """As in Hydra, the last of two overrides of a key wins."""
    axes = {key_of(argument): _axis(composer, argument) for argument in arguments}
    for key, axis in axes.items():
        if axis.is_sweep and is_hydras(key):
            raise InputError(f"{axis.written}: Hydra's keys cannot be swept; quote a comma.")
        if not axis.choices:
            raise InputError(f"{axis.written.lstrip('+')} holds no value, so there is no job.")
    return axes


def fixed(axes: Axes) -> list[str]:
    return [axis.written for axis in axes.values() if not axis.is_sweep]


def file_axes(composer: Composer, master: DictConfig, given: Axes) -> Axes:
    """The axes under `hydra.sweeper.params` that the command line does not replace."""
    params = select(master, "hydra.sweeper.params") or {}
    replaced = {*given, *values.EXTENTS} if values.SIZE in given else set(given)
    try:
        axes = read_axes(
            composer, [f"{key}={text}" for key, text in params.items() if key not in replaced]
        )
        for key in axes:
            if key.startswith("action.") and key not in values.action_keys():
                raise unknown_key(key, values.action_keys())
    except InputError as error:
        raise InputError(f"in hydra.sweeper.params: {error}") from None
    for key, axis in axes.items():  # or the ++ would show in ${hydra.job.override_dirname}
        kind, _, option = key.partition(".")
        if kind in COMPONENTS and kind in master and option in master[kind]:
            bare = [Choice(*(text.lstrip("+") for text in choice)) for choice in axis.choices]
            axes[key] = axis._replace(choices=bare)
    return axes


def _grids(
    composer: Composer, primary: str, given: Axes, master: DictConfig | None = None
) -> Iterator[Grid]:
    for group in GLOBAL_GROUPS:
        if group in given and given[group].is_sweep:
            for choice in given[group].choices:
                chosen = Axis(choice.override, [choice], False)
                yield from _grids(composer, primary, given | {group: chosen})
            return
    if master is None:
        master = composer.compose(primary, fixed(given), None)
    in_file = file_axes(composer, master, given)
    if files := {group: in_file[group] for group in GLOBAL_GROUPS if group in in_file}:
        yield from _grids(composer, primary, files | given)  # they may have grids of their own
    else:
        order = [*(select(master, "hydra.sweeper.params") or {}), *given]
        axes = in_file | given
        yield Grid({key: axes[key] for key in order if key in axes}, master)


def grids(composer: Composer, primary: str, given: Axes, base: DictConfig) -> list[Grid]:
    """One for each choice of experiment and sweep files. `base` is composed from `fixed(given)`."""
    found = list(_grids(composer, primary, given, base))
    if sum(grid.size() for grid in found) > MAX_JOBS:
        raise InputError(f"a sweep must have from 1 to {MAX_JOBS} jobs.")
    return found


def points(grids: list[Grid], given: Axes) -> list[tuple[Grid, tuple[Choice, ...]]]:
    """File by file if the files add axes, and else in Hydra's order: the last axis runs fastest."""
    found = [
        (grid, point)
        for grid in grids
        for point in itertools.product(*(axis.choices for axis in grid.axes.values()))
    ]
    if all(grid.axes.keys() == given.keys() for grid in grids) and len(grids) > 1:
        place = {choice: n for axis in given.values() for n, choice in enumerate(axis.choices)}
        found.sort(key=lambda entry: [place[choice] for choice in entry[1]])
    return found
