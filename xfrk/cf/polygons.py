"""Polygons laid over a dataset: the share of each cell that lies inside each of them."""

import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.spatial import cKDTree

from xfrk._runtime.threads import parallel_map
from xfrk.cf.cells import corner_columns
from xfrk.cf.crs import Conversion, conversion, system_of
from xfrk.cf.positions import Positions, flat_positions
from xfrk.core.arrays import Array, Floats, Ints
from xfrk.errors import InputError, listing, require_extra, warn

VECTOR_ENDINGS = (".geojson", ".json", ".gpkg", ".shp", ".zip", ".fgb", ".kml", ".gml", ".parquet")
# Edges are cut into pieces of this share of a polygon's size, to bend with a projection.
_PIECE = 1 / 200
# A smaller share of a cell is rounding.
_LEAST_SHARE = 1e-9


def _geopandas() -> Any:
    return require_extra("geopandas", "vector", "A vector file or a polygon")


def _shapely() -> Any:
    return require_extra("shapely", "vector", "A polygon")


def are_polygons(given: Any, ds: xr.Dataset) -> bool:
    """Say whether an option holds geometries, or names a vector file and no variable."""
    if isinstance(given, str) and given in ds.variables:
        return False
    if isinstance(given, str | os.PathLike):
        return Path(given).suffix.lower() in VECTOR_ENDINGS
    return hasattr(type(given), "__geo_interface__")


def read_vector(path: Path) -> Any:
    """Return a vector file as a GeoDataFrame."""
    geopandas = _geopandas()
    if not path.is_file():
        raise InputError(f"there is no file {path}. Check the path.")
    try:
        if path.suffix.lower() == ".parquet":
            return geopandas.read_parquet(path)
        layers = geopandas.list_layers(path).dropna()["name"]
        if len(layers) > 1:
            raise InputError(f"it has the layers {listing(layers)}; save one of them alone")
        table = geopandas.read_file(path)
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"{path} cannot be read as a vector file ({error}).") from None
    if not isinstance(table, geopandas.GeoDataFrame):
        raise InputError(f"{path} has no geometry. Save it with one.")
    return table


def _table(given: Any) -> Any:
    if isinstance(given, str | os.PathLike):
        return read_vector(Path(given).expanduser())
    geopandas = _geopandas()
    if isinstance(given, geopandas.GeoDataFrame):
        return given
    return geopandas.GeoDataFrame(geometry=given if isinstance(given, pd.Series) else [given])


def _names(table: Any) -> Array:
    """Return the regions' names: an index of their own, a column that names them, or numbers."""
    columns = {
        str(name).lower(): column
        for name, column in table.items()
        if name != table.geometry.name and column.notna().all()
    }
    choices = [table.index] * bool(table.index.name or table.index.dtype.kind not in "iu")
    choices += [columns[key] for key in ("name", "region") if key in columns]
    choices += [column for key, column in columns.items() if "name" in key]
    choices += [column for column in columns.values() if pd.api.types.is_string_dtype(column)]
    choices += [column for key, column in columns.items() if key.endswith(("id", "code"))]
    names = next((one for one in (*choices, table.index) if one.is_unique), range(len(table)))
    names = np.asarray(names)
    return names if names.dtype.kind in "iuf" else names.astype(str).astype(object)


def _unwrapped(ring: Any) -> Floats:
    """Return a ring's longitudes and latitudes, whose edges go the short way round the Earth."""
    xy = _shapely().get_coordinates(ring)
    steps = np.diff(xy[:, 0])
    is_band = abs(abs(steps) - 360) < 1e-6  # An edge along a whole parallel.
    xy[1:, 0] -= 360 * np.cumsum(np.where(is_band, 0, np.round(steps / 360)))
    if abs(xy[-1, 0] - xy[0, 0]) > 180:  # It goes round a pole.
        pole = np.copysign(90, xy[:, 1].mean())
        xy = np.vstack([xy, [xy[-1, 0], pole], [xy[0, 0], pole]])
    return xy


def _across_seams(shape: Any) -> Any:
    """Return a polygon in longitudes and latitudes as one whose edges do not jump."""
    shapely = _shapely()
    parts = []
    for part in shapely.get_parts(shape):
        shell = _unwrapped(part.exterior)
        holes = [_unwrapped(ring) for ring in part.interiors]
        for hole in holes:
            hole[:, 0] -= 360 * np.floor((hole[:, 0].mean() - shell[:, 0].min()) / 360)
        parts.append(shapely.Polygon(shell, holes))
    return shapely.MultiPolygon(parts)


