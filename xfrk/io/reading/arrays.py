"""NetCDF files and Zarr stores, with their groups as one dataset."""

import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import xarray as xr

from xfrk.cf.files import check_whole
from xfrk.errors import InputError, listing, require_extra

ZARR_MARKS = ("zarr.json", ".zgroup")
_UNNAMED_DIM = "phony_dim_"
# xarray's open_groups ignores decode_cf=False.
_UNDECODED: dict[str, Any] = dict.fromkeys(
    ["mask_and_scale", "decode_times", "decode_timedelta", "concat_characters", "decode_coords"],
    False,
)


def _decodes(name: Any, variable: xr.Variable) -> bool:
    try:
        xr.decode_cf(xr.Dataset({name: variable}), decode_coords=False)
    except (ValueError, OverflowError, TypeError):
        return False
    return True


def _decodable_times(raw: xr.Dataset) -> bool | dict[str, bool]:
    """Return xarray's `decode_times`. A time's bounds go with it."""
    times = {
        str(name): _decodes(name, variable)
        for name, variable in raw.variables.items()
        if " since " in str(variable.attrs.get("units"))
    }
    times |= {raw[k].attrs["bounds"]: ok for k, ok in times.items() if "bounds" in raw[k].attrs}
    return all(times.values()) or times


def _on_dims_of(variable: xr.Variable, main: xr.Variable | None) -> xr.Variable:
    """Give a variable of plain HDF5, whose dimensions are unnamed, those of the same sizes."""
    if main is None or not all(str(dim).startswith(_UNNAMED_DIM) for dim in variable.dims):
        return variable
    starts = range(main.ndim - variable.ndim + 1)
    fitting = [at for at in starts if main.shape[at : at + variable.ndim] == variable.shape]
    if len(fitting) != 1 or not variable.ndim:
        return variable
    renamed = variable.to_base_variable()
    renamed.dims = main.dims[fitting[0] : fitting[0] + variable.ndim]
    return renamed


def _flattened(groups: dict[str, xr.Dataset], needed: Sequence[str], path: Path) -> xr.Dataset:
    """Return a file's groups as one dataset, around the group that holds the main variable."""
    wanted = [name.strip("/").rpartition("/") for name in needed]
    holders = [
        group
        for group, ds in groups.items()
        if wanted and wanted[0][2] in ds and wanted[0][0] in ("", group.strip("/"))
    ]
    if len(holders) > 1 and "/" not in holders:
        names = [f"{group.strip('/')}/{wanted[0][2]}" for group in sorted(holders)]
        raise InputError(
            f"several groups of {path} hold {needed[0]!r}. Name one of: {listing(names)}."
        )
    home = Path(holders[0] if holders else "/").parts

    def distance(group: str) -> tuple[bool, int]:
        parts = Path(group).parts
        shared = max(n for n in range(len(parts) + 1) if parts[:n] == home[:n])
        return shared < len(parts), -shared

    flat = xr.Dataset(attrs=groups["/"].attrs)
    images = [v for ds in groups.values() for v in ds.variables.values()]
    main = max(images, key=lambda variable: variable.size, default=None)
    if holders:
        main = groups[holders[0]].variables[wanted[0][2]]
    for group in sorted(groups, key=distance):
        for name, variable in groups[group].variables.items():
            full = f"{group.strip('/')}/{name}"
            variable = _on_dims_of(variable, main)
            key = next((n for n in needed if n.strip("/") == full), name)
            if key not in flat.variables and all(
                flat.sizes.get(d, n) == n for d, n in variable.sizes.items()
            ):
                (flat.coords if name in groups[group].coords else flat)[key] = variable
    return flat


def _read(path: Path, store: Any, needed: Sequence[str], **settings: Any) -> xr.Dataset:
    """Open a file's groups. Times that cannot be decoded stay as numbers with their units."""
    groups = {}
    with ExitStack() as handles, warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
        try:
            for group, raw in xr.open_groups(store, **settings, **_UNDECODED).items():
                handles.callback(raw.close)
                group = f"/{group.strip('/.')}"
                if raw.variables or group == "/":
                    decode = _decodable_times(raw)
                    groups[group] = xr.decode_cf(raw, decode_times=decode, decode_timedelta=False)
        except (OSError, ValueError, KeyError) as error:
            raise InputError(
                f"{path} cannot be opened; it may be truncated or damaged ({error})."
            ) from None
        ds = groups["/"] if len(groups) == 1 else _flattened(groups, needed, path)
        ds.set_close(handles.pop_all().close)
    return ds


def read_netcdf(path: Path, chunks: Any, needed: Sequence[str]) -> xr.Dataset:
    """Open a NetCDF or HDF5 file."""
    check_whole(path)
    return _read(path, path.absolute(), needed, engine="netcdf4", chunks=chunks)


def read_zarr(path: Path, chunks: Any, needed: Sequence[str]) -> xr.Dataset:
    """Open a Zarr store in a folder."""
    require_extra("zarr", "zarr", "A Zarr store")
    return _read(path, path.absolute(), needed, engine="zarr", chunks=chunks)


def read_zipped_zarr(path: Path, folder: str, chunks: Any, needed: Sequence[str]) -> xr.Dataset:
    """Open the Zarr store in one folder of a zip file, which is "" for its top."""
    zarr = require_extra("zarr", "zarr", "A Zarr store")
    store = zarr.storage.ZipStore(path.absolute(), mode="r")
    try:
        root = zarr.open_group(store, mode="r", path=folder).store_path
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path} holds no group of a Zarr store ({error}).") from None
    return _read(path, root, needed, engine="zarr", chunks=chunks)
