"""The fine scale δ as a field: four octaves of equal variance below the finest knots.

The data say only that δ differs from one observation to the next. White noise at a target's own
cells would speckle the members, and would average out faster on a finer target. So each octave is
white noise on a lattice of its own, interpolated and scaled to a variance of one quarter. A node's
noise follows from its index, so any block of places can be drawn by itself.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from xfrk._runtime.compiled import in_place, step
from xfrk._runtime.threads import blocks
from xfrk.core.arrays import Floats, Ints
from xfrk.core.basis.level import Level
from xfrk.core.basis.splines import SplineLevel
from xfrk.core.data.observations import hashes, scramble
from xfrk.core.linalg.rows import Rows
from xfrk.core.noise.white import Use, White, numbered
from xfrk.core.places import Places

_OCTAVES = 4
# The first lattice's step, in knots' spacings. The correlation of δ then has the area of a knot's
# cell, as the fit to cell means assumes. On a grid the lattices have nodes at the cells' centres,
# so that the cells are independent.
_FIRST_STEP = 1.155
# A place this near a node, in steps, is on it.
_SNAP = 1e-7
_TURNED = 16  # The places whose values are transposed together.
# Places that lie far apart share no node, and so need many times their own number of values.
_NOISE_AT_ONCE = 3_000_000
# Sums over a region fold each lattice onto so many nodes, 256 by 256 on a plane, to bound their
# memory. Random signs keep a wider region's variance unbiased, within 1% of δ's part in it.
_FOLDED = 65_536
_FOLD_STRIDES = (1, 256, 25_033)
_KEY_STRIDES = (0x1E3779B97F4A7C15, 0x3F58476D1CE4E5B9, 0x14D049BB133111EB)


class _Nodes(NamedTuple):
    """Some places' `rows` of weights, and the `keys` and the `folds` of the nodes in those."""

    rows: Rows
    keys: Ints
    folds: Ints


@step
def _number(key: np.int64, fold: np.int64, nodes: _Nodes, table: Ints) -> int:
    """Return a node's number, and list it if it is new. The table's last entry counts them."""
    mask = len(table) - 2
    slot = ((key * _KEY_STRIDES[0]) >> 32) & mask
    while table[slot] and nodes.keys[table[slot] - 1] != key:
        slot = (slot + 1) & mask
    if not table[slot]:
        nodes.keys[table[-1]] = key
        nodes.folds[table[-1]] = fold
        table[-1] += 1
        table[slot] = table[-1]
    return table[slot] - 1


@in_place
def _add_octave(
    cells: Floats, salts: Ints, octave: int, nodes: _Nodes, table: Ints, work: Floats, known: Ints
) -> None:
    """Append each place's weights on one lattice, in whose steps the places' `cells` are given.

    `table` is a hash table of the nodes' numbers. Neighbouring places often lie in one cell of the
    lattice, so the numbers of its corners are kept as `known`.
    """
    columns, values, counts = nodes.rows
    latest = np.int64(0)
    for place in range(len(cells)):
        key = salts[place]
        fold = np.int64(0)
        work[0] = 1 / np.sqrt(_OCTAVES)
        for axis in range(cells.shape[1]):
            below = np.floor(cells[place, axis] + _SNAP)
            past = cells[place, axis] - below
            key += np.int64(below) * _KEY_STRIDES[axis]
            fold += np.int64(below) * _FOLD_STRIDES[axis]
            norm = 1 / np.sqrt(past * past + (1 - past) * (1 - past))
            for corner in range(1 << axis):
                work[corner + (1 << axis)] = work[corner] * past * norm
                work[corner] *= (1 - past) * norm
        if place == 0 or key != latest:
            known[:] = -1
            latest = key
        for corner in range(len(work)):
            if work[corner] <= _SNAP:
                continue
            if known[corner] < 0:
                own_key, own_fold = key, fold
                for axis in range(cells.shape[1]):
                    own_key += ((corner >> axis) & 1) * _KEY_STRIDES[axis]
                    own_fold += ((corner >> axis) & 1) * _FOLD_STRIDES[axis]
                own_fold = octave * _FOLDED + (own_fold & (_FOLDED - 1))
                known[corner] = _number(own_key, own_fold, nodes, table)
            columns[place, counts[place]] = known[corner]
            values[place, counts[place]] = work[corner]
            counts[place] += 1


