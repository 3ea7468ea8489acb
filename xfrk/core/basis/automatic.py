"""The default basis: a few levels, from about a dozen knots across down to the data's spacing."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from xfrk._runtime.caching import cached_property
from xfrk._runtime.limits import BYTES_PER_GLOBAL_KNOT, BYTES_PER_KNOT, MAX_KNOTS, memory_budget
from xfrk.core.arrays import Floats
from xfrk.core.basis.functions import Functions
from xfrk.core.basis.geodesic import icosahedral, icosahedral_spacing
from xfrk.core.basis.level import MARGIN, Level, fade
from xfrk.core.basis.radial import RadialLevel
from xfrk.core.basis.splines import SplineLevel, spline_lattice
from xfrk.core.geometry import EARTH_RADIUS, Chart, Surface, bulk_chart
from xfrk.errors import TooFewError

_COARSEST_ACROSS = 12
_LEVEL_RATIO = 6.0
# Among scattered points the finest knots are about half the data's spacing apart.
_SCATTERED_RATIO = 14.0
# In mean spacings: 1.4 times the least one. Functions then overlap two rings of knots, not three.
_GLOBE_BANDWIDTH = 1.22
# Up to this many knots the finest basis is fitted straight away.
_FIRST_RUNG = 12_000
# The finest knots are at most so many, plus so many for each site. The bound that is lower counts.
_KNOTS = ((200, 3.7), (35_000, 1.5))
_FEW_CELLS = 8_000
_MANY_CELLS = 100_000
# A grid's cells stay as knots this far into a gap, unless few knots would go.
_VOID_STEPS = 16
_VOIDS_BELOW = 0.9
# A large level that is mostly empty keeps only the knots around the data.
_TRIM_FROM = 10_000
_TRIM_BELOW = 0.5
# Bounds on the lattice or the globe from which a trimmed level is cut.
_MAX_NODES = 30_000_000
_MAX_FREQUENCY = 720


class Grid(NamedTuple):
    """Evenly spaced axes, ascending: the first cell's centre, the steps, the cells along each."""

    origin: Floats
    step: Floats
    shape: tuple[int, int]


def knot_budget(is_global: bool = False) -> float:
    """Return the most knots that the default basis may have."""
    return min(
        memory_budget() / (BYTES_PER_GLOBAL_KNOT if is_global else BYTES_PER_KNOT), MAX_KNOTS
    )


def _ratios(across: float, step: float = _LEVEL_RATIO) -> list[float]:
    """Return each level's spacing over the finest's, coarse first."""
    span = np.log(max(across / _COARSEST_ACROSS, 1))
    gaps = int(np.clip(np.ceil(span / np.log(step) - 0.25), 1, 4))
    ratio = max(float(np.exp(span / gaps)), 4.0)
    return [ratio**power for power in range(gaps, -1, -1)]


