"""The stored entries of a sparse symmetric matrix. Matrices on one pattern are flat arrays."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from xfrk._runtime.threads import parallel_map, shares
from xfrk.core.arrays import Floats, Ints
from xfrk.core.linalg import rows as kernels
from xfrk.core.linalg.rows import Rows


@dataclass(frozen=True, eq=False)
class Pattern:
    """A lower triangle in compressed rows, sorted, with every diagonal entry present."""

    indptr: Ints
    indices: Ints

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> Self:
        """Return the pattern of a matrix's lower triangle."""
        matrix.sum_duplicates()
        rows = np.arange(matrix.shape[0], dtype=matrix.indices.dtype)
        lower = matrix.indices <= np.repeat(rows, np.diff(matrix.indptr))
        counts = np.add.reduceat(lower, matrix.indptr[:-1], dtype=np.int64)
        return cls(
            np.concatenate([[0], np.cumsum(counts)]), matrix.indices[lower].astype(np.uint32)
        )

    @property
    def size(self) -> int:
        """The order of the matrix."""
        return len(self.indptr) - 1

    @property
    def stored(self) -> int:
        """The number of stored entries."""
        return len(self.indices)

    @property
    def diagonal(self) -> Ints:
        """The slots of the diagonal."""
        return self.indptr[1:] - 1

    def row_indices(self) -> Ints:
        """Return the row of each stored entry."""
        return np.repeat(np.arange(self.size), np.diff(self.indptr))

    def to_lower(self, values: Floats) -> sparse.csr_array:
        """Return the lower triangle as a scipy matrix."""
        parts = (values, self.indices.astype(np.int64), self.indptr)
        return sparse.csr_array(parts, shape=(self.size, self.size))

    def to_dense(self, values: Floats) -> Floats:
        """Return the whole symmetric matrix."""
        dense = np.zeros((self.size, self.size))
        rows = self.row_indices()
        dense[rows, self.indices] = dense[self.indices, rows] = values
        return dense

    def pick(self, matrix: Floats | sparse.csr_array) -> Floats:
        """Return a matrix's entries on this pattern."""
        return np.asarray(matrix[self.row_indices(), self.indices], dtype=float)

    def trace(self, a: Floats, b: Floats) -> float:
        """Return tr(AB)."""
        return float(2 * (a @ b) - a[self.diagonal] @ b[self.diagonal])

    def multiply(self, matrix: Floats, x: Floats) -> Floats:
        """Return Mx for a matrix x."""
        x = np.ascontiguousarray(x)

        def share(part: slice) -> Floats:
            out = np.zeros((part.stop, x.shape[1]))
            kernels.add_product(self.indptr, self.indices, matrix, part.start, part.stop, x, out)
            return out

        *earlier, total = parallel_map(share, shares(self.size))
        for out in earlier:
            total[: len(out)] += out
        return total

    def add_gram(self, rows: Rows, weights: Floats, matrix: Floats) -> Floats:
        """Add R'WR to a matrix in place, for a diagonal W, and return it.

        Threads share the matrix. Each leaves the rows that could meet an earlier thread's for
        afterwards; those are few if R is banded.
        """

        def add(part: slice) -> None:
            kernels.add_gram(
                self.indptr,
                self.indices,
                rows.part(part),
                weights[part].reshape(-1, 1),
                np.empty((part.stop - part.start, 0)),
                matrix.reshape(-1, 1),
                np.empty((0, 0, 1)),
                rows.pair_space(np.int64),
            )

        first, *rest = shares(len(weights))
        apart, seams = [first], []
        for part in rest:
            meeting = np.flatnonzero(rows.columns[part, 0] <= rows.columns[: part.start].max())
            cut = part.start + int(meeting.max(initial=-1)) + 1
            seams.append(slice(part.start, cut))
            apart.append(slice(cut, part.stop))
        parallel_map(add, apart)
        for seam in seams:
            add(seam)
        return matrix

    def plus_outer(self, matrix: Floats, columns: Floats) -> Floats:
        """Return M + GG' on this pattern, for some columns G."""
        total = matrix.copy()
        kernels.add_outer(self.indptr, self.indices, np.ascontiguousarray(columns), total)
        return total

    def forms(self, rows: Rows, matrix: Floats, dense: Floats) -> tuple[Floats, Floats]:
        """Return a'Ma and a'Z for each row a, in one pass."""
        count = len(rows.counts)
        forms, products = np.zeros(count), np.empty((count, dense.shape[1]))
        space = rows.pair_space(np.int64), rows.pair_space(float)
        kernels.quadratic_forms(
            self.indptr, self.indices, rows, matrix, dense, forms, products, *space
        )
        return forms, products

    def local_products(self, rows: Rows, matrix: Floats) -> Floats:
        """Return the entries of Ma in each row a's own columns."""
        out = np.zeros(rows.values.shape)
        parallel_map(
            lambda part: kernels.local_products(
                self.indptr,
                self.indices,
                rows.part(part),
                matrix,
                out[part],
                rows.pair_space(np.int64),
            ),
            shares(len(out)),
        )
        return out
