"""A whole basis: its terms side by side, as the columns of S."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xfrk._runtime.caching import cached_property
from xfrk._runtime.threads import blocks, parallel_map
from xfrk.core.arrays import Floats, Ints
from xfrk.core.basis.cells import quadrature
from xfrk.core.basis.level import Level
from xfrk.core.basis.terms import Bias, Sensor, Term
from xfrk.core.geometry import Surface
from xfrk.core.linalg.pattern import Pattern
from xfrk.core.linalg.rows import Rows
from xfrk.core.places import Places

# Rows are made and used in blocks of about this many entries, which stay in the cache.
_BLOCK_ENTRIES = 400_000


class UnitVariance(NamedTuple):
    """LatticeKrig's normalisation: for each level, the K by which rows are scaled to a'Ka = 1."""

    a_wght: float
    patterns: list[Pattern]
    covariances: list[Floats]


def _some_rows(evaluated: tuple[Rows, Floats], which: Ints) -> tuple[Rows, Floats]:
    rows, lost = evaluated
    return Rows._make(part.take(which, axis=0) for part in rows), lost[:, which]


@dataclass(frozen=True, eq=False)
class Functions:
    """Flat levels of one kind, coarse first, and the terms that are `added` to them.

    On an `is_automatic` basis each level's functions sum to one around the data and fade to zero
    beyond, where the level's prior variance stands in for them. `cells` are those whose means are
    observed, which ties together all the functions that reach one.
    """

    surface: Surface
    levels: tuple[Level, ...]
    is_automatic: bool = False
    unit_variance: UnitVariance | None = None
    cells: Floats | None = None
    added: tuple[Term, ...] = ()

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """The blocks of columns. The finest flat level is last, which keeps the rows of P short."""
        *coarser, finest = map(Term, self.levels)
        return (*coarser, *self.added, finest)

    @cached_property
    def flat(self) -> "Functions":
        """The flat levels alone."""
        return replace(self, added=()) if self.added else self

    @cached_property
    def sensors(self) -> list[Sensor]:
        """The further sources whose biases are among the terms."""
        numbered = {term.source: term.sensor for term in self.added if isinstance(term, Bias)}
        return [numbered[source] for source in sorted(numbered)]

    @cached_property
    def offsets(self) -> Ints:
        """The first column of each term, and then the number of columns."""
        return np.cumsum([0, *(term.level.size for term in self.terms)])

    @property
    def size(self) -> int:
        """The number of functions."""
        return int(self.offsets[-1])

    @cached_property
    def spans(self) -> list[slice]:
        """The columns of each term."""
        return [slice(a, b) for a, b in zip(self.offsets[:-1], self.offsets[1:], strict=True)]

    @cached_property
    def extent(self) -> float:
        """The longest side of the box around the knots."""
        return max(self.surface.extent(self.levels[0].positions()), self.levels[0].spacing)

    def per_knot(self, values: Floats | Sequence[float]) -> Floats:
        """Repeat each term's value for each of its knots."""
        return np.repeat(values, np.diff(self.offsets), axis=0)

    def positions(self) -> Floats:
        """Return the knots' positions."""
        return np.concatenate([term.level.positions() for term in self.terms])

    def layout(self) -> tuple[Floats, Floats]:
        """Return the knots' places and reaches, by which a factor is ordered."""
        nodes = np.concatenate([term.level.nodes() for term in self.terms])
        return nodes - nodes[0], self.per_knot([term.level.reach for term in self.terms])

    def blocks(self, part: slice) -> list[slice]:
        """Cut a range of positions into blocks whose rows are made at once."""
        size = _BLOCK_ENTRIES // self._width // (1 if self.cells is None else 8)
        return blocks(part.start, part.stop, max(64, size))

    @cached_property
    def _width(self) -> int:
        return sum(term.level.width for term in self.terms)

    def evaluate(self, places: Places) -> tuple[Rows, Floats]:
        """Return the rows of S at places, or their means over cells.

        With them comes the share of each term's variance that is lost there, a row a term.
        """
        variables = [name for term in self.added for name in term.variables]
        return places.by_place(self, self._evaluated, None, variables, _some_rows)

    def _evaluated(self, places: Places) -> tuple[Rows, Floats]:
        if places.corners is not None:
            xy, mean = quadrature(self.surface, self.levels[-1], places.corners)
            owners = np.repeat(np.arange(len(places)), np.diff(mean.indptr))
            nodes = Places(places.xy, places.covariates, source=places.source).take(owners)
            rows, lost = self.evaluate(replace(nodes, xy=xy))
            return Rows.of(mean @ rows.to_csr(self.size)), (mean @ lost.T).T
        rows = Rows.empty(len(places), self._width)
        points = self.levels[0].points(places)
        lost = np.empty((len(self.terms), len(places)))
        for number, term in enumerate(self.terms):
            before = rows.counts.copy() if self.unit_variance else rows.counts
            lost[number] = term.append(places, points, int(self.offsets[number]), rows)
            if self.unit_variance:
                own = term.level.rows(points)
                _, patterns, covariances = self.unit_variance
                variance = patterns[number].forms(own, covariances[number], np.empty((0, 0)))[0]
                entry = np.arange(self._width)
                added = (entry >= before[:, None]) & (entry < rows.counts[:, None])
                sd = np.sqrt(np.where(variance > 0, variance, 1))[:, None]
                np.divide(rows.values, sd, out=rows.values, where=added)
        return rows, lost

    def matrix(self, places: Places) -> sparse.csr_array:
        """Return S at places, or over their cells."""

        def part(block: slice) -> sparse.csr_array:
            return self.evaluate(places.take(block))[0].to_csr(self.size)

        parts = parallel_map(part, self.blocks(slice(0, len(places))))
        return sparse.vstack(parts, format="csr") if parts else sparse.csr_array((0, self.size))

    def pattern(self, extra: list[sparse.csr_array] | None = None) -> Pattern:
        """Return the pairs of functions that overlap, and each term's `extra` pairs."""

        def overlaps(term: Term, other: Term) -> sparse.csr_array:
            if term.meets(other):
                return term.level.overlaps(other.level)
            return sparse.csr_array((term.level.size, other.level.size), dtype=bool)

        def band(number: int) -> sparse.csr_array:
            term = self.terms[number]
            own = overlaps(term, term) + extra[number] if extra else overlaps(term, term)
            earlier = [overlaps(term, other) for other in self.terms[:number]]
            shape = term.level.size, self.size - self.offsets[number + 1]
            return sparse.hstack([*earlier, own, sparse.csr_array(shape, dtype=bool)], format="csr")

        marks = sparse.vstack(parallel_map(band, range(len(self.terms))), format="csr")
        if self.cells is not None:
            everywhere = replace(self, added=tuple(Term(term.level) for term in self.added))
            reached = everywhere.matrix(Places(self.cells[:, 0], corners=self.cells)).astype(bool)
            marks = sparse.csr_array(marks + reached.T @ reached)
        return Pattern.of(marks)
