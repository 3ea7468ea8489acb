"""Short sparse rows against many matrices at once.

The places within one square of the finest knots have the same k columns. For such a group, a'Z is
one dense product of (places × k) by (k × Z's columns). So is a'Ma for many M, over the k(k + 1)/2
pairs of columns. BLAS does either several times faster than a loop over the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from xfrk._runtime.caching import cached_property
from xfrk._runtime.compiled import in_place, step
from xfrk.core.arrays import Array, Bools, Floats, Ints
from xfrk.core.linalg.blas import PLAIN, TRANSPOSED, gemm
from xfrk.core.linalg.pattern import Pattern
from xfrk.core.linalg.rows import Rows, locate

# The most rows in one product, so that their pairs stay in the cache.
_ROWS_AT_ONCE = 96
# Groups of fewer rows than this, on average, gain nothing from a dense product.
_LEAST_GROUP = 3


@in_place
def _hash_columns(columns: Ints, counts: Ints, keys: Ints) -> None:
    for row in range(len(counts)):
        key = np.uint64(counts[row])
        for a in range(counts[row]):
            key = key * np.uint64(0x9E3779B97F4A7C15) + np.uint64(columns[row, a])
        keys[row] = key


@in_place
def _mark_starts(columns: Ints, counts: Ints, order: Ints, is_start: Bools) -> None:
    """Mark the rows, in order, whose columns differ from the last's or whose group is full."""
    size = 0
    for at in range(len(order)):
        row = order[at]
        before = order[at - 1]
        is_new = at == 0 or size == _ROWS_AT_ONCE or counts[row] != counts[before]
        for a in range(counts[row]):
            is_new |= columns[row, a] != columns[before, a]
        is_start[at] = is_new
        size = 1 if is_new else size + 1


