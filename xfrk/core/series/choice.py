"""Choosing between patterns, persistence and neither, by values held out of the data.

The two are never used together. A neighbour's residual would then hold this slice's own first fill,
and persistence would hand that back to it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from xfrk._runtime.progress import tick
from xfrk._runtime.threads import parallel_map
from xfrk.core.arrays import Bools, Floats, Ints
from xfrk.core.data import rows
from xfrk.core.data.observations import Observations, hashes, thin
from xfrk.core.estimation.parameters import Parameters
from xfrk.core.estimation.problem import Problem, Together
from xfrk.core.estimation.search import usual_tolerance
from xfrk.core.estimation.specification import Specification
from xfrk.core.prediction.posterior import Posterior
from xfrk.core.series.grids import (
    GridSeries,
    is_usable,
    limits,
    solved_rows,
    with_covariate_variance,
)
from xfrk.core.series.joint import DRAWS, chained, solve_jointly
from xfrk.core.series.method import Method, TimeSlice, as_parameters
from xfrk.core.series.offsets import OffsetPrior
from xfrk.core.series.patterns import FIRST_VARIANCES, SliceSummary, updated
from xfrk.core.series.persistence import precision_in_time

_ROUGH = 2e-2  # The residual at which conjugate gradients stop.
# ρ of the coarser levels and of the finest.
_CANDIDATES = np.array([(a, b) for a in (0.6, 0.85, 0.95) for b in (0, 0.4, 0.8) if b < a])
# Each further part of the model must lower the held-out mean square error by this share.
_LEAST_GAIN = 0.04
# The share of a slice that is held out follows the series' own gaps, between these bounds.
_HIDDEN_SHARES = (0.3, 0.8)
# A search for what slices share stops early, since each step solves all of them: at this gain in
# log likelihood, and this much more for each observation. From a warm start it stops sooner still.
_ROUGH_GAIN, _ROUGH_GAIN_EACH, _SOONER_FROM_WARM = 8, 1e-3, 3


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


@dataclass(frozen=True, eq=False)
class _Trial:
    """Consecutive slices, some of which have values held out."""

    spec: Specification
    time_slices: Sequence[TimeSlice]
    kept: Sequence[Observations]
    held: dict[int, Observations]
    summaries: Sequence[SliceSummary]

    @property
    def steps(self) -> Floats:
        return np.array([time_slice.time for time_slice in self.time_slices])

    def ready(self, method: GridSeries, number: int) -> tuple[Problem, Parameters]:
        time, _, parameters = self.time_slices[number]
        problem, patterns = method.problem(
            self.spec, time, self.kept[number], parameters.noise, self.summaries
        )
        parameters = method.estimated(self.spec, problem, patterns)
        return problem.without_factor(), parameters

    def errors(self, posterior: Callable[[int], Posterior], variance: bool = True) -> Floats:
        """Return the held-out errors, their variances, and their weights in a comparison."""

        def one(number: int) -> Floats:
            held = self.held[number]
            given = with_covariate_variance(posterior(number))
            mean, smooth = given.at(held, variance)[:2]
            # A value with a large error of its own says little.
            weight = 1 / (1 + held.noises(0.0) / self.time_slices[number].parameters.variance)
            return np.array([mean - held.value, smooth + given.nugget.diagonal(held), weight])

        return np.hstack(parallel_map(one, self.held))

    def by_rho(self, slices: Sequence[tuple[Problem, Parameters]], rho: Floats) -> Floats:
        """Return the held-out errors, a column for each column of ρ."""
        basis = self.spec.prior.basis
        chain = chained(
            self.spec, self.steps, slices, precision_in_time(self.steps, np.median(rho, axis=1))[0]
        )
        gradients = chain.mean_gradients(rho, _ROUGH)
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


def shared_parameters(
    spec: Specification, problems: Sequence[Problem], warm: Parameters | None
) -> Floats:
    """Return the [θ, σδ²] that suit some slices together."""
    count = sum(problem.data.count for problem in problems)
    gain = (_ROUGH_GAIN + _ROUGH_GAIN_EACH * count) * (_SOONER_FROM_WARM if warm else 1)
    tolerance_factor = gain / usual_tolerance(count)
    parameters = spec.engine.estimate_group(Together(problems), warm, tolerance_factor)
    return np.append(parameters.theta, parameters.fine)


def _with_patterns(trial: _Trial, bare: GridSeries) -> GridSeries:
    """Return the method with patterns, estimated on the slices that have values held out."""
    method = replace(bare, ridges=FIRST_VARIANCES)
    fine_scales = [summary.fine_scale for summary in trial.summaries]
    smooth = float(np.median([float(np.median(one.variance)) for one in trial.summaries] or [0.0]))
    if prior := OffsetPrior.of(fine_scales, smooth):
        method = replace(method, offset_prior=np.array(prior))
    time_slices = [trial.time_slices[n] for n in trial.held]
    made = [
        method.problem(trial.spec, m.time, trial.kept[n], m.parameters.noise, trial.summaries)
        for n, m in zip(trial.held, time_slices, strict=True)
    ]
    problems = [problem for problem, _ in made]

    def evidence(parameters: Parameters, problem: Problem) -> tuple[Floats]:
        patterns: Any = problem.trend.design.learnt
        return (
            patterns.evidence(
                problem.condition(parameters.theta, parameters.fine), FIRST_VARIANCES
            ),
        )

    second = shared_parameters(trial.spec, problems, as_parameters(bare.first))
    ridges = updated(
        FIRST_VARIANCES, *Together(problems).total(partial(evidence, as_parameters(second)))
    )
    return replace(method, second=second, ridges=ridges)


class Choice(NamedTuple):
    """A method, the rows that were held out at each step, and its mean square error there."""

    method: Method
    held: dict[float, Ints]
    mean_square: float


def choose(
    spec: Specification,
    first: Floats,
    time_slices: Sequence[TimeSlice],
    summaries: Sequence[SliceSummary],
) -> Choice:
    """Return the method that best predicts gaps cut into some of a few consecutive slices."""
    time_slices = [time_slice for time_slice in time_slices if is_usable(time_slice)]
    basis = spec.prior.basis
    least = 2 * len(spec.trend.names()) + 8
    kept = [solved_rows(spec, time_slice) for time_slice in time_slices]
    tested: list[int] = []
    for n in np.argsort([-len(given) for given in kept], kind="stable"):  # The richest, but apart.
        if len(kept[n]) >= least and not {n - 1, n + 1} & set(tested) and len(tested) < 4:
            tested.append(int(n))
    if len(time_slices) < 2 or not tested:
        return Choice(Method(), {}, np.nan)
    points = [basis.surface.embed(given.xy) for given in kept]
    share, size = _gaps(points)
    held = {}
    held_rows: dict[float, Ints] = {}
    for n in sorted(tested):
        hidden = _hidden(points[n], kept[n].xy, np.clip(share, *_HIDDEN_SHARES), size, n)
        if np.sum(~hidden) >= least / 2:
            held[n] = kept[n].take(hidden)
            kept[n] = kept[n].take(~hidden)
            step, columns, _ = time_slices[n]
            held_rows[step] = np.flatnonzero(rows.observed(columns, rows.places(columns)[1]))[
                hidden
            ]
    if not held:
        return Choice(Method(), {}, np.nan)
    trial = _Trial(spec, time_slices, kept, held, summaries)
    levels = len(basis.terms)
    rho = np.array([*[_CANDIDATES[:, 0]] * (levels - 1), _CANDIDATES[:, 1]])
    bare = GridSeries(
        first, first, np.empty(0), np.zeros(levels), np.ones(1), limits(basis.size, False)
    )
    patterned = _with_patterns(trial, bare)
    error, variance, weight = trial.errors(
        lambda n: spec.engine.posterior(*trial.ready(patterned, n))
    )
    tick()
    slices = parallel_map(partial(trial.ready, bare), range(len(time_slices)))
    alone = trial.errors(
        lambda n: spec.engine.posterior(slices[n][0].without_factor(), slices[n][1], False), False
    )[0]
    losses = weight @ trial.by_rho(slices, rho) ** 2
    least_loss = min(losses.min(), weight @ error**2)
    mean_square = float(min(least_loss, weight @ alone**2) / weight.sum())
    if least_loss * (1 + _LEAST_GAIN) > weight @ alone**2:
        return Choice(Method(), held_rows, mean_square)
    best = patterned
    if losses.min() <= weight @ error**2:
        best = replace(bare, rho=rho[:, losses.argmin()], limits=limits(basis.size, True))
    if spec.options.held or spec.options.transform.family:
        return Choice(best, held_rows, mean_square)
    if best.rho.any():
        error, variance, _ = trial.errors(
            solve_jointly(spec, trial.steps, slices, best.rho, DRAWS // 2, _ROUGH)
        )
    return Choice(replace(best, inflation=inflation(error, variance)), held_rows, mean_square)


def inflation(error: Floats, variance: Floats) -> Floats:
    """Return the factor on the variances with which 95% intervals would have covered 95%."""
    factor = np.quantile(error**2 / variance, 0.95) / 1.96**2
    return np.clip([factor ** (len(error) / (len(error) + 100))], 0.8, 4)
