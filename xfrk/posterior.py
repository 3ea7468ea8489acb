"""The one predictor: universal kriging through P = K⁻¹ + S'D⁻¹S.

W = P⁻¹S'D⁻¹X        C = (X'D⁻¹X - X'D⁻¹S W)⁻¹        β = C X'Σ⁻¹y        η = P⁻¹S'D⁻¹(y - Xβ)
prediction = x'β + a'η        variance = a'P⁻¹a + u'Cu        u = x - W'a
"""

from dataclasses import dataclass

import numpy as np

from xfrk.arrays import Floats
from xfrk.basis.functions import Functions
from xfrk.caching import cached_property
from xfrk.covariance.prior import Covariance
from xfrk.linalg.pattern import Pattern
from xfrk.observations import Places
from xfrk.statistics import Design, Weighted
from xfrk.threads import parallel_map


class Conditional:
    """The model conditioned on one field's statistics. It holds the factor of P."""

    def __init__(self, covariance: Covariance, weighted: Weighted, count: int) -> None:
        self.covariance, self.weighted, self.count = covariance, weighted, count
        self.gram = gram = weighted.gram(0)
        self.system = covariance.system(gram.square)
        self._half = self.system.half_solve(gram.cross)
        reduced = gram.dense - self._half.T @ self._half  # Z'Σ⁻¹Z
        lower = np.linalg.cholesky(reduced[:-1, :-1])
        self.trend_root = np.linalg.inv(lower).T  # √C
        self.beta = self.trend_root @ (self.trend_root.T @ reduced[:-1, -1])
        self._quadratic = float(reduced[-1, -1] - reduced[-1, :-1] @ self.beta)
        self._log_information = float(2 * np.log(np.diag(lower)).sum())

    def log_likelihood(self, restricted: bool) -> float:
        """Return the log-likelihood with its constant, or REML's for the scaled X."""
        total = self.weighted.log_determinant + self.system.log_ratio + self._quadratic
        if restricted:
            total += self._log_information - len(self.beta) * np.log(2 * np.pi)
        return float(-0.5 * (total + self.count * np.log(2 * np.pi)))

    @cached_property
    def contrasts(self) -> Floats:
        """The columns that turn Z = [X y] into y - Xβ and X√C."""
        terms = len(self.beta)
        contrasts = np.zeros((terms + 1, terms + 1))
        contrasts[:, 0], contrasts[:-1, 1:] = np.append(-self.beta, 1), self.trend_root
        return contrasts

    @cached_property
    def fields(self) -> Floats:
        """The columns η and W√C."""
        return np.ascontiguousarray(self.system.colour(self._half @ self.contrasts))


@dataclass(frozen=True, eq=False)
class Posterior:
    """All that point prediction needs: no factor and no observations.

    `far` is the prior variance that each level adds where its functions have faded out.
    """

    basis: Functions
    pattern: Pattern
    design: Design
    beta: Floats
    trend_root: Floats
    fields: Floats
    inverse: Floats
    far: Floats

    def unreached(self, sums: Floats) -> Floats:
        """Return the variance that each level adds, a row a level, given its row sums."""
        shortfall = 1 - sums * sums
        return self.far[:, None] * np.where(shortfall > 1e-12, shortfall, 0)

    def predict(self, places: Places, variance: bool = True) -> tuple[Floats, Floats, int]:
        """Return the mean and variance of x'β + a'η, and how many places no function reaches."""
        means, variances = np.empty(len(places)), np.empty(len(places))
        inverse = self.inverse if variance else np.empty(0)

        def one(block: slice) -> int:
            some = places.take(block)
            x = self.design.x(some)
            rows, sums = self.basis.evaluate(some.xy)
            forms, products = self.pattern.forms(rows, inverse, self.fields)
            means[block] = self.design.mean + x @ self.beta + products[:, 0]
            u = x @ self.trend_root - products[:, 1:]
            variances[block] = np.maximum(forms, 0) + np.einsum("ij,ij->i", u, u)
            if self.far.any():
                variances[block] += self.unreached(sums).sum(axis=0)
            return int(np.count_nonzero(rows.counts == 0))

        return means, variances, sum(parallel_map(one, self.basis.blocks(slice(0, len(places)))))

    def coefficients(self) -> tuple[Floats, Floats]:
        """Return β and its standard errors in the user's units."""
        to_user = np.diag(1 / self.design.scale)
        to_user[0] -= self.design.shift / self.design.scale
        estimate = to_user @ self.beta
        estimate[0] += self.design.mean
        return estimate, np.linalg.norm(to_user @ self.trend_root, axis=1)
