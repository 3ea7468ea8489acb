"""Directions, which are kriged as two slices: their sine and their cosine."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xfrk.cf.units import degrees_in, is_stated

COMPONENT = "component"
# The standard deviation of a direction that is wholly unknown, in turns.
_UNKNOWN = 12**-0.5


def period_of(attrs: Mapping[Any, Any]) -> float | None:
    """Return a whole turn in the variable's units, if CF marks it as a direction."""
    name = str(attrs.get("standard_name", "")).strip()
    units = attrs.get("units")
    words = name.split("_")
    if " " in name or not ("direction" in words or name.endswith("azimuth_angle")):
        return None
    size = degrees_in(units) if is_stated(units) else 1.0
    return 360 / abs(size) if size and not {"shear", "spread"} & set(words) else None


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
