"""Adding a result's times to a NetCDF file or a Zarr store.

The archive is never written in place. A draft is made beside it and swapped in, under a lock. The
draft of a store is hard links to its files, so adding later times costs only those times.
"""

import os
import shutil
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from filelock import FileLock

from xfrk.cf.time import datetimes, recognition
from xfrk.cf.time.clock import Clock
from xfrk.errors import InputError, listing, require_extra, warn
from xfrk.io.atomic import drafts_of, replacing
from xfrk.io.names import with_text_of_any_length, writable
from xfrk.io.results import write
from xfrk.lazy.graphs import compute


def _is_store(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


@contextmanager
def _opened(path: Path) -> Iterator[xr.Dataset]:
    options: dict[str, Any] = {"engine": "netcdf4"}
    if _is_store(path):
        require_extra("zarr", "zarr", "A Zarr store")
        options = {"engine": "zarr", "consolidated": False}
    try:
        archive = xr.open_dataset(path, chunks={}, decode_timedelta=False, **options)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path} cannot be opened as an archive ({error}).") from None
    with archive:
        yield archive


def _time_of(ds: xr.Dataset) -> Hashable | None:
    """Return the name of a result's time, which is an axis or a single value."""
    names = [name for name in recognition.dated_variables(ds) if ds[name].dims in ((), (name,))]
    names += [dim for dim in recognition.time_dims(ds) if dim in ds.variables]
    return max(names, key=lambda name: ds[name].ndim, default=None)


def _along_time(result: xr.Dataset) -> tuple[xr.Dataset, Hashable]:
    """Return a result whose values lie along its time, and the name of that."""
    if (name := _time_of(result)) is None:
        raise InputError("--append adds times, and this result has none. Give the data a time.")
    if not result[name].ndim:
        main = result[next(iter(result))]
        bounds = result[name].attrs.get("bounds")
        varying = [
            key
            for key, v in result.data_vars.items()
            if key == bounds or (v.ndim and set(main.dims) <= set(v.dims))
        ]
        time = result.variables[name].set_dims([name])
        time.encoding = dict(result[name].encoding)
        along = {key: result.variables[key].set_dims([name, *result[key].dims]) for key in varying}
        result = result.drop_vars([name]).assign(along)
        result = result.assign_coords({name: time})
    if not result.indexes[name].is_unique:
        raise InputError(f"the result has a {name} twice, so cannot be appended. Drop one.")
    return result.sortby(name), name


def _differences(archive: xr.Dataset, result: xr.Dataset, time: Hashable) -> Iterator[str]:
    """Yield what keeps a result from being added to an archive."""
    if time not in archive.indexes:
        yield f"it has no axis {time!r}"
        return
    if Clock.of(archive.variables[time]) != Clock.of(result.variables[time]):
        yield "its times are in another calendar, zone or unit"
    timed = [{key for key, v in ds.variables.items() if time in v.dims} for ds in (archive, result)]
    if timed[0] != timed[1]:
        names = [listing(sorted(map(str, keys - {time}))) for keys in timed]
        yield f"it has the variables {names[0]}, and the result {names[1]}"
    for name, new in result.variables.items():
        if (old := archive.variables.get(name)) is None or name == time:
            if old is None and new.ndim and time not in new.dims:
                yield f"it lacks {name!r}"
            continue
        if {**old.sizes, time: 0} != {**new.sizes, time: 0}:
            yield f"its {name!r} lies on {dict(old.sizes)}, and the result's on {dict(new.sizes)}"
        elif (
            old.attrs.get("units") != new.attrs.get("units")
            and time in new.dims
            and name in result.data_vars
        ):
            yield f"its {name!r} is in {old.attrs.get('units')}, not {new.attrs.get('units')}"
        elif old.attrs.get("crs_wkt") != new.attrs.get("crs_wkt"):
            yield "it is in another coordinate system"
        elif time not in new.dims and not _same(old.transpose(*new.dims), new):
            yield f"its {name!r} has other values, so it is on another grid"


def _same(old: xr.Variable, new: xr.Variable) -> bool:
    if old.dtype.kind in "fiu" and new.dtype.kind in "fiu":
        return bool(np.allclose(old.values, new.values, rtol=1e-7, atol=0, equal_nan=True))
    return bool(np.all(old.values.astype(object) == new.values.astype(object)))


