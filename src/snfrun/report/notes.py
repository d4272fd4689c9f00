"""The doubts in a report's tables: a mark beside the estimate, and the reason once below."""

import re
import textwrap

from snfrun.report.words import printable
from snfrun.stats.jackknife import Estimate

WIDTH = 100  # of all that a report prints


class Notes:
    def __init__(self) -> None:
        self.numbers: dict[str, int] = {}

    def marked(self, estimate: Estimate | None) -> str:
        """0.62(3) [1]"""
        if estimate is None:
            return "–"
        if not estimate.doubt:
            return str(estimate)
        return f"{estimate} [{self.numbers.setdefault(estimate.doubt, len(self.numbers) + 1)}]"

    def __str__(self) -> str:
        """A sentence that an earlier note has is not repeated."""
        lines, first_in = ["Doubts"], dict[str, int]()
        for doubt, number in self.numbers.items():
            sentences = dict.fromkeys(re.split(r"(?<=\.)\s+", doubt))
            new = [s for s in sentences if first_in.setdefault(s, number) == number]
            if earlier := sorted({first_in[s] for s in sentences} - {number}):
                new.append(f"See {', '.join(f'[{n}]' for n in earlier)}.")
            text = printable(" ".join([f"[{number}]", *new]))
            lines += textwrap.wrap(text, WIDTH, subsequent_indent="    ")
        return "\n".join(lines)
