"""Planning an append: where a result's times go among an archive's, and how they are stored."""

import shutil
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xfrk.cf.time import datetimes
from xfrk.cf.time.clock import Clock
from xfrk.cf.time.intervals import nearest_of
from xfrk.cf.time.recognition import is_time
from xfrk.core.arrays import Array, Floats, Ints
from xfrk.errors import InputError, listing, require_extra, warn
from xfrk.io.archives import netcdf, store
from xfrk.io.archives.change import Change
from xfrk.io.archives.encoding import Storage
from xfrk.io.archives.locks import locked
from xfrk.io.archives.matching import along_time, differences, time_of
from xfrk.io.atomic import check_destination, drafts_of
from xfrk.io.names import with_text_of_any_length, writable
from xfrk.io.results import write

# Two microseconds, in days. Seconds in a float, as others store them, blur a time by less.
_SAME_TIME = 2.3e-11
# A new archive keeps so many times of each label in one chunk.
_LABELS_IN_CHUNK = 1024
_KEPT_ENCODING = ("calendar", "_FillValue", "grid_mapping")


def _is_store(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


@contextmanager
def _opened(path: Path) -> Iterator[xr.Dataset]:
    """Open an archive undecoded, and read none of its values."""
    options: dict[str, Any] = {"engine": "netcdf4"}
    if _is_store(path):
        require_extra("zarr", "zarr", "A Zarr store")
        options = {"engine": "zarr", "consolidated": False}
    try:
        with warnings.catch_warnings(action="ignore"):  # Zarr warns of the user's own files.
            raw = xr.open_dataset(path, decode_cf=False, create_default_indexes=False, **options)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path} cannot be opened as an archive ({error}).") from None
    with raw:
        yield raw


