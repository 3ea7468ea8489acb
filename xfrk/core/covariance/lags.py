"""The lags between knots whose functions overlap, and a level's semivariance at those lags.

A lag is in steps along a lattice's two axes. On the globe those are 60° apart, and a lag is known
only by its length.
"""

from enum import Enum
from functools import cache
from typing import NamedTuple

import numpy as np

from xfrk.core.arrays import Floats, Ints
from xfrk.core.basis.automatic import globe_level
from xfrk.core.basis.level import Level
from xfrk.core.basis.splines import SplineLevel, spline_lattice
from xfrk.core.geometry import Chart, lonlat_of
from xfrk.core.linalg.pattern import Pattern

_ON_LATTICE = np.array([(x, y) for y in range(-2, 3) for x in range(-2, 3)])
_ON_GLOBE = np.array([(0, 0), (1, 0), (1, 1), (2, 0)])
# In spacings: the lengths between 0, 1, √3 and 2, which the globe's grid distorts a little.
_RINGS = (0.5, 1.35, 1.94)
# The frequencies along each axis. The longest waves, which they miss, cause no ripple.
_FREQUENCIES = 48
# Only quadratic B-splines have no dips under a random slope. Data settle the slopes of waves that
# are longer than this frequency's, in radians a spacing, so those must not count as a ripple.
_LONG_WAVE = 0.7


class _Kind(Enum):
    """The functions of a level. B-splines go by their degree."""

    GLOBE = 0
    LINEAR = 1
    QUADRATIC = 2

    @classmethod
    def of(cls, level: Level) -> "_Kind":
        return cls(level.degree) if isinstance(level, SplineLevel) else cls.GLOBE

    @property
    def lags(self) -> Ints:
        return _ON_GLOBE if self is _Kind.GLOBE else _ON_LATTICE


class Pairs(NamedTuple):
    """The `slots` of a pattern that join two knots of one term, those knots, and their `lags`."""

    slots: Ints
    first: Ints
    second: Ints
    lags: Ints


def _lags(level: Level, first: Ints, second: Ints) -> Ints:
    """Return the number of the lag between some pairs of knots."""
    if isinstance(level, SplineLevel):
        indices = level.indices().astype(np.int32)
        x, y = (2 + (along[first] - along[second]).clip(-2, 2) for along in indices.T)
        return 5 * y + x
    squares = sum((along[first] - along[second]) ** 2 for along in level.nodes().T)
    return np.searchsorted(_RINGS, np.sqrt(squares) / level.spacing)


def pairs_within(pattern: Pattern, level: Level, span: slice) -> Pairs:
    """Return the pairs of a term that has a `span` of the columns."""
    starts = pattern.indptr[span.start : span.stop + 1]
    slots = starts[0] + np.flatnonzero(pattern.indices[starts[0] : starts[-1]] >= span.start)
    first = (np.searchsorted(starts, slots, "right") - 1).astype(np.int32)
    second = (pattern.indices[slots] - span.start).astype(np.int32)
    return Pairs(slots, first, second, _lags(level, first, second).astype(np.uint8))


@cache
def _lag_shares(kind: _Kind) -> Floats:
    """Return the sum of a_i a_j at each lag, on (place, lag), for places all over a knot's cell."""
    level: Level
    xy: Floats
    if kind is not _Kind.GLOBE:
        level = spline_lattice(Chart(), np.zeros(2), np.ones(2), np.array([5, 5]), kind.value)
        xy = 2 + np.indices((8, 8)).reshape(2, -1).T / 8
    else:
        level = globe_level(np.inf, least=12)
        xy = lonlat_of(np.random.default_rng(0).standard_normal((400, 3)))
    shares = []
    for columns, values, count in zip(*level.rows(level.place(xy)), strict=True):
        first, second = np.indices((count, count)).reshape(2, -1)
        lags = _lags(level, columns[first], columns[second])
        shares.append(np.bincount(lags, values[first] * values[second], len(kind.lags)))
    return np.array(shares)


def dips(level: Level, semivariances: Floats) -> Floats:
    """Return Σ a_i a_j γ_ij at places all over a knot's cell."""
    return _lag_shares(_Kind.of(level)) @ semivariances


@cache
def _waves(kind: _Kind) -> tuple[Floats, Floats]:
    """Return the symbols of A, Lxx, Lyy and Lxy, and each lag's 1 - cos, a column a frequency."""
    x, y = 2 * np.pi * (np.indices((_FREQUENCIES,) * 2).reshape(2, -1) + 0.5) / _FREQUENCIES
    if kind is not _Kind.GLOBE:
        operators = [2 - 2 * np.cos(x), 2 - 2 * np.cos(y), 2 * np.sin(x) * np.sin(y)]
    else:
        half = (6 - 2 * (np.cos(x) + np.cos(y) + np.cos(x - y))) / 3
        operators = [half, half, 0 * x]
    differences = 1 - np.cos(kind.lags @ [x, y])
    if kind is not _Kind.QUADRATIC:
        differences *= operators[0] + operators[1] > _LONG_WAVE**2
    return np.array([1 + 0 * x, *operators]), differences


def semivariances(level: Level, coefficients: Floats) -> Floats:
    """Return that of white noise under B⁻¹ at each lag, far from the level's edges."""
    if isinstance(level, SplineLevel):
        along_x, along_y = level.ground_steps(np.array([(level.shape[1] - 1) / 2]))
        coefficients = coefficients * [1, along_y / along_x[0], along_x[0] / along_y, 1]
    operators, differences = _waves(_Kind.of(level))
    return differences @ (coefficients @ operators) ** -2.0 / _FREQUENCIES**2


@cache
def _quadratics() -> Floats:
    """Return the matrix that takes values at a lattice's lags to their nearest quadratic form."""
    x, y = _ON_LATTICE.T
    forms = np.column_stack([x * x, y * y, x * y])
    weights = np.sqrt(_lag_shares(_Kind.QUADRATIC).mean(axis=0))
    return forms @ np.linalg.pinv(weights[:, None] * forms) * weights


def without_quadratic(level: Level, semivariances: Floats) -> Floats:
    """Return a level's semivariances, less any part whose dip is the same at every place.

    The squared lags of quadratic B-splines have one mean everywhere. What is left of γ is small,
    and stays so when the knots' factors on it differ.
    """
    if _Kind.of(level) is not _Kind.QUADRATIC:
        return semivariances
    return semivariances - _quadratics() @ semivariances
