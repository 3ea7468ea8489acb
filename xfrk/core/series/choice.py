"""Choosing between patterns, a lasting field with persistence, and neither, by held-out values.

Patterns never go with persistence. A neighbour's residual would then hold this slice's own first
fill, and persistence would hand that back to it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from xfrk._runtime.progress import tick
from xfrk._runtime.threads import parallel_map
from xfrk.core.arrays import Floats, Ints
from xfrk.core.basis.functions import Functions
from xfrk.core.data.observations import Observations
from xfrk.core.estimation.parameters import Parameters
from xfrk.core.estimation.problem import Problem, Together
from xfrk.core.estimation.search import usual_tolerance
from xfrk.core.estimation.specification import Specification
from xfrk.core.estimation.usual import UsualTrend
from xfrk.core.series.comparison import Comparison
from xfrk.core.series.grids import GridSeries, is_usable, limits, solved_rows
from xfrk.core.series.joint import DRAWS, solve_jointly
from xfrk.core.series.lasting import LastingColumn, LastingField
from xfrk.core.series.method import Method, TimeSlice, as_parameters
from xfrk.core.series.normals import normals_of
from xfrk.core.series.offsets import CellIndex, OffsetPrior, cell_keys
from xfrk.core.series.patterns import FIRST_VARIANCES, SliceSummary, updated
from xfrk.core.series.trial import ROUGH_RESIDUAL, Trial, cut_gaps, inflation

# ρ of the coarser levels and of the finest.
_CANDIDATES = np.array(
    [(0, 0), *((a, b) for a in (0.6, 0.85, 0.95) for b in (0, 0.4, 0.8) if b < a)]
)
# Each further part of the model must lower the held-out mean square error by this share.
_LEAST_GAIN = 0.04
# Weather that lingers can pass for a lasting field. So persistence is tried without that field too,
# unless a series has so many slices, and the field leaves less than this share of the loss.
_LONG, _CLEAR_SHARE = 20, 0.8
# So many slices show the correlation of consecutive anomalies. Persistence needs at least this.
_FEWEST_TO_CORRELATE, _LEAST_LINGERING = 12, 0.12
# The errors of normals that rest on fewer values than this cannot be told.
_FEWEST_SIGHTINGS = 4
# A search for what slices share stops early, since each step solves all of them: at this gain in
# log likelihood, and this much more for each observation. From a warm start it stops sooner still.
_ROUGH_GAIN, _ROUGH_GAIN_EACH, _SOONER_FROM_WARM = 8, 1e-3, 3


def shared_parameters(
    spec: Specification, problems: Sequence[Problem], warm: Parameters | None
) -> Floats:
    """Return the [θ, σδ²] that suit some slices together."""
    count = sum(problem.data.count for problem in problems)
    gain = (_ROUGH_GAIN + _ROUGH_GAIN_EACH * count) * (_SOONER_FROM_WARM if warm else 1)
    tolerance_factor = gain / usual_tolerance(count)
    parameters = spec.engine.estimate_group(Together(problems), warm, tolerance_factor)
    return np.append(parameters.theta, parameters.fine)


def _with_patterns(trial: Trial, bare: GridSeries) -> GridSeries:
    """Return the method with patterns, estimated on the slices that have values held out."""
    method = replace(bare, ridges=FIRST_VARIANCES)
    fine_scales = [summary.fine_scale for summary in trial.summaries]
    smooth = float(np.median([float(np.median(one.variance)) for one in trial.summaries] or [0.0]))
    if prior := OffsetPrior.of(fine_scales, smooth):
        method = replace(method, offset_prior=np.array(prior))
    problems = [trial.problem(method, number)[0] for number in trial.held]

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
    """A method, the rows that were held out at each step, and the candidates' errors there."""

    method: Method
    held: dict[float, Ints]
    comparison: Comparison


