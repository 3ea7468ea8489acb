"""The yearly harmonics of each location, by regression on the differences between neighbours.

A record with gaps has seen other weather than its neighbours', and plain least squares would leave
that in its harmonics. The weather cancels between neighbours that are read at the same time. So the
coefficients minimise Σ r[t]'Q[t] r[t], where r has the residuals and Q[t] is the Laplacian of the
graph of neighbours, plus a little on its diagonal. Without gaps that is plain least squares.

Weather lingers, so its size at one cycle a year is not that of white noise. It is measured at the
frequencies on either side, where there is no season.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial import cKDTree

from xfrk._runtime.caching import cached_property
from xfrk._runtime.threads import blocks
from xfrk.core.arrays import Floats, Ints

# A location's own residual weighs so much, beside one for each difference from a neighbour. Less
# would only slow the solve.
_OWN_WEIGHT = 0.08
# Neighbours' harmonics are tied by so many readings, for a location that is seldom read.
_TIE = 0.1
# No part of the year that lacks readings may span more of a wave than this.
_SHORT_OF_HALF = 0.48
_TOLERANCE = 1e-7
_VALUES_AT_ONCE = 2_000_000
# The frequencies at which the weather is measured, in cycles a year from a harmonic.
_BESIDE = np.array([-0.5, -0.25, 0.25, 0.5])
# Akaike's criterion gives each location a first harmonic if that has twice the weather's power.
# A harmonic that they all share is a single pair of numbers, and is tested at this level.
_AKAIKE, _LEVEL = 2.0, 0.99


def neighbour_pairs(points: Floats, count: int) -> Ints:
    """Return each pair of which one is among the other's nearest, on (2, pair). Ties all count."""
    distances, near = cKDTree(points).query(points, min(count + 5, len(points)))
    reach = distances[:, min(count, len(points) - 1), None] + 1e-6
    first, rank = np.nonzero((distances <= reach) & (near != np.arange(len(points))[:, None]))
    second = near[first, rank]
    keys = np.unique(np.minimum(first, second) * len(points) + np.maximum(first, second))
    return np.array(np.divmod(keys, len(points)))


def most_harmonics(years: Floats, readings: float) -> int:
    """Return how many can be told apart at some times, by locations that have so many readings."""
    phases = np.sort(years % 1)
    widest_gap = np.diff(phases, append=phases[0] + 1).max()
    return int(max(min(_SHORT_OF_HALF / widest_gap, (readings - 3) / 2), 0))


def _cycles(years: Floats, frequencies: Floats | Ints) -> Floats:
    """Return the cosine and then the sine of each frequency, a column each."""
    angles = 2 * np.pi * years[:, None] * frequencies
    return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(years), -1)


def _beyond(columns: Floats, others: Floats) -> Floats:
    """Return an orthonormal basis of what some columns add to others."""
    left = columns - others @ np.linalg.lstsq(others, columns)[0]
    vectors, sizes, _ = np.linalg.svd(left, full_matrices=False)
    return vectors[:, sizes > 1e-4 * np.sqrt(len(left))]


class Amplitudes(NamedTuple):
    """Each location's amplitude of cos(2π order t - phase), and the variance of its error."""

    order: int
    phase: float
    values: Floats
    noise: Floats

    def shared(self) -> Self:
        """Return the mean amplitude at every location."""
        mean = np.average(self.values, weights=1 / (self.noise + 1e-100))
        return self._replace(values=np.full(len(self.values), mean))


class _Fitted(NamedTuple):
    """The `coefficients` of some `columns`, and their `covariances` for weather of unit size."""

    columns: Floats
    coefficients: Floats
    covariances: Floats
    residuals: Floats


