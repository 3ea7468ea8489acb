"""Draws from the conditional distribution of the field."""

from collections.abc import Callable
from dataclasses import dataclass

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
        return cls(predictor.alone(), predictor.draw(white))

    def at(self, places: Places, numbers: Ints, members: slice) -> Floats:
        """Return some members at places, a row a place. δ depends on `numbers`, not on chunks."""
        values = self.normal(places, numbers, members)
        noise = self.predictor.nugget.split[1]
        return self.predictor.transform.inverse(values, noise) * places.sizes()[:, None]


def normal_draws(
    convert: Callable[[Floats], Floats],
    ensemble: Ensemble | None,
    columns: rows.Columns,
    wanted: Array,
) -> Floats:
    """Return all the members on the normal scale; then their mean, the noise and the exposure."""
    places, valid = locate(columns, convert)
    out = np.full((len(wanted), len(valid)), np.nan)
    if ensemble is not None and len(places):
        predictor = ensemble.predictor
        draws = ensemble.normal(places, row_numbers(columns)[valid], slice(None))
        out[:-3, valid] = np.minimum(draws.T, predictor.transform.ceiling)
        out[-3, valid] = np.minimum(predictor.at(places, False).mean, predictor.transform.ceiling)
        out[-2, valid] = predictor.nugget.split[1]
        out[-1, valid] = places.sizes()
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
