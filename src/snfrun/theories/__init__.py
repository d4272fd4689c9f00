"""The theories. Each folder describes its own in `description.py`, and nothing else names them."""

from snfrun.physics.description import Description
from snfrun.theories.custom.description import DESCRIPTION as CUSTOM
from snfrun.theories.gauge.description import DESCRIPTION as GAUGE
from snfrun.theories.scalar.description import DESCRIPTION as SCALAR

DESCRIPTIONS = (SCALAR, GAUGE)
DEFAULT = next(iter(SCALAR.actions))
ACTIONS = {name: action for some in DESCRIPTIONS for name, action in some.actions.items()}
OBSERVABLES = {name: o for some in DESCRIPTIONS for name, o in some.observables.items()}
SYMBOLS = {name: pair for some in DESCRIPTIONS for name, pair in some.symbols.items()}


def described(name: str) -> Description:
    """The theory of `action=name`. Any name that is not built in is a user's."""
    return next((some for some in DESCRIPTIONS if name in some.actions), CUSTOM)
