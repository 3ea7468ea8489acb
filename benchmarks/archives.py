"""The cost of adding a day to an archive, by the archive's length."""

import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

from benchmarks.harness import print_table, timed
from xfrk.io.archives.append import append

_TURNS = 7


def _days(first, count):
    values = np.random.default_rng(first).normal(size=(count, 100, 100)).astype(np.float32)
    times = np.datetime64("2000-01-01", "ns") + np.arange(first, first + count).astype("m8[D]")
    coords = {"time": times, "y": np.arange(100.0), "x": np.arange(100.0)}
    return xr.Dataset(dict.fromkeys(["t", "t_se"], (("time", "y", "x"), values)), coords)


def table(data):
    """Time the append alone, without the fit or the command's start, which would hide it."""
    rows = []
    for ending in (".zarr", ".nc"):
        with tempfile.TemporaryDirectory() as folder:
            paths = {length: Path(folder, f"{length}{ending}") for length in (30, 3000)}
            seconds = {length: [] for length in paths}
            for length, path in paths.items():
                append(_days(0, length), path)
            for turn in range(_TURNS):
                for length, path in paths.items():
                    seconds[length].append(timed(append, _days(length + turn, 1), path)[1])
        short, long = (float(np.median(each)) for each in seconds.values())
        rows.append([ending, short, long, long / short])
    print_table(["format", "seconds after 30 days", "after 3,000", "ratio"], rows)
