"""Telling gross errors from weather.

A value is contradicted if its standardised leave-one-out residual is large beside its neighbours',
and it stands apart from the values around it. Two or more near neighbours that stand apart with it
are weather. So three gross errors side by side, of one sign, pass.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from xfrk._runtime.caching import cached_property
from xfrk.core.arrays import Array, Floats, Ints
from xfrk.core.data import rows
from xfrk.core.data.observations import Data
from xfrk.core.estimation.problem import SolvedProblem, least_squares
from xfrk.core.prediction.predictor import Predictor
from xfrk.core.trend.formula import Trend

_AROUND = 24
_NEAREST = 12
_WITNESSES = 2
# A value begins to lose its pull at the first of these, and is an outlier from the second.
DOUBTFUL = 4.0
CONTRADICTED = 5.5
GROSS = 1.5 * CONTRADICTED
# In spans of the middle nine tenths of the data. A value beyond is no more wrong for being farther.
_FARTHEST = 20


def drawn_in(values: Floats) -> Floats:
    """Return values whose extremes, such as a fill value of 1e20, cannot swamp sums of them."""
    low, high = np.quantile(values, [0.05, 0.95], method="nearest")
    if low == high:
        return values
    return np.clip(values, low - _FARTHEST * (high - low), high + _FARTHEST * (high - low))


@dataclass(frozen=True, eq=False)
class Surroundings:
    """Embedded points, and their values less the trend."""

    points: Floats
    values: Floats

    @cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self.points, balanced_tree=False)

    def near(self, which: Ints, count: int) -> Ints:
        """Return the other points that are nearest to some, nearest first."""
        nearest = self._tree.query(self.points[which], k=min(count + 1, len(self.points)))[1]
        return np.take_along_axis(nearest, np.argsort(nearest == which[:, None], 1, "stable"), 1)[
            :, :-1
        ]

    def contradiction(self, z: Floats, residual: Floats) -> Floats:
        """Return each |z| over the local spread of z, or zero if it is small or is weather."""
        size = np.nan_to_num(abs(z))
        scores = np.zeros(len(z))
        usual = float(np.clip(np.quantile(size, 0.8) / 1.28, 0.02, 1))
        which = np.flatnonzero(size > DOUBTFUL * usual)
        if len(which) and len(z) > _NEAREST:
            near = self.near(which, _AROUND)
            middle = np.median(self.values[near], axis=1)
            theirs = (self.values[near] - middle[:, None]) * np.sign(residual[which, None])
            mine = (self.values[which] - middle) * np.sign(residual[which])
            witnesses = np.sum(theirs[:, :_NEAREST] > 0.35 * mine[:, None], axis=1)
            is_weather = (witnesses >= _WITNESSES) & (mine > 4 * np.median(abs(theirs), axis=1))
            is_apart = mine > 0.4 * abs(residual[which])
            spread = np.maximum(np.quantile(size[near], 0.75, axis=1) / 1.15, usual)
            scores[which] = size[which] / spread * (is_apart & ~is_weather)
        return scores


def gross_errors(around: Surroundings, residual: Floats, variance: Floats) -> Ints:
    """Return the rows that are contradicted, and are beyond what the data's own tail explains."""
    size = np.nan_to_num(abs(residual))
    low, middle, high = np.quantile(around.values, [0.25, 0.5, 0.75])
    # Under a smooth model, one gross error gives all its neighbours large residuals. Their own
    # values are ordinary, so they are no sign of a heavy tail.
    own = np.minimum(size, abs(around.values - middle) + high - low)
    common, rare = np.quantile(own, [0.75, 0.95])
    growth = max(rare / max(common, 1e-9 * rare, 1e-300), 1.7)
    least = max(rare * growth**2.5, 2.5 * (high - low))
    if not np.any(size > least):
        return np.empty(0, int)
    z = residual / np.sqrt(np.where(variance > 0, variance, np.inf))
    return np.flatnonzero((size > least) & (around.contradiction(z, residual) > GROSS))


def mark_outliers(
    trend: Trend, predictor: Predictor, columns: rows.Columns, wanted: Array
) -> Floats:
    """Return one for each row of a whole slice that is contradicted, and otherwise zero."""
    valid = rows.observed(columns)
    out = np.zeros((1, len(valid)))
    if valid.sum() > _NEAREST + len(trend.names()):
        observations = rows.observations(columns, predictor.transform)
        transform = predictor.transform
        mean, variance = predictor.cavities(observations)
        values = drawn_in(transform.roughly_normal(observations))
        about = least_squares(
            trend, Data(observations, len(observations), replace(observations, value=values))
        ).residuals
        around = Surroundings(predictor.basis.surface.embed(observations.xy), about)
        z = transform.residual(observations, mean, variance)
        out[0, valid] = around.contradiction(z, values - mean) > CONTRADICTED
        if isinstance(
            predictor.conditioning, SolvedProblem
        ):  # A variance map may since have absorbed these.
            gross_errors = predictor.conditioning.rows.gross_errors
            for *xy, value in () if gross_errors is None else gross_errors:
                is_it = (observations.xy == xy).all(axis=1) & np.isclose(
                    columns[rows.VALUE][valid], value
                )
                out[0, np.flatnonzero(valid)[is_it]] = 1
    return out
