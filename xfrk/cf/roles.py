"""The rules by which a variable is recognised as a position."""

import re
from typing import Any, NamedTuple

import xarray as xr

from xfrk.cf.units import compass_of, is_degrees, metres_in


class Role(NamedTuple):
    """A kind of system, east (0) or north (1), and how weak the evidence is."""

    kind: str
    axis: int
    doubt: int


_STANDARD_NAMES = {
    "longitude": ("lonlat", 0),
    "latitude": ("lonlat", 1),
    "grid_longitude": ("rotated", 0),
    "grid_latitude": ("rotated", 1),
    "projection_x_coordinate": ("plane", 0),
    "projection_y_coordinate": ("plane", 1),
    "projection_x_angular_coordinate": ("plane", 0),
    "projection_y_angular_coordinate": ("plane", 1),
}
# Tried on the name in lower case, first whole and then as one of its words.
_NAMES = {
    r"rlon|grid_longitude|rotated_lon\w*": ("rotated", 0),
    r"rlat|grid_latitude|rotated_lat\w*": ("rotated", 1),
    r"[xct]?lon(s|g|gitudes?)?(cell|_m)?|lng|decimallongitude": ("lonlat", 0),
    r"[xct]?lat(s|itudes?)?(cell|_m)?|decimallatitude": ("lonlat", 1),
    r"xc?|east(ings?)?": ("plane", 0),
    r"yc?|north(ings?)?": ("plane", 1),
}
_AXES = {"x": 0, "y": 1}


def named_in(variable: xr.Variable, key: str) -> list[str]:
    """Return the names in a linking attribute, which xarray may have moved to the encoding."""
    return str(variable.attrs.get(key) or variable.encoding.get(key) or "").split()


def _lookup(table: dict[str, tuple[str, int]], text: Any) -> tuple[str, int] | None:
    word = str(text).strip().lower()
    return next((role for pattern, role in table.items() if re.fullmatch(pattern, word)), None)


def role_of(name: Any, variable: xr.Variable) -> Role | None:
    """Recognise a position by CF's attributes, then by its name."""
    if variable.dtype.kind not in "fiu":
        return None
    attrs = variable.attrs
    units = attrs.get("units", "")
    by_name = _lookup(_NAMES, name)
    if found := _STANDARD_NAMES.get(str(attrs.get("standard_name", "")).strip().lower()):
        return Role(*found, 0)
    if compass := compass_of(units):
        is_rotated = (by_name or ("",))[0] == "rotated" or "rotated" in str(attrs.get("long_name"))
        return Role("rotated" if is_rotated else "lonlat", compass[0], 0)
    words = [_lookup(_NAMES, word) for word in re.split(r"[^a-z]+", str(name).lower()) if word]
    axis = _AXES.get(str(attrs.get("axis", "")).lower())
    guesses = [
        by_name,
        _lookup(_NAMES, attrs.get("long_name", "")),
        None if axis is None else ("plane", axis),
        *(
            word
            for word in words
            if word and (word[0] != "plane" or metres_in(units) or len(words) == 2)
        ),
    ]
    for doubt, guess in enumerate(guesses, start=1):
        if guess:
            kind = "plane" if metres_in(units) else guess[0]
            kind = "lonlat" if kind == "plane" and is_degrees(units) else kind
            return Role(kind, guess[1], min(doubt, 4))
    return None


def is_computational(ds: xr.Dataset, name: Any) -> bool:
    """Say whether a position is that of a model's own grid, such as WRF's CLONG and CLAT."""
    words = " ".join(str(ds[name].attrs.get(key, "")) for key in ("description", "long_name"))
    is_wrf = str(name).lower() in ("clong", "clat") and "clong" in map(
        str.lower, map(str, ds.variables)
    )
    return is_wrf or "computational" in words.lower()
