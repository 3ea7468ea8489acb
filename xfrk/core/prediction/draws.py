"""Draws from the conditional distribution of the field."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xfrk.core.arrays import Array, Floats, Ints
from xfrk.core.data import rows
from xfrk.core.noise.white import White
from xfrk.core.places import Places
from xfrk.core.prediction.points import locate
from xfrk.core.prediction.predictor import Draws, Predictor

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

    def at(self, places: Places, numbers: Ints, members: slice) -> Floats:
        """Return some members at places, a row a place. δ depends on `numbers`, not on chunks."""
        values = self.normal(places, numbers, members)
        noise = self.predictor.nugget.measurement_variance
        return self.predictor.transform.inverse(values, noise) * places.sizes()[:, None]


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
    ensemble: Ensemble | None,
    columns: rows.Columns,
    wanted: Array,
) -> Floats:
    """Return `NormalDraws` as one array, on the normal scale, for tiles to blend."""
    places, valid = locate(columns, convert)
    out = np.full((len(wanted), len(valid)), np.nan)
    if ensemble is not None and len(places):
        predictor = ensemble.predictor
        draws = ensemble.normal(places, row_numbers(columns)[valid], slice(None))
        parts = NormalDraws.of(out)
        parts.members[:, valid] = np.minimum(draws.T, predictor.transform.ceiling)
        parts.mean[valid] = np.minimum(
            predictor.at(places, False).mean, predictor.transform.ceiling
        )
        parts.noise[valid] = predictor.nugget.measurement_variance
        parts.size[valid] = places.sizes()
    return out


def row_numbers(columns: rows.Columns) -> Ints:
    """Return each row's number in the whole target."""
    zero = np.zeros(len(columns[rows.X]), np.int64)
    return sum((column for key, column in columns.items() if key.startswith(OFFSET)), zero)


def evaluate_draws(
    convert: Callable[[Floats], Floats],
    ensemble: Ensemble | None,
    columns: rows.Columns,
    wanted: Array,
) -> Floats:
    """Return consecutive members at some rows, a row a member."""
    places, valid = locate(columns, convert)
    out = np.full((len(wanted), len(valid)), np.nan)
    if ensemble is not None:
        members = slice(wanted[0], wanted[-1] + 1)
        out[:, valid] = ensemble.at(places, row_numbers(columns)[valid], members).T
    return out
