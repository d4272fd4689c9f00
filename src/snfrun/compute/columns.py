"""What a measurement averages: the theory's primaries, users' observables, and their slopes.

Let T = ∂S/∂θ for the coupling θ of a scan. Then ∂⟨O⟩/∂θ = ⟨∂O/∂θ − O T⟩ + ⟨O⟩⟨T⟩.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from snfrun.base.arrays import Floats
from snfrun.base.errors import InputError
from snfrun.flow.model import Model
from snfrun.physics import terms
from snfrun.physics.observables import ACTION_SQUARE, own_columns, own_shapes
from snfrun.physics.terms import Coefficients
from snfrun.schema import registry
from snfrun.schema.settings import Config

SLOPE = "slope:"  # alone it names T, and before a column's name ∂O/∂θ − O T
MOST_ENTRIES = 4096  # of a user's observable


def own_values(name: str, fields: Floats, shape: tuple[int, ...] | None = None) -> Floats:
    """A user's observable gets a copy of the fields, in double precision."""
    values = np.asarray(
        registry.users("observable")[name](fields.astype(np.result_type(fields, float)))
    )
    fits = values.shape[:1] == fields.shape[:1] and shape in (None, values.shape[1:])
    if not (fits and values.dtype.kind in "biuf" and 0 < values[0].size <= MOST_ENTRIES):
        links = (
            " These are links, and every run measures all that is registered. If it is meant for "
            "another theory, restart Python or leave out its plugin."
        )
        raise InputError(
            f"the observable {name!r} must give one real number for each field, or one array of "
            f"a fixed shape with at most {MOST_ENTRIES} entries. For fields of the shape "
            f"{fields.shape} it gave {values.dtype} of the shape {values.shape}."
            + (links if np.iscomplexobj(fields) else "")
        )
    return values.astype(float)


def own_shape(name: str, model: Model) -> tuple[int, ...]:
    """From two batches, of sizes that no lattice has."""
    normal = np.random.default_rng(0).normal(size=(8, *model.shape))
    fields = model.shown(model.probe_fields(normal))
    return own_values(name, fields[3:], own_values(name, fields[:3]).shape[1:]).shape[1:]


def all_columns(model: Model) -> list[str]:
    columns = [*model.primaries, ACTION_SQUARE]
    for name in sorted(registry.users("observable")):
        columns += own_columns(name, own_shape(name, model))
    if model.description.is_linear and len(model.points) > 1:
        columns += [SLOPE + column for column in ("", *columns)]
    return columns


def plain(columns: Sequence[str]) -> list[str]:
    return [column for column in columns if not column.startswith(SLOPE)]


def slopes_of(means: Floats, columns: Sequence[str]) -> tuple[Floats, Floats]:
    """⟨T⟩ and the slopes of the plain columns' means, from averages (…, column)."""
    count = columns.index(SLOPE)
    term = means[..., count]
    return term, means[..., count + 1 :] + means[..., :count] * term[..., None]


class Columns:
    def __init__(self, model: Model, config: Config, names: Sequence[str]) -> None:
        self.model, self.names, self.own = model, names, own_shapes(names)
        if config.scan.at and (over := config.scan.over) in self.own:
            raise InputError(f"scan/{over} holds the scanned coupling. Rename your {over!r}.")
        self.direction = None
        if SLOPE in names:
            first, second = (point[config.scan.over] for point in config.points[:2])
            self.direction = terms.times(
                terms.plus(model.points[1], model.points[0], -1), 1 / (second - first)
            )

    def __call__(
        self, records: Floats, action: Coefficients, fields: Floats | None
    ) -> list[Floats]:
        """(record, trajectory) for each name. With a user's observable there is one record."""
        model, found = self.model, dict[str, Any]()
        sums = model.sums(records, action)
        for name in self.names:
            if name in model.primaries:
                found[name] = model.primaries[name](sums)
        if ACTION_SQUARE in self.names:
            found[ACTION_SQUARE] = found["action_density"] ** 2
        for name, shape in self.own.items():
            assert fields is not None
            entries = own_values(name, model.shown(fields), shape).reshape(len(fields), 1, -1).T
            found |= zip(own_columns(name, shape), entries, strict=True)
        if self.direction is not None:
            change = model.primaries["action_density"](model.sums(records, self.direction))
            term = model.lattice.volume * change
            explicit = {
                "action_density": change,
                ACTION_SQUARE: 2 * found["action_density"] * change,
            }
            found |= {SLOPE + name: explicit.get(name, 0) - o * term for name, o in found.items()}
            found[SLOPE] = term
        return [found[name] for name in self.names]
