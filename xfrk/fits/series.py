"""A cube whose slices inform one another along time. Its tasks are windows with a halo."""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import dask.array as da
import numpy as np
import pandas as pd

from xfrk._runtime.progress import stage
from xfrk._runtime.threads import blocks, even_block_size
from xfrk.cf.crs import Conversion
from xfrk.cf.field import Field
from xfrk.cf.target import Target
from xfrk.core.arrays import Array, Floats, Ints
from xfrk.core.data import rows
from xfrk.core.estimation.parameters import SliceFit
from xfrk.core.estimation.specification import Specification
from xfrk.core.prediction.locating import locate
from xfrk.core.series.anomalies.model import AnomalyModel, independent_window
from xfrk.core.series.drift import REACH
from xfrk.core.series.lasting import LastingField
from xfrk.core.series.learn import MOST_DENSE_SITES, MOST_SITES, Layout, plan
from xfrk.core.series.state import SeriesState
from xfrk.core.series.time_slice import SliceSummary
from xfrk.errors import InputError
from xfrk.fits.learning import (
    Fitted,
    Learnt,
    Lesson,
    as_given,
    first_fit_of,
    first_given,
    learn_line,
)
from xfrk.fits.lines import Line, LineSlices, Steps, in_order, joined, lines_of, slices_of
from xfrk.fits.slices import Fit, OfRun
from xfrk.fits.windows import SolveTask, beat_of, solve_window
from xfrk.fitting.borrowing import Loan, usual_of
from xfrk.fitting.guides import stations_of
from xfrk.lazy.graphs import compute, once
from xfrk.lazy.slices import boxed, in_one_task, over_slices, run_chunks
from xfrk.lazy.table import Table, TableSource

# A grid is tried as sites if it has no more observed cells than this for each time.
_CELLS_PER_TIME = 4


def _summaries(
    spec: Specification,
    state: SeriesState,
    slices: LineSlices,
    data: Table,
    first: Sequence[SliceFit],
) -> list[SliceSummary | None]:
    return [state.summary(spec, one) for one in slices_of(*slices, data, first)]


def _conclude(
    spec: Specification,
    state: SeriesState,
    slices: LineSlices,
    data: Table,
    first: Sequence[SliceFit],
    library: Iterable[SliceSummary | None] = (),
) -> list[SliceFit]:
    summaries = [one for one in library if one]
    time_slices = slices_of(*slices, data, first)
    return [state.conclude(spec, time_slice, summaries) for time_slice in time_slices]


def _part_of(line: Line, table: Table | None, which: Ints) -> Table | None:
    return None if table is None else line.table(table, which)


def _nothing(count: int) -> da.Array:
    return da.from_array(boxed(None, [count]), -1, name=False)


def _count_locations(lasting: LastingField, convert: Conversion, columns: rows.Columns) -> int:
    return int(np.sum(lasting.network.find(locate(columns, convert)[0]) >= 0))


def _has_locations(state: SeriesState, target: Target) -> bool:
    """Say whether any of a target's places is one of a series' own."""
    assert state.lasting is not None
    columns = target.table.columns
    kept = {key: columns[key] for key in (rows.X, rows.Y, rows.ROW) if key in columns}
    places = Table.of_block(list(kept), compute(*kept.values()))
    count = partial(_count_locations, state.lasting, target.convert)
    return bool(TableSource(places, count).reduce(int, operator.add))


