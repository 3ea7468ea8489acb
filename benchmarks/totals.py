"""Totals of rain at held-out gauges, with `time` and by independent days."""

import numpy as np
from scipy.spatial import cKDTree

from benchmarks.harness import isolated, load, print_table, rms
from benchmarks.peers import on_sphere
from benchmarks.runs import RAIN, daily_network

_NETWORKS = {"central_us_daily": 180, "australia_daily": 60}
_MEMBERS = 60


def crps(members, truth):
    """Return the fair score of members, which are on the first axis."""
    count = len(members)
    ranks = (2 * np.arange(count) - count + 1).reshape(-1, *[1] * truth.ndim)
    spread = np.sum(ranks * np.sort(members, axis=0), axis=0) / (count * (count - 1))
    return float(np.nanmean(abs(members - truth).mean(axis=0) - spread))


def rain_scores(model, held):
    truth = held.prcp.transpose("time", "station")
    target = held.drop_vars("prcp")
    mean = model.predict(target).prcp.where(truth.notnull())
    members = model.simulate(target, members=_MEMBERS, seed=0).prcp.where(truth.notnull())
    low, high = members.sum("time").quantile([0.025, 0.975], "realization")
    total = truth.sum("time")
    return {
        "total": float(mean.sum() / truth.sum()),
        "wettest day": float(members.max("time").mean() / truth.max("time").mean()),
        "CRPS": crps(members.transpose("realization", *truth.dims).values, truth.values),
        "totals covered": float(((low <= total) & (total <= high)).mean()),
        "RMSE": rms(mean - truth),
        "RMSE of totals": rms(mean.sum("time") - total),
    }


def _network(data, file, time):
    seen, held = daily_network(data, file, "prcp", _NETWORKS[file])
    return rain_scores(seen.frk.fit("prcp", trend="elevation", time=time, **RAIN), held)


def _beside_gauges(data, time):
    """Return the total 400 m north of gauges that were fitted, over theirs."""
    ds = load(data, "catalonia_rain").sel(time=slice("2018-07", "2018-12"))
    model = ds.frk.fit("prcp", time=time, **RAIN)
    near = ds.drop_vars("prcp").assign_coords(lat=ds.lat + 0.4 / 111.2)
    near = near.drop_vars([key for key in near.variables if "cf_role" in near[key].attrs])
    near = near.drop_vars("station", errors="ignore")
    assert cKDTree(on_sphere(ds.lon, ds.lat)).query(on_sphere(near.lon, near.lat))[0].all()
    mean = model.predict(near).prcp.transpose(*ds.prcp.dims).values
    return {"total": float(mean[ds.prcp.notnull().values].sum() / ds.prcp.sum())}


def table(data):
    keys = ["total", "wettest day", "CRPS", "totals covered", "RMSE", "RMSE of totals"]
    runs = {file: (_network, data, file) for file in _NETWORKS}
    runs["catalonia_rain, beside its gauges"] = (_beside_gauges, data)
    rows = (
        [title, bool(time), *(isolated(*run, time).get(key, "") for key in keys)]
        for title, run in runs.items()
        for time in (True, None)
    )
    print_table(["", "time", *keys], rows)
