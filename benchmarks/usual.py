"""The sizes that most users have: fit some points, and predict 800 more with their errors."""

import numpy as np
import xarray as xr

import xfrk
from benchmarks import peers
from benchmarks.harness import isolated, load, print_table, scored, timed, warm_up

SIZES = [
    ("us_precip_1948", 1000),
    ("us_precip_1948", 3000),
    ("us_precip_1948", 5000),
    ("kaust_nonstationary", 10_000),
    ("kaust_nonstationary", 30_000),
]
_TURNS = 3


def split(data, source, count):
    """Return the points to fit, those to predict, and the variable's name."""
    is_rain = source == "us_precip_1948"
    ds = xfrk.tutorial.open_dataset(source) if is_rain else load(data, source)
    name = "anomaly" if is_rain else "z"
    (dim,) = ds[name].dims
    ds = ds.isel({dim: np.random.default_rng(0).permutation(ds.sizes[dim])})
    return ds.isel({dim: slice(count)}), ds.isel({dim: slice(-800, None)}), name


def _positions(ds):
    return np.column_stack([ds[key] for key in (("lon", "lat") if "lon" in ds else ("x", "y"))])


def by(tool, data, source, count):
    train, test, name = split(data, source, count)
    if tool == "xfrk":
        warm_up()
        turns = [timed(lambda: train.frk.fit(name).predict(test)) for _ in range(_TURNS)]
        out = turns[0][0]
        seconds = min(turn[1] for turn in turns)
        return scored(test[name], out[name], out[f"{name}_se"]) | {"seconds": seconds}
    arguments = _positions(train).astype(float), train[name], _positions(test).astype(float)
    turns = [peers.gpboost(*arguments) for _ in range(_TURNS if count <= 5000 else 1)]
    mean, se, _ = turns[0]
    return scored(test[name].values, mean, se) | {"seconds": min(turn[2] for turn in turns)}


def table(data):
    rows = []
    for source, count in SIZES:
        ours, theirs = (isolated(by, tool, data, source, count) for tool in ("xfrk", "GPBoost"))
        scores = [ours["rmse"], ours["crps"], ours["coverage"], theirs["rmse"], theirs["crps"]]
        times = [ours["seconds"], theirs["seconds"], theirs["seconds"] / ours["seconds"]]
        rows.append([source, count, *scores, *times])
    header = ["RMSE", "CRPS", "Coverage", "GPBoost's RMSE", "Its CRPS", "Seconds", "Its seconds"]
    print_table(["Data", "Points", *header, "Faster by"], rows)


def _grown(kind, count):
    """Time a fit to so many points or cells of one rough field."""
    generator = np.random.default_rng(0)
    waves = generator.standard_normal((2, 400)) / np.sqrt(generator.chisquare(2, 400)) * 15
    phases = generator.uniform(0, 7, 400)

    def field(x, y):
        return np.cos(np.stack([x, y], -1) @ waves + phases).sum(-1) / np.sqrt(200)

    if kind == "cells":
        axis = np.linspace(0, 1, round(count**0.5))
        ds = xr.Dataset(
            {"z": (("y", "x"), field(*np.meshgrid(axis, axis)))}, {"y": axis, "x": axis}
        )
        options = {"support": "cells"}
    else:
        x, y = generator.random((2, count))
        z = field(x, y) + generator.normal(0, 0.2, count)
        z = generator.poisson(3 * np.exp(z)).astype(float) if kind == "poisson" else z
        ds, options = xr.Dataset({"z": ("p", z), "x": ("p", x), "y": ("p", y)}), {"family": kind}
    warm_up()
    return {"seconds": timed(ds.frk.fit, "z", **options)[1]}


def growth(data):
    counts, rows = (1000, 10_000, 100_000), []
    for kind in ("gaussian", "poisson", "cells"):
        seconds = [isolated(_grown, kind, count)["seconds"] for count in counts]
        rows.append([kind, *seconds, float(np.log(seconds[-1] / seconds[0]) / np.log(100))])
    print_table(["Seconds", *map(str, counts), "Power of n"], rows)