@dataclass(frozen=True, eq=False, kw_only=True)
class SeriesFit(Fit):
    """`states` has an item a line; `first` and `counts` are of each slice by itself.

    While the fit is lazy, `summaries` has each line's part of the graph that predictions share.
    """

    states: Sequence[SeriesState | None]
    first: Any
    counts: Ints
    steps: Steps
    summaries: Sequence[da.Array | None] | None = None

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"time_model": self.summary}

    @property
    def series(self) -> Sequence[SeriesState | None]:
        return self.states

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
        descriptions = [state.description for state in self.states if state]
        return "; ".join(list(dict.fromkeys(descriptions))[:3])

    def _live(self, line: Line, state: SeriesState | None = None) -> Ints:
        """Return a line's slices that have enough values, in order of time."""
        order = np.argsort(self.field.times)
        least = (state.anomalies if state else AnomalyModel()).least_values(self.spec)
        return order[line.of(self.counts)[order] >= least]

    def _over(self, shared: Any, line: Line, some: Ints, **given: Any) -> da.Array:
        """Return one task on some slices of a line, with their data and their first fits."""
        return in_one_task(
            shared,
            LineSlices(line, self.steps(self.field.times[some])),
            count=len(some),
            is_only_task=False,
            data=line.table(self.field.table, some),
            first=line.of(self.first, some),
            **given,
        )

    def _line_summaries(self, line: Line, state: SeriesState | None) -> da.Array | None:
        """Return the summaries of a line's live slices, if its model needs any."""
        if state is None or not state.anomalies.library or not len(live := self._live(line, state)):
            return None
        shared = once(partial(_summaries, self.spec, state), "series")
        runs = blocks(0, len(live), independent_window(self.knots).core)
        return da.concatenate([self._over(shared, line, live[run]) for run in runs])

    def _all_summaries(self) -> Sequence[da.Array | None]:
        lines = zip(lines_of(self.field), self.states, strict=True)
        return self.summaries or [self._line_summaries(line, state) for line, state in lines]

    def _library(
        self, state: SeriesState, summaries: da.Array | None, live: Ints, span: Ints | slice
    ) -> da.Array | None:
        """Return the summaries that may be among the nearest to a span of the live slices."""
        if summaries is None:
            return None
        times = self.field.times[live]
        of_first, of_last = (
            np.argsort(abs(times - times[span][at]), kind="stable")[: state.anomalies.library + 2]
            for at in (0, -1)
        )
        return summaries[of_first.min() : of_last.max() + 1]

    def _concluded(
        self, line: Line, state: SeriesState | None, summaries: da.Array | None, final: Any
    ) -> da.Array:
        """Return the final fit of each slice of a line. Those in `final` that are not None are."""
        first = line.of(self.first)
        if state is None or not state.anomalies.concludes(self.spec):
            return first
        live = self._live(line, state)
        is_final = np.array([one is not None for one in final])
        pending = np.flatnonzero(~is_final[live])
        is_dear = state.anomalies.needs_first_fits(self.spec)
        window = independent_window(self.knots) if is_dear else state.anomalies.window(self.knots)
        shared = once(partial(_conclude, self.spec, state), "series")
        parts = []
        positions = []
        for block in blocks(0, len(pending), window.core):
            span = pending[block]
            library = self._library(state, summaries, live, span)
            parts.append(self._over(shared, line, live[span], library=library))
            positions.append(live[span])
        done = np.flatnonzero(is_final)
        dead = np.setdiff1d(np.flatnonzero(~is_final), live)
        for array, some in ((da.from_array(final, -1, name=False), done), (first, dead)):
            if len(some):
                parts.append(array[some])
                positions.append(some)
        return in_order(parts, positions)

    def _solved_line(
        self,
        function: OfRun,
        number: int,
        times: Floats,
        summaries: da.Array | None,
        table_at: Callable[[Ints], Table | None],
    ) -> da.Array:
        """Return `function` of one line at some times, by windows with a halo."""
        line = list(lines_of(self.field))[number]
        state = self.states[number]
        if state is None or not len(live := self._live(line, state)):
            return _nothing(len(times))
        steps = self.steps(self.field.times)
        wanted = self.steps(times)
        keys = (self.streams.steps or self.steps)(times)
        beat = beat_of(steps)
        core, halo, _ = state.anomalies.window(self.knots)
        is_one_window = len(live) <= core + 2 * halo
        core = core + 2 * halo if is_one_window else even_block_size(len(live), at_most=core)
        owner = np.maximum(np.searchsorted(steps[live], wanted, "right") - 1, 0) // core
        windows = np.unique(owner)
        shared = once(partial(solve_window, function, self.spec, state, self.steps), "series")
        stream = number + self.streams.tile * len(self.states)
        reach = REACH if state.anomalies.has_drift(self.spec) else 0
        made = []
        positions = []
        for window in windows:
            span = slice(max(window * core - halo, 0), (window + 1) * core + halo)
            around = live[max(span.start - reach, 0) : span.stop + reach]
            positions.append(at := np.flatnonzero(owner == window))
            own = SolveTask(
                line, steps[live[span]], steps[around], wanted[at], stream, keys[at], beat
            )
            made.append(
                in_one_task(
                    shared,
                    own,
                    count=len(at),
                    is_only_task=len(self.states) == 1 and len(windows) == 1,
                    data=line.table(self.field.table, live[span]),
                    table=table_at(at),
                    parameters=line.of(self.parameters, around),
                    library=self._library(state, summaries, live, span),
                )
            )
        return in_order(made, positions)

    def _lines_of(self, slices: Sequence[Array]) -> Iterator[tuple[Line, int]]:
        """Yield each line among some chosen slices, and its number among the fit's own."""
        own_lines = list(lines_of(self.field))
        for line in lines_of(self.field, tuple(map(len, slices))):
            others = [*slices[: line.axis], *slices[line.axis + 1 :]]
            labels = tuple(int(own[at]) for own, at in zip(others, line.others, strict=True))
            yield line, own_lines.index(Line(labels, line.axis))

    def _error_sizes(self, number: int, steps: Floats) -> Floats:
        """Return the size of a line's errors at some steps, up to a factor."""
        fits = list(lines_of(self.field))[number].of(self.parameters)
        fits = fits if isinstance(fits, np.ndarray) else compute(fits)[0]
        order = np.argsort(self.field.times)
        sizes = np.sqrt([fits[at].covariance.fine for at in order])
        if not np.all(sizes > 0):
            return np.ones(len(steps))
        return np.interp(steps, self.steps(self.field.times[order]), sizes)

    def passing_weights(self, target: Target, periods: Sequence[Ints]) -> Floats | None:
        weights = np.ones(tuple(map(len, target.slices)))
        for line, number in self._lines_of(target.slices):
            if (state := self.states[number]) is None:
                continue
            memory = state.anomalies.passing_memory
            if memory is None or (len(state.site_rows) and _has_locations(state, target)):
                return None
            steps = self.steps(target.slices[line.axis])
            sizes = self._error_sizes(number, steps)
            for times in periods:
                line.of(weights)[times] = memory.sums(steps[times], sizes[times]) / sizes[times]
        return weights

    def each_run(
        self, function: OfRun, slices: Sequence[Array], runs: Any = None, table: Table | None = None
    ) -> Any:
        axis = self.field.time_axis
        assert axis is not None
        shape = tuple(map(len, slices))
        summaries = self._all_summaries()
        lines = []
        for theirs, number in self._lines_of(slices):
            table_at = partial(_part_of, theirs, table)
            lines.append(
                self._solved_line(function, number, slices[axis], summaries[number], table_at)
            )
        return joined(lines, shape, axis).rechunk(runs or run_chunks(shape, self.knots))

    def _with_slices(self, given: Any, final: Any) -> Self:
        """Return the fit with its slices as a graph, each first fitted under what is `given`."""
        field = self.field
        assert field.time_axis is not None
        chunks = run_chunks(field.extra_shape, self.knots)
        first = over_slices(partial(first_fit_of, self.spec), chunks, data=field.table, given=given)
        fit = replace(self, first=first)
        summaries = fit._all_summaries()
        lines = [
            fit._concluded(line, state, own, line.of(final))
            for line, state, own in zip(lines_of(field), self.states, summaries, strict=True)
        ]
        parameters = joined(lines, field.extra_shape, field.time_axis)
        return replace(fit, summaries=summaries, parameters=parameters)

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
        states = [state and state.on(basis.surface, xy) for state in self.states]
        steps = self.steps(field.times)
        earlier = pd.Index(self.steps(self.field.times)).get_indexer(steps)
        is_new = np.isin(field.times, field.times if new_times is None else new_times)
        given = boxed(None, field.extra_shape)
        final = boxed(None, field.extra_shape)
        for line, one in zip(lines_of(field), states, strict=True):
            usual = spec.usual
            if len(states) > 1:
                usual = usual_of(self.spec, line.of(self.first), usual.is_scaled)
            shared = first_given(spec, one)
            for at, (step, before) in enumerate(zip(steps.tolist(), earlier, strict=True)):
                known = line.of(self.first)[before] if before >= 0 else None
                if known is not None and not is_new[at] and not spec.options.transform.family:
                    line.of(given)[at] = Fitted(known)
                    line.of(final)[at] = line.of(self.parameters)[before]
                else:
                    is_usable = known is not None and known.has_covariance
                    loan = Loan(known if is_usable else None, usual)
                    line.of(given)[at] = as_given(one, step, shared or loan)
        fit = SeriesFit(
            field, spec, None, states=states, first=None, counts=counts, steps=self.steps
        )
        return fit._with_slices(given, final)

    def under(self, spec: Specification) -> Self:
        return replace(self, spec=spec, states=[one and one.under(spec) for one in self.states])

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
    most = MOST_DENSE_SITES if spec.options.transform.family else MOST_SITES
    if field.grid is not None:
        most = min(MOST_DENSE_SITES, _CELLS_PER_TIME * len(field.times))
        cells = np.prod(field.table.shape[len(field.extra_dims) :])
        if cells > 10 * most:  # Spares a pass over a large cube.
            return "field"
    if _places_ever_read(field) > most:
        return "field"
    return "stations" if field.grid is None else "small grid"


