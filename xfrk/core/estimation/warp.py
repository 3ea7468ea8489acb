"""How far the scale between a floor and a ceiling is stretched towards them.

Sea ice is nearly flat at both ends of its range, and steep in between. A normal field can follow
that only on a stretched scale. Humidity may simply be cut off at 100%, and then needs none.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from xfrk.core.arrays import Floats
from xfrk.core.noise.censored import Bounded

# At the last of these, a step at a limit is stretched 450 times as much as one in the middle.
_WARPS = np.arange(0, 3.6, 0.5)
_NEIGHBOURS = 4
_FEWEST_INSIDE = 20


def likeliest_warp(family: Bounded, points: Floats, values: Floats) -> Bounded:
    """Return the family under which the values between the limits best follow their neighbours.

    They are at some points, on the scale of a family that has no warp yet. The likelihood is that
    of each value given the mean of its neighbours, with the Jacobian of the warp.
    """
    inside = np.flatnonzero(family.sides(values) == 0)
    if len(inside) < _FEWEST_INSIDE:
        return family
    distances, near = cKDTree(points).query(points[inside], 3 * _NEIGHBOURS)
    is_near = distances <= distances[:, _NEIGHBOURS, None] * (1 + 1e-6)  # Ties all count.
    is_near &= near != inside[:, None]

    def log_likelihood(warped: Bounded) -> float:
        field = warped.warped(values)
        residuals = field[inside] - np.mean(field[near], axis=1, where=is_near)
        spread = np.sqrt(np.mean(residuals**2)) + 1e-300
        return float(np.mean(np.log(warped.stretch(field[inside]))) - np.log(spread))

    return max((replace(family, warp=float(warp)) for warp in _WARPS), key=log_likelihood)
