"""Variance that follows the place: smooth maps v(s) that scale K's innovations and the fine scale.

    K⁻¹ = B' diag(τ / v) B on each level        D = σδ² Vδ v + σε² Vε

log v is a sum of functions that add to one, on the last rung of a pyramid whose spacing halves from
one rung to the next. There are two maps. The first serves the coarser levels, and the second the
finest level and the fine scale, so that the range varies too.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage, sparse

from xfrk._runtime.caching import cached_property
from xfrk.core.arrays import Floats
from xfrk.core.basis.automatic import globe_level
from xfrk.core.basis.functions import Functions
from xfrk.core.basis.level import Level
from xfrk.core.basis.splines import SplineLevel, spline_lattice
from xfrk.core.geometry import EARTH_RADIUS, Chart, regional_chart
from xfrk.core.places import Places

COARSE = 0
FINE = 1
# The last rung's spacing is at least this many of the finest level's.
_LAST_RUNG = 3.0
_MOST_ACROSS = 400


@dataclass(frozen=True, eq=False)
class Pyramid:
    """The rungs on which variance maps are estimated. They depend on the basis alone.

    Saved maps lie on the last rung, so its layout is part of the model file's format.
    """

    basis: Functions

    @cached_property
    def _chart(self) -> Chart | None:
        """The chart on which the rungs are lattices; None if they cover the globe."""
        level = self.basis.levels[-1]
        if isinstance(level, SplineLevel):
            return level.chart
        return (
            None
            if self.basis.is_automatic
            else regional_chart(self.basis.surface, level.positions())
        )

    def _nodes(self, level: Level) -> Floats:
        """Return a level's knots in the coordinates that the rungs work in."""
        if self._chart is None or isinstance(level, SplineLevel):
            return level.nodes()
        return self._chart.forward(level.positions())

    @cached_property
    def _box(self) -> tuple[Floats, Floats]:
        level = self.basis.levels[-1]
        nodes = self._nodes(level)[level.taper >= level.taper.max()]
        return nodes.min(axis=0), nodes.max(axis=0)

    @cached_property
    def rungs(self) -> list[Level]:
        """The rungs, coarse first. The first has two spacings across the data."""
        level = self.basis.levels[-1]
        low, high = self._box
        finest = level.step if isinstance(level, SplineLevel) else np.full(2, level.spacing)
        across = np.pi * EARTH_RADIUS / level.spacing
        if self._chart is not None:
            across = max(float(((high - low) / finest).max()), 1.0)
        depth = max(int(np.log2(min(across / _LAST_RUNG, _MOST_ACROSS)) + 1e-6), 1)
        steps = across / 2.0 ** np.arange(1, depth + 1)
        if self._chart is None:
            return [globe_level(level.spacing * count, least=1) for count in steps]
        rungs: list[Level] = []
        for step in np.outer(steps, finest):
            shape = np.ceil((high - low) / step - 1e-6).astype(int) + 3
            origin = (low + high - (shape - 1) * step) / 2
            rungs.append(spline_lattice(self._chart, origin, step, shape, 2))
        return rungs

    def _rows(self, rung: Level, points: Floats) -> sparse.csr_array:
        # Beyond the data the functions keep their last values.
        inside = np.clip(points, *self._box) if isinstance(rung, SplineLevel) else points
        return rung.rows(inside).to_csr(rung.size)

    def rows(self, xy: Floats) -> sparse.csr_array:
        """Return the last rung's functions at positions."""
        return self._rows(self.rungs[-1], self.rungs[-1].place(xy))

    def rows_at(self, places: Places) -> sparse.csr_array:
        """Return the same at places, which keep them for a run of slices."""
        rung = self.rungs[-1]
        return places.by_place(
            self, lambda own: self._rows(rung, rung.points(own)), take=lambda rows, at: rows[at]
        )

    def steps_beyond(self, places: Places) -> Floats:
        """Return how far places are outside the data's box, in steps of the last rung."""

        def steps(places: Places) -> Floats:
            rung = self.rungs[-1]
            if not isinstance(rung, SplineLevel):
                return np.zeros(len(places))
            points = rung.points(places)
            return np.hypot(*((points - np.clip(points, *self._box)) / rung.step).T)

        return places.by_place(self, steps, "beyond")

    def at_knots(self) -> Iterator[tuple[slice, int, sparse.csr_array]]:
        """Yield blocks of knots, the map for each, and the last rung's functions there."""
        nodes = np.concatenate([self._nodes(term.level) for term in self.basis.terms])
        for span, which in zip(self.basis.spans, self.maps, strict=True):
            if which is None:
                continue
            for block in self.basis.blocks(span):
                yield block, which, self._rows(self.rungs[-1], nodes[block])

    @cached_property
    def maps(self) -> list[int | None]:
        """The map that scales each term. A source's bias has none."""
        return [*(COARSE if term.is_field else None for term in self.basis.terms[:-1]), FINE]

    @cached_property
    def links(self) -> list[sparse.csr_array]:
        """Each rung's functions at the knots of the next."""
        return [self._rows(above, below.nodes()) for above, below in pairwise(self.rungs)]


