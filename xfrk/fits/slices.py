"""The model over all slices, and the way to run something on each of them."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from xfrk.cf.field import Field
from xfrk.cf.target import Target
from xfrk.core.arrays import Array, Floats, Ints
from xfrk.core.data.observations import Data
from xfrk.core.estimation.parameters import SliceFit
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.specification import Specification
from xfrk.core.noise.white import White
from xfrk.core.options import FitOptions
from xfrk.core.prediction.predictor import Predictor
from xfrk.core.series.state import SeriesState
from xfrk.fitting.borrowing import loans, overall_usual
from xfrk.fitting.cubes import fit_each, slice_data
from xfrk.fitting.tiling import Tiles
from xfrk.lazy.graphs import compute
from xfrk.lazy.slices import boxed, over_slices, run_chunks
from xfrk.lazy.table import Table
from xfrk.lazy.targets import Evaluate, over_target
from xfrk.settings import name_of


class SliceTask(NamedTuple):
    """What a function of one slice is given beside its predictor.

    `white_noise` takes the members and the seed. `table` is the slice's part of any that the caller
    passed.
    """

    white_noise: Callable[[int, int], White]
    table: Table | None = None

    @property
    def rows(self) -> Table:
        """The `table`, for a caller that passed one."""
        assert self.table is not None
        return self.table


OfSlice: TypeAlias = Callable[[Predictor, SliceTask], Any]

SAVED_WITHOUT_DATA = (
    "this model has too many observations to have been saved with them, and residuals, "
    "max_distance and fine_scale need them. Fit it again from the data."
)
# A task's block of results holds no more values than this, unless one slice does.
BLOCK_VALUES = 2_000_000


class Job(NamedTuple):
    """What to compute over a target: `prepare` each slice, then call `function` on pieces of rows.

    `at_once` is the most rows in a piece, if not few, and `together` chunks the outputs. The `kind`
    tells tiles how to blend: "values"; "draws", of an `Ensemble`; or "data",
    for a function of the fitted rows themselves.
    """

    function: Evaluate
    outputs: int
    prepare: OfSlice
    at_once: int | None = None
    together: Any = -1
    kind: str = "values"


class Streams(NamedTuple):
    """What keys the random numbers of a part of a larger fit: its tile, and the whole's slices.

    `numbers` has the part's slices' numbers in the whole, and `steps` counts the whole's times.
    """

    tile: int = 0
    numbers: Ints | None = None
    steps: Callable[[Floats], Floats] | None = None


def _own_white(number: int, members: int, seed: int) -> White:
    return White(members, seed, ((number, 1.0),))


def _on_slice(
    function: OfSlice,
    spec: Specification,
    data: Table,
    parameters: SliceFit,
    stream: int,
    table: Table | None = None,
) -> Any:
    if parameters.is_empty:
        return None
    problem = spec.problem(slice_data(data, spec.options.transform), parameters.covariance.noise)
    task = SliceTask(partial(_own_white, int(stream)), table)
    return function(spec.predictor(problem, parameters), task)


@dataclass(frozen=True, eq=False)
class Fit:
    """A field, its specification, and the `SliceFit` of each slice, in a NumPy or a dask array.

    A single slice keeps its statistics and its posterior. A cube's are rebuilt when needed.
    """

    field: Field
    spec: Specification
    parameters: Any
    single: tuple[Problem, Predictor] | None = None
    streams: Streams = Streams()  # noqa: RUF009  (it is a tuple)

    @property
    def knots(self) -> int:
        """The size of the basis."""
        return self.spec.prior.basis.size

    @property
    def pool(self) -> tuple[Hashable, ...]:
        """The extra dimensions along which slices share their parameters."""
        return tuple(dim for dim in self.spec.options.pool if dim in self.field.extra_dims)

    @property
    def solved(self) -> "Fit":
        """The fit of all the slices that are solved, which may be more than it answers for."""
        return self

    @property
    def series(self) -> Sequence[SeriesState | None]:
        """What was learnt of each series of slices, with `time`."""
        return ()

    @property
    def memory(self) -> int:
        """The earlier slices that a new one needs."""
        return max((one.anomalies.window(self.knots).past for one in self.series if one), default=1)

    @property
    def site_rows(self) -> Ints:
        """The locations of which something was learnt singly."""
        each = [one.site_rows for one in self.series if one]
        numbers = np.concatenate([np.empty(0, int), *each])
        return numbers[numbers >= 0]

    @property
    def tile_options(self) -> FitOptions | None:
        """The options, if the map is solved by tiles."""
        return None

    @property
    def tiling(self) -> Tiles | None:
        """The tiles, if this fit itself has them."""
        return None

    @property
    def has_separate_slices(self) -> bool:
        """Whether each slice needs only its own data and parameters."""
        return True

    def summary_lines(self) -> dict[str, str]:
        """Return what the summary says of this kind of fit, by label."""
        return {}

    def troubles(self) -> list[str]:
        """Return what went wrong in the fit, other than with single slices."""
        return []

    def handed_down(self, field: Field) -> Specification:
        """Return the specification for a new field. It holds all that is usual for this model."""
        spec = self.spec
        cells = field.observed_cells()
        if cells is not None:  # Each observed cell ties together the functions that reach it.
            spec = spec.changed(prior=spec.prior.on(replace(spec.prior.basis, cells=cells)))
        return spec.with_usual(overall_usual(spec, self.parameters, self.field))

    def conditioned_on(
        self, field: Field, counts: Ints, wanted: Any = None, new_times: Floats | None = None
    ) -> "Fit":
        """Return the fit of another field with what this one learnt, and no search; maybe lazy.

        `counts` are its slices', and `wanted` marks the only gaps to be filled. If only some of a
        series is new, those are its `new_times`.
        """
        fit = Fit(field, self.handed_down(field), None)
        given = loans(self.spec, self.parameters, self.field, field)
        if not field.is_single:
            return replace(fit, parameters=fit_each(fit.spec, field.table, given))
        return fit.with_single(*given.item().conditioned(fit.spec, Data.of(field.source())))

    def with_single(self, problem: Problem, parameters: SliceFit) -> Self:
        """Return the fit of a field of one slice."""
        problem = self.spec.solved(problem, parameters)
        posterior = self.spec.predictor(problem, parameters)
        single = problem.without_factor(), posterior
        return replace(self, parameters=boxed(parameters, self.field.extra_shape), single=single)

    def under(self, spec: Specification) -> Self:
        """Return the fit with an equal specification in place of its own, such as a lighter one."""
        return replace(self, spec=spec)

    def computed(self) -> Self:
        """Return the fit with its parameters in memory."""
        is_lazy = not isinstance(self.parameters, np.ndarray)
        return replace(self, parameters=compute(self.parameters)[0]) if is_lazy else self

    def settings(self) -> dict[str, Any]:
        """Return the model's settings, as attributes for a result."""
        spec = self.spec
        levels = self.spec.prior.basis.levels
        like = {"like": "an earlier model"} if spec.usual.is_handed_down else {}
        merged = {"varying": spec.options.varying, "sources": spec.options.sources}
        return (
            like
            | {name: ", ".join(names) for name, names in merged.items() if names}
            | {
                "trend": str(spec.trend),
                "basis": f"{levels[0].label}: {' + '.join(str(level.size) for level in levels)}",
                "covariance": spec.prior.name,
                "method": name_of(spec.options.method),
                "noise_sd": str(spec.options.noise_sd).replace("None", "none"),
                "transform": self.field.transform.name or "none",
            }
            | {name: str(value) for name, value in spec.options.plain.items() if value is not None}
        )

    def evaluate(self, target: Target, job: Job) -> Any:
        """Return a job's outputs over a target, with the outputs first."""
        table = target.table
        extra = len(self.field.extra_dims)
        block = np.prod(
            (table.shape if table.chunks is None else [max(c) for c in table.chunks])[extra:]
        )
        prepared = self.each_slice(job.prepare, target.slices, job.outputs * int(block))
        return over_target(job.function, prepared, table, job.outputs, job.together, job.at_once)

    def summed(self, target: Target, function: OfSlice, width: int) -> Floats:
        """Return regions' means, errors and areas, by a function of each slice and the target."""
        return stacked(self.each_slice(function, target.slices, table=target.table), 3, width)

    def each_slice(
        self,
        function: OfSlice,
        slices: Sequence[Array],
        block_values: int = 0,
        table: Table | None = None,
    ) -> Any:
        """Return `function` of the chosen slices, None for empty ones, as an array of objects.

        The array is lazy for a cube. `block_values` is the size of what one slice will yield.
        """
        shape = tuple(map(len, slices))
        data = self.field.table
        parameters = self.parameters
        own = np.arange(parameters.size).reshape(parameters.shape)
        numbers = own if self.streams.numbers is None else self.streams.numbers
        numbers = numbers + (self.streams.tile << 32)
        if self.single is not None:
            white = partial(_own_white, numbers.item())
            return boxed(function(self.single[1], SliceTask(white, table)), shape)
        if shape != parameters.shape or not np.array_equal(own[np.ix_(*slices)], own):
            data = data.select(slices)
            parameters = parameters[np.ix_(*slices)]
            numbers = numbers[np.ix_(*slices)]
        return over_slices(
            partial(_on_slice, function, self.spec),
            run_chunks(shape, self.knots, BLOCK_VALUES // max(block_values, 1)),
            data=data,
            parameters=parameters,
            stream=numbers,
            table=table,
        )


def stacked(each: Any, height: int, width: int) -> Floats:
    """Compute one small matrix a slice, and stack them on (row, slices, column); None is NaN."""
    each = each if isinstance(each, np.ndarray) else compute(each)[0]
    values = np.full((height, *each.shape, width), np.nan)
    for index in np.ndindex(each.shape):
        if each[index] is not None:
            values[(slice(None), *index)] = each[index]
    return values
