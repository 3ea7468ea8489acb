"""The posteriors of consecutive slices, under the model of `core.series.persistence`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xfrk._runtime.threads import parallel_map
from xfrk.core.arrays import Floats
from xfrk.core.data.observations import Observations, hashes
from xfrk.core.estimation.parameters import Parameters
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.specification import Specification
from xfrk.core.noise.white import White
from xfrk.core.prediction.posterior import Posterior
from xfrk.core.series.persistence import Chain, precision_in_time

# The joint draws behind an error. Its part that comes from other slices is uncertain by 1/√32.
DRAWS = 16
# The residual at which conjugate gradients stop.
_TOLERANCE = 3e-3


def chained(
    spec: Specification,
    steps: Floats,
    slices: Sequence[tuple[Problem, Parameters]],
    stiffness: Floats,
) -> Chain:
    """Factor each slice, with its K⁻¹ stiffened as its neighbours will stiffen it."""

    def solved(number: int) -> Any:
        problem, found = slices[number]
        problem.adopt(spec.nugget(found).roughness.local)
        prior = problem.covariance(found.theta)
        problem.stiffen(stiffness[number])
        return prior, problem.condition(found.theta, found.fine)

    priors, solves = zip(*parallel_map(solved, range(len(slices))), strict=True)
    return Chain(spec.prior.basis, steps, priors, solves, stiffness)


def _drawn_gradient(
    spec: Specification, problem: Problem, parameters: Parameters, white: White
) -> Floats:
    """Return draws of the pull that the data's errors, and β's prior, put on η."""
    observations = problem.data.gather()
    solve = problem.condition(parameters.theta, parameters.fine)
    design = problem.trend.design

    def pulls(some: Observations, variances: Floats) -> tuple[Floats, Floats]:
        errors = white.numbered(0, hashes(*some.xy.T, some.value)) / np.sqrt(variances)[:, None]
        return design.x(some).T @ errors, spec.prior.basis.matrix(some).T @ errors

    on_beta, on_eta = pulls(observations, spec.nugget(parameters).diagonal(observations))
    on_beta += np.sqrt(design.ridge)[:, None] * white.normal(1, len(design.ridge))
    for one in solve.sets:
        on_columns, on_knots = pulls(one.source.observations, one.variances())
        on_beta += one.column_scales[:-1, None] * on_columns
        on_eta += one.knot_scales[:, None] * on_knots
    return on_eta - solve.gram.cross[:, :-1] @ np.linalg.solve(
        solve.gram.dense[:-1, :-1] + np.diag(design.ridge), on_beta
    )


def solve_jointly(
    spec: Specification,
    steps: Floats,
    slices: Sequence[tuple[Problem, Parameters]],
    rho: Floats,
    draws: int = DRAWS,
    tolerance: float = _TOLERANCE,
) -> Callable[[int], Posterior]:
    """Return a function that gives each slice's posterior under persistence."""
    basis = spec.prior.basis
    chain = chained(spec, steps, slices, precision_in_time(steps, rho)[0])
    whites = [White(draws, 0, ((int(hashes(np.array([step]))[0]), 1.0),)) for step in steps]
    # The prior's share of a draw is R'L'z, where L takes the series to independent innovations.
    link = np.minimum(rho ** np.diff(steps, prepend=-np.inf)[:, None], 0.995)
    shocks = [
        w.normal(2, basis.size) / basis.per_knot(np.sqrt(1 - a * a))[:, None]
        for w, a in zip(whites, link, strict=True)
    ]
    for number in range(len(steps) - 1):
        shocks[number] -= basis.per_knot(link[number + 1])[:, None] * shocks[number + 1]
    alone = [solve.weights[:, :1] for solve in chain.solves]
    gradients = chain.gradients(rho[:, None], alone)

    def right(n: int) -> Floats:
        drawn = _drawn_gradient(spec, *slices[n], whites[n]) + chain.priors[n].whiten(
            shocks[n], transposed=True
        )
        return np.hstack([gradients[n], drawn])

    moved = chain.solve(rho[:, None], parallel_map(right, range(len(steps))), tolerance)
    for fields, own in zip(moved, alone, strict=True):
        fields[:, :1] += own
        fields[:, 1:] /= np.sqrt(draws)
    gradients = chain.gradients(rho[:, None], moved)

    def posterior(n: int) -> Posterior:
        given = spec.posterior(*slices[n])
        eta = chain.respond(n, gradients[n])
        beta = -given.trend_root @ (given.weights[:, 1:].T @ gradients[n])
        fields = np.hstack([given.weights[:, :1] + eta[:, :1], given.weights[:, 1:], -eta[:, 1:]])
        between = given.between and replace(given.between, eta=fields[basis.spans[-1], 0])
        root = np.hstack([given.trend_root, beta[:, 1:]])
        return replace(
            given, beta=given.beta + beta[:, 0], trend_root=root, weights=fields, between=between
        )

    return posterior
