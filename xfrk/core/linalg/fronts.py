"""The multifrontal kernels. Each works through a range of fronts in the analysis's order.

A front with k pivots and b border rows keeps a column-major panel of k + b rows: the inverse of
its triangle L11 above L21. The inverse turns every triangular solve into a faster product.
"""

import numpy as np

from xfrk._runtime.compiled import in_place, step
from xfrk.core.arrays import Floats, Ints
from xfrk.core.linalg.analysis import Fronts
from xfrk.core.linalg.blas import (
    LEFT,
    LOWER,
    PLAIN,
    RIGHT,
    TRANSPOSED,
    gemm,
    potrf,
    symm,
    syrk,
    trmm,
    trtri,
)

_STRIP = 96  # The columns of Z11 that are made at once.
# A solve does smaller products itself: each call of OpenBLAS takes a lock that all threads share.
_SMALL = 12_000
_index = np.uint64  # Unsigned indices spare the inner loops a test for wrapping.


@step
def _extend_add(
    fronts: Fronts, front: int, work: Floats, low: int, high: int, out: Floats, at: int, lead: int
) -> None:
    """Add the children's updates that fall in columns `low` to `high` of a front."""
    relative = fronts.relative
    for side in range(2):
        child = fronts.children[front, side]
        if child < 0:
            continue
        first = fronts.border_at[child]
        size = fronts.border_at[child + 1] - first
        for j in range(size):
            column = relative[first + j]
            if low <= column < high:
                source = fronts.update_at[child] + j * size
                target = at + (column - low) * lead - low
                for i in range(_index(j), _index(size)):
                    into = _index(target) + _index(relative[_index(first) + i])
                    out[into] += work[_index(source) + i]


@in_place
def eliminate(
    fronts: Fronts, first: int, last: int, values: Floats, panels: Floats, work: Floats
) -> float:
    """Factor the fronts. Return their share of the log-determinant, or NaN on a bad pivot."""
    log_determinant = 0.0
    for front in range(first, last):
        k = fronts.start[front + 1] - fronts.start[front]
        b = fronts.border_at[front + 1] - fronts.border_at[front]
        n, p, w = k + b, fronts.panel_at[front], fronts.update_at[front]
        for i in range(n * k):
            panels[_index(p + i)] = 0.0
        for entry in range(fronts.entry_at[front], fronts.entry_at[front + 1]):
            place = p + fronts.entry_place[_index(entry)]
            panels[_index(place)] = values[fronts.entry_slot[_index(entry)]]
        _extend_add(fronts, front, work, k - k, k, panels, p, n)
        if k > 0:
            if potrf((LOWER, k, panels, p, n)) != 0:
                return np.nan
            for i in range(k):
                log_determinant += 2 * np.log(panels[p + i * n + i])
            trtri((LOWER, PLAIN, k, panels, p, n))
        if k > 0 and b > 0:
            trmm((RIGHT, LOWER, TRANSPOSED, PLAIN, b, k, 1.0, panels, p, n, panels, p + k, n))
            syrk((LOWER, PLAIN, b, k, -1.0, panels, p + k, n, 0.0, work, w, b))
        else:
            for i in range(b * b):
                work[w + i] = 0.0
        _extend_add(fronts, front, work, k, n, work, w, b)
    return log_determinant


def longest_border(fronts: Fronts, first: int, last: int) -> int:
    """Return the most border rows that one of the fronts has."""
    return int(np.diff(fronts.border_at[first : last + 1]).max())


@step
def _gather(fronts: Fronts, front: int, work: Floats, places: Ints) -> None:
    """Copy the lower triangle of a front's Z22 out of the columns that its ancestors have made."""
    rows, relative = fronts.border_at[front], fronts.relative
    b = fronts.border_at[front + 1] - rows
    for i in range(b):
        places[_index(i)] = relative[_index(rows + i)]
    first, above = 0, fronts.parent[front]
    while first < b:  # `places` has the rows from `first` on, as they stand in the front above.
        k, theirs = fronts.start[above + 1] - fronts.start[above], fronts.border_at[above]
        lead = k + fronts.border_at[above + 1] - theirs
        while first < b and places[first] < k:
            source = fronts.inverse_at[above] + places[first] * lead
            target = fronts.gathered_at[front] + first * b
            for i in range(_index(first), _index(b)):
                work[_index(target) + i] = work[_index(source + places[i])]
            first += 1
        for i in range(first, b):
            places[_index(i)] = relative[_index(theirs + places[_index(i)] - k)]
        above = fronts.parent[above]


@in_place
def invert(
    fronts: Fronts,
    first: int,
    last: int,
    panels: Floats,
    work: Floats,
    inverse: Floats,
    places: Ints,
) -> None:
    """Write the inverse's entries on the pattern, by Takahashi's recurrence from the root down.

    Z21 = -Z22 L21 L11⁻¹ and Z11 = L11⁻ᵀ (L11⁻¹ - L21' Z21). `places` has room for a border.
    """
    for front in range(last - 1, first - 1, -1):
        k = fronts.start[front + 1] - fronts.start[front]
        b = fronts.border_at[front + 1] - fronts.border_at[front]
        n, p, w = k + b, fronts.panel_at[front], fronts.inverse_at[front]
        if k == 0:
            continue
        for j in range(k):
            for i in range(k):
                work[_index(w + j * n + i)] = panels[_index(p + j * n + i)]
        if b > 0:
            _gather(fronts, front, work, places)
            z22, z21, l21 = fronts.gathered_at[front], w + k, p + k
            symm((LEFT, LOWER, b, k, -1.0, work, z22, b, panels, l21, n, 0.0, work, z21, n))
            trmm((RIGHT, LOWER, PLAIN, PLAIN, b, k, 1.0, panels, p, n, work, z21, n))
        strip = k if k < 1.5 * _STRIP else _STRIP
        for j in range(0, k, strip):  # Z11's lower triangle needs only that of its last factor.
            h, s, at = k - j, strip if strip < k - j else k - j, j * n + j
            if b > 0:
                u, v, z = p + k + j * n, w + k + j * n, w + at
                gemm((TRANSPOSED, PLAIN, h, s, b, -1.0, panels, u, n, work, v, n, 1.0, work, z, n))
            trmm((LEFT, LOWER, TRANSPOSED, PLAIN, h, s, 1.0, panels, p + at, n, work, w + at, n))
        for entry in range(fronts.entry_at[front], fronts.entry_at[front + 1]):
            place = w + fronts.entry_place[_index(entry)]
            inverse[fronts.entry_slot[_index(entry)]] = work[_index(place)]


