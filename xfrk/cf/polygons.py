"""Polygons as users give them, with their names, laid over a dataset."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xfrk._runtime.caching import cached_property
from xfrk._runtime.threads import parallel_map
from xfrk.cf import shapes
from xfrk.cf.crs import Conversion, CoordinateSystem, conversion, system_of
from xfrk.cf.ids import as_text
from xfrk.cf.outlines import Outlines, holds
from xfrk.cf.positions import Positions
from xfrk.core.arrays import Array, Floats
from xfrk.errors import InputError, listing, require_extra, warn

# The cells at which a projected polygon is checked against its original, and the share of them
# that may differ because they lie on its edge.
_CHECKED_CELLS = 500
_ON_EDGE = 0.02


def has_geometry(given: Any) -> bool:
    """Say whether something is a GeoDataFrame, a GeoSeries or a shape."""
    return hasattr(type(given), "__geo_interface__")


def _table(given: Any) -> Any:
    geopandas = require_extra("geopandas", "vector", "A polygon")
    if isinstance(given, geopandas.GeoDataFrame):
        return given
    return geopandas.GeoDataFrame(geometry=given if isinstance(given, pd.Series) else [given])


def labelled(regions: Any, label: str | None) -> Any:
    """Return polygons with a column as their index. Those that share a label become one."""
    if label is None:
        return regions
    if not has_geometry(regions):
        raise InputError(f"label={label!r} names a column of polygons, and the regions are none.")
    table = _table(regions)
    table = table.reset_index(label) if label in set(table.index.names) - set(table) else table
    columns = [name for name in table.columns if name != table.geometry.name]
    if label not in columns:
        raise InputError(f"label={label!r} is no column of the polygons: {listing(columns)}.")
    table = table[[table.geometry.name]].set_index(pd.Index(_filled(table[label]), name=label))
    if table.index.is_unique:
        return table
    table = table.set_geometry(shapes.repaired(table.geometry.values))
    return table.dissolve(level=0, sort=False)


def _filled(names: pd.Series | pd.Index) -> Array:
    """Return names as numbers or as text, in which a region that has none gets its row's number."""
    if names.dtype.kind in "iuf" and not names.hasnans:
        return np.asarray(names)
    text = as_text(xr.Variable("region", names.to_numpy(object)))
    return np.array([name or f"unnamed {row}" for row, name in enumerate(text)], object)


def _distinct(names: Array) -> Array:
    """Return names in which the repeats of one are numbered."""
    repeat = pd.Series(names).groupby(names).cumcount()
    if not repeat.any():
        return names
    numbered = [
        f"{name} ({n + 1})" if n else str(name) for name, n in zip(names, repeat, strict=True)
    ]
    return np.array(numbered, object)


def _names(table: Any) -> tuple[Array, Array | None]:
    """Return the regions' distinct labels and, if those are only codes, their names."""
    columns = {str(name).lower(): column for name, column in table.items()}
    del columns[str(table.geometry.name).lower()]
    has_labels = table.index.name is not None or table.index.dtype.kind not in "iu"
    named = [table.index] if has_labels else []
    named += [columns[key] for key in ("name", "region") if key in columns]
    named += [column for key, column in columns.items() if "name" in key]
    coded = [column for column in columns.values() if pd.api.types.is_string_dtype(column.dropna())]
    coded += [column for key, column in columns.items() if key.endswith(("id", "code"))]
    named = [column for column in named if column.notna().any()]
    for column in (*named, *coded):
        if column.is_unique and not column.hasnans:
            has_other_names = named and column is not named[0] and not has_labels
            return _filled(column), _filled(named[0]) if has_other_names else None
    if named:
        return _distinct(_filled(named[0])), None
    return np.asarray(table.index if table.index.is_unique else range(len(table))), None


def _system(table: Any, positions: Positions, option: str) -> CoordinateSystem:
    system = positions.system
    if table.crs is not None:
        system = system_of(table.crs)
    elif system.definition is not None:
        warn(f"the polygons of {option} have no CRS. They are taken to be in the data's: {system}.")
    if conversion(system, positions.system) is None:
        raise InputError(
            f"the polygons of {option} are in {system}, and no CRS relates them to "
            f"{positions.names}. Pass crs=."
        )
    return system


