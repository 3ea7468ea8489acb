"""The model over all slices, and the way to run something on each of them."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from xfrk.cf.field import Field
from xfrk.cf.target import Target
from xfrk.core.arrays import Array, Floats, Ints
from xfrk.core.data.observations import Data
from xfrk.core.estimation.from_stations import may_serve, predictors_for_points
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
from xfrk.lazy.runs import plan_blocks
from xfrk.lazy.slices import boxed, over_runs, run_chunks
from xfrk.lazy.table import Table
from xfrk.lazy.targets import Evaluation, over_target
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
Solved: TypeAlias = Iterable[tuple[Predictor | None, SliceTask]]
"""The slices of a task, each solved only when it is reached. An empty one has None."""
OfRun: TypeAlias = Callable[[Solved], Iterable[Any]]


def _each(function: OfSlice, run: Solved) -> Iterator[Any]:
    return (predictor and function(predictor, task) for predictor, task in run)


SAVED_WITHOUT_DATA = (
    "this model has too many observations to have been saved with them, and residuals, "
    "max_distance and fine_scale need them. Fit it again from the data."
)


class Job(NamedTuple):
    """What to compute over a target: `prepare` each slice, and then the `evaluation` of runs.

    `together` chunks the outputs. The `kind` tells tiles how to blend: "values"; "draws", of an
    `Ensemble`; or "data", for a function of the fitted rows themselves. One that `is_pointwise`
    asks only for means and errors at points.
    """

    evaluation: Evaluation
    outputs: int
    prepare: OfSlice
    together: Any = -1
    kind: str = "values"
    is_pointwise: bool = False


class Streams(NamedTuple):
    """What keys the random numbers of a part of a larger fit: its tile, and the whole's slices.

    `numbers` has the part's slices' numbers in the whole, and `steps` counts the whole's times.
    """

    tile: int = 0
    numbers: Ints | None = None
    steps: Callable[[Floats], Floats] | None = None


def _own_white(number: int, members: int, seed: int) -> White:
    return White(members, seed, ((number, 1.0),))


def _problem(spec: Specification, data: Table, fit: SliceFit) -> Problem:
    return spec.problem(slice_data(data, spec.options.transform), fit.covariance.noise)


def _solved(
    spec: Specification, data: Table, parameters: SliceFit, stream: int, table: Table | None = None
) -> tuple[Predictor | None, SliceTask]:
    task = SliceTask(partial(_own_white, int(stream)), table)
    if parameters.is_empty:
        return None, task
    return spec.predictor(_problem(spec, data, parameters), parameters), task


def _on_run(function: OfRun, spec: Specification, run: Iterable[Mapping[str, Any]]) -> Any:
    return function(_solved(spec, **keywords) for keywords in run)


def _for_points(
    spec: Specification, run: Iterable[Mapping[str, Any]]
) -> Iterator[Predictor | None]:
    slices = [(keywords["data"], keywords["parameters"]) for keywords in run]
    fitted = [(_problem(spec, data, fit), fit) for data, fit in slices if not fit.is_empty]
    predictors = predictors_for_points(spec, fitted)
    return (None if fit.is_empty else next(predictors).without_data() for _, fit in slices)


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
        merged = {
            "varying": spec.options.varying,
            "sources": spec.options.sources,
            "pool": list(map(str, self.pool)),
            "fixed": spec.options.held.described(),
        }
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
            | ({} if spec.options.shares_ranges else {"pool": "False"})
            | {name: str(value) for name, value in spec.options.plain.items() if value is not None}
        )

    def _has_few_stations(self, target: Table) -> bool:
        """Say whether slices are best predicted at a target in the space of their stations."""
        extra = len(self.field.extra_dims)
        count, points = (math.prod(table.shape[extra:]) for table in (self.field.table, target))
        if isinstance(self.parameters, np.ndarray):
            count = max(fit.report.count for fit in self.parameters.flat)
        is_cube = self.single is None and self.has_separate_slices
        return is_cube and may_serve(self.spec, count, points)

    def evaluate(self, target: Target, job: Job) -> Any:
        """Return a job's outputs over a target, with the outputs first."""
        table = target.table
        runs = None
        if self.single is None:
            is_free = job.evaluation.rows is None and not (target.has_given_chunks and table.chunks)
            runs, table = plan_blocks(table, len(target.slices), self.knots, job.outputs, is_free)
        if job.is_pointwise and self._has_few_stations(table):
            prepared = self._over_runs(partial(_for_points, self.spec), target.slices, runs)
        else:
            prepared = self.each_run(partial(_each, job.prepare), target.slices, runs)
        return over_target(job.evaluation, prepared, table, job.outputs, job.together)

    def summed(self, target: Target, function: OfRun, width: int) -> Floats:
        """Return regions' means, errors and areas, by a function of slices and the target."""
        return stacked(self.each_run(function, target.slices, table=target.table), 3, width)

    def passing_weights(self, target: Target, periods: Sequence[Ints]) -> Floats | None:
        """Return a weight for each of a target's slices; None if only draws can stand for them.

        The passing variance of a sum over one of the `periods` is that of its times, so weighted.
        """
        return None

    def each_slice(
        self, function: OfSlice, slices: Sequence[Array], table: Table | None = None
    ) -> Any:
        """Return `function` of the chosen slices, None for empty ones, as an array of objects.

        The array is lazy for a cube.
        """
        return self.each_run(partial(_each, function), slices, table=table)

    def each_run(
        self, function: OfRun, slices: Sequence[Array], runs: Any = None, table: Table | None = None
    ) -> Any:
        """Do as `each_slice` with a function of several at once, in any chunks `runs`."""
        if self.single is None:
            return self._over_runs(partial(_on_run, function, self.spec), slices, runs, table)
        white = partial(_own_white, self._stream_numbers.item())
        (result,) = function([(self.single[1], SliceTask(white, table))])
        return boxed(result, tuple(map(len, slices)))

    @property
    def _stream_numbers(self) -> Ints:
        own = np.arange(self.parameters.size).reshape(self.parameters.shape)
        numbers = own if self.streams.numbers is None else self.streams.numbers
        return numbers + (self.streams.tile << 32)

    def _over_runs(
        self,
        function: Callable[..., Any],
        slices: Sequence[Array],
        runs: Any,
        table: Table | None = None,
    ) -> Any:
        data = self.field.table
        parameters = self.parameters
        numbers = self._stream_numbers
        if not all(map(np.array_equal, slices, map(np.arange, parameters.shape))):
            data = data.select(slices)
            parameters = parameters[np.ix_(*slices)]
            numbers = numbers[np.ix_(*slices)]
        runs = runs or run_chunks(tuple(map(len, slices)), self.knots)
        return over_runs(
            function, runs, data=data, parameters=parameters, stream=numbers, table=table
        )


def stacked(each: Any, height: int, width: int) -> Floats:
    """Compute one small matrix a slice, and stack them on (row, slices, column); None is NaN."""
    each = each if isinstance(each, np.ndarray) else compute(each)[0]
    values = np.full((height, *each.shape, width), np.nan)
    for index in np.ndindex(each.shape):
        if each[index] is not None:
            values[(slice(None), *index)] = each[index]
    return values
