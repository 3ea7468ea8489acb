"""The posteriors of consecutive slices, under the model of `core.series.anomalies.chain`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from xfrk._runtime.limits import check_memory
from xfrk._runtime.threads import blocks, parallel_map
from xfrk.core.arrays import Floats
from xfrk.core.basis.functions import Functions
from xfrk.core.data.observations import Observations, hashes
from xfrk.core.data.statistics import Design
from xfrk.core.estimation.parameters import SliceFit
from xfrk.core.estimation.problem import Problem, SolvedProblem
from xfrk.core.estimation.solve import Solve
from xfrk.core.estimation.specification import Specification
from xfrk.core.noise.white import Use, White
from xfrk.core.places import Places
from xfrk.core.prediction.posterior import Posterior
from xfrk.core.series.anomalies.chain import Chain, precision_in_time
from xfrk.core.series.keys import row_keys


@dataclass(frozen=True, eq=False)
class Sampler:
    """How the joint system is perturbed and solved. Saved models' results depend on this."""

    basis: Functions

    def row_noise(self, white: White, rows: Observations) -> Floats:
        """Return the white noise that perturbs some rows, whatever their order and units."""
        keys = row_keys(self.basis, rows.xy, rows.value) + np.uint64(rows.source)
        return white.numbered(Use.MEASUREMENT, keys)

    def ridge_noise(self, white: White, count: int) -> Floats:
        """Return that which perturbs the priors of so many coefficients."""
        return white.normal(Use.TREND, count)

    def solve(self, chain: Chain, right: list[Floats], tolerance: float) -> list[Floats]:
        """Return the η of each slice under some pulls."""
        return chain.solve(right, tolerance)


class Accuracy(NamedTuple):
    """The joint `draws` behind the errors, and the `residual` at which conjugate gradients stop."""

    draws: int
    residual: float


# With 16 draws, the part of an error that comes from other slices is uncertain by 1/√32.
FOR_MAPS = Accuracy(draws=16, residual=3e-3)
# A score or a variance factor pools thousands of values, so each may be rough.
FOR_TRIALS = Accuracy(draws=8, residual=2e-2)
# The residual for a user's draws, and how many of those are solved together.
_DRAW_TOLERANCE = 2e-2
_AT_ONCE = 50


def _chained(
    spec: Specification,
    steps: Floats,
    slices: Sequence[tuple[Problem, SliceFit]],
    rho: Floats,
) -> Chain:
    """Factor each slice, whose problem has its `stiffness`."""

    def solved(number: int) -> Any:
        problem, fit = slices[number]
        parameters = fit.covariance
        prior = replace(problem, stiffness=None).covariance(parameters.theta)
        return prior, problem.condition(parameters.theta, parameters.fine)

    priors, solves = zip(*parallel_map(solved, range(len(slices))), strict=True)
    return Chain(spec.prior.basis, steps, rho, priors, solves)


class _Pulls(NamedTuple):
    """Draws of the pull that the data's errors put on η, and of β's error if η were known."""

    on_eta: Floats
    of_beta: Floats


def _drawn_pulls(
    spec: Specification, problem: Problem, fit: SliceFit, white: White, sampler: Sampler
) -> _Pulls:
    parameters = fit.covariance
    observations = problem.data.gather()
    solve = problem.condition(parameters.theta, parameters.fine)
    design = problem.trend.design

    def pulls(some: Observations, variances: Floats) -> tuple[Floats, Floats]:
        errors = sampler.row_noise(white, some) / np.sqrt(variances)[:, None]
        return design.x(some).T @ errors, spec.prior.basis.matrix(some).T @ errors

    on_beta, on_eta = pulls(observations, spec.engine.nugget(parameters).diagonal(observations))
    on_beta += np.sqrt(design.ridge)[:, None] * sampler.ridge_noise(white, len(design.ridge))
    for one in solve.sets:
        on_columns, on_knots = pulls(one.source.observations, one.variances())
        on_beta += one.column_scales[:-1, None] * on_columns
        on_eta += one.knot_scales[:, None] * on_knots
    of_beta = _given_eta(solve, design, on_beta)
    return _Pulls(on_eta - solve.gram.cross[:, :-1] @ of_beta, of_beta)


def _given_eta(solve: Solve, design: Design, pull: Floats) -> Floats:
    """Return how β moves under a pull while η stays."""
    return np.linalg.solve(solve.gram.dense[:-1, :-1] + np.diag(design.ridge), pull)


