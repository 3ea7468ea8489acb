"""The bands of a raster file, through rasterio, and arrays that read them only when asked."""

import logging
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from xfrk.core.arrays import Array, Floats, Ints
from xfrk.errors import InputError
from xfrk.io.rasters import require_rasters

_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_ASCII_MARK = re.compile(rb"\s*(ncols|nrows)\s+\d+\s+(nrows|ncols)\s", re.IGNORECASE)
# These formats have no mark of their own.
_DRIVERS = {".hgt": "SRTMHGT", ".bil": "EHdr", ".flt": "EHdr"}
_KEPT_TAGS = ("units", "standard_name", "long_name", "flag_meanings")
# A palette of more colours shades a quantity, and does not list classes.
_MOST_CLASSES = 64


def driver_of(path: Path, start: bytes) -> str | None:
    """Return GDAL's driver for a raster that begins so; None if the file is no raster."""
    if start.startswith(_TIFF_MARKS):
        return "GTiff"
    return "AAIGrid" if _ASCII_MARK.match(start) else _DRIVERS.get(path.suffix.lower())


class Footprint(NamedTuple):
    """Where a raster lies: its `crs` as WKT, the affine `move` from its cells, and its `shape`."""

    crs: str | None
    move: Any
    shape: tuple[int, int]

    @property
    def is_turned(self) -> bool:
        """Whether its rows run other than along the x axis."""
        return bool(self.move.b or self.move.d)

    @property
    def origin(self) -> Floats:
        """The outer corner of its first cell."""
        return np.array([self.move.c, self.move.f])

    @property
    def step(self) -> Floats:
        """The signed width and height of a cell, unless it is turned."""
        return np.array([self.move.a, self.move.e])

    @property
    def corners(self) -> Floats:
        """Its origin and the opposite corner, unless it is turned."""
        return np.array([self.origin, self.origin + self.step * self.shape[::-1]])

    def in_cells(self, xy: Floats) -> Floats:
        """Return positions as the columns and the rows from its origin."""
        return (xy - self.origin) / self.step


class Band(NamedTuple):
    """One band of a file. Its `number` counts from 1, and `tags` are all that GDAL says of it."""

    path: Path
    driver: str
    number: int
    footprint: Footprint
    dtype: np.dtype[Any]
    description: str
    attrs: dict[str, Any]
    tags: Mapping[str, str]

    def read(self, rows: Ints, columns: Ints) -> Array:
        """Return the values in some rows and columns, unpacked, with NaN for no data."""
        window = (rows.min(), rows.max() + 1), (columns.min(), columns.max() + 1)
        with _opened(self.path.absolute(), self.driver) as file:
            block = file.read(self.number, window=window, masked=True, out_dtype=self.dtype)
            scale = file.scales[self.number - 1]
            offset = file.offsets[self.number - 1]
        return (block.filled(np.nan) * scale + offset)[rows - rows.min()][
            :, columns - columns.min()
        ]


@contextmanager
def _no_lost_tags() -> Iterator[None]:
    """Raise if a tag, such as the packing, lies past the file's end. GDAL only logs that."""
    log = logging.getLogger("rasterio")
    heard = BufferingHandler(1000)
    log.addHandler(heard)
    try:
        yield
    finally:
        log.removeHandler(heard)
    for record in heard.buffer:
        if "IO error" in record.getMessage():
            raise OSError(record.getMessage())


def _opened(path: Path, driver: str) -> Any:
    # GDAL would guess the type of a text grid from its first rows.
    settings = {"DATATYPE": "Float64"} if driver == "AAIGrid" else {}
    return require_rasters().open(path, driver=driver, **settings)


