"""A value with its error under one of Python's format specifications."""

import math
import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from snfrun.base.text import with_error

_SPECIFICATION = re.compile(
    r"(?P<align>.?[<>^])?(?P<sign>[-+ ]?)(?P<width>\d*)"
    r"(?P<digits>[,_]?(\.\d+)?)(?P<kind>[eEfFgG%s]?)",
    re.DOTALL,
)


def _number(value: float, error: float, sign: str, digits: str, kind: str) -> str:
    if not digits and kind in ("", "s"):
        text = with_error(value, error)
        return text if text.startswith("-") else sign.strip("-") + text
    text = format(value, f"{sign}#{digits}{kind}")  # with its trailing zeros
    parts = re.fullmatch(r"([^.]*\d)\.(\d*)([eE]([-+]\d+)|%|)", text)
    if parts is None or not math.isfinite(error):
        return text
    whole, decimals, ending, exponent = parts.groups()
    shown = f"{whole}.{decimals}".removesuffix(".")
    scaled = 100 * error if ending == "%" else error / 10.0 ** int(exponent or 0)
    in_last_digit = round(scaled * 10 ** len(decimals))
    if error and not in_last_digit:  # "(0)" would call the value exact
        return f"{shown}{ending} ± " + (f"{scaled:.2g}%" if ending == "%" else f"{error:.2g}")
    return f"{shown}({f'{scaled:.{len(decimals)}f}' if scaled >= 1 else in_last_digit}){ending}"


def formatted(value: ArrayLike, error: ArrayLike, specification: str) -> str:
    """The sign, precision and type are for each number, and the width is for the whole text."""
    if not (asked := _SPECIFICATION.fullmatch(specification)):
        raise ValueError(
            f"an Estimate has no format {specification!r}. It takes a float's, such as .3f, .2e "
            "or >20."
        )
    values, errors = np.broadcast_arrays(value, error)

    def number(i: Any) -> str:
        pair = float(values.flat[i]), float(errors.flat[i])
        return _number(*pair, asked["sign"], asked["digits"], asked["kind"])

    places = np.arange(values.size).reshape(values.shape)
    text = np.array2string(places, separator=", ", formatter={"int_kind": number})
    return format(text, (asked["align"] or "") + asked["width"])
