"""The difference operators of all the levels, and the matrix B that a mix of them makes."""

import numpy as np
from scipy.sparse import csc_array, csr_array

from xfrk._runtime.compiled import in_place
from xfrk._runtime.threads import parallel_map, shares
from xfrk.core.arrays import Floats, Ints
from xfrk.core.basis.functions import Functions
from xfrk.core.covariance.operators import Stencil
from xfrk.core.linalg import scratch
from xfrk.core.linalg.analysis import analyse
from xfrk.core.linalg.cholesky import Cholesky
from xfrk.core.linalg.pattern import Pattern
from xfrk.core.linalg.rows import Rows


@in_place
def _apply(
    columns: Ints,
    counts: Ints,
    kinds: Ints,
    weights: Floats,
    first: int,
    last: int,
    x: Floats,
    out: Floats,
) -> None:
    for operator in range(len(weights)):
        for row in range(first, last):
            for entry in range(counts[row]):
                weight = weights[operator, kinds[row], entry]
                if weight != 0:
                    for c in range(x.shape[1]):
                        out[operator, row, c] += weight * x[columns[row, entry], c]


def _distinct(stencil: Stencil, count: int, width: int) -> tuple[Floats, Ints]:
    """Return a level's distinct rows of weights, packed to the left, and which each knot has.

    There are `count` operators in all, and those that the level lacks are zero.
    """
    present = stencil.neighbours >= 0
    own = len(stencil.weights)
    # Equal keys mean equal rows.
    mixing = np.random.default_rng(0).random((own + 1, present.shape[1]))
    keys = np.einsum("oij,oj->i", stencil.weights, mixing[:own]) + 1j * (present @ mixing[own])
    _, first, kinds = np.unique(keys, return_index=True, return_inverse=True)
    packed = np.zeros((count, len(first), width))
    used = np.arange(width) < present[first].sum(axis=1, keepdims=True)
    packed[:own, used] = stencil.weights[:, first][:, present[first]]
    return packed, kinds


class Operators:
    """The operators of every level, on one block-diagonal pattern that is analysed once.

    Most knots have the same weights as many others, so `weights` holds them by `kinds` of knot.
    """

    def __init__(self, basis: Functions, stencils: list[Stencil]) -> None:
        size = basis.size
        width = max(part.neighbours.shape[1] for part in stencils)
        self.count = max(len(part.weights) for part in stencils)
        self.columns = np.zeros((size, width), np.uint32)
        self.counts = np.empty(size, np.int64)
        self.kinds = np.empty(size, np.uint32)
        tables = []
        self.level_of_kind: Ints = np.empty(0, int)
        for level, (span, stencil) in enumerate(zip(basis.spans, stencils, strict=True)):
            present = stencil.neighbours >= 0
            self.counts[span] = present.sum(axis=1)
            packed = np.arange(width) < self.counts[span, None]
            self.columns[span][packed] = stencil.neighbours[present] + span.start
            table, kinds = _distinct(stencil, self.count, width)
            self.kinds[span] = kinds + len(self.level_of_kind)
            self.level_of_kind = np.append(self.level_of_kind, np.full(table.shape[1], level))
            tables.append(table)
        self.weights = np.ascontiguousarray(np.concatenate(tables, axis=1))
        parts = np.ones(size), self.kinds.astype(np.int64), np.arange(size + 1)
        self._by_kind = csc_array(parts, shape=(self.weights.shape[1], size))
        self.areas = np.concatenate([part.areas for part in stencils])
        self.lower = (np.arange(width) < self.counts[:, None]) & (
            self.columns <= np.arange(size)[:, None]
        )
        indptr = np.concatenate([[0], np.cumsum(self.lower.sum(axis=1))])
        self.pattern = Pattern(indptr, self.columns[self.lower])
        self.analysis = analyse(self.pattern, *basis.layout())

    def marks(self, span: slice) -> csr_array:
        """Return the pattern of one level's B."""
        counts = self.counts[span]
        columns = self.columns[span][np.arange(self.columns.shape[1]) < counts[:, None]]
        indptr = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
        parts = (np.ones(len(columns), bool), columns.astype(np.int32) - span.start, indptr)
        return csr_array(parts, shape=(len(counts), len(counts)))

    def applied(self, x: Floats, weights: Floats | None = None) -> Floats:
        """Return Mx for a matrix x and each operator M, or each that other `weights` give."""
        weights = self.weights if weights is None else weights
        x, out = np.ascontiguousarray(x), np.zeros((len(weights), *x.shape))
        parallel_map(
            lambda part: _apply(
                self.columns, self.counts, self.kinds, weights, part.start, part.stop, x, out
            ),
            shares(len(x)),
        )
        return out

    def traces(self, entries: Floats) -> Floats:
        """Return tr(M'X) on (level, operator M), given X's entries beside `columns`."""
        sums = self._by_kind @ entries
        firsts = np.flatnonzero(np.diff(self.level_of_kind, prepend=-1))
        return np.add.reduceat(np.einsum("okj,kj->ko", self.weights, sums), firsts)


class Mix:
    """B, from the operators' coefficients, a row a level. It is factored only when it must be."""

    def __init__(self, operators: Operators, coefficients: Floats) -> None:
        self._operators = operators
        amounts = coefficients[operators.level_of_kind]
        self._weights = np.ascontiguousarray(np.einsum("ko,okj->kj", amounts, operators.weights))
        self._kept: Cholesky | None = None
        self._log_determinant: float | None = None

    def rows(self) -> Rows:
        """Return B's rows."""
        operators = self._operators
        return Rows(operators.columns, self._weights.take(operators.kinds, 0), operators.counts)

    def times(self, x: Floats) -> Floats:
        """Return Bx."""
        return self._operators.applied(x, self._weights[None])[0]

    def factor(self, keep: bool = False) -> Cholesky:
        """Return B's factor. A large one is kept only on request, to leave room for P's inverse."""
        if self._kept is not None:
            return self._kept
        analysis = self._operators.analysis
        is_small = analysis.panel_size <= scratch.LARGE
        factor = Cholesky(analysis, self.rows().values[self._operators.lower], recycled=is_small)
        self._kept = factor if keep or is_small else None
        self._log_determinant = factor.log_determinant
        return factor

    def log_determinant(self) -> float:
        """Return log |B|."""
        known = self._log_determinant
        return self.factor().log_determinant if known is None else known
