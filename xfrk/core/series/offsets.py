"""Each cell's own lasting offset: the part of its fine scale that comes again at every time.

    δ[t] = offset + rest[t]        offset ~ N(0, τ²)        rest[t] ~ N(0, kτ²)

So a cell that other slices saw n times has the offset Σδ / (n + k), of variance kτ² / (n + k).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from xfrk.core.arrays import Floats, Ints
from xfrk.core.basis.functions import Functions
from xfrk.core.data.observations import hashes
from xfrk.core.prediction.posterior import Posterior

# Positions are rounded to this share of the basis's extent, to tell which cell they are.
_ROUNDING = 2.0**-14 / 1.618
# Offsets are worth their cost if τ² is this share of σδ², and of the smooth field's error.
_LEAST_SHARE = 0.15


def cell_keys(basis: Functions, xy: Floats) -> Ints:
    """Return a hash of each position, which is the same for positions that differ by rounding."""
    return hashes(*np.round(basis.surface.embed(xy).T / (_ROUNDING * basis.extent)) + 0.0)


class CellIndex(NamedTuple):
    """Finds positions among some cells: their sorted `keys`, and the cell that has each."""

    basis: Functions
    keys: Ints
    order: Ints

    @classmethod
    def of(cls, basis: Functions, cells: Floats) -> Self:
        """Index the cells at some positions."""
        keys = cell_keys(basis, cells)
        order = np.argsort(keys)
        return cls(basis, keys[order], order)

    def find(self, xy: Floats) -> Ints:
        """Return the cell at each position, or -1."""
        wanted = cell_keys(self.basis, xy)
        at = np.searchsorted(self.keys, wanted).clip(max=len(self.keys) - 1)
        return np.where(self.keys[at] == wanted, self.order[at], -1)

    def take(self, values: Floats, xy: Floats) -> Floats:
        """Return the cells' values at positions; zero where there is no cell."""
        cell = self.find(xy)
        return np.where(cell >= 0, values[cell], 0.0)


class FineScale(NamedTuple):
    """A slice's predicted δ, and the cells that it was seen at."""

    cells: Ints
    values: Floats

    @classmethod
    def of(cls, posterior: Posterior) -> Self:
        """Take it from a slice that was fitted by itself."""
        seen = posterior.data.sample
        residuals = seen.value - posterior.predict(seen, variance=False)[0]
        share = posterior.nugget.fine_scale(seen) / (posterior.nugget.diagonal(seen) + 1e-300)
        return cls(cell_keys(posterior.basis, seen.xy), (share * residuals).astype(np.float32))


def _by_cell(slices: Sequence[FineScale]) -> tuple[Ints, Floats, Ints]:
    """Return the cells in order, the sums of their δ, and their counts."""
    cells, which, counts = np.unique(
        np.concatenate([one.cells for one in slices]), return_inverse=True, return_counts=True
    )
    sums = np.bincount(which, np.concatenate([one.values for one in slices]))
    return cells, sums.astype(float), counts


class OffsetPrior(NamedTuple):
    """τ² and k."""

    variance: float
    ratio: float

    @classmethod
    def of(cls, slices: Sequence[FineScale], smooth_variance: float) -> Self | None:
        """Estimate them from products of δ at one cell in two slices. None if τ² is slight."""
        if len(slices) < 3:
            return None
        _, sums, counts = _by_cell(slices)
        squares = sum(float(np.sum(one.values.astype(float) ** 2)) for one in slices)
        total = squares / counts.sum()
        lasting = float((sums @ sums - squares) / max(int(counts @ (counts - 1)), 1))
        if lasting <= _LEAST_SHARE * max(total, smooth_variance):
            return None
        return cls(lasting, max(total / lasting - 1, 0.02))


@dataclass(frozen=True, eq=False)
class Offsets:
    """The offsets of some `cells`, and their variances. The last of each is for any other place.

    The variances are beyond the usual one, which a slice's own σδ² already holds.
    """

    cells: CellIndex
    values: Floats
    variances: Floats

    @classmethod
    def of(cls, basis: Functions, slices: Sequence[FineScale], prior: OffsetPrior) -> Self:
        """Estimate them from some slices."""
        cells, sums, counts = _by_cell(slices)
        weights = np.append(counts, 0) + prior.ratio
        variances = prior.variance * prior.ratio / weights
        usual = np.average(variances[:-1], weights=counts)
        index = CellIndex(basis, cells, np.arange(len(cells)))
        return cls(index, np.append(sums, 0) / weights, np.maximum(variances - usual, 0))

    def at(self, xy: Floats) -> tuple[Floats, Floats]:
        """Return the offsets and their variances at positions."""
        cell = self.cells.find(xy)
        return self.values[cell], self.variances[cell]
