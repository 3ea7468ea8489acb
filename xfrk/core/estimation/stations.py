"""Fitting a slice in the space of its stations, when those are far fewer than the knots.

With the ranges fixed, each variance v has one matrix C = S K S' among the stations, and

    Σ = Σ v C + D

The C serve every slice of a series. One dense inverse of Σ then gives the likelihood, a Newton
step, and every leave-one-out prediction. The model is the same as on the basis.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.linalg import lapack

from xfrk._runtime.caching import Latest, cached_property
from xfrk.core.arrays import Floats, Ints
from xfrk.core.basis.functions import Functions
from xfrk.core.covariance.prior import Covariance
from xfrk.core.covariance.sar import SARPrior
from xfrk.core.data.observations import hashes
from xfrk.core.estimation.engine import Engine
from xfrk.core.estimation.guide import GuidedEngine
from xfrk.core.estimation.parameters import CovarianceParameters, SliceFit
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.solve import TrendSolve
from xfrk.core.places import Places
from xfrk.core.prediction.predictor import with_own_errors

# A dense inverse is cheaper than a factor and a selected inverse while the cube of the stations is
# less than this times the knots.
_CUBE_PER_KNOT = 100_000
# The most stations among which dense covariances are held.
MOST_STATIONS = 1500
# A step is so cheap that the search can go on until it no longer depends on its start.
_TOLERANCE = 0.05


def is_cheaper_at_stations(count: float, basis: Functions, places: int = 0) -> bool:
    """Say whether a slice of so many observations is, if it is wanted at so many places."""
    return bool(count**2 * (count + places) < _CUBE_PER_KNOT * basis.size)


def station_keys(basis: Functions, places: Places) -> Ints:
    """Return a hash of all that a place's row of S depends on."""
    strengths = [term.strength(places) for term in basis.added]
    return hashes(*places.xy.T + 0.0, *(one for one in strengths if one is not None))


@dataclass(frozen=True, eq=False)
class Stations:
    """The `places` of a series, in the order of their `keys`, under some ranges and maps."""

    engine: Engine
    shape: CovarianceParameters
    places: Places
    keys: Ints

    @classmethod
    def of(cls, engine: Engine, shape: CovarianceParameters, places: Places) -> Self:
        """Return the distinct ones among some places."""
        keys, first = np.unique(station_keys(engine.prior.basis, places), return_index=True)
        return cls(engine, shape, places.take(first), keys)

    @property
    def unit_shape(self) -> CovarianceParameters:
        """The `shape` with variances of one."""
        return replace(self.shape, theta=np.where(self.engine.prior.variances, 0, self.shape.theta))

    @cached_property
    def unit(self) -> Covariance:
        """K for those."""
        return self.engine.covariance(self.unit_shape)

    @cached_property
    def _with_knots(self) -> Floats:
        """KS'."""
        return self.unit.times(self.engine.prior.basis.matrix(self.places).T.toarray(order="C"))

    @cached_property
    def term_variances(self) -> Ints:
        """Which of the variances each term has."""
        prior = self.engine.prior
        assert isinstance(prior, SARPrior)
        return (np.cumsum(prior.variances) - 1)[prior.variance_of_terms]

    def covariances(self, places: Places) -> Floats:
        """Return those of places with the stations, on (variance, place, station)."""
        basis = self.engine.prior.basis
        rows = basis.matrix(places)
        parts = np.zeros((self.term_variances.max() + 1, len(places), len(self.keys)))
        for span, number in zip(basis.spans, self.term_variances, strict=True):
            parts[number] += rows[:, span] @ self._with_knots[span]
        return parts

    @cached_property
    def parts(self) -> Floats:
        """C on (variance, station, station), for variances of one."""
        parts = self.covariances(self.places)
        return (parts + parts.swapaxes(1, 2)) / 2

    def among(self, found: Ints) -> Floats:
        """Return the `parts` among some of the stations."""
        return self.parts.take(found, axis=1).take(found, axis=2)

    def find(self, places: Places) -> Ints | None:
        """Return the station that each place is; None unless all are stations."""
        wanted = station_keys(self.engine.prior.basis, places)
        found = np.searchsorted(self.keys, wanted).clip(max=len(self.keys) - 1)
        return found if np.array_equal(self.keys[found], wanted) else None