@dataclass(frozen=True, eq=False)
class HarmonicRegression:
    """Readings at some times in `years` have `weights` on (time, location), zero at a gap."""

    years: Floats
    weights: Floats
    pairs: Ints

    @cached_property
    def _differences(self) -> sparse.csr_array:
        count = self.pairs.shape[1]
        entries = np.repeat([1.0, -1.0], count), (np.tile(np.arange(count), 2), self.pairs.ravel())
        return sparse.csr_array(entries, shape=(count, self.weights.shape[1]))

    def _pair_weights(self) -> Iterator[tuple[slice, Floats]]:
        """Yield some times, and the weights of the pairs on (time, pair)."""
        for times in blocks(0, len(self.years), max(_VALUES_AT_ONCE // self.pairs.shape[1], 1)):
            first, second = (self.weights[times].take(side, axis=1) for side in self.pairs)
            yield times, 2 * first * second / (first + second + 1e-300)

    @cached_property
    def _diagonals(self) -> Floats:
        """The sum of each Q[t]'s diagonal."""
        of_pairs = np.concatenate([weights.sum(axis=1) for _, weights in self._pair_weights()])
        return _OWN_WEIGHT * self.weights.sum(axis=1) + 2 * of_pairs

    def _pulls(self, values: Floats) -> Floats:
        """Return Q[t] times the values of each time."""
        pulls = _OWN_WEIGHT * self.weights * values
        for times, weights in self._pair_weights():
            pulls[times] += (weights * (values[times] @ self._differences.T)) @ self._differences
        return pulls

    def centred(self, values: Floats) -> Floats:
        """Return values about each location's mean, and zero at the gaps."""
        values = np.where(self.weights > 0, values, 0)
        means = np.sum(self.weights * values, axis=0) / (self.weights.sum(axis=0) + 1e-300)
        return np.where(self.weights > 0, values - means, 0)

    def without(self, values: Floats, covariates: Floats) -> Floats:
        """Return what some covariates leave of the values. They are on (time, location, term)."""
        values = self.centred(values)
        if not covariates.shape[2]:
            return values
        terms = np.array([self.centred(term) for term in np.moveaxis(covariates, 2, 0)])
        terms /= terms.std(axis=(1, 2), keepdims=True) + 1e-300
        pulls = np.array([self._pulls(term).ravel() for term in terms])
        squares = pulls @ terms.reshape(pulls.shape).T
        return values - np.tensordot(np.linalg.lstsq(squares, pulls @ values.ravel())[0], terms, 1)

    def _fitted(self, values: Floats, order: int) -> _Fitted:
        """Fit a mean and so many harmonics to centred values."""
        cycles = _cycles(self.years, np.arange(1, order + 1))
        columns = np.column_stack([np.ones(len(cycles)), cycles])
        size = columns.shape[1]
        products = (columns[:, :, None] * columns[:, None]).reshape(len(columns), -1)
        of_own = _OWN_WEIGHT * (self.weights.T @ products) + 1e-9 * np.eye(size).ravel()
        of_pairs = np.tile(_TIE * np.diag(np.arange(size) > 0).ravel(), (self.pairs.shape[1], 1))
        for times, weights in self._pair_weights():
            of_pairs += weights.T @ products[times]
        diagonal = of_own + abs(self._differences).T @ of_pairs
        covariances = np.linalg.inv(diagonal.reshape(-1, size, size))

        def by_blocks(matrices: Floats, vectors: Floats) -> Floats:
            return np.einsum("ijk,ik->ij", matrices.reshape(-1, size, size), vectors)

        def normal(flat: Floats) -> Floats:
            each = flat.reshape(-1, size)
            between = self._differences.T @ by_blocks(of_pairs, self._differences @ each)
            return (by_blocks(of_own, each) + between).ravel()

        def preconditioned(flat: Floats) -> Floats:
            return by_blocks(covariances, flat.reshape(-1, size)).ravel()

        right = (self._pulls(values).T @ columns).ravel()
        matrix, inverse = (
            LinearOperator((len(right), len(right)), product, dtype=float)
            for product in (normal, preconditioned)
        )
        coefficients = cg(matrix, right, rtol=_TOLERANCE, M=inverse)[0].reshape(-1, size)
        residuals = np.where(self.weights > 0, values - columns @ coefficients.T, 0)
        return _Fitted(columns, coefficients, covariances, residuals)

    def _power(self, pulls: Floats, cycles: Floats) -> float:
        """Return that of the residuals in some orthonormal cycles, on the scale of Q⁻¹."""
        return float(np.sum((cycles.T @ pulls) ** 2) / np.sum(self._diagonals @ cycles**2))

    def _extent(self, fitted: _Fitted, order: int) -> Literal["local", "shared"] | None:
        """Say whether the residuals hold a harmonic between neighbours, or else in their mean.

        The anomalies can take up a weak one, and each costs two numbers at every location. So those
        after the first must meet Schwarz's criterion.
        """
        harmonic = _beyond(_cycles(self.years, np.array([order])), fitted.columns)
        others = np.hstack([fitted.columns, harmonic])
        beside = _beyond(_cycles(self.years, order + _BESIDE), others)
        if not (harmonic.size and beside.size):
            return None
        pulls = self._pulls(fitted.residuals)
        penalty = _AKAIKE if order == 1 else np.log(np.count_nonzero(self.weights))
        if self._power(pulls, harmonic) > penalty * self._power(pulls, beside):
            return "local"
        mean = np.sum(self.weights * fitted.residuals, axis=1) / (self.weights.sum(axis=1) + 1e-300)
        by_chance = special.fdtri(harmonic.shape[1], beside.shape[1], _LEVEL)
        is_shared = np.mean((mean @ harmonic) ** 2) > by_chance * np.mean((mean @ beside) ** 2)
        return "shared" if is_shared else None

    def _amplitudes(self, fitted: _Fitted) -> Iterator[Amplitudes]:
        """Yield two for each harmonic, at the phases whose maps are uncorrelated."""
        pulls = self._pulls(fitted.residuals)
        for order in range(1, fitted.columns.shape[1] // 2 + 1):
            own = slice(2 * order - 1, 2 * order + 1)
            beside = _beyond(_cycles(self.years, order + _BESIDE), fitted.columns)
            weather = self._power(pulls, beside)
            cosine, sine = (self._differences @ fitted.coefficients[:, own]).T
            first = np.arctan2(2 * cosine @ sine, cosine @ cosine - sine @ sine) / 2
            for phase in (first, first + np.pi / 2):
                along = np.array([np.cos(phase), np.sin(phase)])
                noise = weather * (fitted.covariances[:, own, own] @ along @ along)
                yield Amplitudes(order, float(phase), fitted.coefficients[:, own] @ along, noise)

    def harmonics(self, values: Floats, least: int, most: int) -> list[Amplitudes]:
        """Return the harmonics of centred values, as many within some bounds as they hold."""
        if not (most and values.any()):
            return []
        fitted = self._fitted(values, least)
        local = {1, *range(1, least + 1)}
        for order in range(least + 1, most + 1):
            if extent := self._extent(fitted, order):
                fitted = self._fitted(values, order)
            if extent == "local":
                local.add(order)
        return [one if one.order in local else one.shared() for one in self._amplitudes(fitted)]