def _year(field: Field, spec: Specification) -> float:
    """Return the length of a year on a series' clock, which is infinite if it has no dates."""
    year = np.inf if field.clock is None else field.clock.year
    if spec.options.seasons and year == np.inf:
        raise InputError(
            f"seasons needs dates, and {field.time_name!r} holds plain numbers. Convert it, or "
            'give it units such as "days since 2000-01-01".'
        )
    return year


def fit_series(field: Field, spec: Specification, counts: Ints) -> SeriesFit:
    """Learn each line's method now, and leave the slices to the graph."""
    fit = SeriesFit(field, spec, None, states=[], first=None, counts=counts, steps=Steps.of(field))
    layout = _layout(field, spec)
    year = _year(field, spec) / fit.steps.step
    shared = once(partial(learn_line, spec, stations_of(field, spec)), "series")
    steps = fit.steps(field.times)
    tasks = []
    lines = list(lines_of(field))
    for line in lines:
        if not len(live := fit._live(line)):
            tasks.append(_nothing(1))
            continue
        chosen = plan(spec, steps[live], line.of(counts)[live], layout, year)
        lesson = Lesson(LineSlices(line, steps[live[chosen.read]]), chosen)
        data = line.table(field.table, live[chosen.read])
        tasks.append(in_one_task(shared, lesson, count=1, is_only_task=len(lines) == 1, data=data))
    with stage("learning from the series"):
        each = [one or Learnt(None, None, {}) for one in compute(da.concatenate(tasks))[0]]
    states = [learnt.state for learnt in each]
    given = boxed(None, field.extra_shape)
    for line, learnt in zip(lines, each, strict=True):
        own = line.of(given)
        shared_by_all = first_given(spec, learnt.state) or learnt.guide
        for at, step in enumerate(steps.tolist()):
            is_fitted = step in learnt.fits
            own[at] = (
                Fitted(learnt.fits[step])
                if is_fitted
                else as_given(learnt.state, step, shared_by_all)
            )
    return replace(fit, states=states)._with_slices(given, boxed(None, field.extra_shape))
