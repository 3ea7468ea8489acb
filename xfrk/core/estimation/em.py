"""The EM algorithm: equation 4 of Pazdernik et al., from sufficient statistics alone.

    K ← P⁻¹ + ηη'        σδ² ← σδ² + (2 σδ⁴ / n) ∂l/∂σδ²

For ρI, each level takes the mean of that K's diagonal. β is refitted by GLS before each step,
which can only raise the likelihood further.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from xfrk._runtime.progress import tick
from xfrk.core.arrays import Floats
from xfrk.core.covariance.systems import DenseSystem
from xfrk.core.estimation.likelihood import fine_scale_gradient
from xfrk.core.estimation.parameters import SliceFit
from xfrk.core.estimation.problem import Group, Problem, Totals
from xfrk.core.estimation.search import Held
from xfrk.core.noise.nugget import NUGGET_FLOOR
from xfrk.errors import InputError
from xfrk.settings import EM


class Visit(NamedTuple):
    """Parameters, their log-likelihood, and where an EM step leads from them.

    A vector of parameters is θ followed by σδ².
    """

    at: Floats
    value: float
    next: Floats


def _expectations(theta: Floats, fine: float, problem: Problem) -> tuple[float, Floats, float]:
    """Return the log-likelihood, E(ηη') or its mean diagonal by level, and ∂l/∂σδ²."""
    solve = problem.condition(theta, fine)
    prior = problem.prior
    eta = solve.weights[:, 0]
    if isinstance(solve.system, DenseSystem):
        moments = (solve.system.covariance + np.outer(eta, eta)).ravel()
    else:
        diagonal = solve.system.inverse[prior.pattern.diagonal] + eta**2
        moments = np.array([diagonal[span].mean() for span in prior.basis.spans])
    return solve.log_likelihood(False), moments, fine_scale_gradient(solve, prior.pattern)


class Iteration:
    """EM steps on one group of fields."""

    def __init__(self, group: Group, held: Held) -> None:
        if held.nugget_ratio is not None:
            raise InputError('EM cannot hold nugget_ratio. Fix the variances, or use method="ml".')
        self._group = group
        self._held_fine = held.fine
        self._held = group.prior.hold(held.of_k)
        self._totals = totals = Totals(*group.total(Problem.totals))
        self._variance = totals.variance / totals.fields
        self._fine_scale = totals.variance / totals.weight
        self.is_full = group.prior.name == "full"
        self.steps = 0

    def _settle(self, theta: Floats, fine: float) -> Floats:
        if not self.is_full:
            least = np.log(1e-9 * self._variance)
            theta = np.where(np.isnan(self._held), np.maximum(theta, least), self._held)
        fine = max(fine, NUGGET_FLOOR * self._fine_scale)
        return np.append(theta, fine if self._held_fine is None else self._held_fine)

    def start(self) -> Floats:
        """Return Katzfuss and Cressie's start: 90% of the variance in K = ρI, 10% in δ."""
        basis = self._group.prior.basis
        rho = 0.9 * self._variance
        theta = (
            rho * np.eye(basis.size).ravel()
            if self.is_full
            else np.full(len(basis.levels), np.log(rho))
        )
        return self._settle(theta, 0.1 * self._fine_scale)

    def visit(self, x: Floats) -> Visit:
        """Take one EM step from x."""
        self.steps += 1
        fine = float(x[-1])
        value, moments, slope = self._group.total(partial(_expectations, x[:-1], fine))
        tick()
        moments = moments / self._totals.fields
        fine += 2 * fine**2 * slope / self._totals.observations
        return Visit(x, value, self._settle(moments if self.is_full else np.log(moments), fine))

    def extrapolate(self, first: Visit, second: Visit, longest: float) -> tuple[Floats, float]:
        """Return SQUAREM's jump along two steps, made a valid K, and its length in steps."""
        path = np.array([first.at, second.at, second.next])
        path[:, :-1] /= self._variance if self.is_full else 1
        path[:, -1] = np.log(np.maximum(path[:, -1], 1e-300))
        step = path[1] - path[0]
        bend = path[2] - 2 * path[1] + path[0]
        ratio = np.sqrt(np.sum(step**2) / max(np.sum(bend**2), 1e-300))
        length = float(np.clip(ratio, 1, longest))
        jump = path[0] + 2 * length * step + length**2 * bend
        theta = jump[:-1]
        if self.is_full:
            size = self._group.prior.basis.size
            values, vectors = linalg.eigh(self._variance * theta.reshape(size, size), driver="evd")
            # EM can never regrow a direction that has been set to zero.
            root = vectors * np.sqrt(np.abs(values))
            theta = linalg.blas.dgemm(1.0, root, root, trans_b=1).ravel()
        return self._settle(theta, float(np.exp(min(jump[-1], 700)))), length

    def climb(self, accelerate: bool) -> Iterator[Visit]:
        """Yield parameters whose likelihood never falls."""
        current = self.visit(self.start())
        longest = 4.0
        yield current
        while True:
            previous = current
            current = self.visit(current.next)
            yield current
            if not accelerate:
                continue
            jump, length = self.extrapolate(previous, current, longest)
            try:
                landed = self.visit(self.visit(jump).next)
            except (np.linalg.LinAlgError, ValueError):
                landed = None
            if landed is not None and landed.value >= current.value:
                current = landed
                longest = longest * (4 if length == longest else 1)
                yield current
            else:
                longest = max(2.0, length / 4)


def estimate_by_em(group: Group, held: Held, settings: EM) -> SliceFit:
    """Run EM until two steps in a row gain less than the tolerance."""
    iteration = Iteration(group, held)
    tolerance = settings.tolerance or (1e-2 if iteration.is_full else 1e-7)
    values = [-np.inf, -np.inf]
    for visit in iteration.climb(settings.accelerate):
        values.append(visit.value)
        converged = values[-1] - values[-3] < 2 * tolerance
        if converged or iteration.steps >= settings.max_iterations:
            break
    return SliceFit.searched(visit.at[:-1], visit.at[-1], converged, iteration.steps, visit.value)
