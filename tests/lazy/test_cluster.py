"""A real cluster: worker processes on loopback."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster, as_completed
from threadpoolctl import threadpool_info

import xfrk
from tests import made
from tests.io.test_archive import day, read
from xfrk._runtime import threads
from xfrk._runtime.limits import memory_budget
from xfrk.cli import main
from xfrk.core.data import observations
from xfrk.io.archives.append import append
from xfrk.io.results import write
from xfrk.lazy.graphs import run_task

pytestmark = pytest.mark.xdist_group("cluster")


@pytest.fixture(scope="module")
def cluster():
    options = {
        "n_workers": 2,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as started:
        yield started


def everything(ds, cube, grid):
    model, series = (
        ds.frk.fit("z", trend="h", noise_sd="sd"),
        cube.frk.fit("z", trend="h", pool="time"),
    )
    return [
        model.predict(grid, chunks=3),
        model.simulate(grid, members=3, seed=0, chunks=3),
        model.average(grid.chunk(3)),
        series.predict(grid),
        series.average(grid),
        cube.frk.fill("z", trend="h"),
    ]


def test_distributed_results_equal_eager_ones(cluster):
    grid = made.lonlat_grid(np.linspace(-8, 8, 7), np.linspace(41, 51, 5)).assign(h=0.5)
    eager = [result.compute() for result in everything(made.stations(), made.series(), grid)]
    with Client(cluster):
        results = everything(made.stations().chunk(p=40), made.series().chunk(time=2), grid)
        for result, expected in zip(results, eager, strict=True):
            xr.testing.assert_allclose(result.compute(), expected, rtol=1e-7)


def test_a_merged_cube_is_the_same_on_a_cluster(cluster):
    cube = made.series(2)
    other = cube.assign(z=cube.z + 1).assign_coords(lon=cube.lon + 0.1)
    options = {"trend": "h", "vertical": "h", "varying": "h", "sources": {"other": other}}
    eager = cube.frk.fill("z", **options)
    with Client(cluster):
        lazy = cube.chunk(time=1).frk.fill("z", **options).compute()
    xr.testing.assert_allclose(lazy, eager, rtol=1e-6)


def test_very_many_observations_are_reduced_on_the_workers(cluster):
    ds = made.points(observations.SAMPLE_SIZE + 50_000)
    options, grid = {"trend": "h", "basis": ds.frk.basis(50), "noise_sd": "sd"}, made.plane_grid()
    eager = ds.frk.fit("z", **options).predict(grid)
    with Client(cluster):
        xr.testing.assert_allclose(
            ds.chunk(p=40_000).frk.fit("z", **options).predict(grid), eager, rtol=1e-6
        )


def test_the_command_joins_a_scheduler(cluster, tmp_path):
    made.series().to_netcdf(tmp_path / "in.nc")
    main_arguments = [
        "fill",
        str(tmp_path / "in.nc"),
        "z",
        "-o",
        str(tmp_path / "out.nc"),
        "--chunks",
        "time=2",
    ]
    with pytest.raises(SystemExit) as stop:
        main([*main_arguments, "--scheduler", cluster.scheduler_address])
    assert not stop.value.code
    xr.testing.assert_allclose(
        xr.load_dataset(tmp_path / "out.nc"), made.series().frk.fill("z"), rtol=1e-7
    )


def test_a_worker_killed_in_mid_prediction_changes_nothing(cluster):
    model, grid = made.points().frk.fit("z", trend="h"), made.plane_grid(600, 600)
    with Client(cluster) as client:
        processes = client.run(os.getpid)
        blocks = client.compute(
            list(model.predict(grid, chunks=(6, 600)).z_se.data.to_delayed().ravel())
        )
        first = next(as_completed(blocks))
        victim = client.who_has([first])[first.key][0]
        os.kill(processes[victim], signal.SIGKILL)
        assert not all(block.done() for block in blocks)
        values = np.concatenate(client.gather(blocks))
        client.wait_for_workers(2)
    np.testing.assert_allclose(values, model.predict(grid).z_se, rtol=1e-13)


def test_a_task_among_many_keeps_to_one_thread():
    def counts():
        return threads.thread_count(), max(
            pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"
        )

    before = counts()
    for _ in range(3):  # Each time from another thread, as dask's tasks are.
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(run_task, False, counts).result() == (1, 1)
    assert run_task(True, counts) == counts() == before


@pytest.mark.slow
def test_series_families_and_tiles_run_on_a_cluster(cluster):
    series, counts = made.weather(6, rho=0.95), made.series(3)
    counts["z"] = np.round(np.exp(counts.z / 2))
    grid = made.weather(1, (30, 50)).isel(time=0)

    def run(chunks):
        return [
            chunks(series).frk.fill("z", time=True),
            chunks(counts).frk.fill("z", family="poisson"),
            chunks(grid).frk.fit("z", tiles=500).predict(chunks(grid)),
        ]

    eager = run(lambda ds: ds)
    with Client(cluster):
        for lazy, expected in zip(
            run(lambda ds: ds.chunk(dict.fromkeys(ds.dims, 13))), eager, strict=True
        ):
            xr.testing.assert_allclose(lazy.compute(), expected, rtol=1e-5, atol=1e-6)


def test_a_warning_in_a_task_reaches_the_user(cluster):
    ds = made.stations(40)
    model = ds.frk.fit("z", trend="h", basis=ds.frk.basis(12))
    with Client(cluster) as client, pytest.warns(xfrk.FRKWarning, match="far outside"):  # noqa: PT031
        model.predict(ds.assign(h=ds.h + 999).chunk(p=20)).compute()
        client.submit(int).result()


def test_a_workers_memory_limit_counts(cluster):
    with Client(cluster) as client:
        limit = min(one["memory_limit"] for one in client.scheduler_info()["workers"].values())
        assert client.submit(memory_budget).result() == min(0.75 * limit, memory_budget())


def test_a_clusters_start_leaves_this_process_its_threads(cluster, monkeypatch):
    as_left = threads.core_count()
    monkeypatch.setenv("OMP_NUM_THREADS", threads._threads_at_start())
    assert as_left == threads.core_count()


def test_results_are_appended_from_a_cluster(cluster, folder):
    with Client(cluster):
        for name in ("archive.nc", "archive.zarr"):
            for number in (0, 2, 1):
                append(day(number).chunk(lat=2), folder / name)
            days, z = read(name)
            assert days == z.mean(["lat", "lon"]).values.tolist() == [0, 1, 2]


def own_cluster():
    """One worker that a test may spoil."""
    return LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)


@pytest.mark.slow
def test_a_worker_on_another_disk_is_an_error(folder):
    def use_own_disk():
        def arrive(store, state):
            vars(store).update(state, root=folder.joinpath("node", *state["root"].parts[1:]))

        from zarr.storage import LocalStore

        LocalStore.__setstate__ = arrive

    with own_cluster() as started, Client(started) as client:
        client.run(use_own_disk)
        with pytest.raises(xfrk.InputError, match="do not see the folder"):
            write(day(0).chunk(lat=2), folder / "out.zarr")
    assert not (folder / "out.zarr").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_a_worker_that_always_dies_is_one_message(name, folder):
    deadly = day(0).chunk()
    deadly["z"] = deadly.z.copy(
        data=deadly.z.data.map_blocks(lambda _: os._exit(1), meta=np.empty(0))
    )
    patience = dask.config.set({"distributed.scheduler.allowed-failures": 0})
    with (
        patience,
        own_cluster() as started,
        Client(started),
        pytest.raises(OSError, match="workers died"),
    ):
        write(deadly, folder / name)
