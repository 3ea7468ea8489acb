"""Directions, which are kriged as two slices: their sine and their cosine."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xfrk.cf.units import degrees_in, is_stated
from xfrk.core.arrays import Floats
from xfrk.errors import warn

COMPONENT = "component"
# The standard deviation of a direction that is wholly unknown, in turns.
_UNKNOWN = 12**-0.5
_USUAL_NAMES = re.compile(
    r"(^|_)(\w*dir(ection)?|m?wd|dd|drct|dirn|bearing|heading|azimuth|aspect|\w*richtung)(_|$)"
)
_COMPASS_UNITS = ("degt", "degrees_true", "degree_true", "degrees true")


def period_of(attrs: Mapping[Any, Any]) -> float | None:
    """Return a whole turn in the variable's units, if CF marks it as a direction."""
    name = str(attrs.get("standard_name", "")).strip()
    units = attrs.get("units")
    words = name.split("_")
    if " " in name or not ("direction" in words or name.endswith("azimuth_angle")):
        return None
    size = degrees_in(units) if is_stated(units) else 1.0
    return 360 / abs(size) if size and not {"shear", "spread"} & set(words) else None


def declared(variable: xr.Variable, name: Hashable) -> xr.Variable:
    """Return a variable with the standard name of a direction, if its own name is one."""
    spelt = "_".join(str(name).lower().split())
    if "standard_name" in variable.attrs or not re.fullmatch(r"\w+_(from|to)_direction", spelt):
        return variable
    return xr.Variable(variable.dims, variable.data, variable.attrs | {"standard_name": spelt})


def warn_if_undeclared(name: str, attrs: Mapping[Any, Any], values: Floats) -> None:
    """Warn of values that look like a direction, and that are being kriged as plain numbers."""
    words = "_".join(re.findall(r"[a-z]+", f"{name} {attrs.get('long_name', '')}".lower()))
    is_named = _USUAL_NAMES.search(words) or str(attrs.get("units")).lower() in _COMPASS_UNITS
    if is_named and values.min() >= -180 and values.max() <= 360 and np.ptp(values) > 180:
        warn(
            f"{name!r} looks like a direction, and is kriged as plain numbers, so the mean of 350 "
            "and 10 is 180. If it is a direction, give it a standard_name such as "
            '"wind_from_direction".'
        )


def components(angle: xr.Variable, period: float) -> xr.Variable:
    """Return the sine and the cosine, on a new first dimension."""
    radians = angle.astype(float) * (2 * np.pi / period)
    return xr.Variable.concat([np.sin(radians), np.cos(radians)], COMPONENT)


def component_scale(period: float) -> float:
    """Return the error of a component, over all directions, for a unit error in the angle."""
    return 2**0.5 * np.pi / period


def angle(value: Any, period: float) -> Any:
    """Return the direction of components that lie on the first axis."""
    return np.arctan2(value[0], value[1]) * (period / (2 * np.pi)) % period


def angle_error(value: Any, se: Any, period: float) -> Any:
    """Return its standard error: the error across the vector, over the vector's length."""
    across = np.hypot(value[1] * se[0], value[0] * se[1])
    turns = across / np.maximum(value[0] ** 2 + value[1] ** 2, 1e-300) / (2 * np.pi)
    return period * np.minimum(turns, _UNKNOWN)


def nearest_turn(given: Any, near: Any, period: float) -> Any:
    """Return directions moved by whole turns to within half a turn of others."""
    return near + (given - near + period / 2) % period - period / 2
