"""The normals of a grid: each cell's mean over a series, allowing for the weather when it was seen.

A plain mean of a cell's values would carry the edges of the clouds. So the normals m are the
generalised least squares estimate in y[t] = X[t] β[t] + m + anomalies[t]:

    (Σ P[t]) m = Σ P[t] y[t]

P[t] is the precision of a slice's anomalies after its trend is projected out. The sum is never
formed: conjugate gradients solve it, with the covariance of a whole slice as the preconditioner.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xfrk._runtime.threads import parallel_map
from xfrk.core.arrays import Floats, Ints
from xfrk.core.data.observations import Data, Observations, hashes
from xfrk.core.estimation.engine import ROUGH, Engine
from xfrk.core.estimation.parameters import CovarianceParameters
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.specification import Specification
from xfrk.core.places import Places
from xfrk.core.series.lasting import LastingField, Normals, OwnLocations, normals_specification

_FEWEST_CELLS = 20
# Conjugate gradients stop at this residual, or after so many steps. Stopping early draws the
# normal of a cell that is seldom seen towards its neighbours'.
_TOLERANCE = 1e-2
_MOST_STEPS = 6
# The slices keep their factors between steps, up to so many knots in all.
_KEPT_KNOTS = 600_000


class CellMeans(NamedTuple):
    """The cells that are ever seen, their normals, those normals' error variances, and counts.

    `coefficients` are the mean of the slices' β, in the user's units. `least_in_gaps` gives the
    least variance that a cell's neighbours usually leave of its anomaly, which is dear.
    """

    xy: Floats
    values: Floats
    noise: Floats
    counts: Ints
    coefficients: Floats
    least_in_gaps: Callable[[], Floats]

    def as_lasting(
        self, spec: Specification, covariance: CovarianceParameters | None = None
    ) -> LastingField | None:
        """Return the lasting field, under a `covariance` if that is known. None if it is flat."""
        locations = OwnLocations(self.xy, self.counts.astype(float))
        engine = normals_specification(spec, locations).engine
        cells = locations.observations(spec, self.values, self.noise)
        problem = engine.problem(Data.of(cells), 0.0)
        if problem.trend.is_exact:
            return None
        covariance = covariance or engine.estimate(problem, None, ROUGH).covariance
        posterior = engine.posterior(problem, covariance, variances=False)
        smooth = posterior.predict(cells, variance=False)[0]
        means = smooth + (self.values - smooth) * covariance.fine / (covariance.fine + self.noise)
        # The slices' intercepts hold the level.
        level = posterior.coefficients()[0][0]
        slopes = self.coefficients + level * (np.arange(len(self.coefficients)) == 0)
        normals = Normals(
            locations, means - level, slopes, self.values - level, self.noise, slopes, covariance
        )
        return LastingField(spec, normals)


def freedom_factor(lasting: LastingField) -> float:
    """Return the anomalies' variance, over that of the residuals about a grid's normals."""
    counts = lasting.locations.counts
    return float(counts.sum() / (counts - 1).sum())


class _Fitted(NamedTuple):
    """A slice's β for some values, and P[t] times those values."""

    beta: Floats
    pulls: Floats


@dataclass(frozen=True, eq=False)
class _Slice:
    """A slice's problem, the `cells` of its rows, and their S, X and D."""

    problem: Problem
    parameters: CovarianceParameters
    cells: Ints
    rows: sparse.csr_array
    x: Floats
    nugget: Floats
    keeps_factor: bool

    @property
    def values(self) -> Floats:
        return self.problem.data.gather().value - self.problem.trend.design.mean

    def fitted(self, values: Floats) -> _Fitted:
        solve = self.problem.condition(self.parameters.theta, self.parameters.fine)
        if not self.keeps_factor:
            self.problem.release()
        weighted = (values / self.nugget)[:, None]
        beta, eta = solve.response(self.rows.T @ weighted, self.x.T @ weighted)
        residuals = values - self.x @ beta[:, 0] - self.rows @ eta[:, 0]
        return _Fitted(beta[:, 0], residuals / self.nugget)


def _summed(slices: Sequence[_Slice], each: Sequence[Floats], size: int) -> Floats:
    """Return the sum at each cell of some values that the slices have at their rows."""
    cells = np.concatenate([one.cells for one in slices])
    return np.bincount(cells, np.concatenate(each), size).astype(float)