def _repaired(shape: Any) -> Any:
    return _shapely().make_valid(shape, method="structure", keep_collapsed=False)


def _placed(shape: Any, is_geographic: bool, convert: Conversion, positions: Positions) -> Any:
    """Return a valid polygon in the dataset's coordinates."""
    shapely = _shapely()
    is_spherical = positions.system.kind != "plane"
    if is_geographic:
        shape = _across_seams(shape)
    shape = _repaired(shape)
    if convert != Conversion() and not shape.is_empty:
        size = np.ptp(np.reshape(shape.bounds, (2, 2)), axis=0).max()
        shape = shapely.transform(shapely.segmentize(shape, _PIECE * size), convert)
        if not np.isfinite(shapely.get_coordinates(shape)).all():
            return shapely.Polygon()
        shape = _repaired(_across_seams(shape) if is_spherical else shape)
    return shape


def _shapes(table: Any, names: Array, positions: Positions, option: str) -> list[Any]:
    """Return the geometries in the dataset's coordinates, and name those that are at fault."""
    shapely = _shapely()
    geometry = table.geometry
    is_empty = (geometry.isna() | geometry.is_empty).to_numpy()
    if np.any(is_other := ~is_empty & ~geometry.geom_type.isin(["Polygon", "MultiPolygon"])):
        kinds = listing(geometry.geom_type[is_other].unique())
        raise InputError(f"{option} must be polygons, but {listing(names[is_other])} is {kinds}.")
    system = positions.system
    if table.crs is not None:
        system = system_of(table.crs)
    elif system.definition is not None:
        warn(f"the polygons of {option} have no CRS. They are taken to be in the data's: {system}.")
    if (convert := conversion(system, positions.system)) is None:
        raise InputError(
            f"the polygons of {option} are in {system}, and no CRS relates them to "
            f"{positions.names}. Pass crs=."
        )
    is_geographic = system.kind != "plane"
    flat = [
        shapely.Polygon() if empty else shapely.force_2d(shape)
        for shape, empty in zip(geometry, is_empty, strict=True)
    ]
    if is_geographic and np.any(abs(shapely.get_coordinates(flat)[:, 1]) > 90.001):
        raise InputError(
            f"the polygons of {option} pass 90° of latitude, so they are not in the longitudes and "
            "latitudes that they claim. Give them their true CRS."
        )
    joined = [_across_seams(one) if is_geographic and not one.is_empty else one for one in flat]
    for marks, message in (
        (is_empty, "are empty, so hold no cell."),
        (
            ~shapely.is_valid(joined),
            "are invalid, as if they crossed themselves, and are repaired.",
        ),
    ):
        if marks.any():
            warn(f"the polygons {listing(names[marks])} of {option} {message}")
    return [
        one if one.is_empty else _placed(one, is_geographic, convert, positions) for one in flat
    ]


