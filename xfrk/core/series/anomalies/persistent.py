"""Anomalies that persist: each level's innovations are a first-order autoregression in time.

Under that model, a level's expected field at one time, given the data of another, is ρ^Δ times its
kriged field at that other time. So ρ comes from regressing each slice on its neighbours' levels.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from xfrk._runtime.threads import parallel_map
from xfrk.core.arrays import Floats
from xfrk.core.estimation.parameters import CovarianceParameters, SliceFit
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.specification import Specification
from xfrk.core.noise.white import Memory
from xfrk.core.prediction.predictor import Predictor
from xfrk.core.series.anomalies.fields import FieldAnomalies, leverages, localised
from xfrk.core.series.anomalies.joint import FOR_MAPS, FOR_TRIALS, Sampler, solve_jointly
from xfrk.core.series.anomalies.model import Run, Stretch, WindowSize, independent_window
from xfrk.core.series.drift import OwnTrend
from xfrk.core.series.lasting import LastingField
from xfrk.core.series.predictor import LastingShares
from xfrk.core.series.time_slice import SliceSummary, TimeSlice

# The values that ρ may take. Conjugate gradients converge ever more slowly as it nears one.
_RHOS = np.linspace(0, 0.9, 46)
# A ρ under the first explains less than 4% of a variance, which is not worth a joint solve. It
# fades in from there to the second.
_FADING = (0.2, 0.3)
# A mean of n values lowers their correlation by (1 + 3ρ) / n (Kendall, 1954): about so many n-ths.
_HIDDEN = 3
# Twice the widest halo of a window.
_PAST = 10


def persistent_window(knots: int, rho: Floats) -> WindowSize:
    """Return the size of a task. A window's factors must fit in memory together."""
    if not rho.any():
        return independent_window(knots)._replace(past=_PAST)
    core, halo = (20, 5) if knots < 20_000 else (12, 4) if knots < 60_000 else (6, 2)
    return WindowSize(core, halo, _PAST)


@dataclass(frozen=True, eq=False, kw_only=True)
class Persistent(FieldAnomalies):
    """`rho` has a value for each term of the basis.

    Any normals rest on slices at some `steps`, and `least_in_gaps` is as in `LastingShares`.
    """

    rho: Floats
    steps: Floats = field(default_factory=lambda: np.empty(0))
    least_in_gaps: Floats = field(default_factory=lambda: np.empty(0))

    name = "persistence"
    sampler: ClassVar[type[Sampler]] = Sampler

    @property
    def persistence(self) -> tuple[float, float]:
        return float(self.rho[0]), float(self.rho[-1])

    @property
    def passing_memory(self) -> Memory | None:
        # An error lasts in a lingering gap, and not where the next slice has data.
        return None if self.rho.any() else Memory()

    def described(self, lasting: LastingField | None) -> str:
        parts = ["a lasting field"] if lasting else []
        if self.rho.any() or not parts:
            coarse, finest = self.persistence
            parts.append(
                f"persistence of {coarse:g} (coarse levels) and {finest:g} (finest) a step"
            )
        return ", and ".join(parts)

    def lasting_shares(self, lasting: LastingField) -> LastingShares:
        rho = self.rho[-1]
        leverage = leverages(lasting, rho)
        of_weather = float(np.mean(rho ** abs(self.steps[:, None] - self.steps)))
        least = self.least_in_gaps if len(self.least_in_gaps) else 0 * leverage
        return LastingShares(leverage, of_weather, least)

    def conclude(
        self,
        spec: Specification,
        lasting: LastingField | None,
        time_slice: TimeSlice,
        summaries: Sequence[SliceSummary],
    ) -> SliceFit:
        fit = time_slice.fit
        if not fit.has_covariance:
            return fit
        problem = self.problem(spec, lasting, time_slice)
        fit = fit.with_rows(own_trend=np.array(OwnTrend.of(problem, self.covariance)))
        parameters = localised(spec, problem, self.covariance)
        return replace(fit, covariance=self.with_freedom(spec, parameters))

    def condition(self, spec: Specification, lasting: LastingField | None, stretch: Stretch) -> Run:
        slices = stretch.slices
        usable = [number for number, one in enumerate(slices) if one.fit.has_covariance]

        def ready(number: int) -> tuple[Problem, SliceFit]:
            return self.problem(spec, lasting, slices[number]), slices[number].fit

        joint = None
        if self.rho.any() and usable:
            steps = np.array([slices[number].step for number in usable])
            accuracy = FOR_TRIALS if stretch.is_trial else FOR_MAPS
            if not stretch.has_errors:
                accuracy = accuracy._replace(draws=0)
            sampler = self.sampler(spec.prior.basis)
            joint = solve_jointly(
                spec, steps, parallel_map(ready, usable), self.rho, sampler, accuracy
            )

        def predictor(number: int) -> Predictor | None:
            if number not in usable:
                return slices[number].by_itself(spec)
            if joint:
                return joint(usable.index(number))
            problem, fit = ready(number)
            return spec.engine.posterior(problem, fit.covariance, stretch.has_errors, fit.rows)

        return Run.of_fitted(slices, predictor)