def solve_space(fronts: Fronts, first: int, last: int, r: int) -> tuple[Floats, Floats]:
    """Return room for a border's rows of r columns, and for one column of a small front."""
    return np.empty(longest_border(fronts, first, last) * r), np.empty(_SMALL)


@step
def _small_forward(
    panels: Floats, p: int, n: int, k: int, x: Floats, at: int, r: int, update: Floats, own: Floats
) -> None:
    """Apply L11⁻¹ to a front's rows of x, and put L21 times the result in `update`."""
    for c in range(r):
        for i in range(n):
            own[_index(i)] = 0.0
        for j in range(k):
            value, column = x[_index(at + j * r + c)], _index(p + j * n)
            for i in range(_index(j), _index(k)):
                own[i] += panels[column + i] * value
        for j in range(k):
            value, column = own[_index(j)], _index(p + j * n)
            x[_index(at + j * r + c)] = value
            for i in range(_index(k), _index(n)):
                own[i] += panels[column + i] * value
        for i in range(n - k):
            update[_index(i * r + c)] = own[_index(k + i)]


@step
def _small_backward(
    panels: Floats, p: int, n: int, k: int, x: Floats, at: int, r: int, known: Floats, own: Floats
) -> None:
    """Take L21' times `known` from a front's rows of x, and apply L11⁻ᵀ."""
    for c in range(r):
        for i in range(n - k):
            own[_index(k + i)] = known[_index(i * r + c)]
        for j in range(k):
            total, column = 0.0, _index(p + j * n)
            for i in range(_index(k), _index(n)):
                total += panels[column + i] * own[i]
            own[_index(j)] = x[_index(at + j * r + c)] - total
        for j in range(k):
            total, column = 0.0, _index(p + j * n)
            for i in range(_index(j), _index(k)):
                total += panels[column + i] * own[i]
            x[_index(at + j * r + c)] = total


@in_place
def forward(
    fronts: Fronts,
    first: int,
    last: int,
    panels: Floats,
    x: Floats,
    r: int,
    spill: Floats,
    update: Floats,
    own: Floats,
) -> None:
    """Apply L⁻¹ to the r columns of the row-major x. Updates of later rows go to `spill`.

    `spill` has a row for each border row of the last front, so that tasks never share memory.
    `update` and `own` are from `solve_space`.
    """
    end, outer = fronts.start[last], fronts.border_at[last - 1]
    for front in range(first, last):
        k = fronts.start[front + 1] - fronts.start[front]
        rows = fronts.border_at[front]
        b = fronts.border_at[front + 1] - rows
        n, p, at = k + b, fronts.panel_at[front], fronts.start[front] * r
        if k == 0:
            continue
        if n * k * r < _SMALL:
            _small_forward(panels, p, n, k, x, at, r, update, own)
        else:
            trmm((RIGHT, LOWER, TRANSPOSED, PLAIN, r, k, 1.0, panels, p, n, x, at, r))
            gemm((PLAIN, TRANSPOSED, r, b, k, 1.0, x, at, r, panels, p + k, n, 0.0, update, 0, r))
        place = 0
        for i in range(b):
            row = fronts.border[rows + i]
            if row < end:
                for c in range(r):
                    x[_index(row * r + c)] -= update[_index(i * r + c)]
            else:
                while fronts.border[outer + place] < row:
                    place += 1
                for c in range(r):
                    spill[_index(place * r + c)] += update[_index(i * r + c)]


@in_place
def backward(
    fronts: Fronts,
    first: int,
    last: int,
    panels: Floats,
    x: Floats,
    r: int,
    known: Floats,
    own: Floats,
) -> None:
    """Apply L⁻ᵀ to the r columns of the row-major x. `known` and `own` are from `solve_space`."""
    for front in range(last - 1, first - 1, -1):
        k = fronts.start[front + 1] - fronts.start[front]
        rows = fronts.border_at[front]
        b = fronts.border_at[front + 1] - rows
        n, p, at = k + b, fronts.panel_at[front], fronts.start[front] * r
        if k == 0:
            continue
        for i in range(b):
            row = fronts.border[rows + i]
            for c in range(r):
                known[_index(i * r + c)] = x[_index(row * r + c)]
        if n * k * r < _SMALL:
            _small_backward(panels, p, n, k, x, at, r, known, own)
            continue
        if b > 0:
            gemm((PLAIN, PLAIN, r, k, b, -1.0, known, 0, r, panels, p + k, n, 1.0, x, at, r))
        trmm((RIGHT, LOWER, PLAIN, PLAIN, r, k, 1.0, panels, p, n, x, at, r))
