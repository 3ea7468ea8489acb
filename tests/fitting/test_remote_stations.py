import numpy as np
import xarray as xr

import xfrk  # noqa: F401
from xfrk.core.geometry import unit_vectors

ISLANDS = [[-157.9, 21.3], [144.8, 13.5], [-170.7, -14.3], [166.6, 19.3]]


def error_over_continent(xy, values, stations):
    ds = xr.Dataset({"v": ("p", values)}, {"lon": ("p", xy[:, 0]), "lat": ("p", xy[:, 1])})
    out = ds.isel(p=stations).frk.fit("v").predict(ds.isel(p=slice(94, None)))
    return np.sqrt(np.mean((out.v.values - values[94:]) ** 2))


def cost_of_islands(seed):
    generator = np.random.default_rng(seed)
    xy = np.vstack([ISLANDS, generator.uniform([-125, 28], [-70, 52], (590, 2))])
    waves, phases = generator.normal(0, 6, (3, 200)), generator.uniform(0, 2 * np.pi, 200)
    values = np.cos(unit_vectors(xy) @ waves + phases).sum(axis=1) / 10
    values[:94] += generator.normal(0, 0.05, 94)
    alone, with_islands = (error_over_continent(xy, values, slice(n, 94)) for n in (4, 0))
    return with_islands / alone


def test_four_pacific_islands_do_not_spoil_a_continent_on_average():
    assert np.mean([cost_of_islands(seed) for seed in range(10)]) < 1.15
