"""The one Gaussian solve: universal kriging through P = K⁻¹ + S'D⁻¹S.

    W = P⁻¹S'D⁻¹X    C = (X'D⁻¹X - X'D⁻¹S W)⁻¹    β = C X'Σ⁻¹y    η = P⁻¹S'D⁻¹(y - Xβ)

S holds the basis functions and X the covariates, a row an observation. K is the covariance of the
weights η, D that of the nugget, and Σ = SKS' + D that of the data y. These are equations 6 and 7
of Pazdernik et al., with β by generalised least squares; a `ridge` adds a prior precision to C⁻¹.
`numpy.linalg.LinAlgError` means that
rounding has made P or C⁻¹ singular, as happens when D is tiny beside K.
"""

from collections.abc import Sequence

import numpy as np

from xfrk._runtime.caching import cached_property
from xfrk.core.arrays import Floats
from xfrk.core.covariance.prior import Covariance
from xfrk.core.data.statistics import Design
from xfrk.core.estimation.sets import WeightedSet
from xfrk.core.noise.weighting import Weighted


class Solve:
    """The solve for one slice's statistics, at given parameters. It holds the factor of P.

    `weighted` and `count` include those of any further `sets`.
    """

    def __init__(
        self,
        covariance: Covariance,
        weighted: Weighted,
        count: int,
        design: Design,
        sets: Sequence[WeightedSet] = (),
    ) -> None:
        self.sets = sets
        self.covariance = covariance
        self.weighted = weighted
        self.count = count
        self.gram = gram = weighted.gram(0)
        self.system = covariance.system(gram.shared, gram.times)
        self._half = self.system.half_solve(gram.cross)
        reduced = gram.dense - self._half.T @ self._half  # Z'Σ⁻¹Z
        reduced += design.prior_squares()
        lower = np.linalg.cholesky(reduced[:-1, :-1])
        self.trend_root = np.linalg.inv(lower).T  # √C
        self.beta = self.trend_root @ (self.trend_root.T @ reduced[:-1, -1])
        self.quadratic = float(reduced[-1, -1] - reduced[-1, :-1] @ self.beta)
        self._log_information = float(2 * np.log(np.diag(lower)).sum())
        self._log_information -= float(np.log(design.ridge[design.ridge > 0] / (2 * np.pi)).sum())

    def log_likelihood(self, restricted: bool) -> float:
        """Return the log-likelihood with its constant, or REML's for the scaled X."""
        total = self.weighted.log_determinant + self.system.log_ratio + self.quadratic
        if restricted:
            total += self._log_information - len(self.beta) * np.log(2 * np.pi)
        return float(-0.5 * (total + self.count * np.log(2 * np.pi)))

    def response(self, on_knots: Floats, on_trend: Floats) -> tuple[Floats, Floats]:
        """Return β and η for other values V at the same places, given S'D⁻¹V and X'D⁻¹V."""
        of_trend = self.weights[:, 1:]
        white_beta = self.trend_root.T @ on_trend - of_trend.T @ on_knots
        eta = self.system.colour(self.system.half_solve(on_knots)) - of_trend @ white_beta
        return self.trend_root @ white_beta, eta

    @cached_property
    def contrasts(self) -> Floats:
        """The columns that turn Z = [X y] into y - Xβ and X√C."""
        terms = len(self.beta)
        contrasts = np.zeros((terms + 1, terms + 1))
        contrasts[:, 0] = np.append(-self.beta, 1)
        contrasts[:-1, 1:] = self.trend_root
        return contrasts

    @cached_property
    def weights(self) -> Floats:
        """The columns η and W√C."""
        return np.ascontiguousarray(self.system.colour(self._half @ self.contrasts))
