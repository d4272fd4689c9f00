"""Valid ranges, written as annotations beside the settings that they constrain."""

import math
from dataclasses import dataclass
from typing import Annotated


@dataclass(frozen=True)
class Range:
    low: float
    high: float = math.inf
    why: str = ""

    def __str__(self) -> str:
        if self.high == math.inf:
            return f"at least {self.low:g}"
        return f"from {self.low:g} to {self.high:g}"


Sweeps = Annotated[int, Range(2, 100_000)]
