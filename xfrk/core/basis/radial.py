"""Radial functions of compact support, on the plane or the sphere."""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import cKDTree

from xfrk._runtime.caching import cached_property
from xfrk._runtime.compiled import in_place
from xfrk.core.arrays import Bools, Floats, Ints
from xfrk.core.basis.level import MARGIN, Level
from xfrk.core.geometry import EARTH_RADIUS, Surface
from xfrk.core.linalg.rows import Rows

FUNCTIONS = {"bisquare": "bisquares", "wendland": "Wendland functions", "gaussian": "Gaussians"}
# The Gaussian is cut at three standard deviations and lowered to end at zero.
_GAUSSIAN_RIM = float(np.exp(-4.5))
_PRIMES = (73856093, 19349663, 83492791)


class _Buckets(NamedTuple):
    """Cubes of space hashed into buckets, each listing the knots that may reach into it."""

    corner: Floats
    side: float
    at: Ints
    knots: Ints


@in_place
def _append(
    points: Floats,
    nodes: Floats,
    buckets: _Buckets,
    shape: tuple[int, float, float, bool, bool],
    taper: Floats,
    offset: int,
    rows: Rows,
    sums: Floats,
) -> None:
    function, radius, chord, spherical, scaled = shape
    columns, values, counts = rows
    corner, side, at, knots = buckets
    for row in range(len(points)):
        key = 0
        for axis in range(points.shape[1]):
            cube = min(max((points[row, axis] - corner[axis]) / side, -1.0), 1e9)
            key += int(np.floor(cube)) * _PRIMES[axis]
        bucket = key & (len(at) - 2)
        first = count = counts[row]
        x = points[row, 0]
        y = points[row, 1]
        z = points[row, 2] if spherical else 0.0
        # Written first and kept if within reach: a branch here would be mispredicted often.
        for entry in range(at[bucket], at[bucket + 1]):
            knot = knots[np.uint64(entry)]
            square = (nodes[knot, 0] - x) ** 2 + (nodes[knot, 1] - y) ** 2
            if spherical:
                square += (nodes[knot, 2] - z) ** 2
            columns[row, np.uint64(count)] = knot
            values[row, np.uint64(count)] = square
            count += square < chord * chord
        total = 0.0
        for entry in range(first, count):
            square = values[row, entry]
            if spherical:
                square = (2 * EARTH_RADIUS * np.arcsin(np.sqrt(square) / (2 * EARTH_RADIUS))) ** 2
            square = min(square / (radius * radius), 1.0)
            if function == 0:
                value = (1 - square) * (1 - square)
            elif function == 1:
                d = np.sqrt(square)
                cubed = (1 - d) * (1 - d) * (1 - d)
                value = cubed * cubed * (35 * square + 18 * d + 3) / 3
            else:
                value = (np.exp(-4.5 * square) - _GAUSSIAN_RIM) / (1 - _GAUSSIAN_RIM)
            values[row, entry] = value
            total += value
        scale = 1 / max(total, 1e-300) if scaled else 1.0
        total = 0.0
        for entry in range(first, count):
            values[row, entry] *= scale * taper[columns[row, entry]]
            total += values[row, entry]
            columns[row, entry] += offset
        counts[row] = count
        sums[row] = total


@dataclass(frozen=True, eq=False)
class RadialLevel(Level):
    """One radial function at each knot. With `scaled`, the functions sum to one at every place."""

    surface: Surface
    knots: Floats
    function: str
    radius: float
    typical_spacing: float
    scaled: bool = False

    @property
    def label(self) -> str:
        return FUNCTIONS[self.function]

    @property
    def spacing(self) -> float:
        return self.typical_spacing

    @property
    def reach(self) -> float:
        return self.radius

    @cached_property
    def width(self) -> int:
        return int(np.diff(self._buckets.at).max())

    @cached_property
    def _nodes(self) -> Floats:
        return np.ascontiguousarray(self.surface.embed(self.knots))

    @cached_property
    def _buckets(self) -> _Buckets:
        side = self.surface.chord(self.radius) * (1 + 1e-9)
        corner = self._nodes.min(axis=0) - 1.5 * side
        cubes = (self._nodes - corner) / side
        home = np.floor(cubes).astype(np.int64)
        gaps = {-1: (cubes - home) ** 2, 0: np.zeros(cubes.shape), 1: (home + 1 - cubes) ** 2}
        primes = np.array(_PRIMES[: home.shape[1]])
        count = 1 << int(np.ceil(np.log2(32 * self.size)))
        home_key = home @ primes
        pairs = []
        for shift in itertools.product((-1, 0, 1), repeat=len(primes)):
            reached = np.flatnonzero(sum(gaps[s][:, axis] for axis, s in enumerate(shift)) <= 1)
            pairs.append(((home_key[reached] + primes @ shift) & (count - 1)) * self.size + reached)
        ordered = np.sort(np.concatenate(pairs))
        bucket, knots = np.divmod(ordered[np.diff(ordered, prepend=-1) > 0], self.size)
        at = np.concatenate([[0], np.cumsum(np.bincount(bucket, minlength=count))])
        return _Buckets(corner, side, at.astype(np.int32), knots.astype(np.uint32))

    @property
    def system(self) -> Surface:
        return self.surface

    def positions(self) -> Floats:
        return self.knots

    def place(self, xy: Floats) -> Floats:
        return np.ascontiguousarray(self.surface.embed(xy))

    def nodes(self) -> Floats:
        return self._nodes

    def append(self, points: Floats, offset: int, rows: Rows) -> Floats:
        sums = np.empty(len(points))
        function = list(FUNCTIONS).index(self.function)
        chord = self.surface.chord(self.radius)
        shape = (function, self.radius, chord, self.surface.spherical, self.scaled)
        _append(points, self._nodes, self._buckets, shape, self.taper, offset, rows, sums)
        return sums

    def overlaps(self, other: Self) -> csr_array:
        reach = self.surface.chord(self.radius + other.radius) * (1 + 1e-9)
        if self.radius + other.radius < np.pi * EARTH_RADIUS or not self.surface.spherical:
            reach *= 1 - 2e-9  # Supports that only touch do not overlap.
        pairs = cKDTree(self._nodes).sparse_distance_matrix(
            cKDTree(other._nodes), reach, output_type="ndarray"
        )
        ends = (pairs["i"].astype(np.int32), pairs["j"].astype(np.int32))
        return csr_array((np.ones(len(pairs), bool), ends), shape=(self.size, other.size))

    def steps_to(self, xy: Floats) -> Floats:
        bound = self.surface.chord((MARGIN + 1) * self.spacing)
        tree = cKDTree(self.place(xy), balanced_tree=False)
        chords = tree.query(self._nodes, distance_upper_bound=bound)[0]
        return np.where(np.isfinite(chords), self.surface.arc(chords) / self.spacing, np.inf)

    def subset(self, keep: Bools) -> Self:
        return replace(self, taper=self.taper[keep], knots=self.knots[keep])


def radial_level(surface: Surface, knots: Floats, function: str, bandwidth: float) -> RadialLevel:
    """Return a level whose radius is `bandwidth` times the least distance between its knots."""
    nearest = surface.nearest_distances(knots)
    radius = bandwidth * float(nearest.min())
    spacing = float(np.median(nearest))
    return RadialLevel(np.ones(len(knots)), surface, knots, function, radius, spacing)
