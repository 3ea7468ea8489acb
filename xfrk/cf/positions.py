"""Finding the pair of variables that say where the data are."""

import re
import warnings
import zlib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xfrk.cf.crs import CoordinateSystem, conversion, parse_crs, system_of
from xfrk.cf.mappings import crs_of_mapping, mapping_of
from xfrk.cf.missing import numeric
from xfrk.cf.roles import is_computational, named_in, role_of
from xfrk.cf.units import degrees_in, is_degrees, is_stated, metres_in
from xfrk.core.arrays import Floats
from xfrk.core.basis.automatic import Grid
from xfrk.errors import InputError, listing, warn

NO_CRS = "xfrk_no_crs"
"""In the encoding of the axes of a raster whose file has no coordinate system."""
_BOUNDS = re.compile(r"bnds?$|bounds?$|vert|corner", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Positions:
    """East and north, in degrees or the plane's units, with NaN where they are impossible."""

    names: tuple[Hashable, Hashable]
    x: xr.Variable
    y: xr.Variable
    dims: tuple[Hashable, ...]
    system: CoordinateSystem
    mapping: Hashable | None

    @property
    def on_axes(self) -> bool:
        """Whether east and north are the two axes of a grid."""
        return self.x.ndim == self.y.ndim == 1 and self.x.dims != self.y.dims

    def steady(self, dims: Iterable[Hashable]) -> "Positions":
        """Return the positions without those of `dims` along which they only repeat."""
        positions = self
        for dim in dims:
            pair = positions.x, positions.y
            if all(part.ndim > 1 and part.sizes.get(dim, 0) > 1 for part in pair):
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", RuntimeWarning)  # A place that is never given.
                    low, high = (
                        [getattr(p, end)(dim).compute() for p in pair] for end in ("min", "max")
                    )
                if all(a.equals(b) for a, b in zip(low, high, strict=True)):
                    rest = tuple(other for other in positions.dims if other != dim)
                    positions = replace(positions, x=low[0], y=low[1], dims=rest)
        return positions

    def grid(self) -> Grid | None:
        """Return the axes if they are evenly spaced."""
        if not self.on_axes or min(self.x.size, self.y.size) < 3:
            return None
        x = np.unwrap(self.x.values, period=360) if self.system.kind != "plane" else self.x.values
        axes = [np.sort(x), np.sort(self.y.values)]
        steps = np.array([np.ptp(axis) / (len(axis) - 1) for axis in axes])
        for axis, step in zip(axes, steps, strict=True):
            if not np.abs(axis - axis[0] - step * np.arange(len(axis))).max() < 0.05 * step:
                return None
        return Grid(np.array([axes[0][0], axes[1][0]]), steps, (len(x), self.y.size))


def flat_positions(positions: Positions, sizes: Mapping[Hashable, int]) -> list[Floats]:
    """Return east and north of every location, in C order on some dimensions."""
    return [part.set_dims(sizes).values.ravel() for part in (positions.x, positions.y)]


class _Pair(NamedTuple):
    names: tuple[Hashable, Hashable]
    kind: str
    doubt: int


def _pairs(ds: xr.Dataset, name: Hashable | None) -> list[_Pair]:
    """Return every east and north of one kind that could place the variable."""
    bounds = {word for v in ds.variables.values() for word in named_in(v, "bounds")}
    dims = set(ds.dims if name is None else ds[name].dims)
    roles = {
        key: role
        for key, variable in ds.variables.items()
        if key != name and key not in bounds and set(variable.dims) <= dims
        and not (variable.ndim > 1 and _BOUNDS.search(str(key)))
        and (role := role_of(key, variable))
    }  # fmt: skip
    return [
        _Pair((east, north), a.kind, max(a.doubt, b.doubt))
        for east, a in roles.items()
        for north, b in roles.items()
        if (a.axis, b.axis) == (0, 1) and a.kind == b.kind
        and (set(ds[east].dims) == set(ds[north].dims) or max(ds[east].ndim, ds[north].ndim) <= 1)
    ]  # fmt: skip


def _likeliest(
    ds: xr.Dataset, pairs: list[_Pair], users: list[xr.Variable], familiar: Sequence[Hashable]
) -> _Pair:
    """Choose among pairs of one kind."""
    listed = {word for user in users for word in named_in(user, "coordinates")}
    for user in users:  # A UGRID variable names its mesh, and the mesh its positions.
        for mesh in set(named_in(user, "mesh")) & set(ds.variables):
            listed.update(named_in(ds.variables[mesh], f"{user.attrs.get('location')}_coordinates"))

    def doubts(pair: _Pair) -> tuple[int, ...]:
        dims = {dim for key in pair.names for dim in ds[key].dims}
        return (
            tuple(pair.names) != tuple(familiar),
            sum(ds[key].ndim == 0 for key in pair.names),
            sum(is_computational(ds, key) for key in pair.names),
            pair.doubt,
            not any(dims <= set(user.dims) for user in users if user.ndim),
            sum(key not in listed and key not in ds.dims for key in pair.names) if listed else 0,
            sum(key not in ds.coords for key in pair.names),
            len(dims),
        )

    best = [pair for pair in pairs if doubts(pair) == min(map(doubts, pairs))]
    if len(best) > 1:
        raise InputError(
            f"several pairs could be the positions: {listing(pair.names for pair in best)}. "
            f"Choose one, as in coords={best[0].names!r}."
        )
    return best[0]


def _is_shifted(crs: Any) -> bool:
    """Say whether a geographic CRS's degrees differ from plain ones, by meridian or by datum."""
    return bool(crs.prime_meridian.longitude) or crs.to_epsg(100) not in (None, 4326)


def _system(ds: xr.Dataset, pair: _Pair, users: list[xr.Variable], crs: Any) -> CoordinateSystem:
    units = ds[pair.names[0]].attrs.get("units")
    mapping = mapping_of(ds, users, pair.names)
    if crs is not None:
        return system_of(parse_crs(crs), units)
    declared = None if mapping is None else crs_of_mapping(ds[mapping].attrs, units)
    if declared is not None:
        found = system_of(declared, units)
        if pair.kind == found.kind == "lonlat" and not pair.doubt:
            return found if _is_shifted(declared) else CoordinateSystem("lonlat")
        # Bare x and y take whatever the grid mapping says; other axes must agree with it.
        is_bare = pair.kind == "plane" and not metres_in(units)
        is_axis = pair.kind == "lonlat" and pair.doubt and ds[pair.names[0]].ndim == 1
        is_turned = is_axis and is_degrees(units) and found.kind == "rotated"
        is_scan = is_axis and pair.names[0] in ("x", "X") and found.metres is not None
        if found.kind == pair.kind or is_bare or is_turned or is_scan:
            return found
    unread = ""
    if mapping is not None and declared is None and pair.kind != "lonlat":
        attrs = ds[mapping].attrs
        digest = zlib.crc32(str(sorted((k, str(v)) for k, v in attrs.items())).encode())
        label = attrs.get("grid_mapping_name", mapping)
        unread = f"the grid mapping {label!r} ({digest:x}) cannot be read"
    if pair.kind != "plane":
        return CoordinateSystem(pair.kind, unread=unread)
    return CoordinateSystem("plane", None, metres_in(units), str(units or ""), unread)


def _given_pair(ds: xr.Dataset, coords: Any, name: Hashable | None) -> _Pair:
    if not isinstance(coords, list | tuple) or len(coords) != 2 or coords[0] == coords[1]:
        raise InputError(
            f'coords must be two names, east first, such as ("x", "y"); not {coords!r}.'
        )
    for key in coords:
        if key not in ds.variables:
            raise InputError(f"coords names {key!r}, but the data have: {listing(ds.variables)}.")
        if name is not None and not set(ds[key].dims) <= set(ds[name].dims):
            raise InputError(f"{key!r} lies on {ds[key].dims}, but {name!r} on {ds[name].dims}.")
    east, north = (role_of(key, ds.variables[key]) for key in coords)
    if east and north and (east.axis, north.axis) == (1, 0) and east.kind != "plane":
        raise InputError(f"coords takes east first. Swap them: coords={tuple(coords[::-1])!r}.")
    in_degrees = is_degrees(ds[coords[0]].attrs.get("units"))
    kind = east.kind if east else "lonlat" if in_degrees else "plane"
    other = ds[coords[1]].attrs.get("units")
    if (east and east.axis == 1) or (north is None and is_stated(other) and not degrees_in(other)):
        kind = "plane"  # A section, such as latitude against depth.
    return _Pair((coords[0], coords[1]), kind, east.doubt if east else 1)


def _preference(
    pair: _Pair, system: CoordinateSystem, ds: xr.Dataset, model: CoordinateSystem | None
) -> tuple[int, ...]:
    """Rank the kinds of position that a dataset offers; lower is better."""
    is_scalar = all(ds[key].ndim == 0 for key in pair.names)
    if model is not None:
        related = conversion(system, model) is not None
        assumed = (system.definition is None) != (model.definition is None)
        return is_scalar, not related, assumed, system.kind != model.kind, pair.kind != "lonlat"
    # A projected grid's own axes give it the lattice of its cells.
    has_axes = system.kind == "plane" and system.crs and all(key in ds.dims for key in pair.names)
    return is_scalar, not has_axes, pair.doubt > 3, pair.kind != "lonlat"


def _degrees(name: Hashable, axis: xr.Variable, system: CoordinateSystem) -> float:
    """Return the size in degrees, east or north, of an axis's unit."""
    units = axis.attrs.get("units")
    if (size := degrees_in(units)) is not None:
        return size
    if is_stated(units) and not re.search(r"deg|°|^dd$|^[en]$", str(units).lower()):
        warn(f"{name!r} is in {units!r}, which is no known angle. It is read as degrees.")
    if system.crs is None or is_stated(units):
        return 1.0
    return round(float(np.degrees(parse_crs(system.crs).axis_info[0].unit_conversion_factor)), 12)


def _cleaned(
    ds: xr.Dataset, names: Sequence[Hashable], system: CoordinateSystem
) -> list[xr.Variable]:
    # A position's valid range is too often wrong to be trusted; impossible values show themselves.
    x, y = (numeric(ds.variables[key], key, use_valid_range=False).astype(float) for key in names)
    units = [part.attrs.get("units") for part in (x, y)]
    if system.kind == "plane":
        for size_of in (metres_in, degrees_in) if system.metres else (metres_in,):
            if (east := size_of(units[0])) and (north := size_of(units[1])):
                return [x, y * (north / east)]
        return [x, y]
    x, y = (
        part if (size := _degrees(name, part, system)) == 1 else part * size
        for name, part in zip(names, (x, y), strict=True)
    )
    if y.chunks is None and x.chunks is None and y.size:
        lat = np.abs(y.values)
        lon = np.abs(x.values)
        beyond = np.sum((lat > 90.001) & (lat <= 360))
        possible = np.sum(lat <= 90.001)
        if (beyond > possible / 4 and not np.any((lon > 90) & (lon <= 360))) or (
            not possible and np.isfinite(lat).any()
        ):
            raise InputError(
                f"the latitude {names[1]!r} reaches {np.nanmax(lat):g}, beyond 90. If longitude "
                "and latitude are swapped, swap them back; "
                "if they are projected, pass coords= and crs=."
            )
    return [x.where(abs(x) <= 720), y.where(abs(y) <= 90.001).clip(-90, 90)]


def _is_raster_in_degrees(
    ds: xr.Dataset, pair: _Pair, system: CoordinateSystem, other: CoordinateSystem | None
) -> bool:
    """Say whether a raster that came without its CRS can only be meant in the other's degrees."""
    x, y = (ds.variables[name] for name in pair.names)
    if system.crs or other is None or other.kind != "lonlat" or NO_CRS not in x.encoding:
        return False
    return bool(abs(x.values).max() <= 360 and abs(y.values).max() <= 90)


def find_positions(
    ds: xr.Dataset,
    name: Hashable | None = None,
    coords: Any = None,
    crs: Any = None,
    model: CoordinateSystem | None = None,
    familiar: Sequence[Hashable] = (),
    beside: CoordinateSystem | None = None,
) -> Positions:
    """Find the positions of a variable, or of a whole dataset.

    For a target, `model` is the system that they must be brought into, and `familiar` the names
    that the fitted data used. A raster without a CRS may be in degrees like the data `beside` it.
    """
    users = [ds.variables[key] for key in (ds.data_vars if name is None else [name])]
    if coords is not None:
        pairs = [_given_pair(ds, coords, name)]
    else:
        found = _pairs(ds, name)
        if not found and familiar and all(key in ds.variables for key in familiar):
            found = [_given_pair(ds, familiar, name)]
        if found and crs is not None:
            found = _suited(found, system_of(parse_crs(crs)))
        kinds = dict.fromkeys(pair.kind for pair in found)
        if len(kinds) > 1:
            ranks = [_preference(p, _system(ds, p, users, crs), ds, model) for p in found]
            kinds = {found[ranks.index(min(ranks))].kind: None}
        pairs = [pair for pair in found if pair.kind in kinds]
    if not pairs:
        raise InputError(
            f"no usable coordinates were found{'' if name is None else f' for {name!r}'} among: "
            f'{listing(ds.variables)}. Name them with coords=("east", "north").'
        )
    pair = _likeliest(ds, pairs, users, familiar)
    system = _system(ds, pair, users, crs)
    if _is_raster_in_degrees(ds, pair, system, beside or model):
        system = CoordinateSystem("lonlat")
    mapping = mapping_of(ds, users, pair.names)
    x, y = _cleaned(ds, pair.names, system)
    spatial = dict.fromkeys((*x.dims, *y.dims) if x.ndim > 1 else (*y.dims, *x.dims))
    order = next((user.dims for user in users if set(spatial) <= set(user.dims)), spatial)
    return Positions(pair.names, x, y, tuple(d for d in order if d in spatial), system, mapping)


def _suited(pairs: list[_Pair], system: CoordinateSystem) -> list[_Pair]:
    """Return the pairs that a CRS given by the user can describe."""
    suited = [p for p in pairs if p.kind == system.kind] or [p for p in pairs if p.kind == "plane"]
    if not suited and system.kind == "plane":
        raise InputError(
            f"crs says what the positions are in, but {pairs[0].names} are longitude and latitude. "
            "Leave crs out, or name projected positions with coords=."
        )
    return suited or pairs