def _last_time(raw: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    """Return an archive decoded as a result is, with only the last of its times."""
    times = [dim for dim in raw.dims if dim in raw.variables and is_time(dim, raw.variables[dim])]
    durations: Any = {
        name: name in result.variables and result[name].dtype.kind == "m" for name in raw.variables
    }
    with warnings.catch_warnings(action="ignore"):
        last = raw.isel(dict.fromkeys(times, slice(-1, None)))
        return xr.decode_cf(last, decode_timedelta=durations)


def _plain_times(variable: xr.Variable) -> Array:
    """Return a label's values. Numbers become dates, since the archive's epoch may differ."""
    dates = datetimes.dates_of(variable) if datetimes.has_epoch(variable) else None
    return np.asarray((variable if dates is None else dates).values)


def _labels(result: xr.Dataset, time: Hashable) -> list[Hashable]:
    """Return the variables along time that hold times, and so must be stored exactly."""
    return [
        name
        for name, variable in result.variables.items()
        if time in variable.dims
        if name == time or variable.dtype.kind == "m" or datetimes.holds_dates(variable)
    ]


def _exact_encoding(result: xr.Dataset, name: Hashable) -> dict[str, Any]:
    """Return a type and units that hold a variable's times exactly. All dates share theirs."""
    kind = result[name].dtype.kind
    kin = [v for v in result.variables.values() if v.dtype.kind == kind == "M"]
    values = np.concatenate([v.values.ravel() for v in kin or [result.variables[name]]])
    calendar = {"calendar": datetimes.calendar_of(values)} if kind == "O" else {}
    storage = Storage(np.dtype(float), calendar).widened(values)
    return {"units": storage.attrs["units"], "dtype": storage.dtype}


def _create(path: Path, result: xr.Dataset, time: Hashable) -> None:
    """Write a new archive, so that any later times fit and are cheap to add."""
    result = result.copy()
    labels = _labels(result, time)
    for name, variable in result.variables.items():
        variable.encoding = {k: v for k, v in variable.encoding.items() if k in _KEPT_ENCODING}
        if datetimes.holds_dates(variable) or (name in labels and variable.dtype.kind == "m"):
            variable.encoding |= _exact_encoding(result, name)
        if name in labels:
            variable.load()
            sizes = tuple(_LABELS_IN_CHUNK if d == time else n for d, n in variable.sizes.items())
            variable.encoding["chunks" if _is_store(path) else "chunksizes"] = sizes
        elif time in variable.dims and variable.dtype != object:
            variable.data = variable.chunk({time: 1}).data
    result.encoding["unlimited_dims"] = {time}
    write(result, path)


def _tail(raw: xr.Dataset, time: Hashable, clock: Clock, earliest: float) -> Floats:
    """Return an archive's times from before the `earliest` new one; all if they are unsorted."""

    def counted(part: slice) -> Floats:
        stored = raw.variables[time][part]
        values = (
            Storage.of(raw, time).decoded(stored.values)
            if datetimes.has_epoch(stored)
            else stored.values
        )
        attrs = {k: v for k, v in stored.attrs.items() if k == datetimes.ZONE}
        return clock.count(xr.Variable(time, values, attrs), time)

    length = raw.sizes[time]
    count = 2
    while count < length:
        tail = counted(slice(-count, None))
        if not np.all(np.diff(np.append(counted(slice(1)), tail)) > 0):
            break
        if tail[0] < earliest - _SAME_TIME:
            return tail
        count *= 8
    return counted(slice(None))


def _places(tail: Floats, new: Floats, first: int) -> tuple[Ints, Ints]:
    """Return the positions of the tail's times and the new ones, once all are in order."""
    same = nearest_of(tail, new, _SAME_TIME)
    ranks = first + np.argsort(np.argsort(np.append(tail, new[same < 0]), kind="stable"))
    places = ranks[same]
    places[same < 0] = ranks[len(tail) :]
    return ranks[: len(tail)], places


def _stored(raw: xr.Dataset, name: Hashable, variable: xr.Variable) -> Array | da.Array:
    """Return new values as the archive stores them. Lazy ones stay so."""
    storage = Storage.of(raw, name)
    pack = partial(storage.packed, name)
    if variable.chunks is None:
        return pack(variable.values)
    return variable.data.map_blocks(pack, meta=np.empty(0, storage.dtype))


def _rewritten(
    raw: xr.Dataset, new: dict[Hashable, Array], time: Hashable, order: Ints
) -> dict[str, tuple[Storage, Array]]:
    """Return all the times of some labels, old and new in an `order`, in a storage that fits."""
    whole = {}
    for name, values in new.items():
        old = raw.variables[name].values
        old = old if values.dtype.kind in "fiu" else Storage.of(raw, name).decoded(old)
        axis = raw.variables[name].dims.index(time)
        whole[name] = np.concatenate([old, values], axis).take(order, axis)
    rewritten = {}
    for name, values in whole.items():
        # Times and their bounds share their units.
        kin = [one.ravel() for one in whole.values() if one.dtype.kind == values.dtype.kind]
        storage = Storage.of(raw, name).widened(np.concatenate(kin))
        numbers = storage.exactly(values)
        assert numbers is not None
        rewritten[str(name)] = storage, numbers
    return rewritten


def _change(path: Path, raw: xr.Dataset, result: xr.Dataset, time: Hashable) -> Change:
    """Plan the adding of a result that matches an archive."""
    timed = {
        name: result.variables[name].transpose(*stored.dims)
        for name, stored in raw.variables.items()
        if time in stored.dims
    }
    own = xr.Variable(
        time,
        _plain_times(timed[time]),
        {k: v for k, v in timed[time].attrs.items() if k == datetimes.ZONE},
    )
    clock = Clock.of(own)
    instants = clock.count(own, time)
    tail = _tail(raw, time, clock, instants[0])
    before = raw.sizes[time]
    sources = np.arange(before - len(tail), before)
    targets, places = _places(tail, instants, before - len(tail))
    if (is_again := np.isin(places, targets)).any():
        shown = datetimes.spelt(own.values) if datetimes.holds_dates(own) else own.values
        warn(
            f"{path} already had {listing(shown[is_again], 3)}. The new values replace the "
            "earlier ones."
        )
    length = before + int(np.sum(~is_again))

    labels = {name: _plain_times(timed[name]) for name in _labels(result, time) if name in timed}
    exact = {name: Storage.of(raw, name).exactly(values) for name, values in labels.items()}
    new = {str(name): _stored(raw, name, v) for name, v in timed.items() if name not in labels}
    rewritten = {}
    if any(numbers is None for numbers in exact.values()):
        order = np.arange(length)
        order[targets] = sources
        order[places] = before + np.arange(len(places))
        rewritten = _rewritten(raw, labels, time, order)
    else:
        new |= {str(name): numbers for name, numbers in exact.items() if numbers is not None}
    moves = (sources != targets) & ~np.isin(targets, places)
    return Change(raw, time, length, new, places, sources[moves], targets[moves], rewritten)


def _add(path: Path, result: xr.Dataset) -> None:
    kind = store if _is_store(path) else netcdf
    with _opened(path) as raw:
        archive = _last_time(raw, result)
        result, time = along_time(result, archive)
        fault = next(differences(archive, result, time), None)
        if fault is None and (others := kind.timed_in_groups(path, time)):
            fault = f"its {listing(others, 3)} lies along {time!r}, and would be left short"
        if fault is not None:
            raise InputError(
                f"the result cannot be appended to {path}: {fault}. Write it elsewhere."
            )
        kind.apply(path, _change(path, raw, with_text_of_any_length(result), time))


def append(result: xr.Dataset, path: Path) -> str:
    """Add a result's times to an archive, or begin one. Return the main variable's name."""
    path = check_destination(path)
    result = writable(result)[0]
    first, time = along_time(result, None)
    with locked(path):
        for stale in drafts_of(path):  # A run that was killed left it.
            shutil.rmtree(stale, ignore_errors=True)
        if not path.exists():
            _create(path, first, time)
        else:
            store.finish_committed(path)
            _add(path, result)
    return str(next(iter(result)))


def warn_of_lost_times(result: xr.Dataset, path: Path) -> None:
    """Say so if writing a result would replace a store that has other times."""
    if not (_is_store(path) and path.is_dir()):
        return
    with suppress(InputError), _opened(path) as raw:
        if (time := time_of(_last_time(raw, result))) is None:
            return
        own = time_of(result)
        kept = set() if own is None else set(np.ravel(result[own].values))
        times = Storage.of(raw, time).decoded(raw.variables[time].values)
        if lost := sum(one not in kept for one in np.ravel(times)):
            warn(
                f"{path} had {lost:,} times that this result lacks, and is replaced. To keep an "
                "archive's times, pass --append."
            )
