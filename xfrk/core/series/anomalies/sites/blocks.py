"""A block tridiagonal precision, factored. A block is the unknown sites of one time.

    G[t] = (J[t, t] + J[t, t-1] F[t-1])⁻¹        F[t] = -G[t] J[t, t+1]

Given the next time's values, a time's have the covariance G[t], and a mean that follows by F[t].
`starts` says where each time begins among the `sites`. The matrices lie end to end in flat arrays.
"""

from typing import NamedTuple

import numpy as np

from xfrk._runtime.compiled import kernel
from xfrk.core.arrays import Floats, Ints


class Blocks(NamedTuple):
    """A square matrix for each time, and one for each time and the next, with their offsets."""

    starts: Ints
    square_starts: Ints
    onward_starts: Ints
    squares: Floats
    onwards: Floats

    @classmethod
    def empty(cls, counts: Ints) -> "Blocks":
        """Return room for times that have so many unknown sites."""
        sizes = counts, counts**2, counts * np.append(counts[1:], 0)
        starts, squares, onwards = (np.append(0, np.cumsum(size)) for size in sizes)
        return cls(starts, squares, onwards, np.empty(squares[-1]), np.empty(onwards[-1]))


@kernel
def square(blocks: Blocks, time: int) -> Floats:
    """Return a time's square matrix, as a view."""
    count = blocks.starts[time + 1] - blocks.starts[time]
    start = blocks.square_starts[time]
    return blocks.squares[start : start + count * count].reshape(count, count)


@kernel
def onward(blocks: Blocks, time: int) -> Floats:
    """Return the matrix of a time and the next, as a view."""
    count = blocks.starts[time + 1] - blocks.starts[time]
    later = (
        blocks.starts[time + 2] - blocks.starts[time + 1] if time + 2 < len(blocks.starts) else 0
    )
    start = blocks.onward_starts[time]
    return blocks.onwards[start : start + count * later].reshape(count, later)


@kernel
def _gathered(matrix: Floats, rows: Ints, columns: Ints) -> Floats:
    block = np.empty((len(rows), len(columns)))
    for i in range(len(rows)):
        for j in range(len(columns)):
            block[i, j] = matrix[rows[i], columns[j]]
    return block


@kernel
def _add(target: Floats, block: Floats, sign: float) -> None:
    for i in range(block.shape[0]):
        for j in range(block.shape[1]):
            target[i, j] += sign * block[i, j]


@kernel
def factor(diagonals: Floats, below: Floats, weights: Floats, sites: Ints, out: Blocks) -> None:
    """Write G and F. J[t, t] is `diagonals[is first, is last]` plus a diagonal of `weights[t]`."""
    starts = out.starts
    out.squares[:] = 0
    out.onwards[:] = 0
    for time in range(len(weights)):
        own = sites[starts[time] : starts[time + 1]]
        if not len(own):
            continue
        block = _gathered(diagonals[int(time == 0), int(time == len(weights) - 1)], own, own)
        for i in range(len(own)):
            block[i, i] += weights[time, own[i]]
        if time and starts[time] > starts[time - 1]:
            coupling = _gathered(below, own, sites[starts[time - 1] : starts[time]])
            _add(onward(out, time - 1), square(out, time - 1) @ coupling.T, -1.0)
            _add(block, coupling @ onward(out, time - 1), 1.0)
        _add(square(out, time), np.ascontiguousarray(np.linalg.inv(block)), 1.0)


@kernel
def solve(factored: Blocks, right: Floats) -> Floats:
    """Return J⁻¹ times a matrix on (unknown value, column), which is overwritten."""
    starts = factored.starts
    solution = np.zeros(right.shape)
    for time in range(len(starts) - 1):
        part = right[starts[time] : starts[time + 1]]
        if len(part):
            _add(solution[starts[time] : starts[time + 1]], square(factored, time) @ part, 1.0)
        gain = onward(factored, time)
        if gain.size:
            _add(right[starts[time + 1] : starts[time + 2]], gain.T @ part, 1.0)
    for time in range(len(starts) - 3, -1, -1):
        gain = onward(factored, time)
        if gain.size:
            later = solution[starts[time + 1] : starts[time + 2]]
            _add(solution[starts[time] : starts[time + 1]], gain @ later, 1.0)
    return solution


@kernel
def covariances(factored: Blocks, out: Blocks) -> None:
    """Write the blocks of J⁻¹: each time's covariance, and that with the next time."""
    for time in range(len(out.starts) - 2, -1, -1):
        square(out, time).fill(0)
        _add(square(out, time), square(factored, time), 1.0)
        gain = onward(factored, time)
        if gain.size:
            onward(out, time).fill(0)
            _add(onward(out, time), gain @ square(out, time + 1), 1.0)
            _add(square(out, time), onward(out, time) @ gain.T, 1.0)


@kernel
def add_by_site(blocks: Blocks, sites: Ints, squares: Floats, lagged: Floats) -> None:
    """Add every time's blocks to matrices on (site, site). `lagged` has the later site first."""
    starts = blocks.starts
    for time in range(len(starts) - 1):
        own = square(blocks, time)
        with_next = onward(blocks, time)
        for i in range(len(own)):
            site = sites[starts[time] + i]
            for j in range(len(own)):
                squares[site, sites[starts[time] + j]] += own[i, j]
            for j in range(with_next.shape[1]):
                lagged[sites[starts[time + 1] + j], site] += with_next[i, j]
