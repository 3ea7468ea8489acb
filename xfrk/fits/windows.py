"""The task that solves a window of a series, and keys the random numbers of its maps."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xfrk.core.arrays import Floats
from xfrk.core.estimation.parameters import SliceFit
from xfrk.core.estimation.specification import Specification
from xfrk.core.noise.white import Memory, White
from xfrk.core.series.anomalies.model import Stretch
from xfrk.core.series.state import SeriesState
from xfrk.core.series.time_slice import SliceSummary
from xfrk.fits.lines import Line, Steps, slices_of
from xfrk.fits.slices import OfRun, SliceTask
from xfrk.lazy.table import Table

# Months differ from their mean length by less than this share.
_ON_BEAT = 0.15


class SolveTask(NamedTuple):
    """A task's line, the steps of its slices, those `around` whose fits it has, and those wanted.

    The line's `number`, and the maps' steps in the whole series, key their random numbers. The
    slices are a `beat` of steps apart on average, which for months is not one.
    """

    line: Line
    steps: Floats
    around: Floats
    wanted: Floats
    number: int
    keys: Floats
    beat: float


def _white(
    memories: tuple[Memory, Memory], task: SolveTask, number: int, members: int, seed: int
) -> White:
    """Return the noise for the draws of one of a task's maps."""
    key = float(task.keys[number])
    beats = key / task.beat
    if task.beat != 1 and abs(beats - round(beats)) < _ON_BEAT:
        beats = round(beats)  # The noise between whole numbers takes three times the streams.
    smooth, fine = (memory.streams(task.number, beats) for memory in memories)
    return White(members, seed, smooth, fine, task.number, round(key - task.wanted[number], 3))


def beat_of(steps: Floats) -> float:
    """Return the mean distance of slices that follow one another."""
    apart = np.diff(np.sort(steps))
    consecutive = apart[abs(apart - 1) < _ON_BEAT]
    return round(float(consecutive.mean()), 6) if len(consecutive) else 1.0


def solve_window(
    function: OfRun,
    spec: Specification,
    state: SeriesState,
    clock: Steps,
    own: SolveTask,
    data: Table,
    parameters: Sequence[SliceFit],
    library: Iterable[SliceSummary | None] = (),
    table: Table | None = None,
) -> Iterable[Any]:
    """Return a function of each of the maps that a task is to make."""
    around = dict(zip(own.around.tolist(), parameters, strict=True))
    time_slices = slices_of(own.line, own.steps, data, [around[step] for step in own.steps])
    summaries = [one for one in library if one]
    stretch = Stretch(time_slices, summaries, own.wanted.tolist(), around=around)
    memories = state.anomalies.draw_memory(float(state.climate.correlation(1.0)))
    tables = None if table is None else own.line.parts(table, len(own.wanted))

    def task(number: int) -> SliceTask:
        white = partial(_white, memories, own, number)
        return SliceTask(white, None if tables is None else tables[number])

    predictors = state.predictors(spec, stretch, clock)
    return function((predictor, task(number)) for number, predictor in enumerate(predictors))
