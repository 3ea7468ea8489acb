"""The algebra of K⁻¹ = τ B A⁻¹ B, for all the levels of a basis at once."""

import copy
from collections.abc import Callable

import numpy as np

from xfrk._runtime.caching import cached_property
from xfrk._runtime.compiled import kernel
from xfrk._runtime.threads import parallel_map, shares
from xfrk.core.arrays import Floats, Ints
from xfrk.core.basis.functions import Functions
from xfrk.core.covariance.operators import Stencil
from xfrk.core.covariance.prior import Covariance, Prior, Slope
from xfrk.core.covariance.systems import SparseSystem, System
from xfrk.core.linalg.analysis import analyse
from xfrk.core.linalg.cholesky import Cholesky
from xfrk.core.linalg.pattern import Pattern
from xfrk.core.linalg.rows import Rows


@kernel
def _apply(
    columns: Ints, counts: Ints, weights: Floats, first: int, last: int, x: Floats, out: Floats
) -> None:
    for operator in range(len(weights)):
        for row in range(first, last):
            for entry in range(counts[row]):
                weight = weights[operator, row, entry]
                if weight != 0:
                    for c in range(x.shape[1]):
                        out[operator, row, c] += weight * x[columns[row, entry], c]


class Operators:
    """The four operators of every level, on one block-diagonal pattern that is analysed once."""

    def __init__(self, basis: Functions, stencils: list[Stencil]) -> None:
        size, width = basis.size, max(part.neighbours.shape[1] for part in stencils)
        self.columns, self.counts = np.zeros((size, width), np.uint32), np.empty(size, np.int64)
        self.weights = np.zeros((4, size, width))
        for span, (neighbours, weights, _) in zip(basis.spans, stencils, strict=True):
            present = neighbours >= 0
            self.counts[span] = present.sum(axis=1)
            packed = np.arange(width) < self.counts[span, None]
            self.columns[span][packed] = neighbours[present] + span.start
            for mine, given in zip(self.weights, weights, strict=True):
                mine[span][packed] = given[present]
        self.areas = np.concatenate([part.areas for part in stencils])
        self.lower = (np.arange(width) < self.counts[:, None]) & (
            self.columns <= np.arange(size)[:, None]
        )
        indptr = np.concatenate([[0], np.cumsum(self.lower.sum(axis=1))])
        self.pattern = Pattern(indptr, self.columns[self.lower])
        self.analysis = analyse(self.pattern, *basis.layout())

    def applied(self, x: Floats) -> Floats:
        """Return Mx for each operator M, and a matrix x."""
        x, out = np.ascontiguousarray(x), np.zeros((4, *x.shape))
        parallel_map(
            lambda part: _apply(
                self.columns, self.counts, self.weights, part.start, part.stop, x, out
            ),
            shares(len(x)),
        )
        return out


