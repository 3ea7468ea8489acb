"""Tensor-product B-splines on a square lattice."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import cKDTree

from xfrk._runtime.caching import cached_property
from xfrk._runtime.compiled import in_place
from xfrk.core.arrays import Bools, Floats, Ints
from xfrk.core.basis.level import MARGIN, Level
from xfrk.core.geometry import KM_PER_DEGREE, Chart
from xfrk.core.linalg.rows import Rows

# A cell centre lies on its knot, whatever rounding says.
_SNAP = 1e-9


@in_place
def _append(
    cells: Floats,
    degree: int,
    number: Ints,
    taper: Floats,
    offset: int,
    rows: Rows,
    sums: Floats,
    first: Ints,
    weights: Floats,
) -> None:
    columns, values, counts = rows
    for row in range(len(cells)):
        sums[row] = 0.0
        if not (-2 < cells[row, 0] < number.shape[1] + 1 and -2 < cells[row, 1] < len(number) + 1):
            continue
        for axis in range(2):
            at = cells[row, axis]
            if degree == 1:
                below = np.floor(at + _SNAP)
                past = at - below if at - below > _SNAP else 0.0
                first[axis] = below
                weights[axis, 0] = 1 - past
                weights[axis, 1] = past
            else:
                nearest = np.floor(at + 0.5)
                past = at - nearest
                first[axis] = nearest - 1
                weights[axis, 1] = 0.75 - past * past
                weights[axis, 0] = 0.5 * (0.5 - past) * (0.5 - past)
                weights[axis, 2] = 0.5 * (0.5 + past) * (0.5 + past)
        count = counts[row]
        total = 0.0
        for j in range(first[1], first[1] + degree + 1):
            for i in range(first[0], first[0] + degree + 1):
                if not (0 <= j < len(number) and 0 <= i < number.shape[1]):
                    continue
                value = weights[0, i - first[0]] * weights[1, j - first[1]]
                knot = number[j, i]
                if value > 0 and knot >= 0:
                    value *= taper[knot]
                    columns[row, count] = offset + knot
                    values[row, count] = value
                    count += 1
                    total += value
        counts[row] = count
        sums[row] = total


@in_place
def _in_boxes(low: Ints, high: Ints, number: Ints, indptr: Ints, indices: Ints) -> None:
    """List the knots in each box of lattice cells."""
    at = 0
    for box in range(len(low)):
        for j in range(low[box, 1], high[box, 1]):
            for i in range(low[box, 0], high[box, 0]):
                if number[j, i] >= 0:
                    indices[at] = number[j, i]
                    at += 1
        indptr[box + 1] = at


@dataclass(frozen=True, eq=False)
class SplineLevel(Level):
    """Linear or quadratic B-splines. `cells` lists the nodes that are knots, x fastest.

    The field on a level that `is_open` is taken to go on past its rim. Otherwise that is free.
    """

    chart: Chart
    origin: Floats
    step: Floats
    shape: tuple[int, int]  # along x, along y
    degree: int
    cells: Ints
    is_open: bool = False

    @cached_property
    def number(self) -> Ints:
        """The knot at each node of the lattice, by row and column; -1 for none."""
        number = np.full(self.shape[::-1], -1, np.int32)
        number.reshape(-1)[self.cells] = np.arange(self.size)
        return number

    def indices(self) -> Ints:
        """Return each knot's column and row."""
        return np.column_stack(np.divmod(self.cells, self.shape[0])[::-1])

    def ground_steps(self, row: Floats) -> tuple[Floats, float]:
        """Return the true lengths of a step along x, in each of some rows, and along y."""
        if self.chart.kind != "graticule":
            return np.full(len(row), self.step[0]), self.step[1]
        lat = np.clip(self.origin[1] + row * self.step[1], -85, 85)
        return KM_PER_DEGREE * self.step[0] * np.cos(np.radians(lat)), KM_PER_DEGREE * self.step[1]

    @property
    def is_bilinear(self) -> bool:
        return self.degree == 1

    @property
    def label(self) -> str:
        return "B-splines"

    @cached_property
    def spacing(self) -> float:
        along_x, along_y = self.ground_steps(np.array([(self.shape[1] - 1) / 2]))
        return float(np.sqrt(along_x[0] * along_y))

    @property
    def reach(self) -> float:
        return self.spacing * (self.degree + 1) / 2

    @property
    def width(self) -> int:
        return (self.degree + 1) ** 2

    @property
    def system(self) -> Chart:
        return self.chart

    def positions(self) -> Floats:
        return self.chart.inverse(self.nodes())

    def place(self, xy: Floats) -> Floats:
        return self.chart.forward(xy)

    def nodes(self) -> Floats:
        return self.origin + self.indices() * self.step

    def in_cells(self, points: Floats) -> Floats:
        """Return placed points in steps from the origin."""
        cells = np.empty(points.shape)
        for axis in range(2):
            cells[:, axis] = (points[:, axis] - self.origin[axis]) / self.step[axis]
        return cells

    def append(self, points: Floats, offset: int, rows: Rows) -> Floats:
        sums = np.empty(len(points))
        space = np.zeros(2, np.int64), np.zeros((2, 3))  # Along each axis: a node, and weights.
        cells = self.in_cells(points)
        _append(cells, self.degree, self.number, self.taper, offset, rows, sums, *space)
        return sums

    def overlaps(self, other: Self) -> csr_array:
        centre = other.in_cells(self.nodes())
        half = (other.degree + 1) / 2 + (self.degree + 1) / 2 * self.step / other.step - 1e-7
        low = np.clip(np.ceil(centre - half), 0, other.shape).astype(np.int64)
        high = np.clip(np.floor(centre + half) + 1, 0, other.shape).astype(np.int64)
        indptr = np.zeros(self.size + 1, np.int32)
        indices = np.empty(np.prod(high - low, axis=1).sum(), np.int32)
        _in_boxes(low, high, other.number, indptr, indices)
        parts = (np.ones(indptr[-1], bool), indices[: indptr[-1]], indptr)
        return csr_array(parts, shape=(self.size, other.size))

    def steps_to(self, xy: Floats) -> Floats:
        tree = cKDTree(self.in_cells(self.place(xy)), balanced_tree=False)
        return tree.query(self.indices(), distance_upper_bound=MARGIN + 1)[0]

    def subset(self, keep: Bools) -> Self:
        return replace(self, taper=self.taper[keep], cells=self.cells[keep])


def spline_lattice(
    chart: Chart, origin: Floats, step: Floats, shape: Ints, degree: int
) -> SplineLevel:
    """Return a level with a knot at every node."""
    size = int(shape[0]) * int(shape[1])
    counts = (int(shape[0]), int(shape[1]))
    return SplineLevel(np.ones(size), chart, origin, step, counts, degree, np.arange(size))
