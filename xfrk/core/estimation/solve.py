"""The one Gaussian solve: universal kriging through P = K⁻¹ + S'D⁻¹S.

    W = P⁻¹S'D⁻¹X    C = (X'D⁻¹X - X'D⁻¹S W)⁻¹    β = C X'Σ⁻¹y    η = P⁻¹S'D⁻¹(y - Xβ)

S holds the basis functions and X the covariates, a row an observation. K is the covariance of the
weights η, D that of the nugget, and Σ = SKS' + D that of the data y. These are equations 6 and 7
of Pazdernik et al., with β by generalised least squares; a `ridge` adds a prior precision to C⁻¹.
`numpy.linalg.LinAlgError` means that
rounding has made P or C⁻¹ singular, as happens when D is tiny beside K.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from xfrk._runtime.caching import cached_property
from xfrk.core.arrays import Floats
from xfrk.core.covariance.prior import Covariance
from xfrk.core.covariance.systems import System
from xfrk.core.data.statistics import Design
from xfrk.core.estimation.sets import WeightedSet
from xfrk.core.noise.weighting import Weighted


class TrendSolve(ABC):
    """β by generalised least squares, given Z'Σ⁻¹Z for Z = [X y], and the observations' `count`."""

    def __init__(self, squares: Floats, design: Design, count: int) -> None:
        self.count = count
        squares = squares + design.prior_squares()
        lower = np.linalg.cholesky(squares[:-1, :-1])
        self.trend_root = np.linalg.inv(lower).T  # √C
        self.beta = self.trend_root @ (self.trend_root.T @ squares[:-1, -1])
        self.quadratic = float(squares[-1, -1] - squares[-1, :-1] @ self.beta)
        self._log_information = float(2 * np.log(np.diag(lower)).sum())
        self._log_information -= float(np.log(design.ridge[design.ridge > 0] / (2 * np.pi)).sum())

    @property
    @abstractmethod
    def log_determinant(self) -> float:
        """log |Σ|."""

    def log_likelihood(self, restricted: bool) -> float:
        """Return the log-likelihood with its constant, or REML's for the scaled X."""
        total = self.log_determinant + self.quadratic
        if restricted:
            total += self._log_information - len(self.beta) * np.log(2 * np.pi)
        return float(-0.5 * (total + self.count * np.log(2 * np.pi)))

    @cached_property
    def contrasts(self) -> Floats:
        """The columns that turn Z = [X y] into y - Xβ and X√C."""
        terms = len(self.beta)
        contrasts = np.zeros((terms + 1, terms + 1))
        contrasts[:, 0] = np.append(-self.beta, 1)
        contrasts[:-1, 1:] = self.trend_root
        return contrasts


class Solve(TrendSolve):
    """The solve for one slice's statistics, at given parameters. It holds the factor of P.

    `weighted` and `count` include those of any further `sets`. A `system` is P, if that has been
    factored already.
    """

    def __init__(
        self,
        covariance: Covariance,
        weighted: Weighted,
        count: int,
        design: Design,
        sets: Sequence[WeightedSet] = (),
        system: System | None = None,
    ) -> None:
        self.sets = sets
        self.covariance = covariance
        self.weighted = weighted
        self.gram = gram = weighted.gram(0)
        self.system = system or covariance.system(gram.shared, gram.times)
        self._half = self.system.half_solve(gram.cross)
        super().__init__(gram.dense - self._half.T @ self._half, design, count)

    @property
    def log_determinant(self) -> float:
        return self.weighted.log_determinant + self.system.log_ratio

    def response(self, on_knots: Floats, on_trend: Floats) -> tuple[Floats, Floats]:
        """Return β and η for other values V at the same places, given S'D⁻¹V and X'D⁻¹V."""
        of_trend = self.weights[:, 1:]
        white_beta = self.trend_root.T @ on_trend - of_trend.T @ on_knots
        eta = self.system.colour(self.system.half_solve(on_knots)) - of_trend @ white_beta
        return self.trend_root @ white_beta, eta

    @cached_property
    def weights(self) -> Floats:
        """The columns η and W√C."""
        return np.ascontiguousarray(self.system.colour(self._half @ self.contrasts))
