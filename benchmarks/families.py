"""Gross errors, rain, counts and a cloud mask, each beside the Gaussian fit's time."""

import numpy as np
import xarray as xr
from scipy import ndimage, special

import xfrk
from benchmarks import peers
from benchmarks.harness import isolated, load, print_table, rms, scored, timed, total_ratio, warm_up


def _times(ds, name, **options):
    """Return a family's model, and its time over the Gaussian's."""
    warm_up()
    model, seconds = timed(ds.frk.fit, name, **options)
    return model, seconds / timed(ds.frk.fit, name, transform=options.get("transform"))[1]


def _gross(data):
    ds = xfrk.tutorial.open_dataset("us_precip_1948")
    held = np.arange(ds.sizes["station"]) % 5 == 0
    clean, test, rows = ds.isel(station=~held), ds.isel(station=held), []
    wrong = np.arange(clean.sizes["station"]) % 100 == 7
    spoilt = clean.assign(anomaly=clean.anomaly + 10 * wrong * (-1.0) ** (np.cumsum(wrong) - 1))
    for title, given in (("with gross errors", spoilt), ("without", clean)):
        model, ratio = _times(given, "anomaly", family="student")
        out, marked = model.predict(test), model.outliers().values
        found = scored(test.anomaly, out.anomaly, out.anomaly_se)
        marks = f"{marked[wrong].sum()} of {wrong.sum()}, and {marked[~wrong].sum()} others"
        rows.append(
            [
                f"student, {title}",
                f"RMSE {found['rmse']:.3f}, coverage {found['coverage']:.3f}, marked {marks}",
                ratio,
            ]
        )
    return {"rows": rows}


def _rain(data, every, time=None):
    ds = load(data, "catalonia_rain").thin(time=every)
    options = {"family": "censored", "transform": "sqrt", "time": time}
    held = ds.frk.cross_validate("prcp", folds="fold", **options)
    text = f"RMSE {held.rmse:.3f}, Brier {held.brier:.4f}, least {held.prcp.min():.2g}"
    text += f", total {total_ratio(ds.prcp, held.prcp):.3f}"
    return {
        "rows": [
            [
                f"catalonia_rain, one day in {every}",
                text,
                _times(ds, "prcp", **options)[1] if every > 1 else "",
            ]
        ]
    }


def _counts(data):
    ds = load(data, "mackerel_counts")
    options, points = {"family": "poisson", "exposure": "net_area"}, peers.on_sphere(ds.lon, ds.lat)
    ratio, y, area = (
        _times(ds, "count", **options)[1],
        ds["count"].values,
        ds.net_area.values.astype(float),
    )
    means, seconds = np.empty((2, len(y))), np.zeros(2)
    for fold in range(5):
        out = np.arange(len(y)) % 5 == fold
        ours, mine = timed(
            lambda out=out: ds.isel(obs=~out).frk.fit("count", **options).predict(ds.isel(obs=out))
        )
        theirs, other = peers.gpboost_family(
            "poisson", points[~out], y[~out], points[out], np.log(area[~out])
        )
        means[:, out], seconds = (
            (ours["count"], theirs * area[out]),
            seconds + np.array([mine, other]),
        )
    deviance = 2 * special.kl_div(y, means).mean(axis=1)
    text = "deviance {:.2f} in {:.1f} s; GPBoost {:.2f} in {:.1f} s".format(
        *np.column_stack([deviance, seconds]).flat
    )
    return {"rows": [["mackerel_counts", text, ratio]]}


def _clouds(data):
    ds, rows = load(data, "cloud_binary"), []
    for case in ds.case.values:
        hide = ds.hide.sel(case=case)
        model, ratio = _times(ds.assign(cloud=ds.cloud.where(~hide)), "cloud", family="binomial")
        brier = rms((model.predict(ds).cloud - ds.cloud).where(hide)) ** 2
        rows.append([f"cloud_binary, {case}", f"Brier {brier:.4f}", ratio])
    return {"rows": rows}


def table(data):
    runs = [(_gross,), (_rain, 6), (_counts,), (_clouds,)]
    rows = (row for function, *more in runs for row in isolated(function, data, *more)["rows"])
    print_table(["", "scores", "time over the Gaussian's"], rows)


def all_rain(data):
    print_table(["", "scores", ""], isolated(_rain, data, 1)["rows"])


def _clouds_by(tool, data):
    ds = load(data, "cloud_binary").sel(case="random")
    table = ds.to_dataframe().reset_index()
    points, hide = table[["x", "y"]].to_numpy(float), table.hide.to_numpy()
    if tool == "xfrk":
        warm_up()
        out, seconds = timed(ds.cloud.where(~ds.hide).frk.fill, family="binomial")
        return {"brier": rms((out.cloud - ds.cloud).where(ds.hide)) ** 2, "seconds": seconds}
    chance, seconds = peers.gpboost_family(
        "bernoulli_probit", points[~hide], table.cloud[~hide], points[hide]
    )
    return {"brier": rms(chance - table.cloud[hide]) ** 2, "seconds": seconds}


def clouds(data):
    runs = {tool: isolated(_clouds_by, tool, data) for tool in ("xfrk", "GPBoost")}
    print_table(
        ["", "Brier", "seconds"], [[k, run["brier"], run["seconds"]] for k, run in runs.items()]
    )


def _sea_ice(data, month, seed):
    """Hide 30% of a month's ocean in patches some cells wide, and fill it in each way."""
    file = data.parent / "zoo" / "sic_SImon_CCCma-CanESM5_ssp245_r13i1p2f1_2020.nc"
    truth = xr.load_dataset(file).siconc.isel(time=month)
    patches = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=truth.shape), 3)
    is_hidden = truth.notnull() & (patches > np.quantile(patches, 0.7))
    seen = truth.where(~is_hidden)
    plain = seen.frk.fill(where=is_hidden).siconc
    out = seen.frk.fill(where=is_hidden, family="censored", ceiling=100)
    found = scored(truth.where(is_hidden), out.siconc, out.siconc_se)
    return found | {
        "clipped": rms((plain.clip(0, 100) - truth).where(is_hidden)),
        "range": f"{out.siconc.min():.3g} to {out.siconc.max():.4g}",
    }


def sea_ice(data):
    keys = ["rmse", "clipped", "coverage", "range"]
    rows = ([1 + n, *map(isolated(_sea_ice, data, n, n).get, keys)] for n in (2, 8))
    print_table(["month", "RMSE", "of a clipped plain fit", "coverage", "range"], rows)