class _Cells:
    """A dataset's locations, with their outlines unless they are loose points."""

    def __init__(self, ds: xr.Dataset, positions: Positions) -> None:
        self.sizes = {**positions.y.sizes, **positions.x.sizes}
        self.is_spherical = positions.system.kind != "plane"
        self._xy = np.column_stack(flat_positions(positions, self.sizes))
        self._known = np.flatnonzero(np.isfinite(self._xy).all(axis=1))
        self._by_x = self._known[np.argsort(self._xy[self._known, 0], kind="stable")]
        self._sorted = self._xy[self._by_x].T.copy()
        self._reach = np.zeros(2)
        try:
            corners = list(corner_columns(ds, positions).values())
        except InputError:
            corners = []
        self._corners = [corner.set_dims(self.sizes).values for corner in corners]
        for at, corner in enumerate(corners):
            centre = (positions.x, positions.y)[at % 2]
            self._reach[at % 2] = max(self._reach[at % 2], float(abs(corner - centre).max()))
        if corners:
            self._tree = cKDTree(self._xy[self._known] / self._reach, balanced_tree=False)

    def _outlines(self, cells: Ints) -> Any:
        index = np.unravel_index(cells, tuple(self.sizes.values()))
        corners = np.column_stack([corner[index] for corner in self._corners])
        return _shapely().polygons(corners.reshape(len(cells), -1, 2))

    def _on_edge(self, shape: Any) -> Ints:
        """Return the cells that a polygon's edge may pass through."""
        shapely = _shapely()
        edge = shapely.transform(shape.boundary, lambda xy: xy / self._reach)
        window = shapely.box(*(self._tree.mins - 2), *(self._tree.maxes + 2))
        along = shapely.get_coordinates(shapely.segmentize(shapely.intersection(edge, window), 0.5))
        distinct = np.unique(np.round(4 * along) @ [1, 1j]) / 4
        along = np.column_stack([distinct.real, distinct.imag])
        count = 4  # A grid's cells are two units wide, so no more of them are this near.
        while True:
            near = self._tree.query(along, count + 1, p=np.inf, distance_upper_bound=1.4)[1]
            if np.all(near[:, -1] == self._tree.n):
                return self._known[np.unique(near[near < self._tree.n])]
            count *= 4

    def _shares(self, shape: Any) -> tuple[Ints, Floats]:
        shapely = _shapely()
        shapely.prepare(shape)
        west, south, east, north = shape.bounds
        x, y = self._sorted
        strip = slice(np.searchsorted(x, west), np.searchsorted(x, east, "right"))
        near = self._by_x[strip][(y[strip] >= south) & (y[strip] <= north)]
        inside = near[shapely.intersects_xy(shape, *self._xy[near].T)]
        if not self._corners or not len(cut := self._on_edge(shape)):
            return inside, np.ones(len(inside))
        is_whole = np.all(
            [np.isfinite(c[np.unravel_index(cut, c.shape)]) for c in self._corners], 0
        )
        outlines = self._outlines(cut[is_whole])
        is_cut = shapely.intersects(shape, outlines) & ~shapely.contains(shape, outlines)
        is_cut &= shapely.is_valid(outlines)
        cut = cut[is_whole][is_cut]
        shares = shapely.area(shapely.intersection(shape, outlines[is_cut]))
        shares /= shapely.area(outlines[is_cut])
        inside = np.setdiff1d(inside, cut, assume_unique=True)
        is_kept = shares > _LEAST_SHARE
        return np.append(inside, cut[is_kept]), np.append(np.ones(len(inside)), shares[is_kept])

    def shares(self, shape: Any) -> sparse.csr_array:
        """Return the share of each cell that lies inside a polygon, as one row."""
        shapely = _shapely()
        turns = [0]
        if self.is_spherical and not shape.is_empty:
            first, last = self._sorted[0, [0, -1]] + self._reach[0] * np.array([-1, 1])
            west, _, east, _ = shape.bounds
            turns = list(range(int(np.ceil((first - east) / 360)), int((last - west) // 360) + 1))
        cells: list[Array] = [np.empty(0, int)]
        shares: list[Array] = [np.empty(0)]
        for turn in () if shape.is_empty else turns:
            some, values = self._shares(shapely.transform(shape, partial(np.add, [360 * turn, 0])))
            cells.append(some)
            shares.append(values)
        columns = np.concatenate(cells)
        return sparse.csr_array(
            (np.concatenate(shares), (0 * columns, columns)), (1, len(self._xy))
        )


@dataclass(frozen=True, eq=False)
class Overlay:
    """The polygons' `names`, the `shares` on (polygon, cell), and each location's cell."""

    names: Array
    shares: sparse.csc_array
    cells: xr.Variable

    @classmethod
    def of(cls, given: Any, ds: xr.Dataset, positions: Positions, option: str) -> Self:
        """Lay the polygons that an option gives over a dataset."""
        table = _table(given)
        if not len(table):
            raise InputError(f"{option} holds no polygon. Check the file, or the selection.")
        names = _names(table)
        cells = _Cells(ds, positions)
        rows = parallel_map(cells.shares, _shapes(table, names, positions, option))
        is_missed = np.array([not row.nnz for row in rows])
        if is_missed.all():
            raise InputError(
                f"the polygons {listing(names)} of {option} all lie outside the target. Check "
                "their CRS, and that east comes first."
            )
        is_missed &= ~(table.geometry.isna() | table.geometry.is_empty).to_numpy()
        if is_missed.any() and option != "where":
            warn(f"the polygons {listing(names[is_missed])} lie outside the target, so are NaN.")
        shape = tuple(cells.sizes.values())
        numbers = xr.Variable(list(cells.sizes), np.arange(np.prod(shape)).reshape(shape))
        return cls(names, sparse.vstack(rows, format="csc"), numbers)
