"""The task that learns a series, and the first fit of each of its slices by itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np

from xfrk.core.data import rows
from xfrk.core.estimation.parameters import CovarianceParameters, SliceFit
from xfrk.core.estimation.pilots import Guide, shares_ranges
from xfrk.core.estimation.specification import Specification
from xfrk.core.places import Places
from xfrk.core.series.learn import FirstFit, Plan, learn
from xfrk.core.series.periodic.factor import LastingFactor
from xfrk.core.series.state import SeriesState
from xfrk.core.series.time_slice import TimeSlice, stationary
from xfrk.fits.lines import LineSlices, slices_of
from xfrk.fitting.borrowing import Loan
from xfrk.fitting.cubes import fit_slice
from xfrk.fitting.guides import candidates, guide_of
from xfrk.lazy.table import Table


def _fit_under(
    spec: Specification, data: Table, shared: CovarianceParameters | Guide | None
) -> SliceFit:
    """Return a slice's first fit. One under shared parameters is no final one, so needs no maps."""
    if isinstance(shared, CovarianceParameters):
        return fit_slice(stationary(spec), data, SliceFit(shared))
    return fit_slice(spec, data, shared)


def _as_table(columns: rows.Columns) -> Table:
    return Table.of_block(list(columns), list(columns.values()))


class Lesson(NamedTuple):
    """The slices that a line learns from, and the plan that says what each is for."""

    read: LineSlices
    plan: Plan


@dataclass(frozen=True)
class Learnt:
    """A line's state, any `guide` for slices that are fitted by themselves, and the `fits` that
    learning made under it, by their steps.
    """

    state: SeriesState | None
    guide: Guide | None
    fits: Mapping[float, SliceFit]


def learn_line(
    spec: Specification, stations: Places | None, lesson: Lesson, data: Table
) -> list[Learnt]:
    """Learn from the slices of a lesson. `stations` are as `learn_guide` takes them."""
    line, steps = lesson.read
    time_slices = slices_of(line, steps, data, [spec.engine.empty(0)] * len(steps))
    has_family = bool(spec.options.transform.family)
    fits: dict[float, SliceFit] = {}
    modelled: list[TimeSlice] = []

    @cache
    def guide() -> Guide | None:
        if not shares_ranges(spec):
            return None
        counts = np.array([np.isfinite(one.columns[rows.VALUE]).sum() for one in modelled])
        pilots = [modelled[number].data(spec) for number in candidates(spec, counts)]
        return guide_of(spec, pilots, stations, len(counts))

    def first_fit(time_slice: TimeSlice, shared: CovarianceParameters | None) -> SliceFit:
        table = _as_table(time_slice.columns)
        if not has_family:
            return _fit_under(spec, table, shared)
        if time_slice.step not in fits:
            fits[time_slice.step] = _fit_under(spec, table, guide())
        return fits[time_slice.step]

    def fit_among(slices: Sequence[TimeSlice]) -> FirstFit:
        modelled.extend(slices)
        if has_family:
            guide()  # Before threads ask for it.
        return first_fit

    state = learn(spec, time_slices, lesson.plan, fit_among)
    return [Learnt(state, guide() if first_given(spec, state) is None else None, fits)]


@dataclass(frozen=True)
class Fitted:
    """The parameters of a slice that needs no fit by itself, or that an earlier model gave one."""

    parameters: SliceFit


Given: TypeAlias = Fitted | CovarianceParameters | Guide | Loan | None


@dataclass(frozen=True)
class Divided:
    """A slice at a `step` that is divided by a `factor`, and then fitted under what is `given`."""

    factor: LastingFactor
    step: float
    given: Given


def as_given(state: SeriesState | None, step: float, given: Given) -> Given | Divided:
    """Return what `first_fit_of` takes for a slice of a line."""
    if state is None or isinstance(given, Fitted) or not isinstance(state.periodic, LastingFactor):
        return given
    return Divided(state.periodic, step, given)


def first_fit_of(spec: Specification, data: Table, given: Given | Divided) -> SliceFit:
    """Return a slice's fit by itself, under what it is given."""
    if isinstance(given, Divided):
        divided = given.factor.taken_from(TimeSlice(given.step, data.flat(), spec.engine.empty(0)))
        return first_fit_of(spec, _as_table(divided.columns), given.given)
    if isinstance(given, Fitted):
        return given.parameters
    return (
        fit_slice(spec, data, given) if isinstance(given, Loan) else _fit_under(spec, data, given)
    )


def first_given(
    spec: Specification, state: SeriesState | None
) -> Fitted | CovarianceParameters | None:
    """Return what each slice of a line is first fitted under."""
    if state is None:
        return None
    if not state.anomalies.needs_first_fits(spec):
        return Fitted(spec.engine.empty(0))
    return state.anomalies.shared(spec)
