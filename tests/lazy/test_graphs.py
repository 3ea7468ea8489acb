import pickle
import tracemalloc

import dask
import numpy as np
import pytest
import xarray as xr

import xfrk
from tests import made
from xfrk.core.data import observations
from xfrk.core.prediction import points


def refuse(*arguments, **options):
    raise AssertionError("something was computed")


@pytest.fixture(scope="module")
def model():
    return made.points().frk.fit("z", trend="h")


def test_predict_computes_nothing_until_asked_and_then_works_once(model, monkeypatch):
    grid, calls = made.plane_grid(), []
    eager, evaluate = model.predict(grid), points.Request.__call__
    monkeypatch.setattr(points.Request, "__call__", lambda *a: calls.append(1) or evaluate(*a))
    with dask.config.set(scheduler=refuse):
        lazy = model.predict(grid.chunk(x=(5, 1, 6), y=(3, 7)))
        model.simulate(grid.chunk(x=3), members=2)
    assert lazy.z.chunks == ((3, 7), (5, 1, 6))
    assert not calls
    xr.testing.assert_allclose(lazy.compute(), eager, rtol=1e-13)
    assert len(calls) == 6


def test_the_graph_holds_the_model_once(model):
    grid = made.plane_grid(100, 100)
    few, many = (model.predict(grid, chunks=size).z.data for size in (50, 5))
    holders = [key for key, task in dict(many.dask).items() if len(pickle.dumps(task)) > 100_000]
    assert len(holders) == 1
    assert len(pickle.dumps(dict(many.dask))) - len(pickle.dumps(dict(few.dask))) < 400 * 1000


def test_memory_follows_the_chunk_not_the_grid(model):
    grid = xr.Dataset({"h": 0.5}, {"y": np.linspace(0, 1, 4000), "x": np.linspace(0, 1, 4000)})
    tracemalloc.start()
    out = model.predict(grid, chunks=250)
    assert out.z_se[:500].max().compute(scheduler="synchronous") > 0
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < out.z.nbytes / 4


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"noise_sd": "sd"},
        {"method": "em", "noise_sd": "sd"},
        {"method": "moments"},
        {"method": "reduced"},
    ],
)
def test_chunked_observations_take_few_passes_and_give_the_eager_fit(options, monkeypatch):
    monkeypatch.setattr(observations, "SAMPLE_SIZE", 300)
    ds, reads = made.points(2000), []
    options = options | {"trend": "bs(h, df=4)", "basis": ds.frk.basis(40)}
    lazy = ds.chunk(p=(100, 700, 300, 1, 499, 400))
    lazy["z"] = lazy.z.copy(
        data=lazy.z.data.map_blocks(lambda block: reads.append(1) or block, meta=ds.z.values)
    )
    chunked = lazy.frk.fit("z", **options)
    assert len(reads) <= 6 * (3 if options.get("method") == "moments" else 2)
    xr.testing.assert_allclose(
        chunked.predict(ds), ds.frk.fit("z", **options).predict(ds), rtol=1e-6, atol=1e-7
    )


@pytest.mark.parametrize("chunks", [{"time": 2}, {"p": 33}, {"time": (4, 1, 4), "p": 50}])
def test_a_chunked_cube_stays_lazy_and_gives_the_eager_result(chunks, tmp_path):
    ds = made.series(9)
    ds.z[4] = np.nan
    with pytest.warns(xfrk.FRKWarning, match="empty") as caught:
        eager, lazy = ds.frk.fill("z", trend="h"), ds.chunk(chunks).frk.fill("z", trend="h")
    assert len(caught) == 2
    assert all(variable.chunks for variable in lazy.values())
    lazy.chunk(time=3).to_zarr(tmp_path / "out.zarr", consolidated=False)
    xr.testing.assert_allclose(
        xr.open_zarr(tmp_path / "out.zarr", consolidated=False).load(), eager, rtol=1e-9
    )


def test_a_cubes_model_holds_no_factor_and_predicts_lazily():
    model = made.series().chunk(time=2).frk.fit("z", trend="h")
    with dask.config.set(scheduler=refuse):
        out = model.predict(made.stations(9))
    assert b"Cholesky" not in pickle.dumps(model._fit)
    xr.testing.assert_allclose(
        out.compute(), made.series().frk.fit("z", trend="h").predict(made.stations(9))
    )
