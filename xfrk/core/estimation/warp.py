"""How far the scale between a floor and a ceiling is stretched towards them.

Sea ice is nearly flat at both ends of its range, and steep in between. A normal field can follow
that only on a stretched scale. Humidity may simply be cut off at 100%, and then needs none.

On the right scale, a value given its neighbour's is normal, and censored at the limits. That
likelihood needs no solve, and with the Jacobian of the warp it compares the scales.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import log_ndtr

from xfrk.core.arrays import Floats
from xfrk.core.data.observations import thin
from xfrk.core.noise.censored import Bounded
from xfrk.core.noise.families import by_threshold

# At the last of these, a step at a limit is stretched 450 times as much as one in the middle.
_WARPS = np.arange(0, 3.6, 0.5)
_NEIGHBOURS = 4
_FEWEST_INSIDE, _MOST_INSIDE = 20, 10_000
_EM_ROUNDS = 10


def _log_likelihood(family: Bounded, given: Floats, values: Floats) -> float:
    """Return that of the regression of some values on those `given`, both without the warp."""
    sides = family.sides(values)
    is_inside = sides == 0
    limits = family.limits(sides)
    values = np.where(is_inside, family.warped(values), limits)
    x = np.column_stack([np.ones(len(given)), family.warped(given) - family.level])
    expected = values
    uncertain = np.zeros(len(values))
    for _ in range(_EM_ROUNDS):
        mean = x @ np.linalg.lstsq(x, expected)[0]
        variance = np.mean((expected - mean) ** 2 + uncertain) + 1e-200
        beyond = by_threshold(mean, variance, 0 * mean, limits, sides)
        expected = np.where(is_inside, values, beyond[0])
        uncertain = np.where(is_inside, 0, beyond[1])
    scores = (mean - values) / np.sqrt(variance)
    density = np.log(family.stretch(values) / np.sqrt(2 * np.pi * variance)) - scores**2 / 2
    return float(np.sum(np.where(is_inside, density, log_ndtr(sides * scores))))


def likeliest_warp(family: Bounded, points: Floats, values: Floats) -> Bounded:
    """Return the family that suits values at some points. They are on a scale without a warp."""
    inside = np.flatnonzero(family.sides(values) == 0)
    if len(inside) < _FEWEST_INSIDE:
        return family
    inside = inside[thin(points[inside], _MOST_INSIDE)]
    distances, near = cKDTree(points).query(points[inside], 3 * _NEIGHBOURS)
    is_near = distances <= distances[:, _NEIGHBOURS, None] * (1 + 1e-6)  # Ties all count.
    first, rank = np.nonzero(is_near & (near != inside[:, None]))
    pairs = values[inside[first]], values[near[first, rank]]
    families = (replace(family, warp=float(warp)) for warp in _WARPS)
    return max(families, key=lambda warped: _log_likelihood(warped, *pairs))
