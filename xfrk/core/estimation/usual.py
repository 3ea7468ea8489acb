"""What is usual for a field's slices, from which one that says too little borrows.

A slice with a few equal values, or a dry day, takes the usual covariance times a scale s. With Q
its residual sum of squares under that covariance, and a prior worth ν degrees of freedom,

    s = (ν + Q) / (ν + n - p)

So s falls as equal values grow many, but never to zero. A coefficient whose term hardly varies in a
slice gets a normal prior from other slices, or from the overview of a map in tiles.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from xfrk.core.arrays import Bools, Floats
from xfrk.core.covariance.prior import Prior
from xfrk.core.data.statistics import Design
from xfrk.core.estimation.parameters import Parameters
from xfrk.core.estimation.problem import LeastSquares, Problem
from xfrk.core.estimation.warm import on_finer_basis

_PRIOR_FREEDOM = 4.0
# With fewer degrees of freedom a slice borrows, if the usual parameters rest on thrice as many.
_LEAST_FREEDOM = 8
# A term is too even to determine its coefficient below this share of its usual spread.
_EVEN_SHARE = 0.2
# How far a coefficient is taken to differ from place to place, as a share of itself.
_COEFFICIENT_SPREAD = 0.25
# Measurement error does not scale with the field, so the scale then takes a few rounds.
_SCALE_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class UsualTrend:
    """Each term's usual coefficient, how far that may be off, and the term's own usual spread."""

    coefficients: Floats
    errors: Floats
    spreads: Floats

    @classmethod
    def of(cls, slices: Sequence[Parameters], spreads: Floats, elsewhere: bool = True) -> Self:
        """Summarise the coefficients of some slices, for use there or `elsewhere` too.

        A term that none determines has NaN.
        """
        values = np.ma.masked_invalid([one.coefficients for one in slices])
        errors = np.ma.masked_invalid([one.errors for one in slices])
        middle = np.ma.median(values, axis=0)
        among_slices = 1.48 * np.ma.median(abs(values - middle), axis=0)
        of_middle = np.ma.median(errors, axis=0) / np.sqrt(len(slices))
        among_places = _COEFFICIENT_SPREAD * middle * elsewhere
        error = np.sqrt(among_slices**2 + of_middle**2 + among_places**2)
        return cls(np.ma.filled(middle, np.nan), np.ma.filled(error, np.nan), spreads)

    def lend(self, design: Design, x: Floats, to_all: bool) -> Design:
        """Return a slice's design with priors on the terms that its matrix `x` hardly varies."""
        is_even = np.isinf(design.scale) | (x.std(axis=0) < _EVEN_SHARE * self.spreads)
        lent: Bools = (is_even | to_all) & (self.errors > 0) & (self.spreads > 0)
        scale = np.where(lent, self.spreads, design.scale)
        ridge = design.ridge.copy()
        centre = np.zeros(len(scale))
        ridge[np.flatnonzero(lent)] = (self.errors * self.spreads)[lent] ** -2.0
        centre[lent] = (self.coefficients * self.spreads)[lent]
        return replace(design, scale=scale, ridge=ridge, centre=centre)


@dataclass(frozen=True, eq=False)
class Usual:
    """The usual covariance and trend, where they are known.

    With `is_scaled`, slices differ in their variances, so a new one estimates a scale. With
    `is_handed_down`, these are another model's, which the data were fitted `like`.
    """

    parameters: Parameters | None = None
    trend: UsualTrend | None = None
    is_scaled: bool = field(default=True, kw_only=True)
    is_handed_down: bool = field(default=False, kw_only=True)

    def on(self, old: Prior, new: Prior) -> Self:
        """Return the usual values for another basis, such as a tile's."""
        if self.parameters is None:
            return self
        carried = on_finer_basis(self.parameters.learnt(), old, new)
        bounds = np.array([(parameter.low, parameter.high) for parameter in new.parameters]).T
        theta = np.where(new.variances, carried.theta, np.clip(carried.theta, *bounds))
        return replace(self, parameters=replace(carried, theta=theta, variance_maps=None))

    def is_needed(self, trend: LeastSquares, count: int) -> bool:
        """Say whether a slice says too little for a covariance of its own."""
        if self.parameters is None:
            return False
        is_few = count - len(trend.beta) < _LEAST_FREEDOM <= self.parameters.count / 3
        return trend.is_exact or is_few


def typical_of(prior: Prior, slices: Sequence[Parameters]) -> Parameters | None:
    """Return the parameters in the middle of those that some slices estimated."""
    fitted = [one for one in slices if one.status == "fitted"]
    fitted = fitted or [one for one in slices if one.has_covariance]
    if len(fitted) < 2:
        return fitted[0].learnt() if fitted else None

    def mean_map(maps: list[Floats | None]) -> Floats | None:
        given = [logs for logs in maps if logs is not None]
        return np.sum(given, axis=0) / len(maps) if given else None

    # The median of matrices need not be a covariance, and their mean is.
    middle = np.median if prior.parameters else np.mean
    motions = [one.motion for one in fitted if one.motion is not None]
    lengths = [one.block_length for one in fitted if one.block_length is not None]
    return Parameters(
        middle([one.theta for one in fitted], axis=0),
        float(np.median([one.fine for one in fitted])),
        float(np.median([one.noise for one in fitted])),
        count=max(one.count for one in fitted),
        variance=float(np.median([one.variance for one in fitted])),
        variance_maps=mean_map([one.variance_maps for one in fitted]),
        motion=np.median(motions, axis=0) if motions else None,
        block_length=np.median(lengths, axis=0) if lengths else None,
        motion_maps=mean_map([one.motion_maps for one in fitted]),
    )


def rescaled(problem: Problem, usual: Parameters) -> Parameters:
    """Return the usual parameters times the scale that suits a slice."""
    freedom = problem.count - np.sum(problem.trend.design.ridge == 0)
    has_noise = problem.data.sample.noises(problem.noise).any()
    scale = 1.0
    scaled = usual
    for _ in range(_SCALE_ROUNDS if has_noise else 1):
        squares = max(problem.condition(scaled.theta, scaled.fine).quadratic, 0.0) * scale
        scale = (_PRIOR_FREEDOM + squares) / (_PRIOR_FREEDOM + freedom)
        scaled = replace(
            usual, theta=problem.prior.times(usual.theta, scale), fine=usual.fine * scale
        )
    return scaled
