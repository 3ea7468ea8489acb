"""Filling the gaps of a vector autoregression.

    u[t] = A u[t-1] + e[t]        e[t] ~ N(0, Σ)        u[0] ~ N(0, Γ)

The precision J of all the values is block tridiagonal in time. So is its part for the unknown ones:
the gaps, and the readings that have an error. One pass forwards factors that, and one backwards
gives their means, their covariances and joint draws.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.ndimage import convolve1d

from xfrk._runtime.caching import cached_property
from xfrk.core.arrays import Floats, Ints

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


def _block(matrix: Floats, rows: Ints, columns: Ints) -> Floats:
    return matrix.take(rows, 0).take(columns, 1)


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
    def _diagonals(self) -> dict[tuple[bool, bool], Floats]:
        onward = -self.transition.T @ self.below
        return {
            (True, True): self.start_precision,
            (True, False): self.start_precision + onward,
            (False, False): self.precision + onward,
            (False, True): self.precision,
        }

    def diagonal(self, time: int, length: int) -> Floats:
        """Return J[t, t] in a run of some length."""
        return self._diagonals[time == 0, time == length - 1]

    @cached_property
    def _row_sums(self) -> dict[tuple[bool, bool], Floats]:
        return {
            (is_first, is_last): block + (not is_first) * self.below + (not is_last) * self.below.T
            for (is_first, is_last), block in self._diagonals.items()
        }

    def row_sum(self, time: int, length: int) -> Floats:
        """Return Σₛ J[t, s], which acts on a shift that is the same at all times."""
        return self._row_sums[time == 0, time == length - 1]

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


class Spread(NamedTuple):
    """The covariance of one time's unknown values, and their covariance with the next time's."""

    own: Floats
    onward: Floats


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
        self.unknown = [np.flatnonzero(marks) for marks in self.is_unknown]

        # Given the next time's unknown values, a time's have the covariance in `_inverses`, and a
        # mean that follows them by `_gains`.
        self._inverses: list[Floats] = []
        self._gains: list[Floats] = []
        has_noises = is_noisy.any()
        for time, sites in enumerate(self.unknown):
            block = _block(dynamics.diagonal(time, self.length), sites, sites)
            if has_noises:
                block.flat[:: len(sites) + 1] += self.weights[time, sites]
            if time:
                coupling = _block(dynamics.below, sites, self.unknown[time - 1])
                self._gains.append(-self._inverses[-1] @ coupling.T)
                block += coupling @ self._gains[-1]
            self._inverses.append(inverse(block))

    def solve(self, right: Sequence[Floats]) -> list[Floats]:
        """Return the unknown values' covariance times a vector or a matrix, given by time."""
        carried = list(right)
        for time, gain in enumerate(self._gains):
            carried[time + 1] = carried[time + 1] + gain.T @ carried[time]
        solution: list[Floats] = [
            block @ part for block, part in zip(self._inverses, carried, strict=True)
        ]
        for time in reversed(range(self.length - 1)):
            solution[time] += self._gains[time] @ solution[time + 1]
        return solution

    @cached_property
    def mean(self) -> Floats:
        """The anomalies with the unknown ones at their means, on (time, site)."""
        mean = np.where(self.is_unknown, 0, self.anomalies)
        right = self.weights * self.anomalies - self.dynamics.times_precision(mean)
        parts = [row[sites] for row, sites in zip(right, self.unknown, strict=True)]
        mean[self.is_unknown] = np.concatenate(self.solve(parts))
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

    def spreads(self) -> Iterator[tuple[int, Spread]]:
        """Yield each time and its `Spread`, from the last to the first."""
        own = self._inverses[-1]
        yield self.length - 1, Spread(own, np.empty((len(own), 0)))
        for time in reversed(range(self.length - 1)):
            onward = self._gains[time] @ own
            own = self._inverses[time] + onward @ self._gains[time].T
            yield time, Spread(own, onward)

    def _shift_gradients(self) -> Iterator[Floats]:
        for time, sites in enumerate(self.unknown):
            yield self.dynamics.row_sum(time, self.length).take(sites, 0)

    def shift_precision(self) -> Floats:
        """Return the precision that the readings give to a shift of the sites' means."""
        row_sum = self.dynamics.row_sum
        precision = row_sum(0, self.length).copy()
        if self.length > 1:
            precision += (self.length - 2) * row_sum(1, 3) + row_sum(1, 2)
        halves = []
        carried: Floats = np.empty(0)
        for time, gradient in enumerate(self._shift_gradients()):
            carried = gradient + self._gains[time - 1].T @ carried if time else gradient
            halves.append((carried, self._inverses[time] @ carried))
        left, right = (np.vstack(parts) for parts in zip(*halves, strict=True))
        return precision - left.T @ right

    def response(self, shifts: Floats) -> list[Floats]:
        """Return how the unknown values follow shifts of the means, given on (site, column)."""
        return self.solve([gradient @ shifts for gradient in self._shift_gradients()])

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
        return self.solve(right)

    def left_out(self, time: int, spreads: Sequence[Spread]) -> tuple[Floats, Floats]:
        """Return the mean and variance of each site's value at a time, without its own reading."""
        dynamics = self.dynamics
        block = dynamics.diagonal(time, self.length)
        now = block[:, self.unknown[time]]
        explained = np.sum((now @ spreads[time].own) * now, axis=1)
        if time:
            before = dynamics.below[:, self.unknown[time - 1]]
            explained += np.sum((before @ spreads[time - 1].own) * before, axis=1)
            explained += 2 * np.sum((before @ spreads[time - 1].onward) * now, axis=1)
        if time + 1 < self.length:
            after = dynamics.below.T[:, self.unknown[time + 1]]
            explained += np.sum((after @ spreads[time + 1].own) * after, axis=1)
            explained += 2 * np.sum((now @ spreads[time].onward) * after, axis=1)
            if time:
                across = before @ self._gains[time - 1] @ spreads[time].onward
                explained += 2 * np.sum(across * after, axis=1)
        precision = np.diag(block) - explained
        sites = self.unknown[time]
        precision[sites] = 1 / np.diag(spreads[time].own) - self.weights[time, sites]
        precision = np.maximum(precision, 1e-9 * np.diag(block))
        return self.mean[time] - self._gradient[time] / precision, 1 / precision

    @cached_property
    def _gradient(self) -> Floats:
        return self.dynamics.times_precision(self.mean)