@dataclass(frozen=True, eq=False)
class Survey:
    """What the default basis is chosen from.

    `xy` holds all the positions, or a sample of them with their extremes, and `count` is how many
    observations one field has. `steps_to` gives `Level.steps_to` over all the positions.
    `cell_area` is that of a typical cell, if the observations are means over cells. `wanted`
    has the only gaps that will be filled, if they are known, and `most` limits the finest knots.
    """

    surface: Surface
    xy: Floats
    count: int
    grid: Grid | None
    steps_to: Callable[[Level], Floats]
    cell_area: float | None = None
    wanted: Floats | None = None
    most: float = np.inf
    is_sample: bool = False

    @property
    def _split(self) -> int:
        """The knots along a side of an observed cell. Their number and their coupling both cost."""
        return 1 if self.cell_area is None else 3 if self.count <= _FEW_CELLS else 2

    @cached_property
    def _chart(self) -> Chart | None:
        return bulk_chart(self.surface, self.xy)

    @cached_property
    def _box(self) -> tuple[Floats, Floats]:
        assert self._chart is not None
        flat = self._chart.forward(self.xy)
        return flat.min(axis=0), flat.max(axis=0)

    @property
    def _is_part(self) -> bool:
        return self.most < np.inf

    @cached_property
    def _grid(self) -> Grid | None:
        """The grid; for a part of a larger map, only as far as the data and the wanted gaps go."""
        if self.grid is None or not self._is_part:
            return self.grid
        origin, step, shape = self.grid
        xy = self.xy if self.wanted is None else np.vstack([self.xy, self.wanted])
        if self.surface.spherical:
            xy = Chart("graticule", origin[0] + step[0] * shape[0] / 2).forward(xy)
        cells = np.round((xy - origin) / step)
        spare = 2 if self.wanted is not None else _VOID_STEPS
        first = np.maximum(cells.min(axis=0) - spare, 0)
        counts = np.minimum(cells.max(axis=0) + spare + 1, shape) - first
        return Grid(origin + first * step, step, (int(counts[0]), int(counts[1])))

    @cached_property
    def _cells(self) -> SplineLevel | None:
        """The grid's cells, or their parts, as a level, if it is regional and well filled."""
        if (grid := self._grid) is None or (self._chart is None and not self._is_part):
            return None
        origin, step, shape = grid
        if shape[0] * shape[1] > min(8 * self.count, knot_budget() / self._split**2):
            return None
        chart = Chart()
        last = origin + step * (np.array(shape) - 1)
        if self.surface.spherical:
            if (
                max(-origin[1], last[1]) + MARGIN * step[1] > 80 + 4 * self._is_part
                or last[0] - origin[0] > 180
            ):
                return None  # Meridians converge too fast for a lattice of degrees.
            chart = Chart("graticule", float(origin[0] + last[0]) / 2)
        rim = step * (1 - 1 / self._split) / 2
        level = _lattice(chart, origin - rim, last + rim, step / self._split, min(self._split, 2))
        level = self._without_voids(level)
        # A large lattice is far cheaper to keep than a search for a coarser one would be.
        return level if level.size <= self.most * (2 if level.size < _MANY_CELLS else 3) else None

    def _without_voids(self, level: SplineLevel) -> SplineLevel:
        """Drop the knots of a full lattice that are far from the data and the wanted gaps."""
        if level.size < _TRIM_FROM:
            return level
        xy = self.xy if self.wanted is None else np.vstack([self.xy, self.wanted])
        column, row = (
            np.round(level.in_cells(level.place(xy)))
            .astype(int)
            .clip(0, np.array(level.shape) - 1)
            .T
        )
        void = np.ones(level.shape[::-1], bool)
        void[row, column] = False
        # Without a mask any gap may be asked for, and a sample misses some cells.
        spare = _VOID_STEPS if self.wanted is None else self._split + 2 * self.is_sample
        steps = ndimage.distance_transform_edt(void).ravel() - spare
        return level.around(steps) if np.mean(steps <= MARGIN) < _VOIDS_BELOW else level

    @cached_property
    def _spacings(self) -> tuple[float, float, float]:
        """Return the finest spacing worth trying, the least possible, and the data's area."""
        distinct = np.unique(self.xy[:, 0] + 1j * self.xy[:, 1])
        points = self.surface.embed(np.column_stack([distinct.real, distinct.imag]))
        if self._chart is None:
            area = 4 * np.pi * EARTH_RADIUS**2
            least = icosahedral_spacing(_MAX_FREQUENCY)
            longest = 2 * np.pi * EARTH_RADIUS
        else:
            sides = self._box[1] - self._box[0]
            longest = float(sides.max())
            if longest <= 1e-12 * max(np.abs(self.xy).max(), 1e-300):
                raise TooFewError(
                    "all observations lie at one place, so there is nothing to map. "
                    "Check the positions, or name others with coords=."
                )
            area = float(np.prod(np.maximum(sides, longest / len(points))))
            least = max(float(np.sqrt(area / _MAX_NODES)), longest / 20_000)
        repeats = len(self.xy) / len(points)
        sites = min(self.count, len(points) if repeats > 1.5 else self.count)
        if len(points) > 100:  # Swaths and clusters fill only part of their box.
            radii = cKDTree(points).query(points[:: max(1, len(points) // 20_000)], k=[17])[0]
            discs = np.minimum(radii, np.quantile(radii, 0.98)) ** 2 * np.pi / 16
            area = float(np.clip(1.3 * discs.mean() * len(points), least**2, area))
        if 20 <= len(points) <= 2000:  # A few remote places stand for no more area than the rest.
            radii = cKDTree(points).query(points, k=[7])[0]
            discs = np.minimum(radii, 3 * np.median(radii)) ** 2 * np.pi / 6
            if np.mean(radii > 3 * np.median(radii)) <= 0.1 and area > 2 * discs.sum():
                area = max(float(1.3 * discs.sum()), least**2)
        knots = min(self.most, *(least + each * sites for least, each in _KNOTS))
        return (
            max(float(np.sqrt(area / knots)), least),
            float(np.sqrt(area / knot_budget(self._chart is None))),
            area,
        )

    def knots(self, spacing: float) -> float:
        """Return about how many knots the finest level has at a spacing of the ladder."""
        return self._spacings[2] / spacing**2 if self._cells is None else self._cells.size

    def ladder(self) -> tuple[list[float], bool]:
        """Return the finest spacings to try in turn, and whether memory cut the list short."""
        if self._cells is not None:
            return [self._cells.spacing], False
        finest, affordable, area = self._spacings
        if self.cell_area is not None:
            return [
                max(self.cell_area**0.5 / self._split, affordable, (area / self.most / 2) ** 0.5)
            ], False
        spacings = [max(finest, affordable)]
        while area / spacings[0] ** 2 > _FIRST_RUNG:
            spacings.insert(0, 2 * spacings[0])
        return spacings, affordable > finest

    def basis(self, spacing: float) -> Functions:
        """Return the default basis whose finest knots are `spacing` apart."""
        levels: list[Level]
        if cells := self._cells:
            assert self._grid is not None
            origin, step, shape = self._grid
            low = origin - (step - cells.step) / 2
            high = low + cells.step * (self._split * np.array(shape) - 1)
            ratios = _ratios(self._split * max(shape))[:-1]
            levels = [*(_lattice(cells.chart, low, high, cells.step * r, 2) for r in ratios), cells]
        elif self._chart is None:
            ratios = _ratios(np.pi * EARTH_RADIUS / spacing, _SCATTERED_RATIO)
            levels = [self._trimmed(globe_level(spacing * ratio)) for ratio in ratios]
        else:
            ratios = _ratios(np.ptp(self._box, axis=0).max() / spacing, _SCATTERED_RATIO)
            steps = [np.full(2, spacing * ratio) for ratio in ratios]
            whole = [_lattice(self._chart, *self._box, each, 2) for each in steps]
            # A map runs past the box of scattered data, where a free rim would show in the errors.
            levels = [self._trimmed(replace(level, is_open=True)) for level in whole]
        return Functions(self.surface, tuple(levels), is_automatic=True)

    def _trimmed(self, level: Level) -> Level:
        if level.size < _TRIM_FROM:
            return level
        near = _roughly_near(level, self.xy) if isinstance(level, SplineLevel) else level
        if np.sum(near.steps_to(self.xy) <= MARGIN) > _TRIM_BELOW * level.size:
            return level
        return near.around(self.steps_to(near))


def coarsened(finest: Level, ratio: float, degree: int) -> Level:
    """Return a level of the default basis over the finest one's region, `ratio` times as coarse."""
    xy = finest.positions()[finest.taper >= finest.taper.max()]
    level: Level
    if isinstance(finest, SplineLevel):
        points = finest.place(xy)
        box = points.min(axis=0), points.max(axis=0)
        lattice = _lattice(finest.chart, *box, ratio * finest.step, degree)
        level = replace(lattice, is_open=finest.is_open)
    else:
        level = globe_level(ratio * finest.spacing)
    steps = level.steps_to(xy)
    return level.around(steps) if np.mean(steps <= MARGIN) < _TRIM_BELOW else level


def _roughly_near(level: SplineLevel, xy: Floats) -> SplineLevel:
    """Drop the knots of a full lattice that are many tiles from any position, without a search."""
    tile = 16
    column, row = (level.in_cells(level.place(xy)) // tile).astype(int).T
    occupied = np.zeros(np.array(level.shape[::-1]) // tile + 1, bool)
    occupied[row, column] = True
    near = ndimage.binary_dilation(occupied, np.ones((3, 3))).repeat(tile, 0).repeat(tile, 1)
    return level.subset(near[: level.shape[1], : level.shape[0]].ravel())


def _lattice(chart: Chart, low: Floats, high: Floats, step: Floats, degree: int) -> SplineLevel:
    """Return a lattice centred on a box, with a fading margin."""
    shape = np.ceil((high - low) / step - 1e-6).astype(int) + 1 + 2 * int(MARGIN)
    level = spline_lattice(chart, (low + high - (shape - 1) * step) / 2, step, shape, degree)
    half = (high - low) / step / 2
    x, y = (fade(abs(np.arange(n) - (n - 1) / 2) - h) for n, h in zip(shape, half, strict=True))
    return replace(level, taper=np.outer(y, x).ravel())


def globe_level(spacing: float, least: int = 2) -> RadialLevel:
    """Return row-scaled bisquares on an icosahedral grid of at `least` some frequency."""
    frequency = max(least, round(icosahedral_spacing(1) / spacing))
    knots = icosahedral(frequency)
    spacing = icosahedral_spacing(frequency)
    sphere = Surface(spherical=True)
    return RadialLevel(
        np.ones(len(knots)), sphere, knots, "bisquare", _GLOBE_BANDWIDTH * spacing, spacing, True
    )