class Autoregression(Covariance):
    """K for given log τ and operator coefficients, a row a level.

    `jacobian[level]` holds the derivatives by θ of log τ and then of the four coefficients.
    """

    def __init__(
        self,
        prior: Prior,
        operators: Operators,
        log_tau: Floats,
        coefficients: Floats,
        jacobian: Floats,
    ) -> None:
        self._prior, self._operators = prior, operators
        self._spans, self._coefficients, self._jacobian = prior.basis.spans, coefficients, jacobian
        self._weights = self._even = prior.basis.per_knot(np.exp(log_tau)) / operators.areas
        values = np.empty(operators.columns.shape)
        for span, amounts in zip(self._spans, coefficients, strict=True):
            np.matmul(amounts, operators.weights[:, span].reshape(4, -1), out=values[span].ravel())
        self._rows = Rows(operators.columns, values, operators.counts)
        self._factor = Cholesky(operators.analysis, values[operators.lower])

    @cached_property
    def _inverse(self) -> Floats:
        """B⁻¹ on B's pattern."""
        return self._factor.selected_inverse()

    def scaled(self, variances: Floats) -> Covariance:
        twin = copy.copy(self)
        twin._weights = self._weights / variances
        return twin

    def whiten(self, x: Floats, transposed: bool = False) -> Floats:
        """Return Rx or R'x, where K⁻¹ = R'R, so that Rη is white noise."""
        root = np.sqrt(self._weights)[:, None]
        x, out = np.ascontiguousarray(root * x if transposed else x), np.zeros((1, *x.shape))
        _apply(self._rows.columns, self._rows.counts, self._rows.values[None], 0, len(x), x, out)
        return out[0] if transposed else root * out[0]

    def evidence(self, system: System, fields: Floats) -> Floats:
        def some(part: slice) -> Floats:
            forms, products = self._prior.pattern.forms(
                self._rows.part(part), system.inverse, fields
            )
            spread = forms + np.sum(products[:, 1:] ** 2, axis=1)
            return np.array([products[:, 0] ** 2, -spread]) * self._weights[part] + [[0], [1]]

        return np.maximum(np.hstack(parallel_map(some, shares(len(fields)))), 0)

    def precision_plus(self, square: Floats) -> Floats:
        return self._prior.pattern.add_gram(self._rows, self._weights, square.copy())

    def system(self, square: Floats) -> System:
        log_precision = 2 * self._factor.log_determinant + float(np.log(self._weights).sum())
        return SparseSystem(self._prior.analysis, self.precision_plus(square), log_precision)

    def matrix(self) -> Floats:
        half = self._factor.solve(np.diag(self._weights**-0.5))
        return half @ half.T

    def times(self, x: Floats) -> Floats:
        return self._factor.solve(self._factor.solve(x) / self._weights[:, None])

    def greatest_variances(self) -> Floats:
        # K's diagonal peaks where that of B⁻¹ does: in a corner of the free boundary.
        diagonal = self._inverse[self._operators.pattern.diagonal]
        peaks = np.zeros((len(diagonal), 1))
        peaks[[span.start + np.argmax(diagonal[span]) for span in self._spans]] = 1
        squares = self._factor.solve(peaks)[:, 0] ** 2 / self._even
        return np.array([squares[span].sum() for span in self._spans])

    def slope(self, system: System, fields: Floats, pulls: Callable[[], Floats]) -> Slope:
        operators, weights, size = self._operators, self._weights[:, None], len(fields)
        applied = operators.applied(fields)
        local = self._prior.pattern.local_products(self._rows, system.inverse)
        local *= weights
        doubled = 2 * self._inverse
        doubled[operators.pattern.diagonal] /= 2
        inverse = np.zeros(local.shape)  # B⁻¹, with the upper triangle folded onto the lower.
        inverse[operators.lower] = doubled

        gradient, pulled = np.zeros(self._jacobian.shape[2]), np.empty((size, 1))
        for span, amounts, chain in zip(
            self._spans, self._coefficients, self._jacobian, strict=True
        ):
            flat = applied[:, span].reshape(4, -1)
            innovations = (amounts @ flat).reshape(-1, fields.shape[1]) * weights[span]
            pulled[span] = innovations[:, :1]
            # tr((P⁻¹ + EE') τ B A⁻¹ M) and tr(B⁻¹ M), for each operator M.
            entries = operators.weights[:, span].reshape(4, -1)
            posterior = entries @ local[span].ravel() + flat @ innovations.ravel()
            prior = entries @ inverse[span].ravel()
            by_tau = 0.5 * (span.stop - span.start - amounts @ posterior)
            gradient += np.append(by_tau, prior - posterior) @ chain
        return Slope(gradient, self._directions(fields[:, :1], applied[:, :, 0].T, pulled))

    def _directions(self, eta: Floats, applied: Floats, pulled: Floats) -> Floats:
        """Return -K (∂K⁻¹/∂θ) η, given Mη for each operator M and τ A⁻¹Bη."""
        directions = np.zeros((len(eta), self._jacobian.shape[2]))
        # A level's few parameters that move B are packed side by side, to share the solves.
        moving = [np.flatnonzero(chain[1:].any(axis=0)) for chain in self._jacobian]
        width = max(map(len, moving))
        if width:
            first, second = np.zeros((2, len(eta), width))
            again = self._operators.applied(pulled)[:, :, 0].T
            for span, chain, used in zip(self._spans, self._jacobian, moving, strict=True):
                first[span, : len(used)] = again[span] @ chain[1:, used]
                second[span, : len(used)] = applied[span] @ chain[1:, used]
            moved = self._factor.solve(self._factor.solve(first) / self._weights[:, None] + second)
            for span, used in zip(self._spans, moving, strict=True):
                directions[span, used] = -moved[span, : len(used)]
        for span, chain in zip(self._spans, self._jacobian, strict=True):
            used = np.flatnonzero(chain[0])
            directions[span, used] -= eta[span] * chain[0, used]
        return directions
