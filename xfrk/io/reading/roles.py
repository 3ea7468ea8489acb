"""One reader for every role. The role decides only what is needed of the result."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from xfrk.cf.files import INPUTS
from xfrk.cf.missing import numeric
from xfrk.cf.polygons import has_geometry
from xfrk.errors import InputError, listing, warn
from xfrk.io.reading import compressed, frames
from xfrk.io.reading.datasets import Format, Opener, expand, format_of
from xfrk.io.reading.dialect import Dialect
from xfrk.io.reading.joining import value_names
from xfrk.io.reading.spreadsheet import ROWS
from xfrk.io.reading.stations import StationList
from xfrk.settings import Source

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
Target = xr.Dataset | xr.DataArray | pd.DataFrame | Paths
"""What can be given for the places at which to predict."""


def _is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def _are_paths(given: Any) -> bool:
    is_list = isinstance(given, list | tuple) and len(given) > 0
    return _is_path(given) or (is_list and all(map(_is_path, given)))


def _is_frame(given: Any) -> bool:
    return isinstance(given, pd.DataFrame | pd.Series)


def _shown(given: Any, otherwise: str) -> str:
    return listing([given] if _is_path(given) else given, 3) if _are_paths(given) else otherwise


def _only_variable(ds: xr.Dataset, shown: str) -> xr.DataArray:
    """Return the variable of a dataset that must have one, with any grid mapping."""
    names = value_names(ds) or [str(name) for name, array in ds.data_vars.items() if array.ndim]
    if len(names) != 1:
        raise InputError(f"{shown} must hold one variable, not: {listing(names)}.")
    return ds.set_coords([name for name, array in ds.items() if not array.ndim])[names[0]]


@dataclass(frozen=True)
class Reader:
    """Opens what is given as a path or a DataFrame, and leaves xarray's own objects as they are.

    If there are `open_files`, they close all that it opens.
    """

    dialect: Dialect = field(default_factory=Dialect)
    open_files: ExitStack | None = None

    def _open(self, given: Any, opener: Opener) -> Any:
        if _is_frame(given):
            return opener.frame(given)
        if not _are_paths(given):
            return given
        paths = expand([given] if _is_path(given) else given)
        ds = opener.files(paths)
        ds.encoding[INPUTS] = tuple(map(str, paths))
        if self.open_files is not None:
            self.open_files.callback(ds.close)
        return ds

    def dataset(self, given: Any, needed: Sequence[str] = (), chunks: Any = None) -> Any:
        """Return what has no further role, such as knots."""
        return self._open(given, Opener(self.dialect, needed, chunks))

    def _stations(self, given: Any, needed: Sequence[str]) -> StationList:
        # The sheet that is named is that of the values, which may be in the same workbook.
        reader = replace(self, dialect=replace(self.dialect, sheet=None))
        ds = reader.dataset(given, needed)
        if not isinstance(ds, xr.Dataset):
            raise InputError(f"stations must be a path or a table, not {type(given).__name__}.")
        return StationList.of(ds, _shown(given, "the list of stations"))

    def data(
        self,
        given: Any,
        needed: Sequence[str],
        chunks: Any = None,
        coords: Any = None,
        stations: Any = None,
    ) -> Any:
        """Return observations. `needed` names their variable, and then any others that are used."""
        listed = None if stations is None else self._stations(stations, needed[1:])
        opener = Opener(
            self.dialect,
            needed,
            chunks,
            is_data=True,
            stations=listed,
            coords=coords,
            names_lone_band=True,
        )
        return self._open(given, opener)

    def target(self, given: Any, needed: Sequence[str] = ()) -> Any:
        """Return the places to predict at. A table's labels become coordinates of the result."""
        ds = self.dataset(given, needed)
        if ds is given or ROWS not in ds.dims:
            return ds
        labels = [
            name for name, array in ds.data_vars.items() if array.dtype.kind in "Oiu" and array.ndim
        ]
        return ds.set_coords(labels)

    def _grid(self, given: Any, needed: Sequence[str]) -> xr.Dataset:
        grid = self.dataset(given, needed, chunks={})
        if isinstance(grid, xr.DataArray) and grid.name is not None:
            grid = grid.to_dataset()
        if not isinstance(grid, xr.Dataset):
            raise InputError(
                "covariates must be a Dataset, a DataArray with a name, a path, a list of them, or "
                f"a mapping from the trend's names to them; not {type(grid).__name__}."
            )
        return grid

    def _named_grid(self, name: str, given: Any) -> xr.Dataset:
        """Return a grid whose variable of that name, or else whose only one, is the covariate."""
        if isinstance(given, xr.DataArray):
            return given.to_dataset(name=name)
        grid = self._open(given, Opener(self.dialect, [name], {}, names_lone_band=True))
        grid = self._grid(grid, [name])
        own = name if name in grid.data_vars else _only_variable(grid, _shown(given, name)).name
        others = [key for key in value_names(grid) if key != own]
        return grid.drop_vars(others).rename({own: name} if own != name else {})

    def covariates(self, given: Any, used: Sequence[str]) -> list[xr.Dataset] | None:
        """Return the grids from which to sample the `used` variables. They are read lazily."""
        if given is None:
            return None
        grids = []
        for item in given if isinstance(given, list | tuple) else [given]:
            if isinstance(item, Mapping) and not isinstance(item, xr.Dataset):
                if unused := [name for name in item if name not in used]:
                    warn(f"covariates names {listing(unused)}, which the trend does not use.")
                grids += [self._named_grid(name, item[name]) for name in item if name in used]
                continue
            grids.append(grid := self._grid(item, used))
            if _are_paths(item) and not set(used) & set(grid.data_vars):
                warn(
                    f"{_shown(item, '')} holds {listing(value_names(grid))}, and nothing that the "
                    f"trend uses ({listing(used)}). Say which variable it is, as in "
                    'covariates={"NAME": FILE}.'
                )
        return grids

    def sources(self, given: Any, name: str, used: Sequence[str]) -> Any:
        """Return the option `sources` with the data of each opened. `name` is what is fitted."""
        if not isinstance(given, Mapping) or isinstance(given, xr.Dataset):
            return given
        opened = {}
        for label, one in given.items():
            source = one if isinstance(one, Source) else Source(one)
            errors = [source.noise_sd] if isinstance(source.noise_sd, str) else []
            needed = [source.name or name, *used, *errors]
            opener = Opener(self.dialect, needed, is_data=True, names_lone_band=bool(source.name))
            opened[label] = replace(source, data=self._open(source.data, opener))
        return opened

    def _polygons(self, path: Path) -> Any:
        """Return a file's geometries; None if it is of a kind that has none."""
        kind = format_of(path)
        if kind == Format.PACKED:
            with compressed.unpacked(path) as files:
                return self._polygons(files[0]) if len(files) == 1 else None
        if kind == Format.PARQUET:
            return table if has_geometry(table := frames.read_parquet(path)) else None
        return frames.read_vector(path, self.dialect.layer) if kind == Format.VECTOR else None

    def regions(self, given: Any, ds: Any) -> Any:
        """Return the polygons or the raster in a file. The name of a variable of `ds` stays."""
        is_variable = isinstance(given, str) and given in getattr(ds, "variables", ())
        if is_variable or not _are_paths(given):
            return given
        if isinstance(given, str) and not Path(given).suffix and not Path(given).exists():
            return given  # A misspelt variable, of which the reader of the mask will speak.
        paths = expand([given] if _is_path(given) else given)
        polygons = [self._polygons(path) for path in paths]
        if all(table is not None for table in polygons):
            crs = polygons[0].crs
            alike = [table.to_crs(crs) if crs and table.crs else table for table in polygons]
            return pd.concat(alike, ignore_index=True) if len(alike) > 1 else alike[0]
        return _only_variable(self.dataset(given), _shown(given, ""))

    def mask(self, given: Any, ds: Any) -> Any:
        """Return what `where` allows. A raster in a file allows the cells above zero."""
        mask = self.regions(given, ds)
        return above_zero(mask) if mask is not given and isinstance(mask, xr.DataArray) else mask


def above_zero(array: xr.DataArray) -> xr.DataArray:
    """Mark an array's values above zero."""
    return array.copy(data=numeric(array.variable, array.name).data > 0)