@in_place
def _number_slots(
    indptr: Ints,
    indices: Ints,
    columns: Ints,
    counts: Ints,
    slots: Ints,
    seen: Ints,
    used: Ints,
    numbers: Ints,
) -> int:
    """List the slots that some rows' pairs use, and give each pair its number among them, or -1."""
    count = 0
    for row in range(len(counts)):
        locate(indptr, indices, columns, counts, row, slots)
        for pair in range(counts[row] * (counts[row] + 1) // 2):
            slot = slots[pair]
            if slot >= 0 and not seen[slot]:
                used[count] = slot
                count += 1
                seen[slot] = count
            numbers[row, pair] = seen[slot] - 1 if slot >= 0 else -1
    return count


@step
def _multiply(
    way: int, size: int, inner: int, of_rows: Floats, entries: Floats, out: Floats
) -> None:
    """Write `entries`, taken one `way`, times the first so many rows and columns of `of_rows`."""
    left = of_rows, 0, of_rows.shape[1]
    right = entries, 0, entries.shape[1]
    gemm((PLAIN, way, size, len(out), inner, 1.0, *left, *right, 0.0, out, 0, out.shape[1]))


@in_place
def _forms(
    rows: Rows,
    order: Ints,
    starts: Ints,
    numbers: Ints,
    matrices: Floats,
    values: Floats,
    pairs: Floats,
    entries: Floats,
    result: Floats,
    out: Floats,
) -> None:
    """Write a'Ma on (matrix, row). `values` to `result` are work space."""
    count = len(matrices)
    for group in range(len(starts) - 1):
        members = order[starts[group] : starts[group + 1]]
        size = len(members)
        k = rows.counts[members[0]]
        width = k * (k + 1) // 2
        for i in range(size):
            for a in range(k):
                values[a, i] = rows.values[members[i], a]
        pair = 0
        for a in range(k):
            for b in range(a + 1):
                factor = 0.0 if numbers[group, pair] < 0 else 1.0 if a == b else 2.0
                for i in range(size):
                    pairs[pair, i] = factor * values[a, i] * values[b, i]
                pair += 1
        for matrix in range(count):
            for pair in range(width):
                entries[matrix, pair] = matrices[matrix, np.uint64(max(numbers[group, pair], 0))]
        _multiply(PLAIN, size, width, pairs, entries, result)
        for matrix in range(count):
            for i in range(size):
                out[matrix, np.uint64(members[i])] = result[matrix, i]


@in_place
def _products(
    rows: Rows,
    order: Ints,
    starts: Ints,
    numbers: Ints,
    dense: Floats,
    x: Floats,
    values: Floats,
    entries: Floats,
    result: Floats,
    out: Floats,
) -> None:
    """Write [a, x]'Z on (column, row). Z's last rows are those for x."""
    count = dense.shape[1]
    terms = x.shape[1]
    for group in range(len(starts) - 1):
        members = order[starts[group] : starts[group + 1]]
        size = len(members)
        k = rows.counts[members[0]]
        for i in range(size):
            for a in range(k):
                values[a, i] = rows.values[members[i], a]
            for term in range(terms):
                values[k + term, i] = x[members[i], term]
        for a in range(k + terms):
            source = numbers[group, a] if a < k else len(dense) - terms + a - k
            for column in range(count):
                entries[a, column] = dense[source, column]
        _multiply(TRANSPOSED, size, k + terms, values, entries, result)
        for column in range(count):
            for i in range(size):
                out[column, np.uint64(members[i])] = result[column, i]


@dataclass(frozen=True, eq=False)
class Groups:
    """Some `rows`, in an `order` that keeps those of equal columns together, from each start."""

    rows: Rows
    order: Ints
    starts: Ints

    @classmethod
    def of(cls, rows: Rows) -> Self:
        """Group some rows."""
        keys = np.empty(len(rows.counts), np.uint64)
        _hash_columns(rows.columns, rows.counts, keys)
        order = np.argsort(keys, kind="stable")
        is_start = np.empty(len(order), bool)
        _mark_starts(rows.columns, rows.counts, order, is_start)
        return cls(rows, order, np.append(np.flatnonzero(is_start), len(order)))

    @cached_property
    def _firsts(self) -> tuple[Array, Ints]:
        """Each group's columns, and their count."""
        first = self.order[self.starts[:-1]]
        return self.rows.columns[first], self.rows.counts[first]

    @cached_property
    def _knots(self) -> tuple[Ints, Ints]:
        """The columns that are used, and each group's by their numbers among those."""
        columns, counts = self._firsts
        used = np.unique(columns[np.arange(columns.shape[1]) < counts[:, None]])
        return used, np.searchsorted(used, columns)

    def forms(self, pattern: Pattern, matrices: Sequence[Floats]) -> Floats:
        """Return a'Ma on (matrix, row), for matrices on a pattern."""
        columns, counts = self._firsts
        slots = self.rows.pair_space(np.int64)
        numbers = np.empty((len(counts), len(slots)), np.int32)
        seen = np.zeros(pattern.stored, np.int32)
        used = np.zeros(min(numbers.size, pattern.stored) + 1, np.int64)
        found = _number_slots(
            pattern.indptr, pattern.indices, columns, counts, slots, seen, used, numbers
        )
        entries = np.array([matrix.take(used[: found + 1]) for matrix in matrices])
        count = len(matrices)
        out = np.empty((count, len(self.order)))
        space = (
            np.empty((columns.shape[1], _ROWS_AT_ONCE)),
            np.empty((len(slots), _ROWS_AT_ONCE)),
            np.empty((count, len(slots))),
            np.empty((count, _ROWS_AT_ONCE)),
        )
        _forms(self.rows, self.order, self.starts, numbers, entries, *space, out)
        return out

    def products(self, on_knots: Sequence[Floats], x: Floats, on_x: Floats) -> Floats:
        """Return a'Z + x'B on (column, row). Z is some matrices `on_knots` side by side."""
        used, numbers = self._knots
        dense = np.vstack([np.hstack([one[used] for one in on_knots]), on_x])
        if len(self.order) < _LEAST_GROUP * len(numbers):
            matrix = self.rows.to_csr(len(on_knots[0]))[:, used]
            return (matrix @ dense[: len(used)] + x @ on_x).T
        count = dense.shape[1]
        width = numbers.shape[1] + x.shape[1]
        out = np.empty((count, len(self.order)))
        space = (
            np.empty((width, _ROWS_AT_ONCE)),
            np.empty((width, count)),
            np.empty((count, _ROWS_AT_ONCE)),
        )
        dense, x = np.ascontiguousarray(dense), np.ascontiguousarray(x)
        _products(self.rows, self.order, self.starts, numbers, dense, x, *space, out)
        return out