def _at_widths(blurred: Floats, steps: Floats) -> Floats:
    """Interpolate each place's values, on (place, k), to a blur of so many steps."""
    last = blurred.shape[1] - 1
    k = np.minimum(np.log2(1 + steps), last)
    return np.sum(blurred * np.maximum(1 - abs(k[:, None] - np.arange(last + 1)), 0), axis=1)


@dataclass(frozen=True, eq=False)
class VarianceMap:
    """The two maps of one slice, as the weights of log v, a row a map.

    Beyond the data a map that `is_blurred` loses its detail, which would else run out in rays.
    """

    pyramid: Pyramid
    logs: Floats
    is_blurred: bool = False

    def at(self, xy: Floats) -> Floats:
        """Return v at positions, a row a map."""
        return np.exp(self.pyramid.rows(xy) @ self.logs.T).T

    @cached_property
    def _digest(self) -> bytes:
        """What tells the maps that slices share from those that differ."""
        return hashlib.blake2b(self.logs.tobytes(), digest_size=16).digest()

    def one_at(self, places: Places, which: int) -> Floats:
        """Return one map's v at places."""
        pyramid = self.pyramid

        def evaluated() -> Floats:
            rows = pyramid.rows_at(places)
            logs = rows @ self.logs[which]
            if self.is_blurred and (steps := pyramid.steps_beyond(places)).any():
                outside = np.flatnonzero(steps)
                logs[outside] = _at_widths(rows[outside] @ self._blurred[which], steps[outside])
            return np.exp(logs)

        return places.shared(pyramid, evaluated, (self._digest, self.is_blurred, which))

    @cached_property
    def _blurred(self) -> Floats:
        """The weights on (map, knot, k), blurred over about 2^k - 1 steps of the last rung."""
        rung = self.pyramid.rungs[-1]
        assert isinstance(rung, SplineLevel)
        each = [self.logs.reshape(-1, *rung.shape[::-1])]
        for width in 2 ** np.arange(int(np.log2(max(rung.shape))) + 1):
            each.append(ndimage.uniform_filter(each[-1], (1, 2 * width + 1, 2 * width + 1)))
        return np.stack(each, axis=-1).reshape(*self.logs.shape, -1)

    def of_terms(self, places: Places) -> list[Floats | float]:
        """Return v at places, for each term of the basis."""
        return [1.0 if at is None else self.one_at(places, at) for at in self.pyramid.maps]

    @cached_property
    def at_knots(self) -> Floats:
        """v at each knot of the basis, from its level's map."""
        logs = np.zeros(self.pyramid.basis.size)
        for block, which, rows in self.pyramid.at_knots():
            logs[block] = rows @ self.logs[which]
        return np.exp(logs)
