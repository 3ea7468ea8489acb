"""Small networks with `time=True`, beside slices that only share their parameters."""

import numpy as np

from benchmarks.harness import isolated, load, print_table, rms, scored

# A file, its variable, and the ends of the times that are kept.
SOURCES = [
    ("central_us_daily", "tmax", (-60, None)),
    ("australia_daily", "tmin", (-60, None)),
    ("croatia_temperature", "tas", (60, 120)),
    ("colorado_monthly", "tmin", (-84, -24)),
]
SIZES = (40, 50, 60)


def _network(ds, name, size):
    """Fit stations that are drawn at random, and score all the others."""
    ds = ds.isel(station=ds[name].notnull().mean("time") > 0.8)
    order = np.random.default_rng(size).permutation(ds.sizes["station"])
    seen, held = ds.isel(station=order[:size]), ds.isel(station=order[size:])
    as_series, pooled = (
        seen.frk.fit(name, trend="elevation", **options).predict(held.drop_vars(name))
        for options in ({"time": True}, {"pool": "time"})
    )
    scores = scored(held[name], as_series[name], as_series[f"{name}_se"])
    return scores["rmse"] / rms(pooled[name] - held[name]), scores["coverage"]


def _networks(data, file, name, times):
    ds = load(data, file).isel(time=slice(*times))
    ratios, coverages = np.transpose([_network(ds, name, size) for size in SIZES])
    return {"ratios": ratios.tolist(), "coverage": float(coverages.mean())}


def table(data):
    def row(source):
        found = isolated(_networks, data, *source)
        return [source[0], *found["ratios"], found["coverage"]]

    print_table(["", *(f"{size} stations" for size in SIZES), "coverage"], map(row, SOURCES))
