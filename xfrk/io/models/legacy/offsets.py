"""Patterns in models of formats 2 and 3, which were those of the slices and not of their anomalies.

No lasting field was taken out first. Each cell had an offset instead, as one more covariate:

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
from xfrk.core.estimation.specification import Specification
from xfrk.core.places import Places
from xfrk.core.prediction.linear import LinearFields
from xfrk.core.prediction.posterior import Posterior
from xfrk.core.series.anomalies.patterns import Patterned, Patterns, WithUncertainPatterns
from xfrk.core.series.lasting import LastingField
from xfrk.core.series.predictor import LastingShares
from xfrk.core.series.time_slice import SliceSummary, TimeSlice

# Positions are rounded to this share of the basis's extent, to tell which cell they are.
_ROUNDING = 2.0**-14 / 1.618


def cell_keys(basis: Functions, xy: Floats) -> Ints:
    """Return a hash of each position, which is the same for positions that differ by rounding."""
    return hashes(*np.round(basis.surface.embed(xy).T / (_ROUNDING * basis.extent)) + 0.0)


class CellIndex(NamedTuple):
    """Finds positions among some cells: their sorted `keys`, and the cell that has each."""

    basis: Functions
    keys: Ints
    order: Ints

    def find(self, xy: Floats) -> Ints:
        """Return the cell at each position, or -1."""
        wanted = cell_keys(self.basis, xy)
        at = np.searchsorted(self.keys, wanted).clip(max=len(self.keys) - 1)
        return np.where(self.keys[at] == wanted, self.order[at], -1)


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


@dataclass(frozen=True, eq=False)
class _Summary(SliceSummary):
    fine_scale: FineScale


@dataclass(frozen=True, eq=False)
class _Patterns(Patterns):
    """Patterns whose first column is the `offsets`."""

    offsets: Offsets

    def __call__(self, places: Places) -> Floats:
        return np.column_stack([self.offsets.at(places.xy)[0], super().__call__(places)])

    def absorbed(self, fields: LinearFields) -> LinearFields:
        return fields  # The offsets are on no basis.

    @property
    def groups(self) -> Ints:
        return np.append(0, super().groups)


@dataclass(frozen=True, eq=False, kw_only=True)
class _WithOffsets(WithUncertainPatterns):
    offsets: Offsets

    def detail(self, places: Places) -> tuple[Floats, Floats]:
        shift, fine = super().detail(places)
        return shift, fine + self.offsets.at(places.xy)[1]


@dataclass(frozen=True, eq=False, kw_only=True)
class PatternsOfSlices(Patterned):
    """`offset_prior` is an `OffsetPrior`, or empty. Any lasting field gives only its error."""

    offset_prior: Floats

    def summary(
        self, spec: Specification, lasting: LastingField | None, time_slice: TimeSlice
    ) -> SliceSummary | None:
        posterior = time_slice.by_itself(spec)
        if not isinstance(posterior, Posterior):
            return None
        summary = SliceSummary.of(time_slice.step, posterior)
        return _Summary(**vars(summary), fine_scale=FineScale.of(posterior))

    def lasting_shares(self, lasting: LastingField) -> LastingShares:
        return LastingShares.none(len(lasting.locations.xy))._replace(of_weather=1 / self.slices)

    def patterns(
        self, spec: Specification, lasting: LastingField | None, others: Sequence[SliceSummary]
    ) -> Patterns:
        patterns = super().patterns(spec, None, others)
        fine_scales = [one.fine_scale for one in others if isinstance(one, _Summary)]
        if not (len(self.offset_prior) and fine_scales):
            return patterns
        offsets = Offsets.of(spec.prior.basis, fine_scales, OffsetPrior(*self.offset_prior))
        return _Patterns(**vars(patterns), offsets=offsets)

    def with_uncertain_patterns(self, posterior: Posterior, patterns: Patterns) -> Posterior:
        posterior = super().with_uncertain_patterns(posterior, patterns)
        if not isinstance(patterns, _Patterns):
            return posterior
        return _WithOffsets(**vars(posterior), offsets=patterns.offsets)
