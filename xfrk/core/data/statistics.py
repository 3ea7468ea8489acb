"""Sufficient statistics: all that a fit needs of the observations, at any fine-scale variance.

With Z = [X y], a `Gram` holds S'WS, S'WZ and Z'WZ for some diagonal weights W.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from xfrk._runtime.threads import parallel_map, shares
from xfrk.core.arrays import Bools, Floats
from xfrk.core.basis.functions import Functions
from xfrk.core.data.observations import Observations
from xfrk.core.linalg.pattern import Pattern
from xfrk.core.linalg.rows import add_gram
from xfrk.core.places import Places
from xfrk.core.trend.formula import Trend


class Mixed(NamedTuple):
    """The statistics for one W. S'WS is `times` the `shared` values, which spares a large copy."""

    shared: Floats
    times: float
    cross: Floats
    dense: Floats

    def square(self) -> Floats:
        """Return S'WS."""
        return self.times * self.shared


class Gram(NamedTuple):
    """S'WS on the pattern, S'WZ and Z'WZ. A last axis runs over several W."""

    square: Floats
    cross: Floats
    dense: Floats

    def plus(self, other: "Gram") -> "Gram":
        """Return the statistics of two sets of observations together."""
        return Gram(*(a + b for a, b in zip(self, other, strict=True)))

    def mix(self, amounts: Floats) -> Mixed:
        """Return the statistics for a linear combination of the W."""
        small = self.cross @ amounts, self.dense @ amounts
        if len(amounts) == 1:
            return Mixed(self.square[:, 0], float(amounts[0]), *small)
        return Mixed(self.square @ amounts, 1.0, *small)