def lasting_field(
    spec: Specification,
    first: Floats,
    series: Mapping[float, Observations],
    like: GridSeries | None = None,
) -> LastingField | None:
    """Return the lasting field of some slices by their steps, if their cells come again.

    The final one is `like` that of the method that was chosen.
    """
    if spec.options.support != "points":
        return None
    parameters = replace(as_parameters(first), noise=spec.options.common_noise or 0.0)
    is_used = like is not None and not like.needs_summaries
    normals = normals_of(spec.engine, list(series.values()), parameters, is_used)
    earlier = like.lasting_field if like else None
    return normals and LastingField.of(spec, normals, np.array(list(series)), earlier)


def _is_seen_often(basis: Functions, series: Mapping[float, Observations]) -> bool:
    keys = np.concatenate([cell_keys(basis, seen.xy) for seen in series.values()])
    return bool(np.median(np.unique(keys, return_counts=True)[1]) >= _FEWEST_SIGHTINGS)


def _with_lasting(
    trial: Trial, bare: GridSeries, lasting: LastingField | None, loss_alone: float
) -> GridSeries | None:
    """Return the method with a lasting field, if slices by themselves gain from one."""
    if lasting is None:
        return None
    method = replace(bare, lasting_field=lasting)
    if trial.loss(method) * (1 + _LEAST_GAIN) > loss_alone:
        return None
    problems = [trial.problem(method, number)[0] for number in trial.held]
    return replace(method, second=shared_parameters(trial.spec, problems, None))


class _Persistent(NamedTuple):
    """A method with its best ρ, its held-out loss, and the trial's slices under it."""

    method: GridSeries
    loss: float
    slices: Sequence[tuple[Problem, Parameters]]


def _may_linger(trial: Trial, method: GridSeries) -> bool:
    """Say whether the anomalies may linger. A few held-out gaps can suggest so by chance."""
    lasting = method.lasting_field
    if lasting is None or len(lasting.steps) < _FEWEST_TO_CORRELATE:
        return True
    spec = trial.spec
    column = LastingColumn(spec.prior.basis, lasting)

    def anomalies(seen: Observations) -> Floats:
        trend = spec.trend.matrix(seen.covariates, len(seen)) @ lasting.coefficients
        return seen.value - trend - column(seen)[:, 0]

    pairs = []
    for earlier, later in pairwise(solved_rows(spec, one) for one in trial.time_slices):
        row = CellIndex.of(spec.prior.basis, earlier.xy).find(later.xy)
        if (is_shared := row >= 0).any():
            both = np.array([anomalies(earlier)[row[is_shared]], anomalies(later)[is_shared]])
            pairs.append(both - both.mean(axis=1, keepdims=True))
    before, after = np.hstack(pairs or [np.zeros((2, 1))])
    # Taking out the normals lowers the correlation by one over their count.
    least = _LEAST_LINGERING - 1 / np.median(lasting.counts)
    return bool(before @ after >= least * np.sqrt((before @ before) * (after @ after)))


def _with_persistence(trial: Trial, method: GridSeries) -> _Persistent:
    slices = parallel_map(partial(trial.ready, method), range(len(trial.kept)))
    coarse, finest = (_CANDIDATES if _may_linger(trial, method) else _CANDIDATES[:1]).T
    rho = np.array([*[coarse] * (len(method.rho) - 1), finest])
    losses = trial.weights @ trial.by_rho(slices, rho) ** 2
    best = rho[:, losses.argmin()]
    sizes = limits(trial.spec.prior.basis.size, bool(best.any()))
    return _Persistent(replace(method, rho=best, limits=sizes), float(losses.min()), slices)


def _is_calibrated(spec: Specification) -> bool:
    """Say whether held-out errors may scale the variances."""
    return not (spec.options.held or spec.options.transform.family)


def _persistent_inflation(trial: Trial, persistent: _Persistent) -> Floats:
    """Return the factor on the variances. It makes up at least for what the normals took."""
    spec = trial.spec
    method = persistent.method
    lasting = method.lasting_field
    if not _is_calibrated(spec):
        return np.array([lasting.overfit if lasting and not spec.options.held else 1.0])
    joint = solve_jointly(
        spec, trial.steps, persistent.slices, method.rho, DRAWS // 2, ROUGH_RESIDUAL
    )
    errors, variances = trial.errors(joint, method.lasting_error(spec))
    if lasting is None:
        return inflation(errors, variances)
    return lasting.overfit * np.maximum(inflation(errors, lasting.overfit * variances), 1)


