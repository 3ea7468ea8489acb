"""Change of support: weighted means over regions, with their exact standard errors."""

import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce, singledispatch
from itertools import chain, compress
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
from scipy import sparse

from xfrk._runtime.threads import blocks, parallel_map, thread_count
from xfrk.core.arrays import Array, Floats, Ints
from xfrk.core.data import rows
from xfrk.core.noise.white import White
from xfrk.core.places import Block, Places
from xfrk.core.prediction.draws import Ensemble, members_at, row_numbers
from xfrk.core.prediction.locating import locate
from xfrk.core.prediction.posterior import Posterior
from xfrk.core.prediction.predictor import Predictor
from xfrk.core.prediction.ripple import ripples_at
from xfrk.core.prediction.runs import fields_at

REGION = "region"
AREA = "area_"
# These leave a standard error uncertain by about 2%; a large basis gets fewer.
_DRAWS = 1000
_FEWEST_DRAWS = 200
_DRAWN_WEIGHTS = 30_000_000
# The cells that are drawn at once, and the regions times members that one pass sums.
_DRAWN_CELLS = 2048
_DRAWN_SUMS = 2_000_000
_SUMMED_CELLS = 16_384

_Value = TypeVar("_Value")


class Cells(NamedTuple):
    """Places with their numbers in the target, and the matrix of their areas in each region."""

    places: Places
    numbers: Ints
    areas: sparse.csc_array

    def reduce(self, function: Callable[["Cells"], Any], merge: Callable[[Any, Any], Any]) -> Any:
        """Make the cells `SharedCells` of one chunk."""
        return function(self)

    def block(self, part: slice) -> "Cells":
        """Return some of the cells, as a block that keeps what slices share."""
        return Cells(Block.of(self.places.take(part)), self.numbers[part], self.areas[:, part])

    def shared(self, owner: object, make: Callable[[], _Value], detail: Hashable) -> _Value:
        """Return `Places.shared` of something that depends on the areas too."""
        return self.places.shared(self.areas, lambda: (owner, make()), (id(owner), detail))[1]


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


class SharedCells(Protocol):
    """Cells that may lie in many chunks, and are the same for all the slices of a run."""

    def reduce(self, function: Callable[[Cells], Any], merge: Callable[[Any, Any], Any]) -> Any:
        """Apply `function` to every chunk and merge the results."""


class OwnCells(NamedTuple):
    """The cells of some `slices` that have covariates of their own.

    `blocks` takes those slices and a size, and gives what reads each block's cells for them all.
    """

    blocks: Callable[[Sequence[Any], int], Sequence[Callable[[], Sequence[Cells]]]]
    slices: Sequence[Any]


CellSource: TypeAlias = SharedCells | OwnCells
_OfCells: TypeAlias = Callable[[Sequence[Any], Cells], list[Any]]


def _of_slices(source: CellSource, numbers: Iterable[int]) -> CellSource:
    if isinstance(source, OwnCells):
        return source._replace(slices=[source.slices[number] for number in numbers])
    return source


def _add(a: Any, b: Any) -> Any:
    """Return the sum of two arrays, or of two lists or records of those, item by item."""
    if a is None or b is None:
        return b if a is None else a
    if isinstance(a, list):
        return list(map(_add, a, b))
    return type(a)(*map(_add, a, b)) if isinstance(a, tuple) else a + b


def _sum_of(function: Callable[[Any], Any], items: Sequence[Any]) -> Any:
    """Return the sum of a function over some items. Only one result a thread is held."""
    rounds = (items[some] for some in blocks(0, len(items), thread_count()))
    return reduce(_add, chain.from_iterable(parallel_map(function, some) for some in rounds))


def _blockwise(function: _OfCells, run: Sequence[Any], size: int, cells: Cells) -> list[Any]:
    parts = blocks(0, len(cells.numbers), size) or [slice(0)]
    return _sum_of(lambda part: function(run, cells.block(part)), parts)


def _summed(function: _OfCells, run: Sequence[Any], size: int, source: CellSource) -> list[Any]:
    """Return each slice's sum of a function over blocks of so many cells."""
    if not isinstance(source, OwnCells):
        return source.reduce(partial(_blockwise, function, run, size), _add)

    def of_block(read: Callable[[], Sequence[Cells]]) -> list[Any]:
        return [function([one], cells)[0] for one, cells in zip(run, read(), strict=True)]

    return _sum_of(of_block, source.blocks(source.slices, size))


class LinearSums(NamedTuple):
    """Sums over each region's cells, by area, from which its mean and error follow.

    They are of X, whose first column gives the regions' areas; of the basis's rows; of δ's mean,
    and of its weights on independent noise; and of the standard deviation that stands in for each
    faded level.
    """

    x: Floats
    rows: sparse.csr_array
    shift: Floats
    fine: sparse.csr_array
    far: Floats


class Totals(NamedTuple):
    """The regions' integrals of the field, those integrals' variances, and the areas.

    In a series, so much of a variance is a `lasting` error, which all the times share.
    """

    total: Floats
    variance: Floats
    area: Floats
    lasting: Floats | float = 0.0


