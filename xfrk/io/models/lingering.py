"""The columns of a large model, which stay in its file until they are needed."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xfrk.errors import InputError


def identity(path: Path) -> tuple[int, int] | None:
    """Return what changes when a file is replaced, and is the same from every machine."""
    try:
        found = os.stat(path)
    except OSError:
        return None
    return found.st_size, found.st_mtime_ns


@dataclass(frozen=True)
class _Column:
    """An array that opens its file for each read, and refuses any other than the one first seen."""

    path: Path
    seen: tuple[int, int] | None
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, index: Any) -> Any:
        self._check()
        with xr.open_dataset(
            self.path, group="observations", engine="netcdf4", decode_times=False
        ) as file:
            values = file.variables[self.name][index].values
        self._check()
        return values

    def _check(self) -> None:
        if identity(self.path) != self.seen:
            raise InputError(
                f"{self.path} has changed since this model was loaded, and a model this large "
                "keeps its observations there. Load it again."
            )


def lingering(
    columns: xr.Dataset, path: Path, seen: tuple[int, int] | None, extra: int
) -> xr.Dataset:
    """Return the columns of numbers as dask arrays, chunked along the `extra` leading axes."""
    lazy = columns.copy()
    for name, v in columns.variables.items():
        if v.dtype.kind == "f":
            chunks = ("auto",) * extra + (-1,) * (v.ndim - extra)
            column = _Column(path, seen, str(name), v.shape, v.dtype)
            lazy[name] = (
                v.dims,
                da.from_array(column, chunks, name=False, meta=np.empty(0, v.dtype)),
            )
    return lazy
