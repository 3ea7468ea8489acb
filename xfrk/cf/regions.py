"""The regions of a mean: which cells they hold, what they are called, and how much is covered."""

import operator
import warnings
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from xfrk.cf import shapes
from xfrk.cf.area import area_factors
from xfrk.cf.columns import covariate
from xfrk.cf.crs import conversion
from xfrk.cf.masks import laid_over, raster_positions
from xfrk.cf.polygons import Overlay, Polygons, has_geometry
from xfrk.cf.positions import Positions, find_positions, flat_positions
from xfrk.cf.stencils import Stencil, is_grid
from xfrk.core.arrays import Array, Floats
from xfrk.core.geometry import wrap
from xfrk.core.prediction.regions import REGION, Labelled, Overlapping, Regions
from xfrk.errors import InputError, listing, warn

COVERED = "covered"
# A coast or a border on a grid leaves out a few per cent of any region.
_ENOUGH = 0.95
_EXACT_IN_FLOAT = 2**53
# A grid is widened to so many cells at most, unless it had more already.
_MOST_SPANNING_CELLS = 20_000_000
# A raster of regions is thinned to about so many cells a side, to measure how far it reaches.
_MEASURED_SIDE = 1000


def _marks(given: xr.Variable) -> tuple[xr.Variable, Array]:
    """Return the cells' labels and the sorted regions. A boolean mask is one region."""
    if given.dtype == bool:
        cells = given.where(given).astype(float)
    elif given.dtype.kind in "iu" and abs(given).max() > _EXACT_IN_FLOAT:
        cells = xr.Variable(given.dims, given.values)
    else:
        cells = covariate(xr.Variable(given.dims, given.data), "regions")
    if cells.dtype.kind != "f":
        labels = np.unique(cells.values)
        return cells, labels[labels != ""] if cells.dtype == object else labels
    labels = np.asarray(np.unique(cells.fillna(np.inf).data))
    return cells, labels[labels != np.inf]


def _coords(labels: Array, names: Any) -> dict[str, xr.Variable]:
    if labels.dtype.kind == "f" and np.all(labels % 1 == 0):
        labels = labels.astype(np.int64)
    if labels.dtype.kind == "i" and abs(labels).max() < 2**31:
        labels = labels.astype(np.int32)
    coords = {REGION: xr.Variable(REGION, labels, {"long_name": "region"}, {"_FillValue": None})}
    if names is not None:
        coords["region_name"] = xr.Variable(REGION, names, {"long_name": "region name"})
    return coords


def _meanings(labels: Array, attrs: Any) -> list[str] | None:
    """Return the names that CF's flags give to all of some labels."""
    words = str(attrs.get("flag_meanings", "")).split()
    names = dict(zip(np.ravel(attrs.get("flag_values", [])), words, strict=False))
    return [names[label] for label in labels] if names and set(labels) <= set(names) else None


def _areas(ds: xr.Dataset, positions: Positions, cells: xr.Variable) -> Floats:
    """Return the area of each of some cells, flat, up to a common factor."""
    area = reduce(operator.mul, area_factors(ds, positions, None), xr.Variable((), 1.0))
    return np.nan_to_num(area.set_dims(cells.sizes).values.ravel())


