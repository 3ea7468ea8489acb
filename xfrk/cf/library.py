"""Calling the NetCDF library, which is not thread safe."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

import netCDF4
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK


@contextmanager
def opened(
    path: str | os.PathLike[str], mode: Literal["r", "w", "a"] = "r"
) -> Iterator[netCDF4.Dataset]:
    """Open a file, under the lock that xarray takes for values but not for names and attributes.

    The block must not read any other file through xarray, which would wait for that lock.
    """
    with NETCDF4_PYTHON_LOCK, netCDF4.Dataset(path, mode) as file:
        yield file