def _solved(engine: Engine, slices: Sequence[_Slice], cells: Places) -> Floats:
    """Return the normals at the cells."""
    parameters = slices[0].parameters
    covariance = engine.covariance(parameters)
    rows = engine.prior.basis.matrix(cells)
    nugget = min(float(np.median(one.nugget)) for one in slices)

    def preconditioned(pulls: Floats) -> Floats:
        return rows @ covariance.times((rows.T @ pulls)[:, None])[:, 0] + nugget * pulls

    def pulled(each: Sequence[Floats]) -> Floats:
        pulls = parallel_map(lambda n: slices[n].fitted(each[n]).pulls, range(len(slices)))
        return _summed(slices, pulls, len(cells))

    normals = np.zeros(len(cells))
    residual = pulled([one.values for one in slices])
    direction = preconditioned(residual)
    size = first = residual @ direction
    for _ in range(_MOST_STEPS):
        if size <= _TOLERANCE**2 * first:
            break
        pushed = pulled([direction[one.cells] for one in slices])
        length = size / (direction @ pushed)
        normals += length * direction
        residual -= length * pushed
        better = preconditioned(residual)
        before = size
        size = residual @ better
        direction = better + size / before * direction
    return normals


def _least_in_gaps(
    engine: Engine, slices: Sequence[_Slice], fits: Sequence[_Fitted], counts: Ints
) -> Floats:
    """Return a lower bound on each cell's mean square leave-one-out error."""

    def precisions(one: _Slice) -> Floats:
        posterior = engine.at_data(one.problem, one.parameters)
        one.problem.release()
        return 1 / posterior.left_out(one.problem.data.gather())[1]

    each = parallel_map(precisions, slices)
    squares = [np.nan_to_num(fit.pulls**2 / own) for fit, own in zip(fits, each, strict=True)]
    weights = _summed(slices, [np.nan_to_num(own) for own in each], len(counts))
    mean_square = _summed(slices, squares, len(counts)) / np.maximum(weights, 1e-300)
    return mean_square / (1 + 2 * np.sqrt(2 / counts))  # Two standard errors down.


def cell_means(
    engine: Engine, series: Sequence[Observations], parameters: CovarianceParameters
) -> CellMeans | None:
    """Estimate them under the slices' shared parameters.

    None unless most cells are seen twice, since only that tells a normal from an anomaly.
    """
    basis = engine.prior.basis
    series = [replace(one, beside=()) for one in series]
    bare = (replace(one, noise=None, weight=None) for one in series)
    every = reduce(Observations.joined, bare)
    # The slices of a series share their table's positions, so a cell's are exactly equal.
    _, first, cell, counts = np.unique(
        hashes(*every.xy.T + 0.0), return_index=True, return_inverse=True, return_counts=True
    )
    if np.sum(counts > 1) < _FEWEST_CELLS or np.median(counts) < 2:
        return None
    cells = np.split(cell, np.cumsum([len(one) for one in series])[:-1])

    def prepared(number: int) -> _Slice:
        observations = series[number]
        problem = engine.problem(Data.of(observations), parameters.noise)
        return _Slice(
            replace(problem, is_fleeting=True),
            parameters,
            cells[number],
            basis.matrix(observations),
            problem.trend.design.x(observations),
            engine.nugget(parameters).diagonal(observations),
            (number + 1) * basis.size <= _KEPT_KNOTS,
        )

    slices = parallel_map(prepared, range(len(series)))
    values = _solved(engine, slices, every.take(first))
    fits = parallel_map(lambda one: one.fitted(one.values - values[one.cells]), slices)
    pairs = list(zip(slices, fits, strict=True))
    # The shared nugget holds what lasts as well, so the residuals say how much of it is noise.
    share = sum(fit.pulls**2 @ one.nugget for one, fit in pairs) / (len(every) - len(counts))
    noise = share / _summed(slices, [1 / one.nugget for one in slices], len(counts))
    coefficients = [one.problem.trend.design.coefficients(fit.beta) for one, fit in pairs]
    least_in_gaps = partial(_least_in_gaps, engine, slices, fits, counts)
    mean_coefficients = np.mean(coefficients, axis=0)
    return CellMeans(every.xy[first], values, noise, counts, mean_coefficients, least_in_gaps)
