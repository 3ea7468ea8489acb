"""Persistence: each level's innovations are a first-order autoregression in time.

With K⁻¹ = R'R, the white noise e = Rη of two slices Δ steps apart has correlation ρ^Δ, one ρ a
level. Each slice keeps its own K. The joint precision is block tridiagonal, and is never factored:
conjugate gradients solve it, preconditioned by each slice's own factor. A slice's variance is its
exact variance given its neighbours, plus the spread of its conditional mean over a few joint draws
(Rao-Blackwellisation, as in Sidén et al., 2018). It converges slowly as ρ nears one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xfrk._runtime.threads import parallel_map
from xfrk.core.arrays import Floats
from xfrk.core.basis.functions import Functions
from xfrk.core.covariance.autoregression import Autoregression
from xfrk.core.estimation.solve import Solve

_MOST_ITERATIONS = 200


def precision_in_time(steps: Floats, rho: Floats) -> tuple[Floats, Floats]:
    """Return the diagonal and the negated off-diagonal of the autoregression's precision.

    `steps` are the slices' times in steps. Each result has a row a slice or a gap, then ρ's shape.
    """
    link = np.minimum(rho ** np.diff(steps).reshape(-1, *[1] * rho.ndim), 0.995)
    extra = link**2 / (1 - link**2)
    diagonal = np.ones((len(steps), *rho.shape))
    diagonal[1:] += extra
    diagonal[:-1] += extra
    return diagonal, link / (1 - link**2)


@dataclass(frozen=True, eq=False)
class Chain:
    """Slices in order of time. Each was solved alone, with each level's K⁻¹ times `stiffness`."""

    basis: Functions
    steps: Floats
    priors: Sequence[Autoregression]
    solves: Sequence[Solve]
    stiffness: Floats

    def respond(self, number: int, gradient: Floats) -> Floats:
        """Return how a slice's η moves under a pull, with β following."""
        solve = self.solves[number]
        return solve.system.colour(solve.system.half_solve(gradient)) + solve.weights[:, 1:] @ (
            solve.weights[:, 1:].T @ gradient
        )

    def gradients(self, rho: Floats, fields: Sequence[Floats]) -> list[Floats]:
        """Return the pull of the autoregression on each slice; ρ is on (level, column)."""
        diagonal, beside = precision_in_time(self.steps, rho)
        white = parallel_map(lambda n: self.priors[n].whiten(fields[n]), range(len(fields)))

        def gradient(n: int) -> Floats:
            total = np.empty(white[n].shape)
            for level, span in enumerate(self.basis.spans):
                total[span] = (self.stiffness[n, level] - diagonal[n, level]) * white[n][span]
                for other in {n - 1, n + 1} & set(range(len(white))):
                    total[span] += beside[min(n, other), level] * white[other][span]
            return self.priors[n].whiten(total, transposed=True)

        return parallel_map(gradient, range(len(fields)))

    def solve(self, rho: Floats, right: list[Floats], tolerance: float) -> list[Floats]:
        """Solve the joint system for η, a column at a time. `right` is overwritten."""

        def dot(a: list[Floats], b: list[Floats]) -> Floats:
            return np.sum([np.einsum("ij,ij->j", *pair) for pair in zip(a, b, strict=True)], axis=0)

        def responses() -> list[Floats]:
            return parallel_map(lambda n: self.respond(n, right[n]), range(len(right)))

        # `resisted` is each slice's own precision times `direction`, which so needs no product.
        solution = [0 * r for r in right]
        direction = responses()
        resisted = [r.copy() for r in right]
        size = first = dot(right, direction)
        for _ in range(_MOST_ITERATIONS):
            if np.all(size <= tolerance**2 * first):
                break
            pushed = self.gradients(rho, direction)
            for own, gradient in zip(resisted, pushed, strict=True):
                np.subtract(own, gradient, out=gradient)
            length = size / np.maximum(dot(direction, pushed), 1e-300)
            for n in range(len(right)):
                solution[n] += length * direction[n]
                right[n] -= length * pushed[n]
            better = responses()
            before = size
            size = dot(right, better)
            kept = size / np.maximum(before, 1e-300)
            for n in range(len(right)):
                direction[n] = better[n] + kept * direction[n]
                resisted[n] = right[n] + kept * resisted[n]
        return solution