class _Candidate(NamedTuple):
    """A finished method, its held-out loss, and how to find the factor on its variances."""

    method: GridSeries
    loss: float
    variance_factor: Callable[[], Floats]


def _patterns_candidate(trial: Trial, bare: GridSeries, lasting: LastingField | None) -> _Candidate:
    patterned = _with_patterns(trial, bare)
    errors = trial.errors(partial(trial.posterior, patterned))
    factor = inflation(*errors) if _is_calibrated(trial.spec) else np.ones(1)
    loss = float(trial.weights @ errors.values**2)
    return _Candidate(replace(patterned, lasting_field=lasting), loss, lambda: factor)


def _persistence_candidate(
    trial: Trial, bare: GridSeries, lasting: LastingField | None, loss_alone: float, length: int
) -> _Candidate:
    """Return persistence, with the lasting field if that helps a series of some `length`."""
    with_lasting = _with_lasting(trial, bare, lasting, loss_alone)
    persistent = _with_persistence(trial, with_lasting or bare)
    is_clear = length >= _LONG and persistent.loss < _CLEAR_SHARE * loss_alone
    if with_lasting and not is_clear:
        without = _with_persistence(trial, bare)
        if without.loss < persistent.loss * (1 + _LEAST_GAIN):
            persistent = without
    factor = partial(_persistent_inflation, trial, persistent)
    return _Candidate(persistent.method, persistent.loss, factor)


def _best(losses: Mapping[str, float]) -> str:
    """Return the method that wins. Each further part of the model must be clearly better."""
    if min(losses["persistence"], losses["patterns"]) * (1 + _LEAST_GAIN) > losses["independent"]:
        return "independent"
    # The errors of patterns over time are rougher.
    has_patterns = losses["patterns"] * (1 + _LEAST_GAIN) < losses["persistence"]
    return "patterns" if has_patterns else "persistence"


def choose(
    spec: Specification,
    first: Floats,
    time_slices: Sequence[TimeSlice],
    summaries: Sequence[SliceSummary],
    series: Mapping[float, Observations],
    usual_trend: UsualTrend | None,
) -> Choice:
    """Return the method that the user named, or that best fills gaps in some consecutive slices.

    `series` has these slices and others by their steps, for the lasting field.
    """
    wanted = spec.options.time_model
    trial = cut_gaps(spec, list(filter(is_usable, time_slices)), summaries)
    if trial is None:
        return Choice(Method(), {}, Comparison())
    basis = spec.prior.basis
    bare = GridSeries(
        first=first,
        second=first,
        ridges=np.empty(0),
        rho=np.zeros(len(basis.terms)),
        inflation=np.ones(1),
        limits=limits(basis.size, False),
        usual_trend=usual_trend,
    )
    loss_alone = trial.loss(bare)
    kept = {**series, **dict(zip(trial.steps.tolist(), trial.kept, strict=True))}
    lasting = lasting_field(spec, first, kept) if _is_seen_often(basis, kept) else None

    candidates = {}
    if wanted != "persistence":
        candidates["patterns"] = _patterns_candidate(trial, bare, lasting)
        tick()
    if wanted != "patterns":
        candidates["persistence"] = _persistence_candidate(
            trial, bare, lasting, loss_alone, len(series)
        )

    losses = {"independent": loss_alone} | {name: one.loss for name, one in candidates.items()}
    total = trial.weights.sum()
    comparison = Comparison().with_squares(**{name: loss / total for name, loss in losses.items()})
    if (best := candidates.get(wanted or _best(losses))) is None:
        return Choice(Method(), trial.held_rows, comparison)
    return Choice(
        replace(best.method, inflation=best.variance_factor()), trial.held_rows, comparison
    )
