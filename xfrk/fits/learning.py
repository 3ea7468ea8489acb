"""The task that learns a series, and the first fit of each of its slices by itself."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xfrk.core.data import rows
from xfrk.core.estimation.parameters import CovarianceParameters, SliceFit
from xfrk.core.estimation.pilots import Guide, shares_ranges
from xfrk.core.estimation.specification import Specification
from xfrk.core.places import Places
from xfrk.core.series.learn import Plan, learn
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
    fits: dict[float, SliceFit] = {}

    def learnt_guide() -> Guide | None:
        if not shares_ranges(spec):
            return None
        counts = np.array([np.isfinite(one.columns[rows.VALUE]).sum() for one in time_slices])
        pilots = [time_slices[number].data(spec) for number in candidates(spec, counts)]
        return guide_of(spec, pilots, stations)

    has_family = bool(spec.options.transform.family)
    guide = learnt_guide() if has_family else None

    def first_fit(time_slice: TimeSlice, shared: CovarianceParameters | None) -> SliceFit:
        columns = time_slice.columns
        table = Table.of_block(list(columns), list(columns.values()))
        fit = _fit_under(spec, table, shared or guide)
        if has_family:
            fits[time_slice.step] = fit
        return fit

    state = learn(spec, time_slices, lesson.plan, first_fit)
    if not has_family and first_given(spec, state) is None:
        guide = learnt_guide()
    return [Learnt(state, guide, fits)]


@dataclass(frozen=True)
class Fitted:
    """The parameters of a slice that needs no fit by itself, or that an earlier model gave one."""

    parameters: SliceFit


def first_fit_of(
    spec: Specification, data: Table, given: Fitted | CovarianceParameters | Guide | Loan | None
) -> SliceFit:
    """Return a slice's fit by itself, under what it is given."""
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
