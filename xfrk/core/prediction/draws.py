"""Draws from the conditional distribution of the field."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xfrk.core.arrays import Array, Floats, Ints
from xfrk.core.data import rows
from xfrk.core.data.rows import Outputs
from xfrk.core.noise.white import White
from xfrk.core.places import Places
from xfrk.core.prediction.locating import locate
from xfrk.core.prediction.predictor import Draws, Predictor
from xfrk.core.prediction.runs import draws_at, fields_at

OFFSET = "offset_"
"""Columns with this prefix sum to each row's number in the whole target."""


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Draws of one slice in the data's units."""

    predictor: Predictor
    normal: Draws

    @classmethod
    def draw(cls, predictor: Predictor, white: White) -> "Ensemble":
        """Draw the members."""
        return cls(predictor.without_data(), predictor.draw(white))

    def in_data_units(self, values: Floats, places: Places) -> Floats:
        """Return draws of the normal field, on (place, member), in the data's units."""
        values = self.predictor.transform.inverse(
            values, self.predictor.nugget.measurement_variance
        )
        return values if places.size is None else values * places.size[:, None]


def members_at(
    run: Sequence[Ensemble], places: Places, numbers: Ints, members: slice
) -> list[Floats]:
    """Return some members of each slice, on (place, member). δ depends on the places' `numbers`."""
    each = draws_at([ensemble.normal for ensemble in run], places, numbers, members)
    return [one.in_data_units(values, places) for one, values in zip(run, each, strict=True)]


class NormalDraws(NamedTuple):
    """The rows of an array from `normal_draws`. `size` is the exposure or the trials."""

    members: Floats
    mean: Floats
    noise: Floats
    size: Floats

    @classmethod
    def of(cls, values: Floats) -> "NormalDraws":
        """Return views of an array's rows."""
        return cls(values[:-BESIDE_MEMBERS], *values[-BESIDE_MEMBERS:])


BESIDE_MEMBERS = len(NormalDraws._fields) - 1


def normal_draws(
    convert: Callable[[Floats], Floats],
    run: Sequence[Ensemble],
    columns: rows.Columns,
    wanted: Array,
) -> Outputs:
    """Return the rows of `NormalDraws`, on the normal scale, for tiles to blend."""
    places, valid = locate(columns, convert)
    if not len(places):
        return Outputs([], valid)
    numbers = row_numbers(columns)[valid]
    each = draws_at([ensemble.normal for ensemble in run], places, numbers, slice(None))
    fields = fields_at([ensemble.predictor for ensemble in run], places, variance=False)
    made = []
    for ensemble, draws, field in zip(run, each, fields, strict=True):
        cutoff = ensemble.predictor.transform.cutoff
        noise = np.full(len(places), ensemble.predictor.nugget.measurement_variance)
        made.append(
            [*np.minimum(draws.T, cutoff), np.minimum(field.mean, cutoff), noise, places.sizes()]
        )
    return Outputs(made, valid)


def row_numbers(columns: rows.Columns) -> Ints:
    """Return each row's number in the whole target."""
    zero = np.zeros(len(columns[rows.X]), np.int64)
    return sum((column for key, column in columns.items() if key.startswith(OFFSET)), zero)


def evaluate_draws(
    draw: Callable[[Sequence[Ensemble], Places, Ints, slice], Iterable[Floats]],
    convert: Callable[[Floats], Floats],
    run: Sequence[Ensemble],
    columns: rows.Columns,
    wanted: Array,
) -> Outputs:
    """Return consecutive members of each slice at some rows, by a function like `members_at`."""
    places, valid = locate(columns, convert)
    if not len(places):
        return Outputs([], valid)
    each = draw(run, places, row_numbers(columns)[valid], slice(wanted[0], wanted[-1] + 1))
    return Outputs([values.T for values in each], valid)
