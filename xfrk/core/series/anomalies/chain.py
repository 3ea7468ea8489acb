"""Persistence: each level's innovations are a first-order autoregression in time.

With K⁻¹ = R'R, the white noise e = Rη of two slices Δ steps apart has correlation ρ^Δ, one ρ a
level. Each slice keeps its own K. The joint precision is block tridiagonal, and is never factored:
conjugate gradients solve it, with each slice's own factor. A slice's variance is its
exact variance given its neighbours, plus the spread of its conditional mean over a few joint draws
(Rao-Blackwellisation, as in Sidén et al., 2018). It converges slowly as ρ nears one.
"""

from collections.abc import Callable, Sequence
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


def _dot(a: Sequence[Floats], b: Sequence[Floats]) -> Floats:
    return np.sum([np.einsum("ij,ij->j", *pair) for pair in zip(a, b, strict=True)], axis=0)


@dataclass(frozen=True, eq=False)
class Chain:
    """Slices in order of time, and each level's ρ.

    Each slice was solved alone, with its K⁻¹ times the diagonal of `precision_in_time`. What is
    left of the joint precision ties a slice to the two beside it. Fields are on (knot, column).
    """

    basis: Functions
    steps: Floats
    rho: Floats
    priors: Sequence[Autoregression]
    solves: Sequence[Solve]

    def respond(self, number: int, gradient: Floats) -> Floats:
        """Return how a slice's η moves under a pull, with β following."""
        solve = self.solves[number]
        return solve.response(gradient, np.zeros((len(solve.beta), 1)))[1]

    def _responses(self, numbers: range, pulls: Sequence[Floats]) -> list[Floats]:
        return parallel_map(lambda pair: self.respond(*pair), zip(numbers, pulls, strict=True))

    def pulls(self, on: range, of: range, fields: Sequence[Floats]) -> list[Floats]:
        """Return -Σᵤ Q[t, u] ηᵤ for some slices t, given the η of their neighbours u."""
        beside = precision_in_time(self.steps, self.rho)[1]
        whitened = parallel_map(lambda n: self.priors[of[n]].whiten(fields[n]), range(len(of)))
        white = dict(zip(of, whitened, strict=True))

        def pull(number: int) -> Floats:
            total = np.zeros((self.basis.size, whitened[0].shape[1]))
            for other in {number - 1, number + 1} & white.keys():
                total += self.basis.per_knot(beside[min(number, other)])[:, None] * white[other]
            return self.priors[number].whiten(total, transposed=True)

        return parallel_map(pull, on)

    def solve(self, right: list[Floats], tolerance: float) -> list[Floats]:
        """Solve the joint system for η. `right` is overwritten.

        Given the even slices the odd ones are independent, so they are eliminated first. That
        halves the iterations.
        """
        if len(right) == 1:
            return [self.respond(0, right[0])]
        even, odd = (range(first, len(right), 2) for first in (0, 1))

        def through_odd(fields: Sequence[Floats]) -> list[Floats]:
            return self.pulls(even, odd, self._responses(odd, self.pulls(odd, even, fields)))

        of_odd = self.pulls(even, odd, self._responses(odd, right[1::2]))
        reduced = list(map(np.add, right[::2], of_odd))
        right[::2] = self.conjugate_gradients(even, through_odd, reduced, tolerance)
        on_odd = list(map(np.add, right[1::2], self.pulls(odd, even, right[::2])))
        right[1::2] = self._responses(odd, on_odd)
        return right

    def conjugate_gradients(
        self,
        numbers: range,
        pulled: Callable[[Sequence[Floats]], list[Floats]],
        right: list[Floats],
        tolerance: float,
    ) -> list[Floats]:
        """Solve Pη - pulled(η) = right for some slices, whose own precisions are P."""
        # `resisted` is P times `direction`, which so needs no product.
        solution = [0 * r for r in right]
        direction = self._responses(numbers, right)
        resisted = [r.copy() for r in right]
        size = first = _dot(right, direction)
        for _ in range(_MOST_ITERATIONS):
            if np.all(size <= tolerance**2 * first):
                break
            pushed = pulled(direction)
            for own, gradient in zip(resisted, pushed, strict=True):
                np.subtract(own, gradient, out=gradient)
            length = size / np.maximum(_dot(direction, pushed), 1e-300)
            for n in range(len(right)):
                solution[n] += length * direction[n]
                right[n] -= length * pushed[n]
            better = self._responses(numbers, right)
            before = size
            size = _dot(right, better)
            kept = size / np.maximum(before, 1e-300)
            for n in range(len(right)):
                direction[n] = better[n] + kept * direction[n]
                resisted[n] = right[n] + kept * resisted[n]
        return solution

    def gradients(self, fields: Sequence[Floats]) -> list[Floats]:
        """Return the `pulls` on all the slices."""
        every = range(len(fields))
        return self.pulls(every, every, fields)