def _classes(file: Any, number: int, tags: Mapping[str, str]) -> Array | None:
    """Return the codes of a band of classes, which CF's tag or a short palette lists."""
    if codes := re.findall(r"-?\d+", tags.get("flag_values", "")):
        return np.array(codes, int)
    if file.colorinterp[number - 1].name != "palette":
        return None
    # A palette is padded to its full length with black.
    used = [code for code, colour in file.colormap(number).items() if any(colour[:3])]
    return np.array(used) if 0 < len(used) <= _MOST_CLASSES else None


def _band(file: Any, path: Path, driver: str, number: int) -> Band:
    tags = {**file.tags(), **file.tags(number)}
    own_tags = tags if file.count == 1 else file.tags(number)
    attrs: dict[str, Any] = {key: own_tags[key] for key in _KEPT_TAGS if own_tags.get(key)}
    if units := file.units[number - 1]:
        attrs["units"] = units
    if (classes := _classes(file, number, own_tags)) is not None:
        attrs["flag_values"] = classes
    footprint = Footprint(file.crs.to_wkt() if file.crs else None, file.transform, file.shape)
    dtype = np.promote_types(file.dtypes[number - 1], np.float32)
    description = file.descriptions[number - 1] or ""
    return Band(path, driver, number, footprint, dtype, description, attrs, tags)


def bands_of(path: Path, driver: str) -> list[Band]:
    """Return a file's bands, having checked that its end is there."""
    rasterio = require_rasters()
    try:
        with warnings.catch_warnings(), _no_lost_tags():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with _opened(path, driver) as file:
                bands = [_band(file, path, driver, number) for number in file.indexes]
                file.read(window=((file.height - 1, file.height), (file.width - 1, file.width)))
    except (rasterio.errors.RasterioError, OSError) as error:
        raise InputError(
            f"{path} cannot be read as a raster; it may be truncated or damaged ({error})."
        ) from None
    if not bands or (bands[0].footprint.move.is_identity and bands[0].footprint.crs is None):
        raise InputError(
            f"{path} is a TIFF without positions, or is truncated. Georeference it, or copy it "
            "again."
        )
    return bands


class Mosaic(BackendArray):
    """An array on (step, row, column) of a `footprint`, each step of which has some tiles.

    A file is opened for each read, so any thread or worker can read it. Where tiles overlap, the
    first that has a value gives it.
    """

    def __init__(self, steps: Sequence[Sequence[Band]], footprint: Footprint) -> None:
        self.steps = [[one._replace(path=one.path.absolute()) for one in tiles] for tiles in steps]
        self.footprint = footprint
        self.shape = (len(steps), *footprint.shape)
        self.dtype = np.result_type(*{band.dtype for tiles in steps for band in tiles})

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._getitem)

    def _in_tile(self, tile: Footprint, rows: Ints, columns: Ints) -> tuple[Ints, Ints]:
        """Return the tile's own rows and columns that hold the centres of some of the whole's."""
        if tile == self.footprint:
            return rows, columns
        left, top = tile.in_cells(self.footprint.origin)
        width, height = self.footprint.step / tile.step
        return (
            np.floor(top + height * (rows + 0.5)).astype(int),
            np.floor(left + width * (columns + 0.5)).astype(int),
        )

    def _getitem(self, key: tuple[Any, ...]) -> Any:
        wanted = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        steps, rows, columns = map(np.atleast_1d, wanted)
        values = np.full((len(steps), len(rows), len(columns)), np.nan, self.dtype)
        for image, step in zip(values, steps, strict=True):
            for band in self.steps[step]:
                own_rows, own_columns = self._in_tile(band.footprint, rows, columns)
                has_row = (own_rows >= 0) & (own_rows < band.footprint.shape[0])
                has_column = (own_columns >= 0) & (own_columns < band.footprint.shape[1])
                if has_row.any() and has_column.any():
                    part = np.ix_(has_row, has_column)
                    tile = band.read(own_rows[has_row], own_columns[has_column])
                    image[part] = np.where(np.isnan(image[part]), tile, image[part])
        return values.reshape([size for one in wanted for size in one.shape])
