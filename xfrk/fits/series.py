"""A cube whose slices inform one another along time. Its tasks are windows with a halo."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple, Self

import dask.array as da
import numpy as np
import pandas as pd

from xfrk._runtime.threads import blocks, even_block_size
from xfrk.cf.field import Field
from xfrk.core.arrays import Array, Floats, Ints
from xfrk.core.data import rows
from xfrk.core.estimation.parameters import Parameters
from xfrk.core.estimation.specification import Specification
from xfrk.core.noise.white import Memory, White
from xfrk.core.prediction.predictor import Predictor
from xfrk.core.series.climate import TimeInterpolator
from xfrk.core.series.learning import Layout, Learnt, Plan, learn, plan, summary
from xfrk.core.series.method import Method, TimeSlice
from xfrk.core.series.patterns import SliceSummary
from xfrk.core.series.sites.series import MOST_SITES
from xfrk.errors import InputError
from xfrk.fits.slices import BLOCK_VALUES, Fit, OfSlice, SliceTask
from xfrk.fitting.borrowing import Loan, usual_of
from xfrk.fitting.cubes import fit_slice
from xfrk.lazy.graphs import compute, once
from xfrk.lazy.slices import boxed, in_one_task, over_slices, run_chunks
from xfrk.lazy.table import Table, plainly

# A grid is tried as sites if it has no more observed cells than this for each time.
_CELLS_PER_TIME = 4


@dataclass(frozen=True)
class Steps:
    """Turns times into steps: the usual time between slices, counted from the first."""

    start: float
    step: float

    @classmethod
    def of(cls, field: Field) -> Self:
        """Return the steps of a field's slices."""
        times = np.sort(field.times)
        return cls(float(times[0]), float(np.median(np.diff(times))))

    def __call__(self, times: Floats) -> Floats:
        """Return times in steps."""
        return np.round((times - self.start) / self.step, 7)


class _Line(NamedTuple):
    """One series of a cube: its index along the other extra dimensions, and the time's axis."""

    others: tuple[int, ...]
    axis: int

    def of(self, array: Any, which: Any = slice(None)) -> Any:
        """Return some of its slices from an array that has one item a slice."""
        return array[(*self.others[: self.axis], slice(None), *self.others[self.axis :])][
            plainly(which)
        ]

    def table(self, table: Table, which: Ints) -> Table:
        """Return some of its slices from a table."""
        index: list[Any] = [slice(at, at + 1) for at in self.others]
        return table.select([*index[: self.axis], plainly(which), *index[self.axis :]])

    def parts(self, table: Table, count: int) -> list[Table]:
        """Cut what `table` gave into its slices."""
        before = [0] * self.axis
        after = [0] * (len(self.others) - self.axis)
        return [
            table.slice_at([*before, min(n, table.shape[self.axis] - 1), *after])
            for n in range(count)
        ]


def _lines(field: Field, shape: Sequence[int] | None = None) -> Iterator[_Line]:
    axis = field.time_axis
    assert axis is not None
    return (
        _Line(index, axis) for index in np.ndindex(*np.delete(shape or field.extra_shape, axis))
    )


def _joined(lines: Sequence[Any], shape: Sequence[int], axis: int) -> Any:
    """Return one array of slices from each line's."""
    others = tuple(np.delete(shape, axis))
    if len(others) == 0:
        return lines[0]
    return da.moveaxis(da.stack(lines).reshape(*others, shape[axis]), -1, axis)


def _in_order(blocks: Sequence[da.Array], positions: Sequence[Ints]) -> da.Array:
    """Join blocks, each of which holds the items for some positions."""
    return da.concatenate(blocks)[plainly(np.argsort(np.concatenate(positions), kind="stable"))]


def _time_slices(
    line: _Line, steps: Floats, table: Table, parameters: Sequence[Parameters]
) -> list[TimeSlice]:
    return [
        TimeSlice(*each)
        for each in zip(
            steps.tolist(),
            (p.flat() for p in line.parts(table, len(steps))),
            parameters,
            strict=True,
        )
    ]


def _fit_slice(spec: Specification, time_slice: TimeSlice, shared: Parameters | None) -> Parameters:
    columns = time_slice.columns
    return fit_slice(spec, Table.of_block(list(columns), list(columns.values())), shared)


class _Stretch(NamedTuple):
    """Some slices of a line, by their steps."""

    line: _Line
    steps: Floats


class _Lesson(NamedTuple):
    """The slices that a line learns from, and the plan that says what each is for."""

    read: _Stretch
    plan: Plan


def _learn(spec: Specification, lesson: _Lesson, data: Table) -> list[Learnt | None]:
    line, steps = lesson.read
    time_slices = _time_slices(line, steps, data, [spec.engine.empty(0)] * len(steps))
    return [learn(spec, time_slices, lesson.plan, partial(_fit_slice, spec))]


