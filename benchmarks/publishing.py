"""Faults that are planted among real stations, and members of variables that are in order."""

import numpy as np

import xfrk
from benchmarks.harness import isolated, load, print_table
from benchmarks.runs import daily_network, simulated_network
from benchmarks.totals import crps

_EACH = 6
_STEP, _STUCK_DAYS = 1.5, 12


def with_faults(data, seed):
    """Return two years of tmax, the stations that have each kind of fault, and the steps' days."""
    ds = load(data, "central_us_daily").isel(time=slice(-730, None))
    ds = ds.isel(station=ds.elevation.notnull() & (ds.tmax.notnull().mean("time") > 0.3))
    ds["tmax"] = ds.tmax.transpose("time", "station").copy()
    values, generator = ds.tmax.values, np.random.default_rng(seed)
    full = np.flatnonzero(np.isfinite(values).mean(axis=0) > 0.9)
    steps, late, stuck = generator.choice(full, (3, _EACH), replace=False)
    days = generator.integers(120, 610, _EACH)
    for at, day in zip(steps, days, strict=True):
        values[day:, at] += _STEP * generator.choice([-1, 1])
    values[:, late] = np.roll(values[:, late], 1, axis=0)
    for at in stuck:
        day = generator.choice(np.flatnonzero(np.isfinite(values[:-_STUCK_DAYS, at])))
        values[day : day + _STUCK_DAYS, at] = values[day, at]
    return ds, {"break": steps, "late": late, "stuck": stuck}, ds.time.values[days]


def _planted(data, seed):
    ds, planted, days = with_faults(data, seed)
    report = ds.frk.fit("tmax", trend="elevation").stations()
    found = {kind: report.reason[at].str.contains(kind).values for kind, at in planted.items()}
    misdating = abs(report.break_time.values[planted["break"]] - days)
    found["dated"] = found["break"] & (misdating <= np.timedelta64(30, "D"))
    others = np.delete(report.suspect.values, np.concatenate(list(planted.values())))
    return {kind: int(hits.sum()) for kind, hits in found.items()} | {"others": others.mean()}


def _clean(seeds=4):
    reports = (simulated_network(730, 100, seed).frk.fit("v").stations() for seed in range(seeds))
    return {"suspect": float(np.mean([report.suspect.mean() for report in reports]))}


def faults(data):
    keys = ["break", "dated", "late", "stuck", "others"]
    rows = ([seed, *map(isolated(_planted, data, seed).get, keys)] for seed in range(3))
    print_table(["seed", *keys], rows)
    print_table(["suspect in clean networks"], [[isolated(_clean)["suspect"]]])


def _ordered(data):
    seen, held = daily_network(data, "central_us_daily", "tmax", 365)
    names = ("tmin", "tmax")
    models = [seen.frk.fit(name, trend="elevation") for name in names]
    found = {}
    for title, order in (("free", None), ("in order", names)):
        members = xfrk.combine(models, order).simulate(held.drop_vars(names), members=30, seed=0)
        scores = [
            crps(members[name].transpose("realization", *held[name].dims).values, held[name].values)
            for name in names
        ]
        found[title] = [float((members.tmin > members.tmax).mean()), *scores]
    return found


def order(data):
    found = isolated(_ordered, data)
    rows = ([title, *found[title]] for title in ("free", "in order"))
    print_table(["", "crossed", "CRPS of tmin", "of tmax"], rows)


def _roughness(data, seeds=5):
    truth = load(data, "modis_lst_truth").lst
    truth = truth.isel(dict.fromkeys(truth.dims, slice(100, 300)))

    def of(field):
        return float(sum((field.diff(dim) ** 2).mean() for dim in truth.dims))

    ratios = []
    for seed in range(seeds):
        cells = np.random.default_rng(seed).choice(np.flatnonzero(truth.notnull()), 300, False)
        is_station = np.isin(np.arange(truth.size), cells).reshape(truth.shape)
        members = truth.where(is_station).frk.fit().simulate(truth, members=5, seed=seed)
        ratios.append(of(members.lst) / of(truth))
    return {"mean": np.mean(ratios), "least": min(ratios), "most": max(ratios)}


def _swing(errors):
    """Return the range of what a smooth surface leaves of some errors, over their mean."""
    y, x = (axis.ravel() for axis in np.indices(errors.shape) / len(errors) - 0.5)
    surface = np.column_stack([x**i * y**j for i in range(5) for j in range(5 - i)])
    left = errors.ravel() - surface @ np.linalg.lstsq(surface, errors.ravel())[0]
    return float(100 * np.ptp(left) / errors.mean())


def _ripples(data):
    """Return the ripple in the middle of a square hole, in per cent."""
    truth = load(data, "modis_lst_truth").lst
    truth = truth.isel(dict.fromkeys(truth.dims, slice(100, 300)))
    is_seen = np.ones(truth.shape, bool)
    is_seen[30:170, 30:170] = False
    is_station = is_seen & (np.random.default_rng(0).random(truth.shape) < 0.02)
    found = {
        title: _swing(truth.where(marks).frk.fit().predict(truth[88:112, 88:112]).lst_se.values)
        for title, marks in (("stations", is_station), ("grid", is_seen))
    }
    rain = xfrk.tutorial.open_dataset("us_precip_1948")
    rain = rain.isel(station=(abs(rain.lon + 97) > 6) | (abs(rain.lat - 40) > 4.5))
    middle = rain.frk.grid(0.04, bounds=(-98, 39, -96, 41))
    return found | {"gauges": _swing(rain.frk.fit("anomaly").predict(middle).anomaly_se.values)}


def looks(data):
    for function in (_roughness, _ripples):
        found = isolated(function, data)
        found.pop("peak", None)
        print_table(list(found), [list(found.values())])