def _thinned(raster: xr.DataArray) -> xr.DataArray:
    return raster.thin({dim: max(size // _MEASURED_SIDE, 1) for dim, size in raster.sizes.items()})


def _covered_of_raster(given: Any, regions: Labelled, positions: Positions) -> Floats:
    """Return the share of each region of a raster that lies on a target's grid."""
    raster = _thinned(given) if isinstance(given, xr.DataArray) else None
    own = raster_positions(raster, positions)
    if raster is None or own is None or not is_grid(positions):
        return np.ones(regions.size)
    cells = _marks(raster.squeeze().variable)[0]
    is_inside = Stencil.of(positions, own, "the target").is_inside.transpose(*cells.dims)
    areas = _areas(raster.to_dataset(name=REGION), own, cells)
    shares = regions.shares(cells.values.ravel())
    whole = shares @ areas
    inside = shares @ (areas * is_inside.values.ravel())
    return np.divide(inside, whole, out=np.ones(regions.size), where=whole > 0)


class AskedRegions(NamedTuple):
    """Some `regions`, the column `cells` that marks a target for them, and their `coords`.

    `on_target` is the share of each that the target's cells make up.
    """

    regions: Regions
    cells: xr.Variable
    coords: dict[str, xr.Variable]
    on_target: Floats

    @classmethod
    def of(cls, given: Any, ds: xr.Dataset, positions: Positions) -> Self:
        """Read the regions of `Model.average`. Without any, the whole target is one."""
        if has_geometry(given):
            overlay = Overlay.of(given, ds, positions, "regions")
            coords = _coords(overlay.polygons.labels, overlay.polygons.names)
            return cls(Overlapping(overlay.shares), overlay.cells, coords, overlay.covered)
        if isinstance(given, xr.DataArray) and REGION in given.dims:
            raise InputError(
                "regions must label each cell once. With regionmask use mask(), not mask_3D()."
            )
        variable = xr.Variable((), 0)
        if given is not None:
            variable = laid_over(ds, given, "regions", positions.dims, lambda: positions)
        cells, labels = _marks(variable)
        if not len(labels):
            raise InputError("regions labels no cell. Check that the regions overlap the target.")
        regions = Labelled(labels)
        coords = _coords(labels, _meanings(labels, variable.attrs))
        if cells.dtype.kind in "iu":  # A table's columns are floats, which long ids do not fit.
            cells = cells.copy(data=np.searchsorted(labels, cells.values).astype(float))
            return cls(Labelled(np.arange(float(len(labels)))), cells, coords, np.ones(len(labels)))
        return cls(regions, cells, coords, _covered_of_raster(given, regions, positions))

    def warn_of_gaps(self, covered: Floats) -> None:
        """Name the regions whose means are of too small a part of them."""
        partial = np.flatnonzero((covered > 0) & (covered < _ENOUGH))
        if len(partial):
            names = self.coords.get("region_name", self.coords[REGION]).values
            shares = listing(f"{names[at]} ({covered[at]:.0%})" for at in partial)
            warn(
                f"the target and its covariates cover only a part of the regions {shares}, and "
                f"the means are of that part. The coordinate {COVERED!r} gives each share."
            )


def covered_coordinate(covered: Floats) -> xr.Variable:
    """Return the share of each region that a mean is of."""
    attrs = {"long_name": "share of the region that the mean is of", "units": "1"}
    return xr.Variable(REGION, covered.round(3), attrs)


def _boxes(regions: Any, positions: Positions) -> Floats:
    """Return the low and the high corner of each region, in the system of some positions."""
    is_spherical = positions.system.kind != "plane"
    if has_geometry(regions):
        with warnings.catch_warnings(action="ignore"):  # They are given when the mean is taken.
            polygons = Polygons.of(regions, positions, "regions")
        convert = conversion(polygons.system, positions.system)
        assert convert is not None
        placed = [shapes.converted(shape, convert, is_spherical) for shape in polygons.shapes]
        return np.reshape([one.bounds for one in placed if one], (-1, 2, 2))
    own = raster_positions(raster := _thinned(regions), positions)
    if own is None or (convert := conversion(own.system, positions.system)) is None:
        return np.empty((0, 2, 2))
    cells, labels = _marks(raster.squeeze().variable)
    xy = convert(np.column_stack(flat_positions(own, cells.sizes)))
    xy = xy[np.isin(cells.values.ravel(), labels) & np.isfinite(xy).all(axis=1)]
    if is_spherical:
        xy[:, 0] = wrap(xy[:, 0], float(positions.x.mean()))
    return np.reshape([xy.min(axis=0), xy.max(axis=0)] if len(xy) else [], (-1, 2, 2))


def _axis_over(axis: Floats, low: float, high: float, limits: tuple[float, float]) -> Floats:
    """Return an even axis cut or continued to cover a span, with its centres within `limits`."""
    step = (axis[-1] - axis[0]) / (len(axis) - 1)
    first = max(np.floor((low - axis[0]) / step), np.ceil((limits[0] - axis[0]) / step - 1e-6))
    last = min(np.ceil((high - axis[0]) / step), np.floor((limits[1] - axis[0]) / step + 1e-6))
    return (axis[0] + step * np.arange(first, max(last, first + 1) + 1)).clip(*limits)


def spanning(grid: xr.Dataset, regions: Any) -> xr.Dataset:
    """Return an even grid cut or continued so that it covers some regions.

    If that would be too large, it covers those that reach into it, or else it stays as it is.
    """
    positions = find_positions(grid)
    if not is_grid(positions) or not len(boxes := _boxes(regions, positions)):
        return grid
    x = positions.x.values
    y = positions.y.values
    is_spherical = positions.system.kind != "plane"
    if is_spherical:
        middles = boxes[:, :, 0].mean(axis=1)
        boxes[:, :, 0] += (wrap(middles, x.mean()) - middles)[:, None]
    reaches_in = np.all((boxes[:, 0] <= [x[-1], y[-1]]) & (boxes[:, 1] >= [x[0], y[0]]), axis=1)
    for some in (boxes, boxes[reaches_in]):
        if not len(some):
            break
        west, south = some[:, 0].min(axis=0)
        east, north = some[:, 1].max(axis=0)
        new_x = _axis_over(x, west, east, (-np.inf, np.inf))
        new_x = new_x[new_x < new_x[0] + 360 - 0.5 * (x[1] - x[0])] if is_spherical else new_x
        new_y = _axis_over(y, south, north, (-90, 90) if is_spherical else (-np.inf, np.inf))
        if len(new_x) * len(new_y) <= max(_MOST_SPANNING_CELLS, len(x) * len(y)):
            axes = dict(zip(positions.names, (new_x, new_y), strict=True))
            return grid.assign_coords({k: (k, v, grid[k].attrs) for k, v in axes.items()})
    return grid
