"""CF grid mappings, in their present and older spellings and their extended form."""

import functools
import json
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xfrk.cf.crs import unit_metres
from xfrk.cf.roles import named_in

_RADII = ("earth_radius", "semi_major_axis", "semi_minor_axis")
# Each group means one thing. pyproj knows one spelling a projection, and takes a missing one for 0.
_SYNONYMS = (
    (
        "straight_vertical_longitude_from_pole",
        "longitude_of_central_meridian",
        "longitude_of_projection_origin",
        "central_meridian",
    ),
    ("latitude_of_projection_origin", "latitude_of_origin"),
    ("scale_factor_at_projection_origin", "scale_factor_at_central_meridian"),
    ("standard_parallel", "latitude_of_true_scale"),
    ("perspective_point_height", "height_above_earth"),
)
_OLDER_NAMES = {
    "albers_equal_area_conic": "albers_conical_equal_area",
    "lambert_conformal": "lambert_conformal_conic",
    "cylindrical_equal_area": "lambert_cylindrical_equal_area",
    "rotated_pole": "rotated_latitude_longitude",
}
_CONICS = ("lambert_conformal_conic", "albers_conical_equal_area")
# Attributes outside CF that hold a whole definition.
_DEFINITIONS = "esri_pe_string proj4 proj4text proj4_params proj4_string epsg_code epsg".split()


def mapping_of(
    ds: xr.Dataset, users: Sequence[xr.Variable], axes: Sequence[Hashable]
) -> Hashable | None:
    """Return the grid mapping that the `users` give to a pair of axes."""
    for user in users:
        text = " ".join(named_in(user, "grid_mapping"))
        entries = re.findall(r"(\S+?) ?: ?(.*?)(?= \S+ ?:|$)", text)
        for name, listed in entries:
            if set(axes) <= set(listed.split()) and name in ds.variables:
                return name
        if any(listed for _, listed in entries):
            return None
        if text.rstrip(":") in ds.variables:
            return text.rstrip(":")
    marks = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
    marked = [name for name, variable in ds.variables.items() if marks & set(variable.attrs)]
    return marked[0] if len(marked) == 1 else None


def _plain(value: Any) -> Any:
    """Return an attribute as JSON can hold it. Numbers written as text become numbers."""
    value = value.decode(errors="replace") if isinstance(value, bytes) else value
    if isinstance(value, str):
        try:
            value = [float(word) for word in value.replace(",", " ").split()] or value
        except ValueError:
            return value
    items = np.ravel(value).tolist()
    return items[0] if len(items) == 1 else items


def _present_spelling(attrs: dict[str, Any], units: Any) -> dict[str, Any]:
    name = str(attrs.get("grid_mapping_name", "")).strip().lower()
    if name:
        attrs["grid_mapping_name"] = name = _OLDER_NAMES.get(name, name)
    if parallels := [v for k, v in sorted(attrs.items()) if re.match(r"standard_parallel_?\d", k)]:
        attrs.setdefault("standard_parallel", _plain(parallels))
    for group in _SYNONYMS:
        if given := [attrs[key] for key in group if key in attrs]:
            attrs = dict.fromkeys(group, given[0]) | attrs
    parallel = attrs.get("standard_parallel")
    if name in _CONICS and isinstance(parallel, int | float):
        attrs["standard_parallel"] = [parallel, parallel]  # With one, pyproj moves the origin.
    if name == "polar_stereographic" and isinstance(parallel, int | float):
        pole = attrs.get("latitude_of_projection_origin", parallel)
        attrs["standard_parallel"] = float(np.copysign(parallel, pole))
    for key in _RADII:
        if isinstance(attrs.get(key), int | float) and attrs[key] < 1e4:
            attrs[key] *= 1e3  # Written in km, which pyproj would take for a tiny planet.
    for key in ("false_easting", "false_northing"):
        if isinstance(attrs.get(key), int | float):  # CF gives these in the axes' own units.
            attrs[key] *= unit_metres(units, attrs.get("perspective_point_height")) or 1
    return attrs


@functools.lru_cache(maxsize=32)
def _parsed(text: str) -> Any:
    import pyproj  # Slow to import, and plain longitudes and latitudes do not need it.

    attrs = json.loads(text)
    lower = {key.lower(): value for key, value in attrs.items()}
    others = [lower[key] for key in _DEFINITIONS if key in lower]
    if isinstance(zone := lower.get("utm_zone_number"), int | float):
        is_south = zone < 0 or bool(lower.get("false_northing"))
        others.append((32700 if is_south else 32600) + abs(zone))
    for given in (attrs, *others):
        try:
            if given is attrs:
                return pyproj.CRS.from_cf(attrs)
            return pyproj.CRS.from_user_input(int(given) if isinstance(given, float) else given)
        except (pyproj.exceptions.CRSError, KeyError, ValueError, TypeError):
            continue
    return None


def crs_of_mapping(attrs: Mapping[Any, Any], units: Any) -> Any:
    """Return a grid mapping's `pyproj.CRS`, or None if it cannot be read."""
    plain = {str(name): _plain(value) for name, value in attrs.items()}
    return _parsed(json.dumps(_present_spelling(plain, units), default=str))
