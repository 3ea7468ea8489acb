"""Short sparse rows, and the kernels that set them against a sparse symmetric matrix.

The matrix is given by its lower triangle: `indptr` and `indices`, sorted, and its values.
`slots` and `block` are work space, from `Rows.pair_space`.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from xfrk._runtime.compiled import in_place, step
from xfrk.core.arrays import Array, Floats, Ints


class Rows(NamedTuple):
    """Sparse rows padded to one width; each holds `count` entries in ascending column order."""

    columns: Ints
    values: Floats
    counts: Ints

    @classmethod
    def empty(cls, size: int, width: int) -> Self:
        """Return rows with room for `width` entries and none filled."""
        shape = (size, width)
        return cls(np.empty(shape, np.uint32), np.empty(shape), np.zeros(size, np.int64))

    @classmethod
    def of(cls, matrix: csr_array) -> Self:
        """Return the rows of a matrix."""
        matrix.sort_indices()
        counts = np.diff(matrix.indptr)
        rows = cls.empty(len(counts), max(counts.max(initial=0), 1))
        used = np.arange(rows.columns.shape[1]) < counts[:, None]
        rows.columns[used], rows.values[used], rows.counts[:] = matrix.indices, matrix.data, counts
        return rows

    def pair_space(self, kind: type) -> Array:
        """Return room for one number for each pair of a row's entries."""
        width = self.columns.shape[1]
        return np.empty(width * (width + 1) // 2, kind)

    def part(self, which: slice) -> Self:
        """Return a view of some rows."""
        return type(self)(self.columns[which], self.values[which], self.counts[which])

    def to_csr(self, size: int) -> csr_array:
        """Return the rows as a matrix of `size` columns."""
        indptr = np.concatenate([[0], np.cumsum(self.counts)])
        if indptr[-1] == self.values.size < 2**31:  # No padding, so no copy.
            parts = (
                self.values.ravel(),
                self.columns.ravel().view(np.int32),
                indptr.astype(np.int32),
            )
        else:
            used = np.arange(self.columns.shape[1]) < self.counts[:, None]
            parts = (self.values[used], self.columns[used].astype(np.int64), indptr)
        return csr_array(parts, shape=(len(self.counts), size))


@step
def locate(indptr: Ints, indices: Ints, columns: Ints, counts: Ints, row: int, slots: Ints) -> int:
    """Find where each pair of a row's columns is stored, and return the first that was sought.

    Neighbouring positions share their coarse columns, or all of them, and keep those slots.
    Pairs that only touch at the rim of their supports are not stored; they get slot -1.
    """
    same = 0
    if row > 0:
        most = counts[row] if counts[row] < counts[row - 1] else counts[row - 1]
        while same < most and columns[row, same] == columns[row - 1, same]:
            same += 1
    pair = same * (same + 1) // 2
    for a in range(same, counts[row]):
        at = np.uint64(indptr[columns[row, a]])
        for b in range(a + 1):
            wanted = columns[row, b]
            while indices[at] < wanted:  # The diagonal ends every row, so this stops.
                at += np.uint64(1)
            slots[np.uint64(pair + b)] = np.int64(at) if indices[at] == wanted else -1
        pair += a + 1
    return same * (same + 1) // 2


@in_place
def add_gram(
    indptr: Ints,
    indices: Ints,
    rows: Rows,
    weights: Floats,
    dense: Floats,
    square: Floats,
    cross: Floats,
    slots: Ints,
) -> None:
    """Add S'WS to `square` and S'WZ to `cross`, for each column of `weights` as W."""
    columns, values, counts = rows
    layers = weights.shape[1]
    for row in range(len(counts)):
        locate(indptr, indices, columns, counts, row, slots)
        pair = 0
        for a in range(counts[row]):
            value = values[row, a]
            if layers == 1:
                weighted = value * weights[row, 0]
                for b in range(a + 1):
                    slot = slots[np.uint64(pair + b)]
                    if slot >= 0:
                        square[np.uint64(slot), 0] += weighted * values[row, b]
            else:
                for b in range(a + 1):
                    slot = slots[np.uint64(pair + b)]
                    if slot >= 0:
                        product = value * values[row, b]
                        for layer in range(layers):
                            square[np.uint64(slot), layer] += product * weights[row, layer]
            pair += a + 1
            for term in range(dense.shape[1]):
                product = value * dense[row, term]
                for layer in range(layers):
                    cross[columns[row, a], term, layer] += product * weights[row, layer]


@in_place
def quadratic_forms(
    indptr: Ints,
    indices: Ints,
    rows: Rows,
    matrix: Floats,
    dense: Floats,
    forms: Floats,
    products: Floats,
    slots: Ints,
    block: Floats,
) -> None:
    """Write a'Ma to `forms` and a'Z to `products`, for each row a. An empty M skips the forms."""
    columns, values, counts = rows
    for row in range(len(counts)):
        count = counts[row]
        for term in range(dense.shape[1]):
            total = 0.0
            for a in range(count):
                total += values[row, a] * dense[columns[row, a], term]
            products[row, term] = total
        if len(matrix) == 0:
            continue
        first = locate(indptr, indices, columns, counts, row, slots)
        for pair in range(first, count * (count + 1) // 2):
            slot = slots[np.uint64(pair)]
            block[np.uint64(pair)] = matrix[np.uint64(slot)] if slot >= 0 else 0.0
        total, pair = 0.0, 0
        for a in range(count):
            inner = 0.5 * block[np.uint64(pair + a)] * values[row, a]
            for b in range(a):
                inner += block[np.uint64(pair + b)] * values[row, b]
            total += inner * values[row, a]
            pair += a + 1
        forms[row] = 2 * total


@in_place
def local_products(
    indptr: Ints, indices: Ints, rows: Rows, matrix: Floats, out: Floats, slots: Ints
) -> None:
    """Add the entries of Ma in each row a's own columns to `out`."""
    columns, values, counts = rows
    for row in range(len(counts)):
        locate(indptr, indices, columns, counts, row, slots)
        pair = 0
        for a in range(counts[row]):
            for b in range(a + 1):
                entry = matrix[np.uint64(slots[pair + b])] if slots[pair + b] >= 0 else 0.0
                out[row, a] += entry * values[row, b]
                if b < a:
                    out[row, b] += entry * values[row, a]
            pair += a + 1


@in_place
def add_product(
    indptr: Ints, indices: Ints, matrix: Floats, first: int, last: int, x: Floats, out: Floats
) -> None:
    """Add to `out` the share of Mx that rows `first` to `last` of the lower triangle hold."""
    for i in range(first, last):
        for slot in range(indptr[i], indptr[i + 1]):
            entry = matrix[np.uint64(slot)]
            if entry != 0:
                j = indices[np.uint64(slot)]
                for term in range(x.shape[1]):
                    out[np.uint64(i), term] += entry * x[j, term]
                if j != i:
                    for term in range(x.shape[1]):
                        out[j, term] += entry * x[np.uint64(i), term]


@in_place
def add_outer(indptr: Ints, indices: Ints, columns: Floats, matrix: Floats) -> None:
    """Add to M the entries of GG' that it stores."""
    for i in range(len(indptr) - 1):
        for slot in range(indptr[i], indptr[i + 1]):
            j = indices[np.uint64(slot)]
            total = 0.0
            for column in range(columns.shape[1]):
                total += columns[i, column] * columns[j, column]
            matrix[np.uint64(slot)] += total
