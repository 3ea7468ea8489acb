"""Filling the gaps of a vector autoregression.

    u[t] = A u[t-1] + e[t]        e[t] ~ N(0, Σ)        u[0] ~ N(0, Γ)

The precision J of all the values is block tridiagonal in time. So is its part for the unknown ones:
the gaps, and the readings that have an error. One pass forwards factors that, and one backwards
gives their means, their covariances and joint draws.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.ndimage import convolve1d

from xfrk._runtime.caching import cached_property
from xfrk.core.arrays import Floats, Ints
from xfrk.core.series.anomalies.sites import blocks
from xfrk.core.series.anomalies.sites.blocks import Blocks

# A reading counts as exact if its error's variance is below this share of its innovation's.
_EXACT = 0.01
# A time's scale is drawn towards one by so many readings, and counts those of the times around it.
_PRIOR_READINGS = 8.0
_AROUND = (0.25, 0.5, 1.0, 0.5, 0.25)


def inverse(matrix: Floats) -> Floats:
    """Return the inverse of a positive definite matrix."""
    if not len(matrix):
        return matrix
    lower, status = lapack.dpotrf(matrix, lower=True)
    if status:
        raise np.linalg.LinAlgError("the sites' covariance is singular")
    half = lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
    return half.T @ half


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A, Σ⁻¹ and Γ⁻¹, each on (site, site)."""

    transition: Floats
    precision: Floats
    start_precision: Floats

    @cached_property
    def below(self) -> Floats:
        """J[t, t-1]."""
        return -self.precision @ self.transition

    @cached_property
    def diagonals(self) -> Floats:
        """J[t, t], on (whether t is a run's first time, whether it is its last, site, site)."""
        onward = -self.transition.T @ self.below
        return np.array([[own + onward, own] for own in (self.precision, self.start_precision)])

    def diagonal(self, time: int, length: int) -> Floats:
        """Return J[t, t] in a run of some length."""
        return self.diagonals[int(time == 0), int(time == length - 1)]

    @cached_property
    def row_sums(self) -> Floats:
        """Σₛ J[t, s], which acts on a shift that is the same at all times; as `diagonals`."""
        sums = self.diagonals.copy()
        sums[0] += self.below
        sums[:, 0] += self.below.T
        return sums

    @cached_property
    def roots(self) -> tuple[Floats, Floats]:
        """The Cholesky factors of Γ⁻¹ and of Σ⁻¹."""
        return np.linalg.cholesky(self.start_precision), np.linalg.cholesky(self.precision)

    def innovations(self, values: Floats) -> Floats:
        """Return u[0], then e[t], for values on (time, site)."""
        innovations = values.copy()
        innovations[1:] -= values[:-1] @ self.transition.T
        return innovations

    def times_precision(self, values: Floats) -> Floats:
        """Return Ju for values on (time, site)."""
        innovations = self.innovations(values)
        product = innovations @ self.precision
        product[0] = innovations[0] @ self.start_precision
        product[:-1] -= product[1:] @ self.transition
        return product


