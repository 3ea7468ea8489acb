"""Real NetCDF files, filled with no option but the name, against inverse-distance weighting.

The folder's README.md has a table whose first two columns are the file and the variable.
"""

import re

import numpy as np

from benchmarks.harness import isolated, print_table, scored, timed
from benchmarks.peers import inverse_distance


def one_file(path, name):
    """Hide a tenth of the richest slice's values. Of points with their own times, take a day."""
    from xfrk.cf.missing import numeric
    from xfrk.cf.reading import read_field
    from xfrk.cf.tidy import tidied
    from xfrk.core.options import FitOptions
    from xfrk.io.reading.roles import Reader

    whole = Reader().dataset(path, [name])
    ds = tidied(whole, [name])
    seen = numeric(ds[name].variable, name).notnull()
    if ds.sizes != whole.sizes:
        day = ds.time.dt.floor("D").values
        days, counts = np.unique(day[seen.values], return_counts=True)
        ds = ds.isel({ds[name].dims[0]: day == days[counts.argmax()]})
    elif extra := read_field(ds, name, FitOptions.read({})).extra_dims:
        counts = seen.sum([dim for dim in seen.dims if dim not in extra])
        ds = ds.isel(
            dict(
                zip(
                    counts.dims, np.unravel_index(counts.values.argmax(), counts.shape), strict=True
                )
            )
        )

    field = read_field(ds, name, FitOptions.read({}))
    columns = field.table.flat()
    truth, xy = columns["value"], np.column_stack([columns["x"], columns["y"]])
    known = np.isfinite(truth) & np.isfinite(xy).all(axis=1)
    hidden = known & (np.random.default_rng(0).random(len(truth)) < 0.1)
    ds[name] = ds[name].copy(
        data=np.where(hidden, np.nan, ds[name].values.ravel()).reshape(ds[name].shape)
    )
    out, seconds = timed(ds.frk.fill, name)
    found = scored(
        truth[hidden], *(out[key].values.ravel()[hidden] for key in (name, f"{name}_se"))
    )
    points, kept = field.system.surface.embed(np.nan_to_num(xy)), known & ~hidden
    guesses = inverse_distance(points[kept], truth[kept], points[hidden])
    weighting = min(float(np.sqrt(np.mean((guess - truth[hidden]) ** 2))) for guess in guesses)
    return found | {"count": int(kept.sum()), "idw": weighting, "seconds": seconds}


def table(data):
    files = re.findall(r"^\| (\S+\.nc) \| (\w+) \|", (data / "README.md").read_text(), re.MULTILINE)
    columns = ("count", "rmse", "idw", "coverage", "seconds", "peak")
    rows = (
        [file[:28], *map(isolated(one_file, data / file, name).get, columns)]
        for file, name in files
    )
    print_table(["file", *columns], rows)
