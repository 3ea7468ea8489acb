"""Further observation sets in one slice's solve. Set k sees

    y = b (x'β + a'η) + x'γ + a'ηₖ + ε        Var ε = σₖ² V + its declared error

Its statistics are taken once with b = 1, and then scaled on the columns that belong to the field.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from xfrk._runtime.caching import cached_property
from xfrk.core.arrays import Bools, Floats, Ints
from xfrk.core.basis.functions import Functions
from xfrk.core.covariance.prior import SourceEntries
from xfrk.core.data.observations import Data, Observations
from xfrk.core.data.statistics import Accumulator, Mixed
from xfrk.core.noise.weighting import Expansion, Repeated, Weighted, take_statistics
from xfrk.core.places import Places

# A place is beyond the basis if a level has lost this share of its variance there.
_FADED = 0.05


def within(basis: Functions, observations: Observations) -> Observations:
    """Return the observations that a basis reaches in full."""
    flat = basis.flat
    is_reached = np.empty(len(observations), bool)
    for block in flat.blocks(slice(0, len(observations))):
        rows, lost = flat.evaluate(Places(observations.xy[block]))
        is_reached[block] = lost.max(axis=0) < _FADED if basis.is_automatic else rows.counts > 0
    return observations.take(is_reached)


@dataclass(frozen=True, eq=False)
class ObservationSet:
    """One source's observations in a slice, less `shift`, and their statistics.

    `of_knots` and `of_columns` mark the columns of S and of [X y] that belong to the field, and
    `powers` counts such ends for each entry of the pattern.
    """

    observations: Observations
    shift: float
    entries: SourceEntries
    statistics: Expansion | Repeated
    of_knots: Bools
    of_columns: Bools
    powers: Ints

    @classmethod
    def of(cls, given: Observations, entries: SourceEntries, accumulate: Accumulator) -> Self:
        """Take the statistics of some observations that the basis reaches."""
        design = accumulate.design
        pattern = accumulate.pattern
        basis = accumulate.basis
        shift = float(given.value.mean()) - design.mean
        observations = replace(given, value=given.value - shift)
        data = Data(observations, len(observations), observations)
        of_knots = basis.per_knot([term.is_field for term in basis.terms]).astype(bool)
        ends = of_knots.astype(np.int8)
        return cls(
            observations,
            shift,
            entries,
            take_statistics(data, accumulate, 0.0),
            of_knots,
            np.append(design.of_field, False),
            np.repeat(ends, np.diff(pattern.indptr)) + ends[pattern.indices],
        )

    def at(self, theta: Floats) -> "WeightedSet":
        """Return the set at some parameters."""
        noise = float(np.exp(theta[self.entries.noise]))
        return WeightedSet(self, self.statistics.at(noise), noise, 1 + theta[self.entries.scale])


class Pull(NamedTuple):
    """S'Wu and Z'Wu for some vector u over a set's observations."""

    on_knots: Floats
    on_columns: Floats


@dataclass(frozen=True, eq=False)
class WeightedSet:
    """A set at its `noise` variance σₖ² and its `scale` b. `plain` has its statistics for b = 1."""

    source: ObservationSet
    plain: Weighted
    noise: float
    scale: float

    @cached_property
    def knot_scales(self) -> Floats:
        """How strongly the set sees each column of S."""
        return np.where(self.source.of_knots, self.scale, 1.0)

    @cached_property
    def column_scales(self) -> Floats:
        """How strongly it sees each column of [X y]."""
        return np.where(self.source.of_columns, self.scale, 1.0)

    def variances(self) -> Floats:
        """Return those of the observations' errors."""
        observations = self.source.observations
        return self.noise * observations.weights() + observations.noises(0.0)

    def gram(self, order: int) -> Mixed:
        """Return the statistics for W = D⁻¹(V D⁻¹)^order."""
        plain = self.plain.gram(order)
        factors = plain.times * self.scale ** np.arange(3)
        return Mixed(
            plain.shared * factors[self.source.powers],
            1.0,
            plain.cross * np.outer(self.knot_scales, self.column_scales),
            plain.dense * np.outer(self.column_scales, self.column_scales),
        )

    def gram_by_scale(self) -> Mixed:
        """Return the derivative of `gram(0)` by b."""
        plain = self.plain.gram(0)
        source = self.source
        factors = plain.times * np.array([0, 1, 2 * self.scale])
        cross = np.outer(source.of_knots, self.column_scales)
        cross += np.outer(self.knot_scales, source.of_columns)
        dense = np.outer(source.of_columns, self.column_scales)
        return Mixed(
            plain.shared * factors[source.powers],
            1.0,
            plain.cross * cross,
            plain.dense * (dense + dense.T),
        )


@dataclass(frozen=True, eq=False)
class Merged:
    """The `Weighted` statistics of the reference and its `sets`. Only the former has σδ²."""

    reference: Weighted
    sets: Sequence[WeightedSet]
    share = None

    @property
    def log_determinant(self) -> float:
        return self.reference.log_determinant + sum(one.plain.log_determinant for one in self.sets)

    @property
    def trace(self) -> float:
        return self.reference.trace

    def gram(self, order: int) -> Mixed:
        total = self.reference.gram(order)
        for one in () if order else self.sets:
            gram = one.gram(0)
            total = Mixed(
                total.square() + gram.shared,
                1.0,
                total.cross + gram.cross,
                total.dense + gram.dense,
            )
        return total