@singledispatch
def region_sums(posterior: Predictor, cells: Cells) -> Any:
    """Return what a predictor that `has_exact_means` needs of some cells. Such sums add up."""
    assert isinstance(posterior, Posterior)
    places, _, areas = cells
    basis = posterior.basis
    design = posterior.design
    basis_rows, lost = basis.evaluate(places)
    shift, fine = posterior.whole_detail(places)
    by_region = cells.shared(None, areas.tocsr, "by region")
    parts = by_region.data * np.sqrt(fine)[by_region.indices], by_region.indices, by_region.indptr
    far = posterior.unreached(places, lost)
    return LinearSums(
        areas @ design.x(places),
        cells.shared(basis, lambda: areas @ basis_rows.to_csr(basis.size), "rows"),
        areas @ shift,
        sparse.csr_array(parts, shape=areas.shape) @ posterior.nugget.octaves.root(places),
        areas @ np.sqrt(far).T if far.any() else np.zeros((areas.shape[0], len(far))),
    )


@singledispatch
def region_totals(posterior: Predictor, sums: Any) -> Any:
    """Return the `Totals` that follow from `region_sums`; None if only draws can give them."""
    assert isinstance(posterior, Posterior)
    basis_rows = sparse.csr_array(sums.rows)
    area = sums.x[:, 0]
    fields = basis_rows @ posterior.weights
    u = sums.x @ posterior.trend_root - fields[:, 1:]
    variance = np.sum(u * u, axis=1) + sums.fine.power(2).sum(axis=1) + np.sum(sums.far**2, axis=1)
    variance += np.maximum(posterior.conditioned_on.forms(basis_rows), 0)
    total = posterior.design.mean * area + sums.x @ posterior.beta + fields[:, 0] + sums.shift
    return Totals(total, variance, area)


def _all_sums(run: Sequence[Predictor], cells: Cells) -> list[Any]:
    # All at once is cheaper, and the block keeps them.
    ripples_at([ripple for predictor in run for ripple in predictor.ripples], cells.places)
    return [region_sums(predictor, cells) for predictor in run]


def exact_totals(run: Sequence[Predictor], source: CellSource) -> list[Totals | None]:
    """Return those of each slice, or None for one that has no formula for them."""
    is_exact = [one.has_exact_means and one.transform.is_linear for one in run]
    solved = [predictor.for_regions() for predictor in compress(run, is_exact)]
    light = [predictor.without_data() for predictor in solved]
    source = _of_slices(source, np.flatnonzero(is_exact))
    sums = _summed(_all_sums, light, _SUMMED_CELLS, source) if solved else []
    totals = map(region_totals, solved, sums)
    return [next(totals) if exact else None for exact in is_exact]


def _mean_sums(run: Sequence[Predictor], cells: Cells) -> list[Floats]:
    """Return each slice's areas of the regions, and its integrals in the data's units."""
    places, _, areas = cells
    is_linear = all(predictor.transform.is_linear for predictor in run)
    area = areas.sum(axis=1)
    sums = []
    for predictor, field in zip(run, fields_at(run, places, not is_linear), strict=True):
        noise = predictor.nugget.measurement_variance
        mean = predictor.transform.moments(field.mean, field.smooth + field.fine, noise)[0]
        sums.append(np.array([area, areas @ (places.sizes() * mean)]))
    return sums


def _drawn_sums(members: slice, run: Sequence[Ensemble], cells: Cells) -> list[Floats]:
    return [cells.areas @ one for one in members_at(run, cells.places, cells.numbers, members)]


def _means_of(run: Sequence[Ensemble], source: CellSource) -> list[Floats]:
    predictors = [ensemble.predictor.for_many_places() for ensemble in run]
    return _summed(_mean_sums, predictors, _SUMMED_CELLS, source)


def _drawn_totals(predictor: Predictor, source: CellSource) -> Totals:
    members = int(np.clip(_DRAWN_WEIGHTS // predictor.basis.size, _FEWEST_DRAWS, _DRAWS))
    run = [Ensemble.draw(predictor, White(members, 0, ((0, 1.0),)))]
    area, total = _means_of(run, source)[0]
    squares = np.zeros(len(area))
    for some in blocks(0, members, max(_DRAWN_SUMS // len(area), 10)):
        (draws,) = _summed(partial(_drawn_sums, some), run, _DRAWN_CELLS, source)
        squares += np.sum((draws - total[:, None]) ** 2, axis=1)
    return Totals(total, squares / members, area)


def means_and_draws(run: Sequence[Ensemble], members: int, source: CellSource) -> list[Floats]:
    """Return each region's mean and then its draws, end to end, in the form of `region_means`.

    The draws stand among the means, so that tiles blend them as they do those.
    """
    cells = max(_DRAWN_CELLS // len(run), 256)
    drawn = _summed(partial(_drawn_sums, slice(members)), run, cells, source)
    made = []
    for (area, total), draws in zip(_means_of(run, source), drawn, strict=True):
        area = np.where(area > 0, area, np.nan)
        means = np.column_stack([total, draws]) / area[:, None]
        made.append(np.array([means.ravel(), np.zeros(means.size), np.repeat(area, 1 + members)]))
    return made


def region_means(run: Sequence[Predictor], source: CellSource) -> list[Floats]:
    """Return the regions' means, standard errors and areas, for each slice.

    The means are exact. So are the errors of a linear posterior; others come from seeded draws.
    """
    made = []
    for at, exact in enumerate(exact_totals(run, source)):
        total, variance, area, _ = exact or _drawn_totals(run[at], _of_slices(source, [at]))
        area = np.where(area > 0, area, np.nan)
        made.append(np.array([total / area, np.sqrt(variance) / area, area]))
    return made