def _with_exact_times(ds: xr.Dataset) -> xr.Dataset:
    """Return a dataset whose dates are stored so that any later ones fit too."""
    ds = ds.copy()
    for variable in ds.variables.values():
        variable.encoding = {
            key: value
            for key, value in variable.encoding.items()
            if key in ("calendar", "_FillValue", "grid_mapping")
        }
        if datetimes.holds_dates(variable):
            variable.encoding |= {"units": "seconds since 1970-01-01", "dtype": "float64"}
    return ds


def _linked(source: str, target: str) -> None:
    try:
        os.link(source, target)  # Zarr replaces a file and never rewrites it, so this is a copy.
    except OSError:
        shutil.copy2(source, target)


def _extended(path: Path, result: xr.Dataset, time: Hashable, attrs: dict[Any, Any]) -> None:
    """Add later times to a store."""
    later = with_text_of_any_length(result)
    later = later.drop_vars([key for key, v in later.variables.items() if time not in v.dims])
    later = compute(later)[0].drop_encoding()
    later.attrs = attrs
    is_consolidated = (path / ".zmetadata").exists() or (
        (path / "zarr.json").exists()
        and '"consolidated_metadata": {' in (path / "zarr.json").read_text()
    )
    with replacing(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        shutil.copytree(path, draft, copy_function=_linked)
        later.to_zarr(draft, append_dim=time, consolidated=is_consolidated)


def _can_extend(archive: xr.Dataset, result: xr.Dataset, time: Hashable) -> bool:
    """Say whether the result's times all come later, and the archive's encodings hold them."""
    encodings = [
        v.encoding
        for v in archive.variables.values()
        if time in v.dims and (datetimes.holds_dates(v) or v.dtype.kind == "f")
    ]
    are_exact = all(np.dtype(one.get("dtype", float)).kind == "f" for one in encodings)
    return are_exact and bool(result[time].values[0] > archive[time].values.max())


def _add(path: Path, archive: xr.Dataset, result: xr.Dataset, time: Hashable) -> None:
    if fault := next(_differences(archive, result, time), None):
        raise InputError(f"the result cannot be appended to {path}: {fault}. Write it elsewhere.")
    result = result.assign(
        {
            key: result[key].transpose(*archive[key].dims)
            for key in result.data_vars
            if key in archive
        }
    )
    if _is_store(path) and _can_extend(archive, result, time):
        _extended(path, result, time, archive.attrs)
        return
    comes_again = archive.indexes[time].isin(result.indexes[time])
    if comes_again.any():
        again = archive[time].values[comes_again]
        shown = datetimes.spelt(again) if datetimes.holds_dates(archive.variables[time]) else again
        warn(f"{path} already had {listing(shown, 3)}. The new values replace the earlier ones.")
    whole = xr.concat(
        [archive.isel({time: ~comes_again}), result],
        time,
        data_vars="minimal",
        coords="minimal",
        compat="override",
        join="override",
    ).sortby(time)
    whole = _with_exact_times(whole).chunk({time: 1})
    write(whole, path, before_swap=archive.close)


def append(result: xr.Dataset, path: Path) -> str:
    """Add a result's times to an archive, which need not exist. Return the main variable's name."""
    path = path.expanduser().resolve()
    positions = result.encoding.get("positions")
    result, time = _along_time(writable(result)[0])
    result.encoding = {"positions": positions}
    with FileLock(path.with_name(f".{path.name}.lock")):
        for stale in drafts_of(path):  # A run that was killed left it.
            shutil.rmtree(stale, ignore_errors=True)
        if not path.exists():
            return write(_with_exact_times(result).chunk({time: 1}), path)
        with _opened(path) as archive:
            _add(path, archive, result, time)
    return str(next(iter(result)))


def warn_of_lost_times(result: xr.Dataset, path: Path) -> None:
    """Say so if writing a result would replace a store that has other times."""
    if not (_is_store(path) and path.is_dir()):
        return
    with suppress(InputError), _opened(path) as archive:
        if (time := _time_of(archive)) is None:
            return
        own = _time_of(result)
        kept = set() if own is None else set(np.ravel(result[own].values))
        if lost := sum(one not in kept for one in np.ravel(archive[time].values)):
            warn(
                f"{path} had {lost:,} times that this result lacks, and is replaced. To keep an "
                "archive's times, pass --append."
            )
