"""Coordinate systems, and the conversion of positions between them."""

import functools
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from xfrk.cf.units import is_radians, metres_in
from xfrk.core.arrays import Floats
from xfrk.core.geometry import Surface
from xfrk.errors import InputError

_LONLAT = "EPSG:4326"
_RADII = ("earth_radius", "semi_major_axis", "semi_minor_axis")


@dataclass(frozen=True)
class CoordinateSystem:
    """What a pair of positions means.

    `kind` is "lonlat", "rotated" or "plane". `crs` is WKT, if known. On a plane, `metres` is the
    length of the coordinates' unit, if known, and `units` its name.
    """

    kind: str
    crs: str | None = None
    metres: float | None = None
    units: str = ""

    @property
    def surface(self) -> Surface:
        """The surface on which distances are measured."""
        return Surface(spherical=self.kind != "plane")

    @property
    def distance_units(self) -> str:
        """The name of the unit of distances."""
        return self.units if self.kind == "plane" else "km"

    @property
    def distance_metres(self) -> float | None:
        """The length of that unit."""
        return self.metres if self.kind == "plane" else 1e3

    @property
    def definition(self) -> str | None:
        """Text that pyproj accepts, if the system is tied to the Earth."""
        return self.crs or (_LONLAT if self.kind == "lonlat" else None)

    def __str__(self) -> str:
        if self.kind == "lonlat":
            return "longitude and latitude"
        name = "no CRS" if self.crs is None else _name(self.crs)
        return f"{'rotated pole' if self.kind == 'rotated' else self.units or 'no units'}, {name}"


LONLAT = CoordinateSystem("lonlat")


def parse_crs(crs: Any) -> Any:
    """Return a `pyproj.CRS` for anything that pyproj accepts."""
    import pyproj  # Slow to import, and plain longitudes and latitudes do not need it.

    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(f'crs={crs!r} is unknown to pyproj. Write it like "EPSG:32613".') from None


def _name(wkt: str) -> str:
    crs = parse_crs(wkt)
    unnamed = crs.name in ("undefined", "unknown") and crs.coordinate_operation
    return str(crs.coordinate_operation.method_name if unnamed else crs.name)


@functools.lru_cache(maxsize=32)
def _from_mapping(text: str) -> Any:
    import pyproj

    try:
        return pyproj.CRS.from_cf(json.loads(text))
    except (pyproj.exceptions.CRSError, KeyError, ValueError, TypeError):
        return None


def crs_of_mapping(attrs: Mapping[Any, Any], units: Any) -> Any:
    """Return a grid mapping's `pyproj.CRS`, or None if it cannot be read."""
    plain = {
        str(name): np.asarray(value).tolist()
        for name, value in attrs.items()
        if not isinstance(value, bytes)
    }
    for name in _RADII:
        if isinstance(plain.get(name), int | float) and plain[name] < 1e4:
            plain[name] *= 1e3  # Written in km, which pyproj would take for a tiny planet.
    for name in ("false_easting", "false_northing"):
        if isinstance(plain.get(name), int | float):
            plain[name] *= metres_in(units) or 1  # CF gives these in the axes' own units.
    return _from_mapping(json.dumps(plain, default=str))


def system_of(crs: Any, units: Any = None) -> CoordinateSystem:
    """Return the system of a `pyproj.CRS` whose axes are in `units`, or else in its own."""
    if crs.is_geographic:
        return CoordinateSystem("rotated" if crs.is_derived else "lonlat", crs.to_wkt())
    metres, name = metres_in(units), str(units)
    if is_radians(units):  # A geostationary satellite's scan angles.
        metres = crs.to_cf().get("perspective_point_height")
    if metres is None:
        metres = crs.axis_info[0].unit_conversion_factor
        name = {1.0: "m", 1e3: "km"}.get(metres, crs.axis_info[0].unit_name.replace(" ", "_"))
    return CoordinateSystem("plane", crs.to_wkt(), metres, name)


def _own_units(system: CoordinateSystem) -> float:
    """Return the system's unit in its CRS's unit."""
    if system.kind != "plane" or system.metres is None:
        return 1.0
    return float(system.metres / parse_crs(system.crs).axis_info[0].unit_conversion_factor)


@functools.lru_cache(maxsize=32)
def _transformer(source: str, target: str) -> Any:
    import pyproj

    return pyproj.Transformer.from_crs(source, target, always_xy=True)


@dataclass(frozen=True)
class Conversion:
    """Scales positions, moves them between two CRSs if given, and scales them again."""

    before: float = 1.0
    between: tuple[str, str] | None = None
    after: float = 1.0

    def __call__(self, xy: Floats) -> Floats:
        """Return converted positions; those that the other system cannot hold are infinite."""
        if self.between is None:
            return xy if self.before == 1 else xy * self.before
        x, y = (xy * self.before).T
        moved = _transformer(*self.between).transform(
            x.tolist() if len(x) == 1 else x, y.tolist() if len(x) == 1 else y
        )
        return np.column_stack(moved) * self.after


def conversion(source: CoordinateSystem, target: CoordinateSystem) -> Conversion | None:
    """Return the conversion between two systems, or None if they cannot be related."""
    a, b = source.definition, target.definition
    if a and b and a != b and not parse_crs(a).equals(b, ignore_axis_order=True):
        return Conversion(_own_units(source), (a, b), 1 / _own_units(target))
    if source.kind != target.kind:
        return None
    return Conversion(source.metres / target.metres if source.metres and target.metres else 1.0)