def _summary(
    spec: Specification, data: Table, parameters: Parameters, step: float
) -> SliceSummary | None:
    return summary(spec, TimeSlice(float(step), data.flat(), parameters))


def _conclude(
    spec: Specification,
    method: Method,
    stretch: _Stretch,
    data: Table,
    first: Sequence[Parameters],
    library: Iterable[SliceSummary | None] = (),
) -> list[Parameters]:
    summaries = [one for one in library if one]
    time_slices = _time_slices(stretch.line, stretch.steps, data, first)
    return [method.conclude(spec, time_slice, summaries) for time_slice in time_slices]


class _Window(NamedTuple):
    """A task's line, the steps of its slices, and those of the maps to make.

    The line's `number`, and the maps' steps in the whole series, key their random numbers.
    """

    line: _Line
    steps: Floats
    wanted: Floats
    number: int
    keys: Floats


def _white(
    memories: tuple[Memory, Memory], line: int, step: float, key: float, members: int, seed: int
) -> White:
    """Return the noise for the draws at a step, which is step `key` of the whole series."""
    smooth, fine = (memory.streams(line, key) for memory in memories)
    return White(members, seed, smooth, fine, line, round(key - step, 3))


def _solve(
    function: OfSlice,
    spec: Specification,
    learnt: Learnt,
    clock: Steps,
    own: _Window,
    data: Table,
    parameters: Sequence[Parameters],
    library: Iterable[SliceSummary | None] = (),
    table: Table | None = None,
) -> Iterator[Any]:
    method = learnt.method
    time_slices = _time_slices(own.line, own.steps, data, parameters)
    solved = lru_cache(2)(method.solve(spec, time_slices, [one for one in library if one]))
    fitted = np.flatnonzero([time_slice.parameters.status != "empty" for time_slice in time_slices])
    site_climate = cache(partial(method.site_climate, spec.prior.basis.surface))
    memories = method.draw_memory(float(learnt.climate.correlation(1.0)))
    tables = None if table is None else own.line.parts(table, len(own.wanted))
    for number, step in enumerate(own.wanted.tolist()):
        after = int(np.searchsorted(own.steps[fitted], step))
        ends = fitted[max(after - 1, 0) : after + 1]
        predictor: Predictor | None = None
        if len(ends) and own.steps[ends[-1]] == step:
            predictor = solved(ends[-1])
        elif len(ends):
            both: list[Any] = [solved(end) for end in ends]
            predictor = TimeInterpolator(
                basis=both[0].basis,
                nugget=both[0].nugget,
                transform=both[0].transform,
                conditioning=both[0].conditioning,
                ends=both,
                steps=own.steps[ends],
                step=step,
                to_steps=clock,
                climate=learnt.climate,
                trend=spec.trend,
                site_climate=site_climate(),
            )
        white = partial(_white, memories, own.number, step, float(own.keys[number]))
        task = SliceTask(white, None if tables is None else tables[number])
        yield predictor and function(predictor, task)


@dataclass(frozen=True)
class _Fitted:
    """The parameters of a slice that needs no fit by itself, or that an earlier model gave one."""

    parameters: Parameters


def _first_fit(
    spec: Specification, data: Table, given: _Fitted | Parameters | Loan | None
) -> Parameters:
    return given.parameters if isinstance(given, _Fitted) else fit_slice(spec, data, given)


def _first_given(spec: Specification, learnt: Learnt | None) -> _Fitted | Parameters | None:
    """Return what each slice of a line is first fitted under."""
    if learnt is None:
        return None
    if not learnt.method.fits_slices_alone(spec):
        return _Fitted(spec.engine.empty(0))
    return learnt.method.shared(spec)