@dataclass(frozen=True, eq=False)
class Design:
    """Builds X, centred and scaled, and centres y, so that units and offsets never matter.

    `ridge` is each coefficient's prior precision, zero for a flat prior. A term that a slice cannot
    determine has an infinite scale, so is zero everywhere, and a ridge that keeps C finite.
    Each of so many `sources` then has the same columns again, which only its own rows fill.
    `learnt` gives further columns of X, which come from other slices; `ridge` covers them all.
    `centre` is the prior mean of the first coefficients, if it is not zero.
    """

    trend: Trend
    shift: Floats
    scale: Floats
    mean: float
    ridge: Floats
    learnt: Callable[[Places], Floats] | None = None
    centre: Floats | None = None
    sources: int = 0

    @classmethod
    def of(cls, trend: Trend, sample: Observations) -> Self:
        """Take the centres and scales from a sample."""
        x = trend.matrix(sample.covariates, len(sample))
        shift = x.mean(axis=0)
        scale = x.std(axis=0)
        scale[scale <= 1e-13 * np.abs(shift)] = 1.0
        shift[0] = 0.0
        return cls(trend, shift, scale, float(sample.value.mean()), np.zeros(len(shift)))

    def without(self, idle: Bools) -> Self:
        """Return the design with some terms dropped."""
        return replace(self, scale=np.where(idle, np.inf, self.scale), ridge=self.ridge + idle)

    def with_sources(self, count: int, precision: float) -> Self:
        """Return the design with columns for some sources, whose priors have a precision."""
        ridge = np.append(self.ridge, np.full(count * len(self.shift), precision))
        return replace(self, ridge=ridge, sources=count)

    @property
    def of_trends(self) -> int:
        """The number of columns before those that are `learnt`."""
        return (1 + self.sources) * len(self.shift)

    @property
    def of_field(self) -> Bools:
        """Marks the columns that are no source's own."""
        columns = np.arange(len(self.ridge))
        return (columns < len(self.shift)) | (columns >= self.of_trends)

    @property
    def centres(self) -> Floats:
        """The prior mean of every coefficient."""
        centres = np.zeros(len(self.ridge))
        if self.centre is not None:
            centres[: len(self.centre)] = self.centre
        return centres

    def prior_squares(self) -> Floats:
        """Return what the coefficients' prior adds to Z'Σ⁻¹Z, as if it observed them."""
        observed = np.column_stack([np.eye(len(self.ridge)), self.centres])
        return observed.T @ (self.ridge[:, None] * observed)

    @property
    def to_user(self) -> Floats:
        """The matrix that takes β to the trend's own coefficients, but for the `mean`."""
        to_user = np.eye(len(self.scale), len(self.ridge)) / self.scale[:, None]
        to_user[0, : len(self.scale)] -= self.shift / self.scale
        return to_user

    def coefficients(self, beta: Floats) -> Floats:
        """Return the trend's own coefficients in the user's units; zero for a dropped term."""
        coefficients = self.to_user @ beta
        coefficients[0] += self.mean
        return coefficients

    def estimates(self, beta: Floats, trend_root: Floats) -> tuple[Floats, Floats]:
        """Return those coefficients and their standard errors, given √C; NaN for a dropped term."""
        errors = np.linalg.norm(self.to_user @ trend_root, axis=1)
        dropped = np.where(self.scale < np.inf, 0, np.nan)
        return self.coefficients(beta) + dropped, errors + dropped

    def x(self, places: Places) -> Floats:
        """Return X."""
        x = (self.trend.at(places) - self.shift) / self.scale
        if self.sources:
            x = np.hstack([x * (n in (0, places.source)) for n in range(1 + self.sources)])
        return x if self.learnt is None else np.hstack([x, self.learnt(places)])

    def shared_x(self, places: Places) -> Floats:
        """Return columns from which the X of like designs follow: see `from_shared`."""
        x = self.trend.at(places) - self.shift
        return x if self.learnt is None else np.hstack([x, self.learnt(places)])

    def from_shared(self, other: "Design", source: int) -> Floats:
        """Return the matrix that takes another design's `shared_x` to this X, at a source."""
        of_trend = np.diag(1 / self.scale)
        of_trend[0] += (other.shift - self.shift) / self.scale
        terms = len(of_trend)
        learnt = len(self.ridge) - self.of_trends
        matrix = np.zeros((terms + learnt, len(self.ridge)))
        for first in {0, source * terms} if self.sources else {0}:
            matrix[:terms, first : first + terms] = of_trend
        matrix[terms:, self.of_trends :] = np.eye(learnt)
        return matrix

    def z(self, observations: Observations) -> Floats:
        """Return [X y]."""
        return np.column_stack([self.x(observations), observations.value - self.mean])


@dataclass(frozen=True, eq=False)
class Accumulator:
    """Takes the statistics of one chunk of observations."""

    basis: Functions
    pattern: Pattern
    design: Design

    def __call__(self, weigh: Callable[[Observations], Floats], chunk: Observations) -> Gram:
        """Return the statistics for each column of `weigh(chunk)` as W."""
        layers = weigh(chunk.take(slice(0))).shape[1]
        terms = len(self.design.ridge) + 1

        def share(part: slice) -> Gram:
            square, cross, dense = total = Gram(
                np.zeros((self.pattern.stored, layers)),
                np.zeros((self.basis.size, terms, layers)),
                np.zeros((terms, terms, layers)),
            )
            for block in self.basis.blocks(part):
                some = chunk.take(block)
                z = self.design.z(some)
                weights = np.ascontiguousarray(weigh(some))
                rows = self.basis.evaluate(some)[0]
                slots = rows.pair_space(np.int64)
                add_gram(
                    self.pattern.indptr,
                    self.pattern.indices,
                    rows,
                    weights,
                    z,
                    square,
                    cross,
                    slots,
                )
                for layer in range(layers):
                    dense[..., layer] += (z * weights[:, layer, None]).T @ z
            return total

        least = max(5_000, self.pattern.stored * layers // 400)
        total, *rest = parallel_map(share, shares(len(chunk), least))
        for other in rest:
            for sums, more in zip(total, other, strict=True):
                sums += more
        return total
