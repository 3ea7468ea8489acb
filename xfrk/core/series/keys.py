"""Random keys of places that do not depend on how their coordinates are spelt."""

import numpy as np

from xfrk.core.arrays import Floats, Ints
from xfrk.core.basis.functions import Functions
from xfrk.core.data.observations import hashes, scramble

# Positions are rounded to this share of the finest spacing. It is irrational, so that no regular
# grid lies on the edges where rounding could go either way.
_GRAIN = 0.01 / 1.6180339887


def rounded_places(basis: Functions, xy: Floats) -> Floats:
    """Return positions among the knots as whole numbers, the same in any units and convention."""
    level = basis.levels[-1]
    from_first_knot = (level.place(xy) - level.nodes()[0]) / level.spacing
    return np.round(from_first_knot / _GRAIN) + 0.0


def place_keys(basis: Functions, xy: Floats) -> Ints:
    """Return a hash of each of the `rounded_places`."""
    return hashes(*rounded_places(basis, xy).T)


def row_keys(basis: Functions, xy: Floats, among_twins: Floats) -> Ints:
    """Return `place_keys` in which rows at one place differ, by their order `among_twins`."""
    keys = place_keys(basis, xy)
    order = np.lexsort((among_twins, keys))
    ranks = np.empty(len(keys), np.uint64)
    ranks[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return scramble(keys + ranks)
