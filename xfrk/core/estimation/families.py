"""Fitting under a family. The solve sees normal pseudo-observations in place of the observations.

A `Likelihood` gets them by expectation propagation (Minka, 2001), all at once and damped.
The cavity is the leave-one-out prediction, and the parameters' gradient is the normal one on the
same, so one factor a round serves both. `Student` is not log-concave, so there a value's
weight falls as its neighbours contradict it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from xfrk._runtime.progress import tick
from xfrk.core.arrays import Floats
from xfrk.core.data.observations import Data, Observations, hashes
from xfrk.core.estimation.engine import ROUGH
from xfrk.core.estimation.guide import GuidedEngine, prior_precision
from xfrk.core.estimation.likelihood import likelihood_terms
from xfrk.core.estimation.newton import Point, next_step
from xfrk.core.estimation.outliers import CONTRADICTED, DOUBTFUL, GROSS, Surroundings, drawn_in
from xfrk.core.estimation.parameters import CovarianceParameters, SliceFit
from xfrk.core.estimation.problem import Group, Problem, least_squares
from xfrk.core.estimation.search import Space, Terms, search, worth
from xfrk.core.estimation.specification import Specification
from xfrk.core.estimation.usual import Usual, UsualTrend, typical_of
from xfrk.core.noise.censored import Censored
from xfrk.core.noise.families import Likelihood

_DAMPING = 0.7
_MOST_ROUNDS = 40
# The rounds end when no mean moves by more than this many of its standard deviations.
_SETTLED = 0.03
# They end, too, only when a step would gain less than this. Under a guide the prior keeps a slice
# from drifting along a flat ridge, so it can stop sooner.
_LEAST_GAIN, _LEAST_GAIN_GUIDED = 0.05, 0.3
# The least precision of a pseudo-observation, over its cavity's.
_WEAKEST = 1e-5
# The prior sd of a scaled coefficient, over the field's. It keeps all zeros from running away.
_TREND_SD = 4.0
_REWEIGHINGS = 4
_POOLING_ROUNDS = 6
_GUIDING_ROUNDS = 3


def _with_pseudo(problem: Problem, pseudo: Floats | Sequence[Floats]) -> Problem:
    """Return a problem with some pseudo-observations, which are above their variances."""
    return problem.with_data(_pseudo_data(problem.given, pseudo))


def _pseudo_data(observations: Observations, pseudo: Floats | Sequence[Floats]) -> Data:
    return Data.of(replace(observations, value=pseudo[0], noise=pseudo[1]))


def _pseudo(problem: Problem) -> Floats:
    solved = problem.data.gather()
    return np.array([solved.value, solved.noises(problem.noise)])


def _fingerprint(observations: Observations) -> float:
    """Return a hash of some rows and their order, as a float that a file holds exactly."""
    columns = [
        observations.value,
        observations.sizes(),
        observations.noises(0.0),
        np.arange(len(observations), dtype=float),
    ]
    return float(hashes(*observations.xy.T, *columns).sum() >> np.uint64(12))


@dataclass(frozen=True, eq=False)
class _Family(Specification):
    """What the families share: their engine's problems are of pseudo-observations."""

    def conditioned(self, data: Data, known: SliceFit | None) -> tuple[Problem, SliceFit]:
        if known is not None and known.rows.fingerprint == _fingerprint(data.gather()):
            return self.problem(data, known.covariance.noise), known
        return super().conditioned(data, known)

    def for_pooling(self, data: Data, earlier: SliceFit | None) -> Problem:
        problem = self.problem(data)
        if earlier is None or earlier.rows.pseudo_observations is None:
            return problem
        return _with_pseudo(problem, earlier.rows.pseudo_observations)

    @property
    def pooling_rounds(self) -> int:
        return _POOLING_ROUNDS

    def solved(self, problem: Problem, fit: SliceFit) -> Problem:
        pseudo = fit.rows.pseudo_observations
        if pseudo is not None and not np.array_equal(pseudo, _pseudo(problem)):
            problem = _with_pseudo(problem, pseudo)
        return super().solved(problem, fit)

    def _described(self, problem: Problem, fit: SliceFit) -> SliceFit:
        """Record the pseudo-observations, and report the real observations' errors."""
        given = problem.given
        fit = fit.with_rows(pseudo_observations=_pseudo(problem), fingerprint=_fingerprint(given))
        if fit.has_covariance and self.options.transform.log_rates(given) is not None:
            cavities = self.engine.cavities(problem, fit.covariance)
            fit = fit.with_rows(cutoff=self.engine.cutoff(given, *cavities))
        mean_noise = float(given.noises(fit.covariance.noise).mean())
        return self.engine.described(problem, fit).with_report(mean_noise=mean_noise)


