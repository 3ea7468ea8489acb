"""Gaps cut into a few slices of a series, and the errors with which a method fills them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from xfrk._runtime.threads import parallel_map
from xfrk.core.arrays import Bools, Floats, Ints
from xfrk.core.data import rows
from xfrk.core.data.observations import Observations, hashes, thin
from xfrk.core.estimation.parameters import Parameters
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.specification import Specification
from xfrk.core.prediction.posterior import Posterior
from xfrk.core.series.grids import (
    GridSeries,
    solved_rows,
    with_covariate_variance,
)
from xfrk.core.series.joint import chained
from xfrk.core.series.lasting import LastingError
from xfrk.core.series.method import TimeSlice
from xfrk.core.series.patterns import Patterns, SliceSummary
from xfrk.core.series.persistence import precision_in_time

ROUGH_RESIDUAL = 2e-2  # The residual at which conjugate gradients stop.
# The share of a slice that is held out follows the series' own gaps, between these bounds.
_HIDDEN_SHARES = (0.3, 0.8)


def _gaps(points: Sequence[Floats]) -> tuple[float, float]:
    """Return the share of places that slices lack, and how many of them a typical gap holds."""
    every = np.unique(np.vstack(points), axis=0)
    some = every[thin(every, 3000)]
    distances = np.concatenate([cKDTree(own).query(some)[0] for own in points])
    if not distances.any():
        return 0.0, 1.0
    radius = 2.5 * np.median(distances[distances > 0])
    sizes = cKDTree(every).query_ball_point(some[:300], radius, return_length=True)
    return float(np.mean(distances > 0)), float(np.median(sizes))


def _hidden(points: Floats, xy: Floats, share: float, size: float, seed: int) -> Bools:
    """Mark a share of a slice's places: a few in round gaps of about a size, and most in two."""
    order = np.argsort(hashes(*xy.T, np.full(len(xy), seed)), kind="stable")
    hidden = np.zeros(len(points), bool)
    wanted = share * len(points)
    for count, centres in (
        (wanted / 4, order[2 : 3 + int(wanted / 4 / size)]),
        (wanted, order[:2]),
    ):
        distance = np.where(hidden, 0, cKDTree(points[centres]).query(points)[0])
        hidden = distance <= np.partition(distance, int(count))[int(count)]
    return hidden


class Errors(NamedTuple):
    """Held-out errors, and the variances that were stated for them."""

    values: Floats
    variances: Floats


@dataclass(frozen=True, eq=False)
class Trial:
    """Consecutive slices, some of which have values held out."""

    spec: Specification
    time_slices: Sequence[TimeSlice]
    kept: Sequence[Observations]
    held: dict[int, Observations]
    held_rows: dict[float, Ints]
    summaries: Sequence[SliceSummary]

    @property
    def steps(self) -> Floats:
        return np.array([time_slice.time for time_slice in self.time_slices])

    def problem(self, method: GridSeries, number: int) -> tuple[Problem, Patterns | None]:
        time, _, parameters = self.time_slices[number]
        return method.problem(self.spec, time, self.kept[number], parameters.noise, self.summaries)

    def posterior(self, method: GridSeries, number: int) -> Posterior:
        return self.spec.engine.posterior(*self.ready(method, number))

    def ready(self, method: GridSeries, number: int) -> tuple[Problem, Parameters]:
        problem, patterns = self.problem(method, number)
        parameters = method.estimated(self.spec, problem, patterns)
        return problem.without_factor(), parameters

    @property
    def weights(self) -> Floats:
        """Each held-out value's weight in a loss. One with a large error of its own says little."""
        shares = [
            held.noises(0.0) / self.time_slices[number].parameters.variance
            for number, held in self.held.items()
        ]
        return 1 / (1 + np.concatenate(shares))

    def loss(self, method: GridSeries) -> float:
        """Return the weighted sum of the squared held-out errors, without persistence."""

        def one(number: int) -> Floats:
            posterior = self.spec.engine.posterior(*self.ready(method, number), variances=False)
            return posterior.at(self.held[number], variance=False).mean - self.held[number].value

        return float(self.weights @ np.concatenate(parallel_map(one, self.held)) ** 2)

    def errors(
        self, posterior: Callable[[int], Posterior], lasting: LastingError | None = None
    ) -> Errors:
        """Return the held-out errors. Their variances include that of any `lasting` field."""

        def one(number: int) -> Floats:
            held = self.held[number]
            given = with_covariate_variance(posterior(number))
            mean, smooth, fine, _ = given.at(held)
            if lasting:
                smooth = smooth + lasting.variance(held, smooth + fine)
            return np.array([mean - held.value, smooth + given.nugget.diagonal(held)])

        return Errors(*np.hstack(parallel_map(one, self.held)))

    def by_rho(self, slices: Sequence[tuple[Problem, Parameters]], rho: Floats) -> Floats:
        """Return the held-out errors, a column for each column of ρ."""
        basis = self.spec.prior.basis
        chain = chained(
            self.spec, self.steps, slices, precision_in_time(self.steps, np.median(rho, axis=1))[0]
        )
        gradients = chain.mean_gradients(rho, ROUGH_RESIDUAL)
        errors = []
        for n, held in self.held.items():
            solve = chain.solves[n]
            design = slices[n][0].trend.design
            eta = solve.weights[:, :1] + chain.respond(n, gradients[n])
            beta = solve.beta[:, None] - solve.trend_root @ (solve.weights[:, 1:].T @ gradients[n])
            errors.append(
                basis.matrix(held) @ eta
                + design.x(held) @ beta
                + (design.mean - held.value)[:, None]
            )
        for problem, _ in slices:
            problem.stiffen(None)
        return np.vstack(errors)


def cut_gaps(
    spec: Specification, time_slices: Sequence[TimeSlice], summaries: Sequence[SliceSummary]
) -> Trial | None:
    """Cut gaps like the series' own into some of a few consecutive slices, if they have room."""
    least = 2 * len(spec.trend.names()) + 8
    kept = [solved_rows(spec, time_slice) for time_slice in time_slices]
    tested: list[int] = []
    for n in np.argsort([-len(given) for given in kept], kind="stable"):  # The richest, but apart.
        if len(kept[n]) >= least and not {n - 1, n + 1} & set(tested) and len(tested) < 4:
            tested.append(int(n))
    if len(time_slices) < 2 or not tested:
        return None
    points = [spec.prior.basis.surface.embed(given.xy) for given in kept]
    share, size = _gaps(points)
    held = {}
    held_rows: dict[float, Ints] = {}
    for n in sorted(tested):
        hidden = _hidden(points[n], kept[n].xy, np.clip(share, *_HIDDEN_SHARES), size, n)
        if np.sum(~hidden) >= least / 2:
            held[n] = kept[n].take(hidden)
            kept[n] = kept[n].take(~hidden)
            step, columns, _ = time_slices[n]
            is_observed = rows.observed(columns, rows.places(columns)[1])
            held_rows[step] = np.flatnonzero(is_observed)[hidden]
    return Trial(spec, time_slices, kept, held, held_rows, summaries) if held else None


def inflation(error: Floats, variance: Floats) -> Floats:
    """Return the factor on the variances with which 95% intervals would have covered 95%."""
    factor = np.quantile(error**2 / variance, 0.95) / 1.96**2
    return np.clip([factor ** (len(error) / (len(error) + 100))], 0.8, 4)
