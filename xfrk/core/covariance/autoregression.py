"""The algebra of K⁻¹ = τ B A⁻¹ B, for all the levels of a basis at once."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from xfrk._runtime.threads import parallel_map, shares
from xfrk.core.arrays import Floats, Ints
from xfrk.core.basis.level import Level
from xfrk.core.covariance.lags import dips, semivariances
from xfrk.core.covariance.prior import Covariance, Prior, Slope
from xfrk.core.covariance.stencils import Mix, Operators
from xfrk.core.covariance.systems import SparseSystem, System
from xfrk.core.linalg.cholesky import Cholesky


def _typical_of_rim(level: Level, values: Floats) -> int:
    """Return the knot with the median value, among those that have just begun to fade if any."""
    rim = np.flatnonzero((level.taper > 0.5) & (level.taper < 1))
    rim = rim if len(rim) else np.arange(level.size)
    return int(rim[np.argsort(values[rim])[len(rim) // 2]])


class Autoregression(Covariance):
    """K for given log τ and operator coefficients, a row a level.

    `jacobian[level]` holds the derivatives by θ of log τ and then of the coefficients.
    """

    def __init__(
        self,
        prior: Prior,
        operators: Operators,
        log_tau: Floats,
        coefficients: Floats,
        jacobian: Floats,
    ) -> None:
        self._prior = prior
        self._operators = operators
        self._spans = prior.basis.spans
        self._coefficients = coefficients
        self._jacobian = jacobian
        self._log_tau = log_tau
        self._weights = self._even = prior.basis.per_knot(np.exp(log_tau)) / operators.areas
        self._b = Mix(operators, coefficients)

    def scaled(self, variances: Floats) -> Covariance:
        twin = copy.copy(self)
        twin._weights = self._weights / variances
        return twin

    def semivariances(self, term: int) -> Floats:
        level = self._prior.basis.terms[term].level
        return semivariances(level, self._coefficients[term, :4]) / np.exp(self._log_tau[term])

    def whiten(self, x: Floats, transposed: bool = False) -> Floats:
        """Return Rx or R'x, where K⁻¹ = R'R, so that Rη is white noise."""
        root = np.sqrt(self._weights)[:, None]
        return self._b.times(root * x) if transposed else root * self._b.times(x)

    def evidence(self, system: System, fields: Floats) -> Floats:
        rows = self._b.rows()

        def some(part: slice) -> Floats:
            forms, products = self._prior.pattern.forms(rows.part(part), system.inverse, fields)
            spread = forms + np.sum(products[:, 1:] ** 2, axis=1)
            return np.array([products[:, 0] ** 2, -spread]) * self._weights[part] + [[0], [1]]

        return np.maximum(np.hstack(parallel_map(some, shares(len(fields)))), 0)

    def precision_plus(self, square: Floats, times: float = 1.0) -> Floats:
        return self._prior.pattern.add_gram(self._b.rows(), self._weights, times * square)

    def _log_precision(self) -> float:
        return 2 * self._b.log_determinant() + float(np.log(self._weights).sum())

    def system(self, square: Floats, times: float = 1.0) -> System:
        values = self.precision_plus(square, times)
        return SparseSystem(self._prior.analysis, values, self._log_precision)

    def matrix(self) -> Floats:
        half = self._b.factor().solve(np.diag(self._weights**-0.5))
        return half @ half.T

    def times(self, x: Floats) -> Floats:
        factor = self._b.factor(keep=True)
        return factor.solve(factor.solve(x) / self._weights[:, None])

    def _variances_at(self, choose: Callable[[Level, Floats], Any]) -> Floats:
        """Return K's diagonal at one knot of each level, which is chosen by that of B⁻¹."""
        factor = self._b.factor()
        diagonal = factor.selected_inverse()[self._operators.pattern.diagonal]
        chosen = np.zeros((len(diagonal), 1))
        for term, span in zip(self._prior.basis.terms, self._spans, strict=True):
            chosen[span.start + choose(term.level, diagonal[span])] = 1
        squares = factor.solve(chosen)[:, 0] ** 2 / self._even
        return np.array([squares[span].sum() for span in self._spans])

    def greatest_variances(self) -> Floats:
        # K's diagonal peaks where that of B⁻¹ does: in a corner of the free boundary.
        return self._variances_at(lambda _, diagonal: np.argmax(diagonal))

    def rim_variances(self) -> Floats:
        coarsest = self._prior.basis.levels[0]

        def choose(level: Level, diagonal: Floats) -> Any:
            return np.argmax(diagonal) if level is coarsest else _typical_of_rim(level, diagonal)

        variances = self._variances_at(choose)
        for term in set(self._prior.rippling) - {0}:
            variances[term] -= dips(
                self._prior.basis.terms[term].level, self.semivariances(term)
            ).min()
        return np.maximum(variances, 0)

    def slope(self, system: System, fields: Floats, pulls: Callable[[], Floats]) -> Slope:
        # For each level and operator M: tr(B⁻¹M), and tr((P⁻¹ + EE') τ B A⁻¹ M).
        prior, moved = self._through_factor(fields[:, :1])
        inverse = system.inverse
        operators = self._operators
        local = self._prior.pattern.local_products(self._b.rows(), inverse)
        local *= self._weights[:, None]
        innovations = self._b.times(fields) * self._weights[:, None]
        each = np.einsum("oij,ij->io", operators.applied(fields), innovations)
        posterior = operators.traces(local) + np.add.reduceat(each, self._prior.basis.offsets[:-1])
        sizes = np.diff(self._prior.basis.offsets)
        by_tau = 0.5 * (sizes - np.sum(self._coefficients * posterior, axis=1))
        by_level = np.column_stack([by_tau, prior - posterior])
        gradient = np.einsum("lo,lot->t", by_level, self._jacobian)
        return Slope(gradient, self._directions(fields[:, :1], moved))

    def _through_factor(self, eta: Floats) -> tuple[Floats, Floats]:
        """Return all that the slope needs of B's factor: tr(B⁻¹M), and `_moved`."""
        operators = self._operators
        factor = self._b.factor()
        doubled = 2 * factor.selected_inverse()
        doubled[operators.pattern.diagonal] /= 2
        inverse = np.zeros(operators.lower.shape)  # B⁻¹, with the upper triangle folded down.
        inverse[operators.lower] = doubled
        traces = operators.traces(inverse)
        del inverse, doubled
        return traces, self._moved(factor, eta)

    @property
    def _moving(self) -> list[Ints]:
        """Each level's few parameters that move B."""
        return [np.flatnonzero(chain[1:].any(axis=0)) for chain in self._jacobian]

    def _moved(self, factor: Cholesky, eta: Floats) -> Floats:
        """Return K (∂K⁻¹/∂θ) η through B alone. The levels stand side by side, to share solves."""

        def changed(x: Floats) -> Floats:
            applied = self._operators.applied(x)[:, :, 0].T
            out = np.zeros((len(x), max(map(len, self._moving))))
            for span, chain, used in zip(self._spans, self._jacobian, self._moving, strict=True):
                out[span, : len(used)] = applied[span] @ chain[1:, used]
            return out

        moved = changed(self._b.times(eta) * self._weights[:, None])
        if moved.size == 0:
            return moved
        moved = factor.solve(moved) / self._weights[:, None]
        moved += changed(eta)
        return factor.solve(moved)

    def _directions(self, eta: Floats, moved: Floats) -> Floats:
        """Return -K (∂K⁻¹/∂θ) η."""
        directions = np.zeros((len(eta), self._jacobian.shape[2]))
        for span, chain, used in zip(self._spans, self._jacobian, self._moving, strict=True):
            directions[span, used] = -moved[span, : len(used)]
            scaling = np.flatnonzero(chain[0])
            directions[span, scaling] -= eta[span] * chain[0, scaling]
        return directions
