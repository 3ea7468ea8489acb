"""Drawing values at positions: a mesh for a grid, dots for anything else."""

from typing import Any

import numpy as np
import xarray as xr

from xfrk.cf.crs import CoordinateSystem
from xfrk.cf.positions import find_positions
from xfrk.core.arrays import Floats
from xfrk.core.geometry import longitude_span, wrap
from xfrk.errors import require_extra

_MOST_CELLS_ACROSS = 2000


def new_figure(
    size: tuple[float, float], columns: int = 1, headless: bool = False, rows: int = 1
) -> tuple[Any, Any]:
    """Return a figure and its axes. A headless one is for saving, and pyplot never sees it."""
    module = require_extra(f"matplotlib.{'figure' if headless else 'pyplot'}", "plot", "A plot")
    figure = (module.Figure if headless else module.figure)(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def literal(text: Any) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return str(text).replace("$", r"\$")


def with_units(name: Any, units: Any) -> str:
    """Return an axis label."""
    return literal(f"{name} [{units}]" if units and units != "1" else name)


def continuous(x: Floats, system: CoordinateSystem) -> Floats:
    """Return east with a region's longitudes on one side of the date line."""
    known = x[np.isfinite(x)]
    if system.kind == "plane" or not len(known):
        return x
    west, east = longitude_span(known)
    return wrap(x, (west + east) / 2) if east - west < min(300, float(np.ptp(known)) - 1e-6) else x


def _aspect(system: CoordinateSystem, middle: float) -> float:
    """Return the length of a unit north over that of a unit east, at a map's middle."""
    return 1.0 if system.kind == "plane" else 1 / np.cos(np.radians(min(abs(middle), 70)))


def label_map(ax: Any, names: Any, system: CoordinateSystem) -> None:
    """Label a map's axes, and give it true proportions at its middle."""
    units = (system.units,) * 2 if system.kind == "plane" else ("°E", "°N")
    ax.set(xlabel=with_units(names[0], units[0]), ylabel=with_units(names[1], units[1]))
    ax.set_aspect(_aspect(system, np.mean(ax.get_ylim())))
    ax.locator_params(nbins=5)


def dot_size(count: int) -> float:
    """Return a marker area that suits so many points."""
    return float(np.clip(30_000 / max(count, 1), 0.6, 30))


def draw(ax: Any, array: xr.DataArray, label: str, coords: Any = None, **style: Any) -> None:
    """Draw one slice with its colour bar."""
    positions = find_positions(array.to_dataset(name="shown"), "shown", coords)
    x = positions.x
    y = positions.y
    values = array.variable
    if positions.on_axes:
        east = continuous(x.values, positions.system)
        columns, rows = (
            np.argsort(v)[:: -(-len(v) // _MOST_CELLS_ACROSS)] for v in (east, y.values)
        )
        shown = values.transpose(*y.dims, *x.dims)[rows][:, columns]
        drawn = ax.pcolormesh(
            east[columns], y.values[rows], shown, shading="nearest", rasterized=True, **style
        )
    else:
        x, y, values = (v.set_dims(values.sizes).values.ravel() for v in (x, y, values))
        drawn = ax.scatter(
            continuous(x, positions.system),
            y,
            dot_size(len(x)),
            values,
            linewidths=0,
            rasterized=True,
            **style,
        )
    label_map(ax, positions.names, positions.system)
    colours = np.ma.masked_invalid(drawn.get_array())
    below = (colours < drawn.norm.vmin).any()
    above = (colours > drawn.norm.vmax).any()
    extend = ("neither", "min", "max", "both")[bool(below) + 2 * bool(above)]
    bar = ax.inset_axes([1.03, 0, 0.035, 1])
    ax.figure.colorbar(drawn, cax=bar, label=label, extend=extend)


def mark_places(ax: Any, xy: Floats, system: CoordinateSystem) -> None:
    """Put a dot on a map at each of some positions, and leave its limits as they are."""
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    x = xy[:, 0] if system.kind == "plane" else wrap(xy[:, 0], np.mean(limits["xlim"]))
    style = {"edgecolors": "white", "linewidths": 0.3 * (len(xy) < 3000), "rasterized": True}
    ax.scatter(x, xy[:, 1], dot_size(len(xy)) / 3, "black", label="observations", **style)
    ax.set(**limits)


def _colours(values: Floats) -> dict[str, Any]:
    """Return a diverging scale for values that lie well on both sides of zero."""
    low, high = np.nanpercentile(values, [0.5, 99.5]) if np.isfinite(values).any() else (0, 1)
    if min(-low, high) > 0.3 * max(-low, high) > 0:
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def _error_colours(errors: Floats) -> dict[str, Any]:
    """Return a scale that still shows detail near the data if the errors far away are large."""
    if not np.isfinite(errors).any():
        return {"cmap": "magma"}
    low, high = np.nanpercentile(errors, [0, 99.9])
    colors = require_extra("matplotlib.colors", "plot", "A plot")
    return {"cmap": "magma", "norm": colors.PowerNorm(0.5 if high > 5 * low > 0 else 1, low, high)}


def draw_result(result: xr.Dataset, name: str, coords: Any = None, headless: bool = False) -> Any:
    """Draw a prediction beside its standard error; of a cube, its first slice with data."""
    positions = find_positions(result, name, coords)
    extra = {dim: size for dim, size in result[name].sizes.items() if dim not in positions.dims}
    for index in np.ndindex(*extra.values()):
        shown = result[[name, f"{name}_se"]].isel(dict(zip(extra, index, strict=True))).compute()
        if shown[name].notnull().any():
            break
    x = continuous(positions.x.values, positions.system)
    y = positions.y.values
    shape = (np.nanmax(y) - np.nanmin(y)) / (np.nanmax(x) - np.nanmin(x) or np.inf)
    shape *= _aspect(positions.system, (np.nanmax(y) + np.nanmin(y)) / 2)
    figure, axes = new_figure((12, float(np.clip(1.05 + 4.5 * shape, 2.8, 7))), 2, headless)
    value = shown[name]
    error = shown[f"{name}_se"]
    for ax, array, label, colours in (
        (axes[0], value, name, _colours(value.values)),
        (axes[1], error, "standard error", _error_colours(error.values)),
    ):
        draw(ax, array, with_units(label, value.attrs.get("units")), positions.names, **colours)
    axes[0].set_title("Prediction")
    axes[1].set_title("Standard error")
    labels = [
        f"{key} = {str(coord.values)[:19].removesuffix('T00:00:00')}"
        for key, coord in shown.coords.items()
        if coord.ndim == 0 and (key in extra or coord.dtype.kind == "M")
    ]
    figure.suptitle(literal(", ".join([value.attrs.get("long_name", name), *labels])))
    return figure
