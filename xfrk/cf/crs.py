"""Coordinate systems, and the conversion of positions between them."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from xfrk.cf.units import are_same, degrees_in, is_stated, metres_in
from xfrk.core.arrays import Floats
from xfrk.core.geometry import Surface
from xfrk.errors import InputError

_LONLAT = "EPSG:4326"


@dataclass(frozen=True)
class CoordinateSystem:
    """What a pair of positions means.

    `kind` is "lonlat", "rotated" or "plane". `crs` is WKT, if known. On a plane, `metres` is the
    length of the coordinates' unit, if known, and `units` its name. `unread` says why a system that
    the file declares could not be read; it is then related to no other.
    """

    kind: str
    crs: str | None = None
    metres: float | None = None
    units: str = ""
    unread: str = ""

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
        name = (self.unread or "no CRS") if self.crs is None else _name(self.crs)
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


def unit_metres(units: Any, height: float | None) -> float | None:
    """Return the length of an axis's unit. A satellite's scan angles are lengths at its height."""
    degrees = degrees_in(units)
    return math.radians(degrees) * height if degrees and height else metres_in(units)


def system_of(crs: Any, units: Any = None) -> CoordinateSystem:
    """Return the system of a `pyproj.CRS` whose axes are in `units`, or else in its own."""
    if crs.is_geographic:
        return CoordinateSystem("rotated" if crs.is_derived else "lonlat", crs.to_wkt())
    if not (crs.is_projected or crs.is_engineering):
        raise InputError(f"the CRS {crs.name!r} is no map. Give a geographic or a projected one.")
    height = crs.to_cf().get("perspective_point_height") if degrees_in(units) else None
    metres = unit_metres(units, height)
    name = str(units)
    if metres is None and is_stated(units):
        return CoordinateSystem(
            "plane", None, None, name, f"their unit {name!r} is no known length"
        )
    if metres is None:
        metres = crs.axis_info[0].unit_conversion_factor
        name = {1.0: "m", 1e3: "km"}.get(metres, crs.axis_info[0].unit_name.replace(" ", "_"))
    return CoordinateSystem("plane", crs.to_wkt(), metres, name)


def _own_units(system: CoordinateSystem) -> float:
    """Return the system's unit in its CRS's unit."""
    if system.crs is None or (system.kind == "plane" and system.metres is None):
        return 1.0
    size = parse_crs(system.crs).axis_info[0].unit_conversion_factor
    return round(math.radians(1) / size, 12) if system.metres is None else system.metres / size


@functools.lru_cache(maxsize=32)
def _transformer(source: str, target: str) -> Any:
    import pyproj

    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(
            f"pyproj cannot convert from {_name(source)!r} to {_name(target)!r}. "
            "Use systems that are both tied to the Earth."
        ) from None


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
    # Bare axes may be taken for any other plane's. Axes that say they differ may not.
    if source.unread != target.unread and all(s.unread or s.crs for s in (source, target)):
        return None
    stated = is_stated(source.units) and is_stated(target.units)
    if (
        stated
        and not (source.metres and target.metres)
        and not are_same(source.units, target.units)
    ):
        return None
    return Conversion(source.metres / target.metres if source.metres and target.metres else 1.0)