@dataclass(frozen=True, eq=False)
class StudentFamily(_Family):
    """An engine under `family="student"`."""

    def _surroundings(self, observations: Observations) -> Surroundings:
        """Return the values less their trend, at the points among which neighbours are sought."""
        about = least_squares(
            self.trend, Data(observations, len(observations), observations)
        ).residuals
        return Surroundings(self.engine.neighbour_points(observations), about)

    def _softened(
        self,
        observations: Observations,
        noise: float,
        residual: Floats,
        variance: Floats,
        doubt: Floats,
    ) -> Floats:
        """Return pseudo-observations. A doubted value is drawn in, lest it set the scale."""
        share = np.clip((doubt - DOUBTFUL) / (CONTRADICTED + 1 - DOUBTFUL), 0, 1)
        excess = np.nan_to_num(residual) * np.maximum(
            1 - 2 * CONTRADICTED / np.maximum(doubt, 1), 0
        )
        added = np.nan_to_num(variance) * np.expm1(8 * share)
        return np.array([observations.value - excess, observations.noises(noise) + added])

    def problem(self, data: Data, noise: float | None = None) -> Problem:
        """Start from values in which the grossest errors give way to their neighbours' median."""
        given = data.gather()
        given = replace(given, value=drawn_in(given.value))
        around = self._surroundings(given)
        near = around.near(np.arange(len(given)), 8)
        residual = around.values - np.median(around.values[near], axis=1)
        usual = np.quantile(abs(residual), 0.9) / 1.64
        is_gross = around.contradiction(residual / (usual or np.inf), residual) > GROSS
        problem = self.engine.problem(
            Data.of(replace(given, value=given.value - is_gross * residual)), noise
        )
        return replace(problem, given=given)

    def _reweighed(
        self, problem: Problem, fit: SliceFit, around: Surroundings
    ) -> tuple[Problem, bool]:
        """Set each value's weight from its cavity, and say whether any changed much."""
        given = problem.given
        mean, variance = self.engine.cavities(problem, fit.covariance)
        residual = given.value - mean
        before = _pseudo(problem)
        doubt = around.contradiction(residual / np.sqrt(variance), residual)
        after = self._softened(given, problem.noise, residual, variance, doubt)
        if np.array_equal(after, before):
            return problem, False
        pulls = [
            (pseudo[0] - mean) * np.sqrt(variance) / (variance + pseudo[1])
            for pseudo in (before, after)
        ]
        has_changed = np.nansum((pulls[0] - pulls[1]) ** 2) > 1 + 0.005 * len(given)
        return _with_pseudo(problem, after), bool(has_changed)

    def _settled(self, problem: Problem, fit: SliceFit) -> SliceFit:
        around = self._surroundings(problem.given)
        for _ in range(_REWEIGHINGS):
            problem, has_changed = self._reweighed(problem, fit, around)
            if not has_changed:
                break
        return self._described(problem, fit)

    def conclude(self, problem: Problem, estimate: SliceFit, own: bool = True) -> SliceFit:
        engine = self.engine
        if problem.trend.is_exact:
            return self._described(problem, estimate.with_report(status="exact"))
        around = self._surroundings(problem.given)
        if not engine.has_early_cavities:
            fit = engine.conclude(problem, estimate, own)
            if not problem.is_flat:
                problem, has_changed = self._reweighed(problem, fit, around)
                fit = engine.refitted(problem, fit) if has_changed else fit
            return self._settled(problem, fit)
        for _ in range(_REWEIGHINGS):
            problem, has_changed = self._reweighed(problem, estimate, around)
            if not has_changed:
                break
            if own:
                estimate = engine.refitted(problem, estimate)
        fit = engine.conclude(problem, estimate, own)
        if fit.covariance.variance_maps is not None:
            problem, _ = self._reweighed(problem, fit, around)
        return self._described(problem, fit)


