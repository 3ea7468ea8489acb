"""Days without data, and days with a few pixels in one corner."""

import numpy as np
import xarray as xr

from benchmarks.harness import isolated, load, print_table, scored

_FILES = {"pacific_sst": "sst", "utah_lst": "lst"}


def _first_corner(scene, count):
    """Mark the clear pixels that are nearest to the first corner."""
    distance = np.hypot(*np.indices(scene.shape))
    order = np.argsort(np.where(np.isfinite(scene), distance, np.inf), axis=None, kind="stable")
    return np.isin(np.arange(scene.size), order[:count]).reshape(scene.shape)


def _scenes(data, file, pixels):
    name = _FILES[file]
    truth = load(data, file)[name].transpose("time", ...)[:, ::2, ::2]
    space = truth.dims[1:]
    clear = truth.notnull().mean(space).values
    days = np.arange(len(clear))
    hidden = days[(days > 2) & (days < days[-1]) & (clear > 0.3)][::3]
    seen = truth.copy()
    for day in hidden:
        seen[day] = truth[day].where(_first_corner(truth[day].values, pixels))
    out = seen.frk.fill(time=True)
    wanted = truth.where(seen.isnull())
    found = scored(wanted[hidden], out[name][hidden], out[f"{name}_se"][hidden])
    ends = out[name][np.setdiff1d(days[clear > 0.1], hidden)]
    line = ends.interp(time=truth.time[hidden]).fillna(xr.DataArray(out[name][hidden]))
    of_line = float(np.sqrt(((line - wanted[hidden]) ** 2).mean()))
    return found | {"line": of_line, "chosen": out.attrs["xfrk_time_model"]}


def table(data):
    def row(file):
        empty, few = (isolated(_scenes, data, file, pixels) for pixels in (0, 20))
        of_empty = [empty["rmse"], empty["rmse"] / empty["line"], empty["coverage"]]
        return [file, *of_empty, few["rmse"] / empty["rmse"], few["coverage"]]

    header = ["", "empty: RMSE", "over a line's", "coverage", "20 pixels: over none", "coverage"]
    print_table(header, map(row, _FILES))
