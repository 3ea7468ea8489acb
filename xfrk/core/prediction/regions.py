"""Change of support: weighted means over regions, with their exact standard errors."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce, singledispatch
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from xfrk._runtime.threads import blocks, parallel_map, thread_count
from xfrk.core.arrays import Array, Floats, Ints
from xfrk.core.data import rows
from xfrk.core.noise.white import White
from xfrk.core.places import Places
from xfrk.core.prediction.draws import Ensemble, row_numbers
from xfrk.core.prediction.points import locate
from xfrk.core.prediction.posterior import Posterior
from xfrk.core.prediction.predictor import Predictor

REGION = "region"
AREA = "area_"
# These leave a standard error uncertain by about 2%; a large basis gets fewer.
_DRAWS = 1000
_FEWEST_DRAWS = 200
_DRAWN_WEIGHTS = 30_000_000
# The cells that are drawn at once, and the regions times members that one pass sums.
_DRAWN_CELLS = 2048
_DRAWN_SUMS = 2_000_000
_SUMMED_CELLS = 65_536


class Cells(NamedTuple):
    """Places with their numbers in the target, and the matrix of their areas in each region."""

    places: Places
    numbers: Ints
    areas: sparse.csc_array

    def reduce(self, function: Callable[["Cells"], Any], merge: Callable[[Any, Any], Any]) -> Any:
        """Make the cells a `CellSource` of one chunk."""
        return function(self)

    def split(self, size: int) -> list["Cells"]:
        """Cut the cells into blocks."""
        parts = blocks(0, len(self.numbers), size) or [slice(0)]
        return [Cells(self.places.take(p), self.numbers[p], self.areas[:, p]) for p in parts]


class Regions(Protocol):
    """Says how much of each cell lies in each region."""

    @property
    def size(self) -> int:
        """The number of regions."""

    def shares(self, marks: Array) -> sparse.csc_array:
        """Return the shares on (region, cell), given the cells' column `REGION`."""


class Labelled(NamedTuple):
    """Regions whose cells are marked with one of the sorted `labels`."""

    labels: Array

    @property
    def size(self) -> int:
        """The number of regions."""
        return len(self.labels)

    def shares(self, marks: Array) -> sparse.csc_array:
        """Return one for each cell in its own region."""
        region = np.minimum(np.searchsorted(self.labels, marks), self.size - 1)
        is_inside = self.labels[region] == marks
        parts = np.ones(is_inside.sum()), region[is_inside], np.append(0, np.cumsum(is_inside))
        return sparse.csc_array(parts, shape=(self.size, len(marks)))


class Overlapping(NamedTuple):
    """Regions that may overlap and hold parts of cells. Marks are columns of the `matrix`."""

    matrix: sparse.csc_array

    @property
    def size(self) -> int:
        """The number of regions."""
        return int(self.matrix.shape[0])

    def shares(self, marks: Array) -> sparse.csc_array:
        """Return the cells' columns."""
        return self.matrix[:, marks.astype(int)]


@dataclass(frozen=True, eq=False)
class CellReader:
    """Reads the rows that lie in a region. Their areas come as factors."""

    convert: Callable[[Floats], Floats]
    regions: Regions

    def __call__(self, columns: rows.Columns) -> Cells:
        """Return the cells among some rows."""
        places, valid = locate(columns, self.convert)
        factors = (column for key, column in columns.items() if key.startswith(AREA))
        area = reduce(operator.mul, factors, np.ones(len(valid)))[valid]
        shares = self.regions.shares(columns[REGION][valid])
        used = (np.diff(shares.indptr) > 0) & (area > 0)
        areas = sparse.csc_array(shares[:, used] * area[used])
        return Cells(places.take(used), row_numbers(columns)[valid][used], areas)


def used_areas(reader: CellReader, columns: rows.Columns) -> Floats:
    """Return each region's area among some rows: of those with their covariates, and of all."""
    bare = {key: column for key, column in columns.items() if not key.startswith(rows.COVARIATE)}
    return np.array([reader(some).areas.sum(axis=1) for some in (columns, bare)])


class CellSource(Protocol):
    """Cells that may lie in many chunks."""

    def reduce(self, function: Callable[[Cells], Any], merge: Callable[[Any, Any], Any]) -> Any:
        """Apply `function` to every chunk and merge the results."""


def _add(a: tuple[Any, ...], b: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(operator.add, a, b))


def _blockwise(
    function: Callable[[Cells], tuple[Any, ...]], size: int, cells: Cells
) -> tuple[Any, ...]:
    """Return the sum of a function over blocks of cells. Only one result a thread is held."""
    parts = cells.split(size)
    rounds = (parts[some] for some in blocks(0, len(parts), thread_count()))
    return reduce(_add, (result for some in rounds for result in parallel_map(function, some)))


