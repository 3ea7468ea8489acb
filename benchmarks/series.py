"""Series with `time=True`, beside the same fit without it and an iterated SVD."""

import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

from benchmarks import peers
from benchmarks.harness import isolated, load, print_table, rms, scored, timed, warm_up

SERIES = {
    "madrid_lst": "lst",
    "utah_lst": "lst",
    "alboran_sst": "sst",
    "pacific_sst": "sst",
    "colorado_tmax": "tmax",
    "croatia_temperature": "tas",
    "germany_pm10": "pm10",
    "jason3_wind": "wind_speed",
    "argo_temperature": "temp100",
}


def _cases(data, file):
    ds = load(data, file)
    return [ds.isel(case=n) for n in range(ds.sizes["case"])] if "case" in ds.dims else [ds]


def _score(file, errors):
    return float(abs(errors).mean()) if file == "madrid_lst" else rms(errors)


def _filled(data, file, time, most):
    name, found = SERIES[file], []
    warm_up()
    for ds in _cases(data, file)[:most]:
        options = {"trend": "elevation"} if file == "colorado_tmax" else {}
        options |= {"where": ds.sea == 1} if "sea" in ds else {}
        seen, truth = ds.assign({name: ds[name].where(~ds.hide)}), ds[name].where(ds.hide)
        out, seconds = timed(seen.frk.fill, name, time=time, **options)
        coverage = scored(truth, out[name], out[f"{name}_se"])["coverage"]
        found.append([_score(file, out[name] - truth), coverage, seconds])
    score, coverage, seconds = np.mean(found, axis=0)
    chosen = out.attrs.get("xfrk_time_model", "neighbours")
    return {"score": score, "coverage": coverage, "seconds": seconds, "chosen": chosen}


def _svd(data, file):
    name, scores = SERIES[file], []
    for ds in _cases(data, file):
        seen = ds[name].where(~ds.hide)
        filled = peers.iterated_svd(seen.values.reshape(ds.sizes["time"], -1).astype(float))
        scores.append(
            _score(file, seen.copy(data=filled.reshape(seen.shape)) - ds[name].where(ds.hide))
        )
    return {"score": float(np.mean(scores))}


def table(data):
    def row(file):
        ours, alone = (isolated(_filled, data, file, time, 8) for time in (True, None))
        svd = "" if ours["chosen"] == "neighbours" else isolated(_svd, data, file)["score"]
        found = [ours[key] for key in ("score", "coverage", "chosen", "seconds")]
        return [file, *found, ours["seconds"] / alone["seconds"], alone["score"], svd]

    header = ["", "score", "coverage", "chosen", "seconds", "time ratio", "without", "SVD"]
    print_table(header, map(row, SERIES))


def _long(data, steps):
    ds = load(data, "pacific_sst").sst.isel(time=slice(20), lat=slice(50), lon=slice(50))
    ds = xr.concat([ds] * (steps // 20), "time").assign_coords(time=np.arange(steps))
    warm_up()
    with tempfile.TemporaryDirectory() as folder:
        ds.to_netcdf(source := Path(folder, "in.nc"))
        lazy = xr.open_dataset(source, chunks={"time": 8})
        seconds = timed(lambda: lazy.frk.fill("sst", time=True).to_netcdf(Path(folder, "out.nc")))[
            1
        ]
    return {"seconds": seconds}


def length(data):
    runs = {steps: isolated(_long, data, steps) for steps in (60, 600)}
    print_table(
        ["slices", "seconds", "peak GiB"],
        [[n, run["seconds"], run["peak"]] for n, run in runs.items()],
    )