class StationSolve(TrendSolve):
    """The solve for a slice, given its `parts` C, their `variances`, and the diagonal of D."""

    def __init__(self, problem: Problem, parts: Floats, variances: Floats, nugget: Floats) -> None:
        count = len(nugget)
        covariance = variances @ parts.reshape(len(parts), -1)
        covariance[:: count + 1] += nugget
        z = problem.trend.design.z(problem.data.sample)
        lower, status = lapack.dpotrf(covariance.reshape(count, -1).T, lower=True, overwrite_a=True)
        if status:
            raise np.linalg.LinAlgError("the stations' covariance is singular")
        self._lower = lower
        self._half = lapack.dtrtrs(lower, z, lower=True)[0]
        super().__init__(self._half.T @ self._half, problem.trend.design, len(z))

    @property
    def log_determinant(self) -> float:
        return float(2 * np.log(np.diag(self._lower)).sum())

    @cached_property
    def inverse_factor(self) -> Floats:
        """L⁻¹, where LL' = Σ."""
        return lapack.dtrtri(self._lower, lower=True)[0]

    @cached_property
    def pulls(self) -> Floats:
        """The columns Πy and Σ⁻¹X√C, where Π = Σ⁻¹ - Σ⁻¹XCX'Σ⁻¹."""
        return self.inverse_factor.T @ (self._half @ self.contrasts)

    @cached_property
    def inverse_diagonal(self) -> Floats:
        """That of Σ⁻¹."""
        return np.einsum("ij,ij->j", self.inverse_factor, self.inverse_factor)

    def traces(self, matrices: Floats) -> Floats:
        """Return tr(Σ⁻¹M) for some symmetric matrices."""
        lower = lapack.dlauum(self.inverse_factor, lower=True)[0]
        halves = matrices.reshape(len(matrices), -1) @ lower.T.ravel()
        return 2 * halves - np.diagonal(matrices, 0, 1, 2) @ np.diag(lower)

    def projected_squares(self, columns: Floats) -> Floats:
        """Return U'ΠU."""
        half = self.inverse_factor @ columns
        on_trend = self.pulls[:, 1:].T @ columns
        return half.T @ half - on_trend.T @ on_trend


@dataclass(frozen=True, eq=False, kw_only=True)
class StationEngine(GuidedEngine):
    """The engine of one slice: its C are the `parts`, and its Vδ the `fine_weights`.

    Those include any variance maps of the `typical` parameters. A few stations at one time say too
    little for maps of their own.
    """

    parts: Floats
    fine_weights: Floats
    _latest: Latest[StationSolve] = field(default_factory=Latest)

    def tolerance(self, count: int) -> float:
        return _TOLERANCE

    def _solve(self, problem: Problem, theta: Floats, fine: float) -> StationSolve:
        def solved() -> StationSolve:
            nugget = fine * self.fine_weights + problem.data.sample.noises(problem.noise)
            return StationSolve(problem, self.parts, np.exp(theta[self.prior.variances]), nugget)

        inputs = np.append(theta, fine).tobytes(), problem.data, problem.trend.design
        return self._latest.get(inputs, solved)

    def log_likelihood(self, problem: Problem, theta: Floats, fine: float) -> float:
        return self._solve(problem, theta, fine).log_likelihood(self.options.method == "reml")

    def nugget_statistics(self, problem: Problem, fine: float) -> tuple[Floats, float]:
        sample = problem.data.sample
        nugget = fine * self.fine_weights + sample.noises(problem.noise)
        z = problem.trend.design.z(sample)
        return z.T @ (z / nugget[:, None]), float(np.log(nugget).sum())

    def terms(
        self, theta: Floats, fine: float, problem: Problem, restricted: bool | None = None
    ) -> tuple[float, Floats, Floats]:
        restricted = self.options.method == "reml" if restricted is None else restricted
        solve = self._solve(problem, theta, fine)
        pulls = solve.pulls[:, : None if restricted else 1]
        # ∂Σ/∂log v times those columns, on (variance, station, column).
        variances = np.append(np.exp(theta[self.prior.variances]), fine)
        moved = np.concatenate([self.parts @ pulls, [self.fine_weights[:, None] * pulls]])
        moved *= variances[:, None, None]
        traces = np.append(solve.traces(self.parts), self.fine_weights @ solve.inverse_diagonal)
        entries = np.flatnonzero(np.append(self.prior.variances, True))
        gradient = np.zeros(len(theta) + 1)
        gradient[entries] = 0.5 * (np.einsum("vij,ij->v", moved, pulls) - variances * traces)
        information = np.zeros((len(gradient), len(gradient)))
        information[entries[:, None], entries] = 0.5 * solve.projected_squares(moved[..., 0].T)
        return solve.log_likelihood(restricted), gradient, information

    def left_out(self, problem: Problem, parameters: CovarianceParameters) -> tuple[Floats, Floats]:
        solve = self._solve(problem, parameters.theta, parameters.fine)
        precisions = solve.inverse_diagonal - np.sum(solve.pulls[:, 1:] ** 2, axis=1)
        # The trend cannot do without such a row.
        precisions[precisions < 1e-12 * solve.inverse_diagonal] = np.nan
        return problem.data.sample.value - solve.pulls[:, 0] / precisions, 1 / precisions

    def cavities(self, problem: Problem, parameters: CovarianceParameters) -> tuple[Floats, Floats]:
        mean, variance = self.left_out(problem, parameters)
        return mean, with_own_errors(variance, problem.data.sample, problem.given, problem.noise)

    def localised(self, problem: Problem, fit: SliceFit) -> SliceFit:
        return fit.with_covariance(variance_maps=self.typical.variance_maps)

    def coefficients(self, problem: Problem, fit: SliceFit) -> tuple[Floats, Floats]:
        solve = self._solve(problem, fit.covariance.theta, fit.covariance.fine)
        return problem.trend.design.estimates(solve.beta, solve.trend_root)
