"""Bases to the user's order: grids of knots, their own knots, and LatticeKrig's lattice."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from xfrk._runtime.limits import check_knots, check_memory
from xfrk.core.arrays import Bools, Floats
from xfrk.core.basis.functions import Functions
from xfrk.core.basis.geodesic import isea3h, isea3h_resolution
from xfrk.core.basis.level import Level
from xfrk.core.basis.radial import FUNCTIONS, RadialLevel, radial_level
from xfrk.core.basis.splines import spline_lattice
from xfrk.core.geometry import Chart, Surface, regional_chart
from xfrk.errors import InputError, check_choice, check_count, check_positive

LAYOUTS = ("triangular", "square", "geodesic")
_ROW_STEP = np.sqrt(3) / 2


class Domain(NamedTuple):
    """Where to keep knots: positions that span the region, and a test for lying in it."""

    outline: Floats
    contains: Callable[[Floats], Bools]


def plane_grid(low: Floats, high: Floats, spacing: float, triangular: bool) -> Floats:
    """Return a square or triangular grid centred on a box, to within half a step of its edges."""
    steps = spacing * np.array([1, _ROW_STEP if triangular else 1])
    nx, ny = np.floor((high - low) / steps + 1e-9).astype(int) + 1
    row, column = (index.ravel().astype(float) for index in np.indices((ny, nx)))
    if triangular and nx > 1:
        column += row % 2 / 2
        row = row[column <= nx - 1]
        column = column[column <= nx - 1]
    return (low + high) / 2 + np.column_stack([column - (nx - 1) / 2, row - (ny - 1) / 2]) * steps


@dataclass(frozen=True, eq=False)
class _Placer:
    """Lays one level of about a given number of knots over a region."""

    surface: Surface
    chart: Chart
    xy: Floats
    domain: Domain | None

    def _box(self) -> tuple[Floats, Floats]:
        flat = self.chart.forward(self.domain.outline if self.domain else self.xy)
        if not np.ptp(flat, axis=0).any():
            raise InputError("all positions coincide, so knots cannot be spread over them.")
        return flat.min(axis=0), flat.max(axis=0)

    def _keeper(self) -> Callable[[Floats, float], Bools]:
        """Return the test of which knots, so far apart, to keep."""
        if domain := self.domain:
            return lambda knots, spacing: domain.contains(knots)
        tree = cKDTree(self.surface.embed(self.xy))
        some = tree.data[:: max(1, tree.n // 2000)]
        gap = float(np.median(tree.query(some, k=[min(9, tree.n)])[0]))

        def near(knots: Floats, spacing: float) -> Bools:
            bound = max(spacing, 2 * gap)
            return np.isfinite(tree.query(self.surface.embed(knots), distance_upper_bound=bound)[0])

        return near

    def _search(self, count: int, kept: Callable[[float], int]) -> float:
        """Return the spacing at which the number of knots kept comes nearest to `count`."""
        low, high = self._box()
        longest = float((high - low).max())
        spacing = max(float(np.sqrt(np.prod(high - low) / count)), longest / count)
        for _ in range(4):
            spacing *= np.sqrt(max(kept(spacing), count / 4) / count)
        # Of spacings that do equally well, those that end a row on the box's edge come first.
        across = np.round(longest / spacing) + np.arange(-2, 3)
        nearby = spacing * np.exp(np.linspace(-0.3, 0.3, 25 if count < 20_000 else 0))
        options = [*(longest / across[across > 0]), spacing, *nearby]
        return float(min(options, key=lambda option: abs(kept(option) - count) // (count / 30)))

    def knots(self, count: int, triangular: bool) -> Floats:
        """Return the knots of a square or triangular grid."""
        keep = self._keeper()
        box = self._box()

        def laid(spacing: float) -> Floats:
            knots = self.chart.inverse(plane_grid(*box, spacing, triangular))
            return knots[keep(knots, spacing)]

        return laid(self._search(count, lambda spacing: len(laid(spacing))))

    def splines(self, count: int) -> Level:
        """Return quadratic B-splines, with the rim of knots that they need to sum to one."""
        keep = self._keeper()
        low, high = self._box()

        def laid(spacing: float) -> Level:
            shape = np.ceil((high - low) / spacing - 1e-9).astype(int) + 2
            origin = (low + high - (shape - 1) * spacing) / 2
            level = spline_lattice(self.chart, origin, np.full(2, spacing), shape, 2)
            inward = self.chart.inverse(np.clip(level.nodes(), low, high))
            return level.subset(keep(inward, 2.2 * spacing))

        return laid(self._search(count, lambda spacing: laid(spacing).size))


def classic_counts(observations: int, is_global: bool) -> list[int]:
    """Return the papers' levels: three, each with thrice the knots, far fewer than the data."""
    if is_global:
        return [32, 92, 272]
    finest = int(np.clip(observations / 6, 4, 272))
    return [count for count in (round(finest / 9), round(finest / 3), finest) if count >= 4]


