"""The one answer to whether two positions are the same place.

A position is a known place if it lies within that place's `reach`. The reach survives single
precision and rounding to some metres, and is always well short of the next place. Where both sides
have ids, those decide. A grid's cells go by their index along each axis.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from xfrk._runtime.caching import cached_property
from xfrk.core.arrays import Array, Floats, Ints
from xfrk.core.geometry import KM_PER_DEGREE, Surface, wrap

# Four decimals of a degree move a position by up to 8 m.
_ROUNDING_KM = 0.015
# As shares of a region's width. A plane's unit may be unknown, so its width is the only measure.
_SPHERE_SHARE = 1e-5
_PLANE_SHARE = 1e-4
_SINGLE_PRECISION = 2.0**-23
# The most that a place reaches, as a share of the distance to the next.
_NEIGHBOUR_SHARE = 0.1


def _rounding(spherical: bool, points: Floats) -> float:
    """Return how far rounding may have moved some embedded points."""
    if not len(points):
        return 0.0
    width = float(np.ptp(points, axis=0).max())
    if spherical:
        return max(_ROUNDING_KM, _SPHERE_SHARE * width)
    return max(_PLANE_SHARE * width, _SINGLE_PRECISION * float(abs(points).max()))


@dataclass(frozen=True, eq=False)
class Locations:
    """Known places: embedded `points`, NaN where there is none, and any `ids`, "" for none."""

    surface: Surface
    points: Floats
    ids: Sequence[str] | None = None

    @classmethod
    def of(cls, surface: Surface, xy: Floats, ids: Sequence[str] | None = None) -> Self:
        """Return the places at some positions."""
        return cls(surface, surface.embed(xy), ids)

    @cached_property
    def _placed(self) -> Ints:
        return np.flatnonzero(np.isfinite(self.points).all(axis=1))

    @cached_property
    def tree(self) -> cKDTree:
        """A tree of the points that are not NaN."""
        return cKDTree(self.points[self._placed])

    @cached_property
    def rounding(self) -> float:
        """How far rounding may have moved a position."""
        return _rounding(self.surface.spherical, self.tree.data)

    @cached_property
    def _spacing(self) -> Floats:
        """The distance from each placed point to the next place. Twins at one site are one."""
        # One place may be embedded twice with slight differences, as at 180° east and west.
        grain = _SINGLE_PRECISION * self.rounding or 1.0
        distinct, which = np.unique(np.round(self.tree.data / grain), axis=0, return_inverse=True)
        return grain * cKDTree(distinct).query(distinct, k=[2])[0][which.ravel(), 0]

    @cached_property
    def _reach(self) -> Floats:
        # Never zero, or a lone place at the origin would not be itself.
        return np.minimum(self.rounding, _NEIGHBOUR_SHARE * self._spacing) + 1e-300

    def find(self, points: Floats) -> Ints:
        """Return the place that each of some embedded points is, or -1."""
        places = np.full(len(points), -1)
        asked = np.flatnonzero(np.isfinite(points).all(axis=1))
        if len(self._placed) and len(asked):
            bound = self.rounding + 1e-100
            distance, nearest = self.tree.query(points[asked], distance_upper_bound=bound)
            is_near = np.isfinite(distance)
            if distance[is_near].any():  # Exact copies spare a search for every place's neighbour.
                is_near[is_near] = distance[is_near] <= self._reach[nearest[is_near]]
            places[asked[is_near]] = self._placed[nearest[is_near]]
        return places

    def by_id(self, others: Self) -> Ints | None:
        """Return the place that has each other's id, or -1; None if ids cannot decide.

        Mere row numbers look like ids too, so most of them must agree with the positions. A
        platform that has moved past the usual distance between places is somewhere else.
        """
        if self.ids is None or others.ids is None or len(self._placed) < 2:
            return None
        numbers = {name: number for number, name in enumerate(self.ids) if name}
        places = np.array([numbers.get(name, -1) for name in others.ids], int)
        moved = np.linalg.norm(self.points[places] - others.points, axis=1)
        shared = np.flatnonzero((places >= 0) & np.isfinite(moved))
        to_nearest = self.tree.query(others.points[shared])[0]
        if not 2 * np.sum(moved[shared] <= to_nearest + self.rounding) > len(shared):
            return None
        return np.where(moved <= np.median(self._spacing), places, -1)

    def match(self, others: Self) -> Ints:
        """Return the place that each other is, or -1. Each is matched once; twins go in order."""
        matches = self.by_id(others)
        is_free = np.asarray(np.isfinite(self.points).all(axis=1))
        if matches is None:
            matches = np.full(len(others.points), -1)
            waiting = np.arange(len(matches))
        else:
            assert self.ids is not None
            assert others.ids is not None
            is_free[matches[matches >= 0]] = False
            is_any_unnamed = not all(self.ids)
            waiting = np.flatnonzero([is_any_unnamed or not name for name in others.ids])
            waiting = waiting[matches[waiting] < 0]

        sites = self.find(others.points[waiting])
        waiting, sites = waiting[sites >= 0], sites[sites >= 0]
        if len(waiting):
            for other, twins in zip(
                waiting, self.tree.query_ball_point(self.points[sites], 0), strict=True
            ):
                free = [place for place in self._placed[sorted(twins)] if is_free[place]]
                if free:
                    matches[other] = free[0]
                    is_free[free[0]] = False
        return matches

    def clusters(self) -> Ints:
        """Number the points so that those which only rounding may have parted share a number."""
        pairs = self._placed[self.tree.query_pairs(self.rounding, output_type="ndarray")]
        links = sparse.coo_array((np.ones(len(pairs)), pairs.T), (len(self.points),) * 2)
        return connected_components(links, directed=False)[1]


def index_along(axis: Array, others: Array, in_degrees: bool, is_longitude: bool = False) -> Ints:
    """Return the cell of a grid's axis that each of some coordinates is, or -1."""
    axis = np.asarray(axis, float)
    others = np.asarray(others, float)
    if is_longitude:
        middle = float(axis[len(axis) // 2])
        axis = wrap(axis, middle)
        others = wrap(others, middle)
    unit = KM_PER_DEGREE if in_degrees else 1.0
    return Locations(Surface(in_degrees), unit * axis[:, None]).find(unit * others[:, None])


def is_same_axis(axis: Array, other: Array, in_degrees: bool) -> bool:
    """Say whether two axes have the same cells in the same order."""
    if axis.shape != other.shape:
        return False
    if np.array_equal(axis, other, equal_nan=True):
        return True
    return bool(np.array_equal(index_along(axis, other, in_degrees), np.arange(len(axis))))


def is_within_rounding(values: Array, others: Array, in_degrees: bool) -> bool:
    """Say whether one coordinate of some places is, place by place, that of some others."""
    unit = KM_PER_DEGREE if in_degrees else 1.0
    known = unit * np.asarray(values, float)[np.isfinite(values)]
    rounding = _rounding(in_degrees, known[:, None]) / unit
    return bool(np.allclose(values, others, rtol=0, atol=rounding, equal_nan=True))