class _Regression(NamedTuple):
    """Z'PZ and Z'Py, for a slice's values y and the two parts Z of a field `lag` steps away.

    P is the slice's precision, with its trend projected out.
    """

    lag: float
    squares: Floats
    products: Floats


def _levels(spec: Specification, problem: Problem, covariance: CovarianceParameters) -> Floats:
    """Return a slice's η in two columns: that of the coarser terms, and that of the finest."""
    eta = problem.without_factor().condition(covariance.theta, covariance.fine).weights[:, :1]
    is_finest = np.arange(len(eta)) >= spec.prior.basis.spans[-1].start
    return eta * np.column_stack([~is_finest, is_finest])


def _regressions(
    spec: Specification,
    problem: Problem,
    covariance: CovarianceParameters,
    neighbours: Sequence[tuple[float, Floats]],
) -> list[_Regression]:
    """Regress a slice on the `_levels` of each of its neighbours, which come with their lags."""
    solve = problem.without_factor().condition(covariance.theta, covariance.fine)
    observations = problem.data.gather()
    design = problem.trend.design
    basis_rows = spec.prior.basis.matrix(observations)
    x = design.x(observations)
    nugget = spec.engine.nugget(replace(covariance, noise=problem.noise)).diagonal(observations)
    fitted = design.mean + x @ solve.beta + basis_rows @ solve.weights[:, 0]
    of_values = (observations.value - fitted) / nugget
    regressions = []
    for lag, levels in neighbours:
        z = basis_rows @ levels
        weighted = z / nugget[:, None]
        beta, eta = solve.response(basis_rows.T @ weighted, x.T @ weighted)
        squares = weighted.T @ (z - x @ beta - basis_rows @ eta)
        regressions.append(_Regression(lag, squares, z.T @ of_values))
    return regressions


def estimate_rho(
    spec: Specification,
    steps: Floats,
    problems: Sequence[Problem],
    covariance: CovarianceParameters,
    sightings: float = np.inf,
) -> Floats:
    """Return each term's ρ from consecutive slices: one for the finest level, one for the rest.

    Residuals about normals that rest on so many `sightings` are less alike than the anomalies.
    """
    levels = parallel_map(partial(_levels, spec, covariance=covariance), problems)

    def of_slice(number: int) -> list[_Regression]:
        others = [other for other in (number - 1, number + 1) if 0 <= other < len(problems)]
        neighbours = [(abs(steps[other] - steps[number]), levels[other]) for other in others]
        return _regressions(spec, problems[number], covariance, neighbours)

    candidates = np.stack(np.meshgrid(_RHOS, _RHOS), axis=-1).reshape(-1, 2)
    misfit = np.zeros(len(candidates))
    for regressions in parallel_map(of_slice, range(len(problems))):
        for lag, squares, products in regressions:
            slopes = candidates**lag - (1 - candidates**lag) / (sightings - 1)
            misfit += np.sum((slopes @ squares - 2 * products) * slopes, axis=1)
    best = candidates[np.argmin(misfit)]
    coarse, finest = np.round(best * np.interp(best.max(), _FADING, (0, 1)), 2)
    return np.append(np.full(len(spec.prior.basis.terms) - 1, coarse), finest)


def longer(rho: Floats, lasting: LastingField) -> Floats:
    """Return a ρ whose coarser terms have what the normals may have hidden of their memory."""
    step = min(_HIDDEN / float(np.mean(lasting.locations.counts)), 0.5)
    coarser = np.round(rho[:-1] + step * (1 - rho[:-1]), 2)
    return np.append(coarser.clip(max=_RHOS[-1]), rho[-1])