@dataclass(frozen=True, eq=False)
class _JointSolve:
    """Consecutive slices in their chain. It draws their errors by perturbing the joint system."""

    spec: Specification
    slices: Sequence[tuple[Problem, SliceFit]]
    chain: Chain
    sampler: Sampler
    _drawn: dict[White, list[tuple[Floats, Floats]]] = field(default_factory=dict)

    def pulls(self, whites: Sequence[White]) -> list[_Pulls]:
        """Return the draws that the data and the prior put on each slice, from its own noise."""
        basis = self.spec.prior.basis
        # The prior's share is R'L'z, where L takes the series to independent innovations.
        lags = np.diff(self.chain.steps, prepend=-np.inf)
        links = np.minimum(self.chain.rho ** lags[:, None], 0.995)
        shocks = [
            white.normal(Use.WEIGHTS, basis.size)
            / basis.per_knot(np.sqrt(1 - link * link))[:, None]
            for white, link in zip(whites, links, strict=True)
        ]
        for number in range(len(shocks) - 1):
            shocks[number] -= basis.per_knot(links[number + 1])[:, None] * shocks[number + 1]

        def one(number: int) -> _Pulls:
            on_eta, of_beta = _drawn_pulls(
                self.spec, *self.slices[number], whites[number], self.sampler
            )
            of_prior = self.chain.priors[number].whiten(shocks[number], transposed=True)
            return _Pulls(on_eta + of_prior, of_beta)

        return parallel_map(one, range(len(shocks)))

    def _batch(self, white: White) -> list[tuple[Floats, Floats]]:
        pulls = self.pulls([white.of_step(step) for step in self.chain.steps.tolist()])
        etas = self.sampler.solve(self.chain, [one.on_eta for one in pulls], _DRAW_TOLERANCE)
        errors: list[tuple[Floats, Floats]] = []
        for (problem, _), solve, one, eta in zip(
            self.slices, self.chain.solves, pulls, etas, strict=True
        ):
            beta = one.of_beta - _given_eta(
                solve, problem.trend.design, solve.gram.cross[:, :-1].T @ eta
            )
            errors.append((beta, eta.astype(np.float32)))
        return errors

    def errors(self, number: int, white: White) -> tuple[Floats, Floats]:
        """Return draws of the errors of a slice's β and η, joint with those of the others."""
        key = white.lasting()
        if key not in self._drawn:
            values = 4.0 * white.members * len(self.slices) * self.spec.prior.basis.size
            check_memory(
                values, f"{white.members:,} joint draws of a series", "Draw fewer at once."
            )
            counts = [part.stop - part.start for part in blocks(0, white.members, _AT_ONCE)]
            batches = [self._batch(white.batch(at, count)) for at, count in enumerate(counts)]
            self._drawn[key] = [
                (np.hstack([beta for beta, _ in own]), np.hstack([eta for _, eta in own]))
                for own in zip(*batches, strict=True)
            ]
        return self._drawn[key][number]


@dataclass(frozen=True, eq=False, kw_only=True)
class _InJointSolve(Posterior):
    """The posterior of the slice that has a `number` in a `joint`, which `without_data` drops."""

    joint: _JointSolve | None
    number: int

    def drawn_weights(self, white: White) -> tuple[Floats, Floats]:
        if white.line is None or self.joint is None:  # One slice alone is wanted.
            return super().drawn_weights(white)
        beta, eta = self.joint.errors(self.number, white)
        return self.beta[:, None] + beta, self.weights[:, :1] + eta

    @property
    def _by_itself(self) -> Self:
        """The same with the slice's own K, and not that given its neighbours."""
        solved = self.conditioned_on
        assert isinstance(solved, SolvedProblem)
        problem = replace(solved.problem, stiffness=None)
        return replace(self, conditioning=replace(solved, problem=problem))

    def prior_variance(self) -> Callable[[Places], Floats]:
        return Posterior.prior_variance(self._by_itself)

    def before_data(self, observations: Observations) -> tuple[Floats, Floats]:
        return Posterior.before_data(self._by_itself, observations)

    def without_data(self) -> Self:
        return replace(self, conditioning=None, joint=None)


def solve_jointly(
    spec: Specification,
    steps: Floats,
    slices: Sequence[tuple[Problem, SliceFit]],
    rho: Floats,
    sampler: Sampler,
    accuracy: Accuracy,
) -> Callable[[int], Posterior]:
    """Return a function that gives each slice's posterior under persistence.

    Without draws only the means are right.
    """
    draws, tolerance = accuracy
    basis = spec.prior.basis
    # Each slice's K⁻¹ is stiffened as its neighbours will stiffen it.
    stiffness = precision_in_time(steps, rho)[0]
    slices = [
        (replace(spec.engine.mapped(problem, fit.covariance), stiffness=factors), fit)
        for (problem, fit), factors in zip(slices, stiffness, strict=True)
    ]
    chain = _chained(spec, steps, slices, rho)
    joint = _JointSolve(spec, slices, chain, sampler)
    by_themselves = [solve.weights[:, :1] for solve in chain.solves]
    right = chain.gradients(by_themselves)
    if draws:
        whites = [White(draws, 0, ((int(hashes(np.array([step]))[0]), 1.0),)) for step in steps]
        each = zip(right, joint.pulls(whites), strict=True)
        right = [np.hstack([gradient, pulls.on_eta]) for gradient, pulls in each]
    moved = sampler.solve(chain, right, tolerance)
    for weights, own in zip(moved, by_themselves, strict=True):
        weights[:, :1] += own
        weights[:, 1:] /= np.sqrt(draws)
    gradients = chain.gradients(moved)

    def posterior(number: int) -> Posterior:
        problem, fit = slices[number]
        given = spec.engine.posterior(problem, fit.covariance, bool(draws), fit.rows)
        eta = chain.respond(number, gradients[number])
        beta = -given.trend_root @ (given.weights[:, 1:].T @ gradients[number])
        weights = np.hstack([given.weights[:, :1] + eta[:, :1], given.weights[:, 1:], -eta[:, 1:]])
        moved = replace(
            given,
            beta=given.beta + beta[:, 0],
            trend_root=np.hstack([given.trend_root, beta[:, 1:]]),
            weights=weights,
            between=given.between and replace(given.between, eta=weights[basis.spans[-1], 0]),
        )
        return _InJointSolve(**vars(moved), joint=joint, number=number)

    return posterior