@dataclass(frozen=True, eq=False)
class LikelihoodFamily(_Family):
    """An engine under a `Likelihood`."""

    @property
    def needs_pilots(self) -> bool:
        return True

    @property
    def _family(self) -> Likelihood:
        assert isinstance(self.options.transform, Likelihood)
        return self.options.transform

    def drawn_towards(self, usual: SliceFit | None) -> Self:
        """Return the specification whose slices are drawn towards some parameters."""
        if usual is None:
            return self
        log_fine = np.log(max(usual.covariance.fine, 1e-300))
        return replace(self, typical=np.append(usual.covariance.theta, log_fine))

    def with_usual(self, usual: Usual) -> Self:
        spec = super().with_usual(usual)
        return spec if self.typical is not None else spec.drawn_towards(usual.parameters)

    def guided_by(self, engine: GuidedEngine) -> Self:
        return super().guided_by(engine).drawn_towards(SliceFit(engine.typical))

    @property
    def guiding_rounds(self) -> int:
        return _GUIDING_ROUNDS

    def is_telling(self, data: Data) -> bool:
        return not self._family.says_little(data.sample.value)

    def estimate_pooled(
        self,
        group: Group,
        warm: CovarianceParameters | None,
        terms: Terms | None = None,
        tolerance_factor: float = 1,
    ) -> SliceFit:
        # One trial cannot tell the fine scale from its own noise.
        is_binary = self.options.family == "binomial" and self.options.size in (None, 1)
        held = replace(self.engine.held, least_fine=is_binary)
        return search(group, terms or partial(likelihood_terms, True), held, warm, tolerance_factor)

    def borrowing(self, usual: Usual, data: Data) -> Self:
        spec = super().borrowing(usual, data)
        return (
            spec.drawn_towards(usual.parameters)
            if self._family.says_little(data.sample.value)
            else spec
        )

    def informed(self, richest: SliceFit, pilots: Sequence[Data], spreads: Floats) -> Self:
        slices = []
        for data in pilots:
            problem = self.problem(data)
            if not self._family.says_little(problem.given.value):
                problem, fit = self._propagated(problem, self.estimate(problem))
                slices.append(self.engine.described(problem, fit))
        return self.informed_by(slices, spreads)

    def informed_by(self, slices: Sequence[SliceFit], spreads: Floats) -> Self:
        """Return a cube's specification, given the fits of some of its slices."""
        usual = typical_of(self.prior, slices)
        if usual is None:
            return self
        theta = usual.covariance.theta.copy()
        theta[[at for members in self.prior.optional for at in members]] = 0
        usual = usual.with_covariance(theta=theta)
        trend = self.usual.trend or UsualTrend.of([one.report for one in slices], spreads)
        return self.changed(usual=Usual(usual, trend)).drawn_towards(usual)

    def problem(self, data: Data, noise: float | None = None) -> Problem:
        given = data.gather()
        family = self._family
        noise = (self.options.common_noise or 0.0) if noise is None else noise
        value, spread = family.start(given, given.noises(noise))
        scale = 1 + value.var()
        if isinstance(family, Censored):
            scale = 4 * family.mean_square_inside(value)
            if self.typical is not None:
                scale = max(
                    scale, np.exp(self.typical[np.append(self.prior.variances, True)]).sum()
                )
                sides = family.sides(given.value)
                if abs(sides.mean()) == 1:
                    value = family.limits(sides) + sides * scale**0.5
                    spread = spread + scale
        started = _pseudo_data(given, (value, spread))
        trend = least_squares(self.trend, started)
        design = replace(trend.design, ridge=trend.design.ridge + 1 / (_TREND_SD**2 * scale))
        is_dry = isinstance(family, Censored) and self.typical is None and trend.is_exact
        trend = self.engine.lent(
            trend._replace(design=design, is_exact=is_dry), data, family.says_little(given.value)
        )
        problem = Problem.of(self.prior, started, trend, noise)
        variance = max(problem.variance, scale / 10)
        return replace(problem, variance=variance, given=given, is_fleeting=True)

    def estimate(
        self,
        problem: Problem,
        warm: CovarianceParameters | None = None,
        tolerance_factor: float = 1,
    ) -> SliceFit:
        """Return a start for `conclude`, which does the rest."""
        if self.typical is None:
            return self.engine.estimate(problem, warm, max(tolerance_factor, ROUGH))
        fine = float(np.exp(self.typical[-1]))
        return SliceFit(CovarianceParameters(self.typical[:-1], fine, problem.noise))

    def _updated(self, problem: Problem, parameters: CovarianceParameters) -> tuple[Problem, float]:
        """Take a step to the pseudo-observations' fixed point, and say how far the means moved."""
        given = problem.given
        value, spread = _pseudo(problem)
        noise = given.noises(problem.noise)
        mean, variance = self.engine.cavities(problem, parameters)
        known = np.isfinite(variance)
        variance = np.maximum(variance - noise, 1e-9 * variance)
        mean = np.where(known, mean, value)
        variance = np.where(known, variance, problem.variance)
        centre, width = self._family.tilted(given, noise, mean, variance)
        at = np.flatnonzero(np.isfinite(centre))
        mean = mean[at]
        variance = variance[at]
        centre = centre[at]
        old = 1 / spread[at]
        precision = np.maximum(1 / width[at] - 1 / variance, _WEAKEST / variance)
        pull = (centre - mean) * (precision + 1 / variance)
        now = (value[at] - mean) * old / (old + 1 / variance)
        moved = np.sqrt(np.mean((centre - mean - now) ** 2 / width[at])) if len(at) else 0.0
        spread[at] = 1 / (_DAMPING * precision + (1 - _DAMPING) * old)
        value[at] = (
            mean + (_DAMPING * pull + (1 - _DAMPING) * old * (value[at] - mean)) * spread[at]
        )
        return _with_pseudo(problem, (value, spread)), float(moved)

    def _penalty(self, start: Floats) -> tuple[Floats, Floats]:
        """Return the centre and the precision of a prior on [θ, log σδ²]."""
        if self.typical is None:  # Weak: it only stops what the data leave open from drifting.
            return start, prior_precision(self.prior) / 25
        return self.typical, prior_precision(self.prior)

    def _propagated(self, problem: Problem, start: SliceFit) -> tuple[Problem, SliceFit]:
        """Step the parameters and the pseudo-observations in turn, until both settle."""
        held = replace(self.engine.held, least_fine=not self._family.has_fine_scale(problem.given))
        count = problem.data.count
        space = Space(self.prior, problem.totals(), held)
        x = space.first(start.covariance)
        free = self.engine.free(space)
        optional = [members for members in self.prior.optional if free[members].all()]
        for members in optional:
            free[members] = x[members].any()
        centre, precision = self._penalty(space.start)
        last = 0 * x
        stride = 1.0
        bounds = (space.low, space.high)
        settled = False
        drag = 0.0
        least_gain = _LEAST_GAIN_GUIDED if isinstance(self.engine, GuidedEngine) else _LEAST_GAIN
        least_gain += 1e-5 * count
        for number in range(1, _MOST_ROUNDS + 1):
            fine, jacobian = space.fine(x)
            fit = start.with_covariance(theta=x[:-1], fine=fine).with_report(iterations=number)
            step = 0 * x
            gain = 0.0 if not free.any() else np.inf
            if (
                free.any() and number > 2
            ):  # The first pseudo-observations are too rough to steer by.
                value, gradient, information = self.engine.terms(x[:-1], fine, problem, True)
                gradient = gradient @ jacobian - precision @ (x - centre)
                point = Point(x, value, gradient, jacobian.T @ information @ jacobian + precision)
                for members in optional if number in (6, 10) else ():
                    free[members] |= worth(point, members, free) > np.log(count)
                step, gain = next_step(
                    point, point.information + drag * np.eye(len(x)), free, *bounds, 1.0
                )
            problem, moved = self._updated(problem, fit.covariance)
            tick()
            if settled := moved < _SETTLED and gain < least_gain:
                break
            # The pseudo-observations lag behind the parameters, so steps that agree are too short.
            agree = step @ last > 0.5 * np.linalg.norm(step) * np.linalg.norm(last)
            stride = min(1.5 * stride, 4) if agree else 0.5 if step @ last < 0 else 1.0
            drag = 2 * drag + 1 if step @ last < 0 else drag  # A flat direction would swing.
            x = np.where(
                free, np.clip(x + step * min(stride, 1 / max(abs(step).max(), 1e-9)), *bounds), x
            )
            last = step
        return problem, fit.with_report(converged=settled)

    def conclude(self, problem: Problem, estimate: SliceFit, own: bool = True) -> SliceFit:
        if problem.trend.is_exact:
            return self._described(problem, estimate.with_report(status="exact"))
        settle = self._propagated if own else self._fixed_point
        problem, fit = settle(problem, estimate)
        if self._family.has_fine_scale(problem.given) or self.options.stationary is False:
            fit = self.engine.localised(problem, fit)
        if fit.covariance.variance_maps is not None:
            problem, _ = self._fixed_point(problem, fit)
        return self._described(problem, fit.with_report(objective=np.nan))

    def _fixed_point(self, problem: Problem, start: SliceFit) -> tuple[Problem, SliceFit]:
        """Move the pseudo-observations until they settle, under parameters that stay."""
        for _ in range(_MOST_ROUNDS):
            problem, moved = self._updated(problem, start.covariance)
            if moved < _SETTLED:
                return problem, start
        return problem, start.with_report(converged=False)

    def _borrowed(self, problem: Problem) -> tuple[Problem, SliceFit]:
        assert self.usual.parameters is not None
        usual = self.usual.parameters.with_covariance(noise=problem.noise).with_report(
            converged=True
        )
        if not self.usual.is_scaled or self.options.held:
            return problem, usual
        return self._propagated(self.engine.mapped(problem, usual.covariance), usual)

    def _settled(self, problem: Problem, fit: SliceFit) -> SliceFit:
        return self._described(*self._fixed_point(problem, fit))
