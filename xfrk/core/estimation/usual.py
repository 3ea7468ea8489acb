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
from xfrk.core.estimation.parameters import CovarianceParameters, SliceFit, SliceReport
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
    def of(cls, slices: Sequence[SliceReport], spreads: Floats, elsewhere: bool = True) -> Self:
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

    parameters: SliceFit | None = None
    trend: UsualTrend | None = None
    is_scaled: bool = field(default=True, kw_only=True)
    is_handed_down: bool = field(default=False, kw_only=True)

    def on(self, old: Prior, new: Prior) -> Self:
        """Return the usual values for another basis, such as a tile's."""
        if self.parameters is None:
            return self
        fit = self.parameters.for_other_data()
        carried = on_finer_basis(fit.covariance, old, new)
        bounds = np.array([(parameter.low, parameter.high) for parameter in new.parameters]).T
        theta = np.where(new.variances, carried.theta, np.clip(carried.theta, *bounds))
        return replace(
            self, parameters=fit.with_covariance(theta=theta, fine=carried.fine, variance_maps=None)
        )

    def is_needed(self, trend: LeastSquares, count: int) -> bool:
        """Say whether a slice says too little for a covariance of its own."""
        if self.parameters is None:
            return False
        is_few = count - len(trend.beta) < _LEAST_FREEDOM <= self.parameters.report.count / 3
        return trend.is_exact or is_few


def _mean_map(maps: Sequence[Floats | None]) -> Floats | None:
    given = [logs for logs in maps if logs is not None]
    return np.sum(given, axis=0) / len(maps) if given else None


def middle_covariance(prior: Prior, each: Sequence[CovarianceParameters]) -> CovarianceParameters:
    """Return the parameters in the middle of some."""
    # The median of matrices need not be a covariance, and their mean is.
    middle = np.median if prior.parameters else np.mean
    motions = [one.motion for one in each if one.motion is not None]
    lengths = [one.block_length for one in each if one.block_length is not None]
    return CovarianceParameters(
        middle([one.theta for one in each], axis=0),
        float(np.median([one.fine for one in each])),
        float(np.median([one.noise for one in each])),
        variance_maps=_mean_map([one.variance_maps for one in each]),
        motion=np.median(motions, axis=0) if motions else None,
        block_length=np.median(lengths, axis=0) if lengths else None,
        motion_maps=_mean_map([one.motion_maps for one in each]),
    )


def typical_of(prior: Prior, slices: Sequence[SliceFit]) -> SliceFit | None:
    """Return the fit in the middle of those that some slices estimated."""
    fitted = [one for one in slices if one.report.status == "fitted"]
    fitted = fitted or [one for one in slices if one.has_covariance]
    if len(fitted) < 2:
        return fitted[0].for_other_data() if fitted else None
    report = SliceReport(
        count=max(one.report.count for one in fitted),
        variance=float(np.median([one.report.variance for one in fitted])),
    )
    return SliceFit(middle_covariance(prior, [one.covariance for one in fitted]), report=report)


def scaled_by(
    prior: Prior, parameters: CovarianceParameters, factor: float
) -> CovarianceParameters:
    """Return the parameters of a field whose variance is some factor times as large."""
    theta = prior.times(parameters.theta, factor)
    return replace(parameters, theta=theta, fine=factor * parameters.fine)


def rescaled(problem: Problem, usual: CovarianceParameters) -> CovarianceParameters:
    """Return the usual parameters times the scale that suits a slice."""
    freedom = problem.count - np.sum(problem.trend.design.ridge == 0)
    has_noise = problem.data.sample.noises(problem.noise).any()
    scale = 1.0
    scaled = usual
    for _ in range(_SCALE_ROUNDS if has_noise else 1):
        squares = max(problem.condition(scaled.theta, scaled.fine).quadratic, 0.0) * scale
        scale = (_PRIOR_FREEDOM + squares) / (_PRIOR_FREEDOM + freedom)
        scaled = scaled_by(problem.prior, usual, scale)
    return scaled