def _nothing(count: int) -> da.Array:
    return da.from_array(boxed(None, [count]), -1, name=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class SeriesFit(Fit):
    """`learnt` has an item a line; `first` and `counts` are of each slice by itself."""

    learnt: Sequence[Learnt | None]
    first: Any
    counts: Ints
    steps: Steps
    summaries: Any = None  # While the fit is lazy: the part of its graph that predictions share.

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"time_model": self.summary}

    @property
    def series(self) -> Sequence[Learnt | None]:
        return self.learnt

    @property
    def has_separate_slices(self) -> bool:
        return False

    def summary_lines(self) -> dict[str, str]:
        return {"time": self.summary}

    @property
    def summary(self) -> str:
        """What was chosen."""
        if self.spec.options.time_model == "independent":
            return "independent slices"
        summaries = [learnt.method.summary for learnt in self.learnt if learnt]
        return "; ".join(list(dict.fromkeys(summaries))[:3])

    def _live(self, line: _Line, method: Method | None = None) -> Ints:
        """Return a line's slices that have enough values, in order of time."""
        order = np.argsort(self.field.times)
        least = (method or Method()).least_values(self.spec)
        return order[line.of(self.counts)[order] >= least]

    def _summaries(self) -> da.Array:
        field = self.field
        axis = self.field.time_axis
        steps = np.expand_dims(
            self.steps(field.times), [a for a in range(len(field.extra_dims)) if a != axis]
        )
        return over_slices(
            partial(_summary, self.spec),
            run_chunks(field.extra_shape, self.knots),
            data=field.table,
            parameters=self.first,
            step=np.broadcast_to(steps, field.extra_shape),
        )

    def _library(
        self, line: _Line, method: Method, summaries: Any, live: Ints, span: Ints | slice
    ) -> da.Array | None:
        """Return the summaries that may be among the nearest to a span of the live slices."""
        if not method.needs_summaries:
            return None
        steps = self.field.times[live]
        ends = [
            np.argsort(abs(steps - steps[span][at]), kind="stable")[: method.memory + 2]
            for at in (0, -1)
        ]
        return line.of(summaries, live[ends[0].min() : ends[1].max() + 1])

    def concluded(self, summaries: Any, final: Any) -> da.Array:
        """Return each slice's final parameters. Those in `final` that are not None already are."""
        field = self.field
        lines = []
        steps = self.steps(field.times)
        for line, learnt in zip(_lines(field), self.learnt, strict=True):
            first = line.of(self.first)
            if learnt is None or not learnt.method.joins_slices:
                lines.append(first)
                continue
            method = learnt.method
            live = self._live(line, learnt.method)
            shared = once(partial(_conclude, self.spec, method), "series")
            is_final = np.array([one is not None for one in line.of(final)])
            pending = np.flatnonzero(~is_final[live])
            parts = []
            positions = []
            at_once = (Method() if method.fits_slices_alone(self.spec) else method).window(
                self.knots
            )
            for block in blocks(0, len(pending), at_once[0]):
                span = pending[block]
                some = live[pending[block]]
                task = in_one_task(
                    shared,
                    _Stretch(line, steps[some]),
                    count=len(some),
                    is_only_task=False,
                    data=line.table(field.table, some),
                    first=first[plainly(some)],
                    library=self._library(line, method, summaries, live, span),
                )
                parts.append(task)
                positions.append(some)
            done = np.flatnonzero(is_final)
            dead = np.setdiff1d(np.flatnonzero(~is_final), live)
            for array, some in (
                (da.from_array(line.of(final), -1, name=False), done),
                (first, dead),
            ):
                if len(some):
                    parts.append(array[some])
                    positions.append(some)
            lines.append(_in_order(parts, positions))
        assert field.time_axis is not None
        return _joined(lines, field.extra_shape, field.time_axis)

    def each_slice(
        self,
        function: OfSlice,
        slices: Sequence[Array],
        block_values: int = 0,
        table: Table | None = None,
    ) -> Any:
        field = self.field
        axis = self.field.time_axis
        shape = tuple(map(len, slices))
        assert axis is not None
        clock = self.steps
        summaries = self.summaries if self.summaries is not None else self._summaries()
        lines = []
        steps = clock(field.times)
        wanted = clock(slices[axis])
        others = [*slices[:axis], *slices[axis + 1 :]]
        for theirs in _lines(field, shape):
            line = _Line(
                tuple(int(own[at]) for own, at in zip(others, theirs.others, strict=True)), axis
            )
            number = list(_lines(field)).index(line)
            learnt = self.learnt[number]
            if learnt is None or not len(self._live(line, learnt.method)):
                lines.append(_nothing(len(wanted)))
                continue
            method = learnt.method
            live = self._live(line, learnt.method)
            core, halo = method.window(self.knots)
            is_one_window = len(live) <= core + 2 * halo
            core = core + 2 * halo if is_one_window else even_block_size(len(live), at_most=core)
            owner = np.maximum(np.searchsorted(steps[live], wanted, "right") - 1, 0) // core
            shared = once(partial(_solve, function, self.spec, learnt, clock), "series")
            made = []
            positions = []
            for window in np.unique(owner):
                span = slice(max(window * core - halo, 0), (window + 1) * core + halo)
                positions.append(at := np.flatnonzero(owner == window))
                made.append(
                    in_one_task(
                        shared,
                        _Window(
                            line,
                            steps[live[span]],
                            wanted[at],
                            number + self.streams.tile * len(self.learnt),
                            (self.streams.steps or clock)(slices[axis][at]),
                        ),
                        count=len(at),
                        is_only_task=len(self.learnt) == 1 and len(np.unique(owner)) == 1,
                        data=line.table(field.table, live[span]),
                        table=None if table is None else theirs.table(table, at),
                        parameters=line.of(self.parameters, live[span]),
                        library=self._library(line, method, summaries, live, span),
                    )
                )
            lines.append(_in_order(made, positions))
        return _joined(lines, shape, axis).rechunk(
            run_chunks(shape, self.knots, BLOCK_VALUES // max(block_values, 1))
        )

    def _with_slices(self, given: Any, final: Any) -> Self:
        """Return the fit with its slices as a graph, each first fitted under what is `given`."""
        field = self.field
        chunks = run_chunks(field.extra_shape, self.knots)
        first = over_slices(partial(_first_fit, self.spec), chunks, data=field.table, given=given)
        fit = replace(self, first=first)
        summaries = fit._summaries()
        return replace(fit, summaries=summaries, parameters=fit.concluded(summaries, final))

    def conditioned_on(
        self, field: Field, counts: Ints, wanted: Any = None, new_times: Floats | None = None
    ) -> Fit:
        spec = replace(self, parameters=self.first).handed_down(field)
        basis = spec.prior.basis
        extra = len(field.extra_dims)
        x, y = np.broadcast_arrays(
            *compute(*(field.table.columns[key] for key in (rows.X, rows.Y)))
        )
        xy = np.column_stack([x[(0,) * extra].ravel(), y[(0,) * extra].ravel()])
        learnt = [
            one and replace(one, method=one.method.on(basis.surface, xy)) for one in self.learnt
        ]
        earlier = pd.Index(self.steps(self.field.times)).get_indexer(self.steps(field.times))
        is_new = np.isin(field.times, field.times if new_times is None else new_times)
        given = boxed(None, field.extra_shape)
        final = boxed(None, field.extra_shape)
        for line, one in zip(_lines(field), learnt, strict=True):
            usual = spec.usual
            if len(learnt) > 1:
                usual = usual_of(self.spec, line.of(self.first), usual.is_scaled)
            shared = _first_given(spec, one)
            for at, before in enumerate(earlier):
                known = line.of(self.first)[before] if before >= 0 else None
                if known is not None and not is_new[at] and not spec.options.transform.family:
                    line.of(given)[at] = _Fitted(known)
                    line.of(final)[at] = line.of(self.parameters)[before]
                else:
                    is_usable = known is not None and known.has_covariance
                    line.of(given)[at] = shared or Loan(known if is_usable else None, usual)
        fit = SeriesFit(
            field, spec, None, learnt=learnt, first=None, counts=counts, steps=self.steps
        )
        return fit._with_slices(given, final)

    def computed(self) -> Self:
        first, parameters = compute(self.first, self.parameters)
        return replace(self, first=first, parameters=parameters, summaries=None)


def _places_ever_read(field: Field) -> int:
    values = field.table.columns[rows.VALUE]
    return int(np.isfinite(values).any(axis=tuple(range(len(field.extra_dims)))).sum())


def _layout(field: Field, spec: Specification) -> Layout:
    """Say whether a series' locations can be sites."""
    wanted = spec.options.time_model
    if wanted == "sites":
        if (count := _places_ever_read(field)) > MOST_SITES:
            raise InputError(
                f'time_model="sites" takes up to {MOST_SITES:,} places, and the data have '
                f"{count:,}. Leave it out, or select fewer."
            )
        return "stations"
    if wanted is not None or spec.options.support != "points" or spec.prior.sources:
        return "field"
    most = MOST_SITES
    if field.grid is not None:
        most = min(most, _CELLS_PER_TIME * len(field.times))
        cells = np.prod(field.table.shape[len(field.extra_dims) :])
        if cells > 10 * most:  # Spares a pass over a large cube.
            return "field"
    if _places_ever_read(field) > most:
        return "field"
    return "stations" if field.grid is None else "small grid"


def fit_series(field: Field, spec: Specification, counts: Ints) -> SeriesFit:
    """Learn each line's method now, and leave the slices to the graph."""
    fit = SeriesFit(field, spec, None, learnt=[], first=None, counts=counts, steps=Steps.of(field))
    layout = _layout(field, spec)
    shared = once(partial(_learn, spec), "series")
    steps = fit.steps(field.times)
    tasks = []
    lines = list(_lines(field))
    for line in lines:
        if not len(live := fit._live(line)):
            tasks.append(_nothing(1))
            continue
        chosen = plan(line.of(counts)[live], layout, fit.knots)
        lesson = _Lesson(_Stretch(line, steps[live[chosen.read]]), chosen)
        data = line.table(field.table, live[chosen.read])
        tasks.append(in_one_task(shared, lesson, count=1, is_only_task=len(lines) == 1, data=data))
    learnt = list(compute(da.concatenate(tasks))[0])
    given = boxed(None, field.extra_shape)
    for line, one in zip(lines, learnt, strict=True):
        line.of(given).fill(_first_given(spec, one))
    return replace(fit, learnt=learnt)._with_slices(given, boxed(None, field.extra_shape))
