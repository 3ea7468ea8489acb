"""Running each measurement in a process of its own, so that its peak memory is its own too."""

import functools
import multiprocessing
import os
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import xarray as xr

import xfrk


def peak_gib():
    status = Path("/proc/self/status")
    if status.exists():  # Unlike getrusage, this does not inherit the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


def _child(function, arguments):
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # Keeps the peers' chatter out of the tables.
    warnings.simplefilter("ignore", xfrk.FRKWarning)
    return function(*arguments) | {"peak": peak_gib()}


@functools.cache
def isolated(function, *arguments, cores=None):
    """Return the dict that a function gives in a new process, with that process's peak memory."""
    allowed = os.sched_getaffinity(0) if cores else None
    if allowed:
        os.sched_setaffinity(0, sorted(allowed)[:cores])
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_child, function, arguments).result()
    finally:
        if allowed:
            os.sched_setaffinity(0, allowed)


def timed(function, *arguments, **options):
    """Return a call's result and its seconds."""
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def best_time(function, repeats=3):
    return min(timed(function)[1] for _ in range(repeats))


def warm_up():
    """Import everything and load the compiled kernels, as the peers' timings leave out imports."""
    x, y = np.random.default_rng(0).random((2, 60))
    ds = xr.Dataset({"v": ("p", np.sin(5 * x) + y), "x": ("p", x), "y": ("p", y)})
    for options in ({"trend": "x"}, {"method": "reduced"}):
        ds.frk.fit("v", **options).predict(ds)


def load(data, name):
    """Open a file of the data folder, or of the folder `trials` beside it."""
    path = data / f"{name}.nc"
    return xr.load_dataset(path if path.exists() else data.parent / "trials" / path.name)


def rms(errors):
    return float(np.sqrt(np.nanmean(np.square(np.asarray(errors)))))


def scored(truth, prediction, se):
    return {name: float(value) for name, value in xfrk.scores(truth, prediction, se).items()}


def total_ratio(truth, prediction):
    """Return the predicted total over the true one, where both are known."""
    return float(np.nansum(prediction + 0 * truth) / np.nansum(truth + 0 * prediction))


def print_table(header, rows):
    def cell(value):
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
        return str(value)

    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(cell, row)) + " |", flush=True)
    print()
