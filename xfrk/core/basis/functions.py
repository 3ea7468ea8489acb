"""A whole basis: its levels side by side, as the columns of S."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xfrk._runtime.caching import cached_property
from xfrk._runtime.threads import blocks, parallel_map
from xfrk.core.arrays import Floats, Ints
from xfrk.core.basis.cells import quadrature
from xfrk.core.basis.level import Level
from xfrk.core.geometry import Surface
from xfrk.core.linalg.pattern import Pattern
from xfrk.core.linalg.rows import Rows

# Rows are made and used in blocks of about this many entries, which stay in the cache.
_BLOCK_ENTRIES = 400_000


class UnitVariance(NamedTuple):
    """LatticeKrig's normalisation: for each level, the K by which rows are scaled to a'Ka = 1."""

    a_wght: float
    patterns: list[Pattern]
    covariances: list[Floats]


@dataclass(frozen=True, eq=False)
class Functions:
    """Levels of one kind, coarse first.

    On an `is_automatic` basis each level's functions sum to one around the data and fade to zero
    beyond, where the level's prior variance stands in for them. `cells` are those whose means are
    observed, which ties together all the functions that reach one.
    """

    surface: Surface
    levels: tuple[Level, ...]
    is_automatic: bool = False
    unit_variance: UnitVariance | None = None
    cells: Floats | None = None

    @cached_property
    def offsets(self) -> Ints:
        """The first column of each level, and then the number of columns."""
        return np.cumsum([0, *(level.size for level in self.levels)])

    @property
    def size(self) -> int:
        """The number of functions."""
        return int(self.offsets[-1])

    @cached_property
    def spans(self) -> list[slice]:
        """The columns of each level."""
        return [slice(a, b) for a, b in zip(self.offsets[:-1], self.offsets[1:], strict=True)]

    @cached_property
    def extent(self) -> float:
        """The longest side of the box around the knots."""
        return max(self.surface.extent(self.levels[0].positions()), self.levels[0].spacing)

    def per_knot(self, values: Floats | list[float]) -> Floats:
        """Repeat each level's value for each of its knots."""
        return np.repeat(values, np.diff(self.offsets), axis=0)

    def positions(self) -> Floats:
        """Return the knots' positions."""
        return np.concatenate([level.positions() for level in self.levels])

    def layout(self) -> tuple[Floats, Floats]:
        """Return the knots' places and reaches, by which a factor is ordered."""
        nodes = np.concatenate([level.nodes() for level in self.levels])
        return nodes - nodes[0], self.per_knot([level.reach for level in self.levels])

    def blocks(self, part: slice) -> list[slice]:
        """Cut a range of positions into blocks whose rows are made at once."""
        size = _BLOCK_ENTRIES // self._width // (1 if self.cells is None else 8)
        return blocks(part.start, part.stop, max(64, size))

    @cached_property
    def _width(self) -> int:
        return sum(level.width for level in self.levels)

    def evaluate(self, xy: Floats, corners: Floats | None = None) -> tuple[Rows, Floats]:
        """Return the rows of S at finite positions, and each level's row sums, a row a level.

        Given `corners`, they are the means over those cells.
        """
        if corners is not None:
            nodes, mean = quadrature(self.surface, self.levels[-1], corners)
            rows, sums = self.evaluate(nodes)
            return Rows.of(mean @ rows.to_csr(self.size)), (mean @ sums.T).T
        rows = Rows.empty(len(xy), self._width)
        points = self.levels[0].place(xy)
        sums = np.empty((len(self.levels), len(xy)))
        for number, level in enumerate(self.levels):
            before = rows.counts.copy() if self.unit_variance else rows.counts
            sums[number] = level.append(points, int(self.offsets[number]), rows)
            if self.unit_variance:
                own = level.rows(points)
                _, patterns, covariances = self.unit_variance
                variance = patterns[number].forms(own, covariances[number], np.empty((0, 0)))[0]
                entry = np.arange(self._width)
                added = (entry >= before[:, None]) & (entry < rows.counts[:, None])
                sd = np.sqrt(np.where(variance > 0, variance, 1))[:, None]
                np.divide(rows.values, sd, out=rows.values, where=added)
        return rows, sums

    def matrix(self, xy: Floats, corners: Floats | None = None) -> sparse.csr_array:
        """Return S at finite positions, or over their cells."""

        def part(block: slice) -> sparse.csr_array:
            cells = None if corners is None else corners[block]
            return self.evaluate(xy[block], cells)[0].to_csr(self.size)

        parts = parallel_map(part, self.blocks(slice(0, len(xy))))
        return sparse.vstack(parts, format="csr") if parts else sparse.csr_array((0, self.size))

    def pattern(self, extra: list[sparse.csr_array] | None = None) -> Pattern:
        """Return the pairs of functions that overlap, and each level's `extra` pairs."""

        def band(number: int) -> sparse.csr_array:
            level = self.levels[number]
            own = level.overlaps(level) + extra[number] if extra else level.overlaps(level)
            coarser = [level.overlaps(other) for other in self.levels[:number]]
            finer = sparse.csr_array((level.size, self.size - self.offsets[number + 1]), dtype=bool)
            return sparse.hstack([*coarser, own, finer], format="csr")

        marks = sparse.vstack(parallel_map(band, range(len(self.levels))), format="csr")
        if self.cells is not None:
            reached = self.matrix(self.cells[:, 0], self.cells).astype(bool)
            marks = sparse.csr_array(marks + reached.T @ reached)
        return Pattern.of(marks)
