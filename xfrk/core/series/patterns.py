"""Patterns: other slices' fitted fields, as covariates with ridge priors.

    y = x'β + a₀ μ + Σ aⱼ (Fⱼ - μ) + Sη + δ

Fⱼ is the field that slice j gives by itself, and μ the mean of those used. A slice's own field is
never among them, or its errors would collapse. The aⱼ have one variance for the nearest two slices,
one for the next two, and one for the rest, each by MacKay's update. Fⱼ is uncertain where it was
itself filled, and that is added to the error. The cells' own offsets may be one more covariate.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np

from xfrk.core.arrays import Floats, Ints
from xfrk.core.basis.functions import Functions
from xfrk.core.data.observations import Observations
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.solve import Solve
from xfrk.core.noise.white import White
from xfrk.core.places import Places
from xfrk.core.prediction.posterior import Posterior
from xfrk.core.series.offsets import FineScale, OffsetPrior, Offsets

FIRST_VARIANCES = np.array([1.0, 0.05, 0.02, 0.005])
# A slice's variances are drawn towards the series' by this many degrees of freedom.
_SHRINKAGE = 2.0


class SliceSummary(NamedTuple):
    """A slice fitted by itself: β in the user's units, η, and the variance at the finest knots."""

    time: float
    beta: Floats
    eta: Floats
    variance: Floats
    fine_scale: FineScale

    @classmethod
    def of(cls, time: float, posterior: Posterior) -> Self:
        """Keep what other slices need of a posterior."""
        basis = posterior.basis
        design = posterior.design
        some = posterior.data.sample.take(slice(1))
        xy = basis.levels[-1].positions()
        covariates = {name: column.repeat(len(xy), 0) for name, column in some.covariates.items()}
        level = np.where(np.arange(len(design.scale)) == 0, 1, np.inf)  # The covariates' means.
        even = replace(posterior, design=replace(design, scale=level))
        variance = even.predict(Places(xy, covariates))[1]
        beta = np.nan_to_num(posterior.coefficients()[0])
        eta = posterior.weights[:, 0].astype(np.float32)
        return cls(time, beta, eta, variance.astype(np.float32), FineScale.of(posterior))


@dataclass(frozen=True, eq=False)
class Patterns:
    """The columns μ and Fⱼ - μ, as weights of the basis, for summaries that come nearest first."""

    basis: Functions
    weights: Floats
    variances: Sequence[Floats]
    offsets: Offsets | None

    @classmethod
    def of(
        cls,
        basis: Functions,
        time: float,
        summaries: Sequence[SliceSummary],
        most: int,
        prior: OffsetPrior | None,
    ) -> Self:
        """Take the patterns for the slice at a time; given their `prior`, the offsets too."""
        others = sorted(
            (s for s in summaries if s.time != time), key=lambda s: (abs(s.time - time), s.time)
        )[:most]
        etas = np.array([summary.eta for summary in others]).reshape(-1, basis.size)
        mean = etas.sum(axis=0) / max(len(others), 1)
        weights = np.ascontiguousarray(np.vstack([mean, etas - mean]).T)
        offsets = None
        if prior and others:
            offsets = Offsets.of(basis, [summary.fine_scale for summary in others], prior)
        return cls(basis, weights, [summary.variance for summary in others], offsets)

    def __call__(self, places: Places) -> Floats:
        """Return the columns at places."""
        rows = self.basis.evaluate(replace(places, source=0))[0]
        columns = rows.to_csr(self.basis.size) @ self.weights
        if self.offsets is None:
            return columns
        return np.column_stack([self.offsets.at(places.xy)[0], columns])

    @property
    def groups(self) -> Ints:
        """Which variance each coefficient has."""
        groups = np.minimum((np.arange(self.weights.shape[1]) + 1) // 2, len(FIRST_VARIANCES) - 1)
        return groups if self.offsets is None else np.append(0, groups)

    def give(self, problem: Problem, variances: Floats) -> None:
        """Make the patterns part of a problem's X, with these variances of their coefficients."""
        design = problem.trend.design
        ridge = np.append(design.ridge[: design.of_trends], 1 / variances[self.groups])
        problem.redesign(replace(design, ridge=ridge, learnt=self))

    def evidence(self, solve: Solve, variances: Floats) -> Floats:
        """Return the energy and the degrees of freedom of each group of coefficients."""
        groups = self.groups
        known = 1 - np.sum(solve.trend_root[-len(groups) :] ** 2, axis=1) / variances[groups]
        each = (solve.beta[-len(groups) :] ** 2, known)
        return np.array([np.bincount(groups, part, len(variances)) for part in each])

    def covariate_variance(self, beta: Floats) -> Floats:
        """Return the variance at the finest knots that the other slices' own errors bring."""
        own = beta[-self.weights.shape[1] :]
        amounts = own[1:] + (own[0] - own[1:].sum()) / max(len(own) - 1, 1)
        return sum(
            (a * a * v for a, v in zip(amounts, self.variances, strict=True)),
            np.zeros(self.basis.levels[-1].size),
        )


def updated(variances: Floats, evidence: Floats) -> Floats:
    """Return the variances of the patterns' coefficients after one of MacKay's updates."""
    return (evidence[0] + _SHRINKAGE * variances) / (np.maximum(evidence[1], 0) + _SHRINKAGE)


@dataclass(frozen=True, eq=False, kw_only=True)
class UncertainCovariates(Posterior):
    """A posterior whose patterns have a `covariate_variance`, given at the finest knots.

    That error, and the one of any `offsets`, are the same at every time.
    """

    covariate_variance: Floats
    offsets: Offsets | None

    def detail(self, places: Places) -> tuple[Floats, Floats]:
        shift, fine = super().detail(places)
        return shift, fine if self.offsets is None else fine + self.offsets.at(places.xy)[1]

    def _unresolved(
        self, white: White, places: Places, lost: Floats, numbers: Ints, members: slice
    ) -> Floats:
        plain = Posterior(**{field.name: getattr(self, field.name) for field in fields(Posterior)})
        values = plain._unresolved(white, places, lost, numbers, members)
        lasting = white.lasting()
        of_patterns = np.sqrt(self.unreached(places.xy, lost)[-1])
        values += of_patterns[:, None] * lasting.normal(1, 1)[:, members]
        if self.offsets is not None:
            of_offsets = np.sqrt(self.offsets.at(places.xy)[1])
            values += of_offsets[:, None] * lasting.numbered(3, numbers, members)
        return values

    def unreached(self, xy: Floats, lost: Floats) -> Floats:
        level = self.basis.levels[-1]
        rows = level.rows(level.place(xy)).to_csr(level.size)
        added = rows @ self.covariate_variance / np.maximum(rows.sum(axis=1), 1)
        return np.vstack([super().unreached(xy, lost), added])

    def left_out(self, observations: Observations) -> tuple[Floats, Floats]:
        # The solve knew nothing of that variance, so it is no part of a row's leverage.
        return Posterior.left_out(
            replace(self, covariate_variance=0 * self.covariate_variance), observations
        )