@in_place
def _interpolate(rows: Rows, noise: Floats, totals: Floats, out: Floats) -> None:
    """Write `noise`, on (node, field), at the places, on (field, place).

    The `totals` of a few places are turned round together, while they are in the cache.
    """
    for first in range(0, len(rows.counts), len(totals)):
        count = min(len(totals), len(rows.counts) - first)
        for at in range(count):
            total = totals[at]
            total[:] = 0
            for entry in range(rows.counts[first + at]):
                weight = rows.values[first + at, entry]
                of_node = noise[rows.columns[first + at, entry]]
                for field in range(len(total)):
                    total[field] += weight * of_node[field]
        for field in range(len(out)):
            for at in range(count):
                out[field, first + at] = totals[at, field]


class Octaves(NamedTuple):
    """The octaves below a finest `level`, from the `first` on."""

    level: Level
    first: int = 0

    @classmethod
    def among(cls, level: Level, count: int) -> Self:
        """Return those that are finer than the spacing of so many observations.

        The fit takes the observations' δ as independent, also where many share a knot.
        """
        return cls(level, int(np.log2(max(4 * count / level.size, 1)) / 2))

    def _in_steps(self, places: Places) -> Floats:
        level = self.level
        points = level.points(places)
        if not isinstance(level, SplineLevel):
            return (points - level.nodes()[0]) / (_FIRST_STEP * level.spacing)
        return level.in_cells(points) / (1 if level.degree == 1 else _FIRST_STEP)

    def _nodes(self, places: Places, times: Floats | None = None) -> _Nodes:
        def made() -> _Nodes:
            cells = np.ascontiguousarray(self._in_steps(places))
            corners = 1 << cells.shape[1]
            salts = np.zeros(len(places), np.uint64) if times is None else hashes(times + 0.0)
            rows = Rows.empty(len(places), _OCTAVES * corners)
            nodes = _Nodes(rows, *np.empty((2, rows.values.size), np.int64))
            table = np.zeros((1 << (3 * rows.values.size // 2).bit_length()) + 1, np.int32)
            space = np.empty(corners), np.empty(corners, np.int64)
            for octave in range(_OCTAVES):
                depth = self.first + octave
                keys = salts.view(np.int64) + depth
                _add_octave(cells * 2**depth, keys, octave, nodes, table, *space)
            return _Nodes(rows, nodes.keys[: table[-1]].view(np.uint64), nodes.folds[: table[-1]])

        return places.shared(self.level, made, ("octaves", self.first, times is None))

    def drawn(
        self,
        run: Sequence[White],
        use: Use,
        places: Places,
        members: slice,
        times: Floats | None = None,
    ) -> Floats:
        """Return δ of variance one on (slice, member, place). Each of any `times` has its own."""
        rows, keys, _ = self._nodes(places, times)
        first, stop, _ = members.indices(run[0].members)
        each = []
        for some in blocks(first, stop, max(_NOISE_AT_ONCE // max(len(run) * len(keys), 1), 1)):
            noise = numbered(run, use, keys, some)
            fields = noise.shape[0] * noise.shape[1]
            by_node = np.ascontiguousarray(noise.reshape(fields, len(keys)).T)
            out = np.empty((fields, len(places)))
            _interpolate(rows, by_node, np.empty((_TURNED, fields)), out)
            each.append(out.reshape(*noise.shape[:2], len(places)))
        return each[0] if len(each) == 1 else np.concatenate(each, axis=1)

    def root(self, places: Places) -> sparse.csr_array:
        """Return R, such that RR' is the correlation of δ. Its columns are the same everywhere."""

        def made() -> sparse.csr_array:
            rows, keys, folds = self._nodes(places)
            weights = rows.to_csr(len(keys))
            signs = np.where(scramble(keys) & np.uint64(1), 1.0, -1.0)
            parts = weights.data * signs[weights.indices], folds[weights.indices], weights.indptr
            return sparse.csr_array(parts, shape=(len(places), _OCTAVES * _FOLDED))

        return places.shared(self.level, made, ("root", self.first))