class LinearSums(NamedTuple):
    """Sums over each region's cells, by area, from which its mean and error follow.

    They are of X, whose first column gives the regions' areas; of the basis's rows; of δ's mean and
    variance; and of the standard deviation that stands in for each faded level.
    """

    x: Floats
    rows: sparse.csr_array
    shift: Floats
    fine: Floats
    far: Floats

    def plus(self, other: "LinearSums") -> "LinearSums":
        """Return the sums of two sets of cells together."""
        return LinearSums(*_add(self, other))


def _linear_sums(posterior: Posterior, cells: Cells) -> LinearSums:
    places, _, areas = cells
    basis_rows, lost = posterior.basis.evaluate(replace(places, corners=None))
    shift, fine = posterior.detail(places)
    return LinearSums(
        areas @ posterior.design.x(places),
        areas @ basis_rows.to_csr(posterior.basis.size),
        areas @ shift,
        areas.power(2) @ fine,
        areas @ np.sqrt(posterior.unreached(places.xy, lost)).T,
    )


def linear_sums(posterior: Posterior, cells: Cells) -> LinearSums:
    """Return the sums of some cells, a block at a time."""
    return LinearSums(*_blockwise(partial(_linear_sums, posterior), _SUMMED_CELLS, cells))


def linear_totals(posterior: Posterior, sums: LinearSums) -> Floats:
    """Return the regions' integrals of the field, those integrals' variances, and the areas."""
    basis_rows = sparse.csr_array(sums.rows)
    area = sums.x[:, 0]
    fields = basis_rows @ posterior.weights
    u = sums.x @ posterior.trend_root - fields[:, 1:]
    variance = np.sum(u * u, axis=1) + sums.fine + np.sum(sums.far**2, axis=1)
    variance += np.maximum(posterior.conditioned_on.forms(basis_rows), 0)
    total = posterior.design.mean * area + sums.x @ posterior.beta + fields[:, 0] + sums.shift
    return np.array([total, variance, area])


@singledispatch
def exact_means(posterior: Predictor, source: CellSource) -> Floats:
    """Return regions' means, standard errors and areas, for a field without a transform."""
    assert isinstance(posterior, Posterior)
    sums = source.reduce(partial(linear_sums, posterior), LinearSums.plus)
    total, variance, area = linear_totals(posterior, sums)
    area = np.where(area > 0, area, np.nan)
    return np.array([total / area, np.sqrt(variance) / area, area])


def _mean_sums(predictor: Predictor, cells: Cells) -> tuple[Any, ...]:
    places, _, areas = cells
    field = predictor.at(places)
    noise = predictor.nugget.measurement_variance
    mean = predictor.transform.moments(field.mean, field.smooth + field.fine, noise)[0]
    return areas.sum(axis=1), areas @ (places.sizes() * mean)


def _drawn_sums(ensemble: Ensemble, members: slice, cells: Cells) -> tuple[Any, ...]:
    return (cells.areas @ ensemble.at(cells.places, cells.numbers, members),)


def _drawn_means(ensemble: Ensemble, members: int, source: CellSource) -> Floats:
    def total(function: Callable[[Cells], tuple[Any, ...]]) -> tuple[Any, ...]:
        return source.reduce(partial(_blockwise, function, _DRAWN_CELLS), _add)

    area, mean = total(partial(_mean_sums, ensemble.predictor))
    squares = np.zeros(len(area))
    for some in blocks(0, members, max(_DRAWN_SUMS // len(area), 10)):
        (draws,) = total(partial(_drawn_sums, ensemble, some))
        squares += np.sum((draws - mean[:, None]) ** 2, axis=1)
    error = np.sqrt(squares / members)
    area = np.where(area > 0, area, np.nan)
    return np.array([mean / area, error / area, area])


def means_and_draws(ensemble: Ensemble, members: int, source: CellSource) -> Floats:
    """Return each region's mean and then its draws, end to end, in the form that `averager` has.

    The draws stand among the means, so that tiles blend them as they do those.
    """

    def total(function: Callable[[Cells], tuple[Any, ...]]) -> tuple[Any, ...]:
        return source.reduce(partial(_blockwise, function, _DRAWN_CELLS), _add)

    area, mean = total(partial(_mean_sums, ensemble.predictor))
    (draws,) = total(partial(_drawn_sums, ensemble, slice(members)))
    area = np.where(area > 0, area, np.nan)
    means = np.column_stack([mean, draws]) / area[:, None]
    return np.array([means.ravel(), np.zeros(means.size), np.repeat(area, 1 + members)])


def averager(predictor: Predictor) -> Callable[[CellSource], Floats]:
    """Return a function that gives regions' means, standard errors and areas.

    The means are exact. So are the errors of a linear posterior; others come from seeded draws.
    """
    if predictor.has_exact_means and predictor.transform.is_linear:
        return partial(exact_means, predictor)
    members = int(np.clip(_DRAWN_WEIGHTS // predictor.basis.size, _FEWEST_DRAWS, _DRAWS))
    return partial(_drawn_means, Ensemble.draw(predictor, White(members, 0, ((0, 1.0),))), members)