def _valid_shapes(table: Any, names: Array, is_spherical: bool, option: str) -> list[Any]:
    """Return the geometries as valid polygons, and name those that are at fault."""
    shapely = shapes.require_shapely()
    geometry = table.geometry
    is_empty = (geometry.isna() | geometry.is_empty).to_numpy()
    if np.any(is_other := ~is_empty & ~geometry.geom_type.isin(["Polygon", "MultiPolygon"])):
        kinds = listing(geometry.geom_type[is_other].unique())
        raise InputError(f"{option} must be polygons, but {listing(names[is_other])} is {kinds}.")
    flat = [
        shapely.MultiPolygon() if empty else shapely.force_2d(shape)
        for shape, empty in zip(geometry, is_empty, strict=True)
    ]
    if is_spherical and np.any(abs(shapely.get_coordinates(flat)[:, 1]) > 90.001):
        raise InputError(
            f"the polygons of {option} pass 90° of latitude, so they are not in the longitudes and "
            "latitudes that they claim. Give them their true CRS."
        )
    is_unclear = np.array([is_spherical and shapes.may_be_narrow(one) for one in flat])
    joined = [shapes.across_seams(one, may_be_wide=True) if is_spherical else one for one in flat]
    faults = {
        "are empty, so hold no cell.": is_empty,
        "are invalid, as if they crossed themselves, and are repaired.": ~shapely.is_valid(joined),
        "span most longitudes. To cross the date line, go on past 180.": is_unclear,
    }
    for message, marks in faults.items():
        if marks.any():
            warn(f"the polygons {listing(names[marks])} of {option} {message}")
    return [shapes.repaired(one) for one in joined]


class Polygons(NamedTuple):
    """Valid `shapes` in a `system`, their distinct `labels`, and any `names` beside those."""

    shapes: list[Any]
    system: CoordinateSystem
    labels: Array
    names: Array | None

    @classmethod
    def of(cls, given: Any, positions: Positions, option: str) -> Self:
        """Read the polygons that an option gives for a dataset with some positions."""
        table = _table(given)
        if not len(table):
            raise InputError(f"{option} holds no polygon. Check the file, or the selection.")
        labels, names = _names(table)
        system = _system(table, positions, option)
        return cls(
            _valid_shapes(table, labels, system.kind != "plane", option), system, labels, names
        )


@dataclass(frozen=True, eq=False)
class _Layer:
    """Lays polygons over `cells`, in the cells' system if that can hold them, or else in theirs."""

    cells: Outlines
    forth: Conversion
    back: Conversion
    are_spherical: bool

    @cached_property
    def _cells_in_theirs(self) -> Outlines:
        return self.cells.converted(self.back, self.are_spherical)

    @cached_property
    def _checked(self) -> tuple[Floats, Floats]:
        """Some cells' centres, in both systems."""
        xy = self.cells.xy
        own = xy[np.linspace(0, len(xy) - 1, min(len(xy), _CHECKED_CELLS)).astype(int)]
        return own, self.back(own)

    def _is_faithful(self, shape: Any, placed: Any) -> bool:
        """Say whether a projection has kept a polygon's inside, which one far too wide loses."""
        own, theirs = self._checked
        differs = holds(placed, own, self.cells.is_spherical) != holds(
            shape, theirs, self.are_spherical
        )
        return bool(differs.mean() <= _ON_EDGE)

    def lay(self, shape: Any) -> tuple[sparse.csr_array, float]:
        """Return the share of each cell in a polygon, and the share of the polygon in the cells."""
        cells = self.cells
        placed = shapes.converted(shape, self.forth, cells.is_spherical)
        if placed is None or (placed is not shape and not self._is_faithful(shape, placed)):
            cells = self._cells_in_theirs
            placed = shape
        shares = cells.shares(placed)
        return shares, cells.covered(placed, shares)


@dataclass(frozen=True, eq=False)
class Overlay:
    """Some `polygons`, the `shares` on (polygon, cell), and each location's number in `cells`.

    `covered` is the share of each polygon that the cells make up; NaN for loose points.
    """

    polygons: Polygons
    shares: sparse.csc_array
    cells: xr.Variable
    covered: Floats

    @classmethod
    def of(cls, given: Any, ds: xr.Dataset, positions: Positions, option: str) -> Self:
        """Lay the polygons that an option gives over a dataset."""
        polygons = Polygons.of(given, positions, option)
        forth = conversion(polygons.system, positions.system)
        back = conversion(positions.system, polygons.system)
        assert forth is not None
        assert back is not None
        layer = _Layer(Outlines.of(ds, positions), forth, back, polygons.system.kind != "plane")
        rows, covered = zip(*parallel_map(layer.lay, polygons.shapes), strict=True)
        is_missed = np.array([not row.nnz for row in rows])
        if is_missed.all():
            raise InputError(
                f"the polygons {listing(polygons.labels)} of {option} all lie outside the target. "
                "Check their CRS, and that east comes first."
            )
        is_missed &= [not shape.is_empty for shape in polygons.shapes]
        if is_missed.any() and option != "where":
            missed = listing(polygons.labels[is_missed])
            warn(f"the polygons {missed} lie outside the target, so are NaN.")
        sizes = {**positions.y.sizes, **positions.x.sizes}
        numbers = np.arange(len(layer.cells.xy)).reshape(tuple(sizes.values()))
        shares = sparse.vstack(rows, format="csc")
        return cls(polygons, shares, xr.Variable(list(sizes), numbers), np.array(covered))