def _radial(surface: Surface, knots: Floats, function: str, bandwidth: float) -> RadialLevel:
    if len(knots) < 2:
        raise InputError(
            f"a level has {len(knots)} knots, and its radius needs two. "
            "Ask for more knots, or check that domain covers the data."
        )
    level = radial_level(surface, knots, function, bandwidth)
    if level.radius <= 1e-9 * surface.extent(knots):
        raise InputError("two knots of one level coincide, which leaves no radius. Drop one.")
    neighbours = min(np.pi * (2 * level.radius / level.spacing) ** 2, len(knots))
    what = f"a level of {len(knots):,} knots at bandwidth {bandwidth:g}"
    check_memory(100.0 * neighbours * len(knots), what, "Lower knots or bandwidth.")
    return level


def lay_out(
    surface: Surface,
    xy: Floats,
    knots: Sequence[int | Floats] | None = None,
    layout: str | None = None,
    function: str | None = None,
    bandwidth: float | None = None,
    domain: Domain | None = None,
) -> Functions:
    """Return a basis over positions. Each item of `knots` is a level: a count or the knots."""
    function = check_choice("function", function or "bisquare", [*FUNCTIONS, "bspline"])
    chart = regional_chart(surface, domain.outline if domain else xy)
    usual = "geodesic" if chart is None else "square" if function == "bspline" else "triangular"
    layout = check_choice("layout", layout or usual, LAYOUTS)
    knots = classic_counts(len(xy), layout == "geodesic") if knots is None else knots
    counts = [item if isinstance(item, int) else len(item) for item in knots]
    check_knots(sum(counts), "Lower knots.")
    counted = any(isinstance(item, int) for item in knots)
    if layout == "geodesic" and not surface.spherical:
        raise InputError('layout="geodesic" needs longitude and latitude. Use "triangular".')
    if chart is None and layout != "geodesic" and counted:
        raise InputError(f'no {layout} grid fits data that span the globe. Use layout="geodesic".')
    if function == "bspline" and (layout != "square" or bandwidth is not None or not counted):
        raise InputError(
            'function="bspline" needs a count of knots on layout="square", and has no bandwidth. '
            'Otherwise use "bisquare", "wendland" or "gaussian".'
        )
    if bandwidth is None:
        bandwidth = 2.5 if function == "wendland" else 1.5
    check_positive("bandwidth", bandwidth)

    placer = _Placer(surface, chart or Chart(), xy, domain)
    levels = []
    for item in knots:
        if function == "bspline" and isinstance(item, int):
            levels.append(placer.splines(item))
        elif isinstance(item, int) and layout != "geodesic":
            grid = placer.knots(item, layout == "triangular")
            levels.append(_radial(surface, grid, function, bandwidth))
        else:
            given = isea3h(isea3h_resolution(item)) if isinstance(item, int) else item
            level = _radial(surface, given, function, bandwidth)
            levels.append(level.subset(domain.contains(given)) if domain else level)
    return from_levels(surface, levels)


def from_levels(surface: Surface, levels: Sequence[Level]) -> Functions:
    """Return a basis of the levels that have any knots left."""
    if not any(level.size for level in levels):
        raise InputError("no knot is left. Widen domain, or lower min_observations.")
    return Functions(surface, tuple(level for level in levels if level.size))


def latticekrig(
    surface: Surface, xy: Floats, nc: int, levels: int, buffer: int, overlap: float
) -> Functions:
    """Return LatticeKrig's basis: Wendland functions on square lattices that halve in spacing."""
    nc = check_count("nc", nc, 2)
    levels = check_count("levels", levels)
    buffer = check_count("buffer", buffer, 0)
    overlap = check_positive("overlap", overlap)
    chart = regional_chart(surface, xy)
    if chart is None:
        raise InputError(
            'no lattice fits data that span the globe. Use basis(layout="geodesic") instead.'
        )
    flat = chart.forward(xy)
    low = flat.min(axis=0)
    sides = np.ptp(flat, axis=0)
    if not sides.any():
        raise InputError("all positions coincide, so a lattice cannot be spread over them.")
    spacings = sides.max() / (nc - 1) / 2.0 ** np.arange(min(levels, 64))
    shapes = np.floor(sides / spacings[:, None] + 1e-9) + 1 + 2 * buffer
    # Wide supports make a knot about ten times as costly as in the default model.
    count = float(shapes.prod(axis=1).sum())
    check_knots(count, "Lower nc or levels.")
    check_memory(
        6e3 * overlap**2 * count, f"a lattice of {count:,.0f} knots", "Lower nc or levels."
    )
    made = []
    for spacing, (nx, ny) in zip(spacings.tolist(), shapes.astype(int), strict=True):
        row, column = np.indices((ny, nx)).reshape(2, -1) - buffer
        knots = chart.inverse(low + spacing * np.column_stack([column, row]))
        radius = overlap * spacing
        made.append(RadialLevel(np.ones(len(knots)), surface, knots, "wendland", radius, spacing))
    return Functions(surface, tuple(made))
