"""An empty CF grid over the data."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from xfrk._runtime.limits import MAX_GRID_CELLS
from xfrk.cf.crs import CoordinateSystem, conversion, parse_crs, system_of
from xfrk.cf.points import sample_positions
from xfrk.cf.positions import Positions, find_positions
from xfrk.cf.units import METRES_PER_DEGREE, degrees_in, length_in, metres_in, split_length
from xfrk.core.arrays import Floats
from xfrk.core.geometry import longitude_span
from xfrk.errors import InputError

_DEFAULT_CELLS_ACROSS = 200
_AXES = {
    "lonlat": (("lon", "longitude", "degrees_east"), ("lat", "latitude", "degrees_north")),
    "rotated": (("rlon", "grid_longitude", "degrees"), ("rlat", "grid_latitude", "degrees")),
    "plane": (("x", "projection_x_coordinate", ""), ("y", "projection_y_coordinate", "")),
}


def axis_attrs(system: CoordinateSystem, axis: int) -> dict[str, str]:
    """Return the CF attributes of east (0) or north (1) in a system."""
    _, standard, units = _AXES[system.kind][axis]
    attrs = {
        "standard_name": standard,
        "long_name": standard.replace("_", " "),
        "units": units or system.units,
    }
    if not attrs["units"]:
        return {"long_name": "xy"[axis]}
    return attrs


def read_bounds(option: str, bounds: Any, spherical: bool) -> tuple[Floats, Floats]:
    """Return the low and high corners of (west, south, east, north)."""
    try:
        low, high = np.array(bounds, dtype=float).reshape(2, 2)
    except (TypeError, ValueError):
        low = high = np.full(2, np.nan)
    if spherical and high[0] < low[0]:
        high[0] += 360
    if (
        np.ndim(bounds) != 1
        or not np.all(high > low)
        or not np.isfinite(high - low).all()
        or (spherical and max(-low[1], high[1]) > 90)
    ):
        raise InputError(f"{option} must be (west, south, east, north), not {bounds!r}.")
    return low, high


def _box(xy: Floats, system: CoordinateSystem) -> tuple[Floats, Floats]:
    low = xy.min(axis=0)
    high = xy.max(axis=0)
    if system.kind != "plane":
        west, east = longitude_span(xy[:, 0])
        if east - west > 330:
            low[0] = 0 if low[0] >= 0 else -180
            high[0] = low[0] + 360
        elif east - west < high[0] - low[0] - 1e-6:  # The data cross their convention's seam.
            low[0] = west
            high[0] = east
    return low, high


def _steps(resolution: float | str, system: CoordinateSystem, low: Floats, high: Floats) -> Floats:
    if system.kind == "plane":
        return np.full(2, length_in("resolution", resolution, system.metres))
    number, units = split_length("resolution", resolution)
    number *= abs(degrees_in(units) or 1)
    if metres_in(units):
        degrees = length_in("resolution", resolution, METRES_PER_DEGREE)
        narrowing = 1 if high[0] - low[0] >= 360 else np.cos(np.radians(low[1] + high[1]) / 2)
        return np.array([degrees / max(narrowing, 0.05), degrees])
    if number > 90 or (not units and number > (high - low).max() > 0):
        raise InputError(
            f"resolution={resolution!r} is read in degrees on a longitude-latitude grid, and is "
            f'wider than the data. Give degrees, or text with a unit, such as "{number:g}m".'
        )
    return np.full(2, number)


def dataset_grid(
    ds: xr.Dataset, resolution: float | str | None, crs: Any, bounds: Any, coords: Any
) -> xr.Dataset:
    """Return the result of `Dataset.frk.grid`. `crs` also describes positions that have none."""
    positions = find_positions(ds, None, coords)
    if crs is not None and positions.system.definition is None:
        positions = find_positions(ds, None, coords, crs)
        crs = None
    return make_grid(positions, resolution, crs, bounds)


def make_grid(
    positions: Positions, resolution: float | str | None, crs: Any, bounds: Any
) -> xr.Dataset:
    """Return a grid whose cells cover the positions, or `bounds`, in `crs` or else in theirs."""
    system = positions.system if crs is None else system_of(parse_crs(crs))
    spherical = system.kind != "plane"
    if bounds is None:
        convert = conversion(positions.system, system)
        if convert is None:
            raise InputError(
                "the data have no CRS, so a grid cannot have another. Give the fit its crs."
            )
        xy = convert(sample_positions(positions)[0])
        if not np.isfinite(xy).all():
            raise InputError(
                f"crs={crs!r} cannot hold all of the data. Pass bounds=, or another crs."
            )
        low, high = _box(xy, system)
    else:
        low, high = read_bounds("bounds", bounds, spherical)
    own = positions.grid() if system == positions.system else None
    if resolution is not None:
        steps = _steps(resolution, system, low, high)
    elif (high - low).any():
        steps = own.step if own else np.full(2, (high - low).max() / _DEFAULT_CELLS_ACROSS)
    else:
        raise InputError("all positions coincide, so the grid has no size. Pass bounds=.")

    # Bounds are the cells' outer edges. Data are covered by the cells' centres.
    counts = np.maximum(np.ceil((high - low) / steps - 1e-6) + (bounds is None), 1)
    if spherical:
        counts = np.minimum(
            counts, np.maximum(np.floor([360, 180] / steps + [1e-6, 1e-6 + (bounds is None)]), 1)
        )
    if counts.prod() > MAX_GRID_CELLS:
        units = "degrees" if spherical else system.units or "the coordinates' units"
        raise InputError(
            f"resolution={resolution!r} gives {counts.prod():,.0f} cells, past the limit of "
            f"{MAX_GRID_CELLS:,}. "
            f"Use a coarser one (a bare number is in {units}) or smaller bounds."
        )
    first = (low + high - (counts - 1) * steps) / 2
    if spherical:
        first[1] = np.clip(first[1], -90, 90 - (counts[1] - 1) * steps[1])
    keeps_names = positions.system.kind == system.kind
    grid = xr.Dataset(attrs={"Conventions": "CF-1.8"})
    for axis in (1, 0):
        name = positions.names[axis] if keeps_names else _AXES[system.kind][axis][0]
        values = first[axis] + steps[axis] * np.arange(int(counts[axis]))
        values = np.clip(values, -90, 90) if spherical and axis else values
        attrs = axis_attrs(system, axis) | {"axis": "XY"[axis]}
        grid.coords[name] = xr.Variable([name], values, attrs, {"_FillValue": None})
    if system.crs is not None:
        grid.coords["crs"] = xr.Variable((), np.int32(0), mapping_attrs(system))
    return grid


def mapping_attrs(system: CoordinateSystem) -> dict[str, Any]:
    """Return the attributes of a grid mapping variable for a system that has a CRS."""
    crs = parse_crs(system.crs)
    attrs = crs.to_cf()
    if "grid_mapping_name" not in attrs:
        # CF has no name for this projection. The WKT stays exact; the name is its nearest kin.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            terms = crs.to_dict()
        if terms.get("proj") == "sterea":
            attrs = parse_crs(terms | {"proj": "stere"}).to_cf() | attrs
    for name in ("false_easting", "false_northing"):
        if name in attrs and system.metres:
            attrs[name] *= crs.axis_info[0].unit_conversion_factor / system.metres
    return attrs
