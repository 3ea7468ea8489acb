"""The series in a cube, each a line of slices along time, and their clock."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import dask.array as da
import numpy as np

from xfrk.cf.field import Field
from xfrk.core.arrays import Floats, Ints
from xfrk.core.estimation.parameters import SliceFit
from xfrk.core.series.time_slice import TimeSlice
from xfrk.lazy.table import Table, plainly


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


class Line(NamedTuple):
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
        return [table.of_slice([*before, number, *after]) for number in range(count)]


def lines_of(field: Field, shape: Sequence[int] | None = None) -> Iterator[Line]:
    """Yield those of a field, or of an array of some of its slices."""
    axis = field.time_axis
    assert axis is not None
    return (Line(index, axis) for index in np.ndindex(*np.delete(shape or field.extra_shape, axis)))


def joined(lines: Sequence[Any], shape: Sequence[int], axis: int) -> Any:
    """Return one array of slices from each line's."""
    others = tuple(np.delete(shape, axis))
    if len(others) == 0:
        return lines[0]
    return da.moveaxis(da.stack(lines).reshape(*others, shape[axis]), -1, axis)


def in_order(blocks: Sequence[da.Array], positions: Sequence[Ints]) -> da.Array:
    """Join blocks, each of which holds the items for some positions."""
    return da.concatenate(blocks)[plainly(np.argsort(np.concatenate(positions), kind="stable"))]


def slices_of(
    line: Line, steps: Floats, table: Table, parameters: Sequence[SliceFit]
) -> list[TimeSlice]:
    """Return the slices of a line's table, which are at some steps."""
    return [
        TimeSlice(*each)
        for each in zip(
            steps.tolist(),
            (p.flat() for p in line.parts(table, len(steps))),
            parameters,
            strict=True,
        )
    ]


class LineSlices(NamedTuple):
    """Some slices of a line, by their steps."""

    line: Line
    steps: Floats
