"""The columns of a large model, which stay in its file until they are needed."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import netCDF4
import numpy as np
import xarray as xr

from xfrk.cf.library import opened
from xfrk.errors import InputError

OBSERVATIONS = "observations"


def identity(path: Path) -> tuple[int, int] | None:
    """Return what changes when a file is replaced, and is the same from every machine."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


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
        with opened(self.path) as file:
            variable = file[OBSERVATIONS][self.name]
            variable.set_auto_maskandscale(False)
            values = variable[index]
        self._check()
        return values

    def _check(self) -> None:
        if identity(self.path) != self.seen:
            raise InputError(
                f"{self.path} has changed since this model was loaded, and a model this large "
                "keeps its observations there. Load it again."
            )


def stored_columns(
    file: netCDF4.Dataset, path: Path, seen: tuple[int, int] | None, extra: int
) -> dict[str, xr.Variable]:
    """Return the columns of numbers as dask arrays, chunked along the `extra` leading axes."""
    columns = {}
    for name, stored in file[OBSERVATIONS].variables.items():
        if np.dtype(stored.dtype).kind == "f":
            column = _Column(path, seen, name, stored.shape, stored.dtype)
            chunks = ("auto",) * extra + (-1,) * (stored.ndim - extra)
            lazy = da.from_array(column, chunks, name=False, meta=np.empty(0, stored.dtype))
            columns[name] = xr.Variable(stored.dimensions, lazy)
    return columns