class Smoother:
    """A run of anomalies on (time, site), NaN at the gaps, with the variances of their errors."""

    def __init__(self, dynamics: Dynamics, anomalies: Floats, noises: Floats) -> None:
        self.dynamics = dynamics
        self.length = len(anomalies)
        self.anomalies = np.nan_to_num(anomalies)
        is_gap = np.isnan(anomalies)
        is_noisy = ~is_gap & (noises * np.diag(dynamics.precision) > _EXACT)
        self.weights = np.divide(1, noises, out=np.zeros(noises.shape), where=is_noisy)
        self.is_unknown = is_gap | is_noisy
        self._times, self._sites = (
            np.ascontiguousarray(part) for part in np.nonzero(self.is_unknown)
        )
        self._factor = Blocks.empty(self.is_unknown.sum(axis=1))
        blocks.factor(dynamics.diagonals, dynamics.below, self.weights, self._sites, self._factor)

    def _by_time(self, values: Any) -> list[Any]:
        return np.split(values, self._factor.starts[1:-1])

    @cached_property
    def unknown(self) -> list[Ints]:
        """Each time's unknown sites."""
        return self._by_time(self._sites)

    @cached_property
    def mean(self) -> Floats:
        """The anomalies with the unknown ones at their means, on (time, site)."""
        mean = np.where(self.is_unknown, 0, self.anomalies)
        right = self.weights * self.anomalies - self.dynamics.times_precision(mean)
        mean[self.is_unknown] = blocks.solve(self._factor, right[self.is_unknown][:, None])[:, 0]
        return mean

    @cached_property
    def scales(self) -> Floats:
        """How large each time's innovations are, as a factor on its variances."""
        innovations = self.dynamics.innovations(self.mean)
        squares = np.sum((innovations @ self.dynamics.precision) * innovations, axis=1)
        squares[0] = innovations[0] @ self.dynamics.start_precision @ innovations[0]
        noise = self.weights / (self.weights + np.diag(self.dynamics.precision))
        readings = np.sum(np.where(self.is_unknown, noise, 1.0), axis=1)
        squares, readings = (convolve1d(x, _AROUND, mode="constant") for x in (squares, readings))
        return (_PRIOR_READINGS + squares) / (_PRIOR_READINGS + readings)

    @cached_property
    def _covariances(self) -> Blocks:
        covariances = Blocks.empty(np.diff(self._factor.starts))
        blocks.covariances(self._factor, covariances)
        return covariances

    def covariance(self, time: int) -> Floats:
        """Return that of a time's unknown values."""
        return blocks.square(self._covariances, time)

    def expected_products(self) -> tuple[Floats, Floats]:
        """Return the expected sums of u[t]u[t]' and of u[t]u[t-1]'."""
        squares = self.mean.T @ self.mean
        lagged = self.mean[1:].T @ self.mean[:-1]
        blocks.add_by_site(self._covariances, self._sites, squares, lagged)
        return squares, lagged

    def expected_square(self, time: int) -> Floats:
        """Return the expected u[t]u[t]' of one time."""
        square = np.outer(self.mean[time], self.mean[time])
        square[np.ix_(self.is_unknown[time], self.is_unknown[time])] += self.covariance(time)
        return square

    def _kinds(self, times: Ints) -> tuple[Ints, Ints]:
        return (times == 0).astype(int), (times == self.length - 1).astype(int)

    def shift_precision(self) -> Floats:
        """Return the precision that the readings give to a shift of the sites' means."""
        row_sums = self.dynamics.row_sums
        counts = np.zeros((2, 2))
        np.add.at(counts, self._kinds(np.arange(self.length)), 1)
        gradients = row_sums[*self._kinds(self._times), self._sites]
        explained = gradients.T @ blocks.solve(self._factor, gradients.copy())
        return np.tensordot(counts, row_sums, 2) - explained

    def response(self, shifts: Floats) -> list[Floats]:
        """Return how the unknown values follow shifts of the means, given on (site, column)."""
        gradients = (self.dynamics.row_sums @ shifts)[*self._kinds(self._times), self._sites]
        return self._by_time(blocks.solve(self._factor, gradients))

    def draws(self, shocks: Sequence[Floats], errors: Sequence[Floats]) -> list[Floats]:
        """Return joint draws of the unknown values' errors, from white noise on (site, member).

        `shocks` stand for each time's innovations, and `errors` for those of its readings.
        """
        first, later = self.dynamics.roots
        weighted = [(later if time else first) @ shock for time, shock in enumerate(shocks)]
        right = []
        for time, sites in enumerate(self.unknown):
            part = weighted[time][sites]
            part += np.sqrt(self.weights[time, sites])[:, None] * errors[time][sites]
            if time + 1 < self.length:
                part -= self.dynamics.transition[:, sites].T @ weighted[time + 1]
            right.append(part)
        return self._by_time(blocks.solve(self._factor, np.vstack(right)))

    def left_out(self, time: int) -> tuple[Floats, Floats]:
        """Return the mean and variance of each site's value at a time, without its own reading."""
        dynamics = self.dynamics
        block = dynamics.diagonal(time, self.length)
        now = block[:, self.unknown[time]]
        explained = np.sum((now @ self.covariance(time)) * now, axis=1)
        if time:
            before = dynamics.below[:, self.unknown[time - 1]]
            explained += np.sum((before @ self.covariance(time - 1)) * before, axis=1)
            explained += 2 * np.sum(
                (before @ blocks.onward(self._covariances, time - 1)) * now, axis=1
            )
        if time + 1 < self.length:
            after = dynamics.below.T[:, self.unknown[time + 1]]
            explained += np.sum((after @ self.covariance(time + 1)) * after, axis=1)
            explained += 2 * np.sum((now @ blocks.onward(self._covariances, time)) * after, axis=1)
            if time:
                across = (
                    before
                    @ blocks.onward(self._factor, time - 1)
                    @ blocks.onward(self._covariances, time)
                )
                explained += 2 * np.sum(across * after, axis=1)
        precision = np.diag(block) - explained
        sites = self.unknown[time]
        precision[sites] = 1 / np.diag(self.covariance(time)) - self.weights[time, sites]
        precision = np.maximum(precision, 1e-9 * np.diag(block))
        return self.mean[time] - self._gradient[time] / precision, 1 / precision

    @cached_property
    def _gradient(self) -> Floats:
        return self.dynamics.times_precision(self.mean)
