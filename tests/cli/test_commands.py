import gc
import re
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xfrk
from tests import made
from tests.command import xfrk_says
from xfrk.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder; return its output, or its error if it fails."""
    monkeypatch.chdir(tmp_path)

    def run(line, fails=False):
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(line))
        assert bool(stop.value.code) == fails, stop.value.code
        return str(stop.value.code) if fails else capsys.readouterr().out

    return run


def written(expected, name="out.nc"):
    xr.testing.assert_allclose(xr.load_dataset(name)[list(expected)], expected, rtol=1e-7)


def test_krige_writes_the_librarys_map_and_a_picture(run, monthly, april, terrain):
    monthly.to_netcdf("in.nc")
    terrain.to_netcdf("dem.nc")
    assert "258 observations" in run(
        "krige in.nc tmax --sel time=1990-04 --trend elevation --onto dem.nc -o out.nc --plot "
        "map.png"
    )
    written(april.frk.fit("tmax", trend="elevation").predict(terrain))
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "options", "basis"),
    [
        (
            "--method reduced --knots 12,40 --bandwidth 1.8 --layout square",
            {"method": "reduced"},
            {"knots": [12, 40], "bandwidth": 1.8, "layout": "square"},
        ),
        (
            "--method em --plain-em --tolerance 0.1 --noise-sd sd",
            {"method": xfrk.EM(accelerate=False, tolerance=0.1), "noise_sd": "sd"},
            None,
        ),
        (
            "--method moments --unweighted --bins 90",
            {"method": xfrk.Moments(weighted=False, bins=90)},
            None,
        ),
        (
            "--covariance matern --nu 1.5 --noise-sd 0.1",
            {"covariance": xfrk.Matern(1.5), "noise_sd": 0.1},
            None,
        ),
        (
            "--lattice 5,2 --a-wght 4.5 --nu 1 --normalize --fixed nugget_ratio=0.05",
            {
                "covariance": xfrk.SAR(a_wght=4.5, nu=1, normalize=True),
                "fixed": {"nugget_ratio": 0.05},
            },
            (5, 2),
        ),
    ],
)
def test_flags_reach_the_library_from_a_csv_file(run, flags, options, basis):
    ds = made.points()
    ds.to_dataframe().to_csv("in.csv", sep=";", decimal=",", index=False)
    run(f"krige in.csv z --resolution 0.2 --bounds 0,0,1,1 -o out.nc {flags}")
    basis = basis and (ds.frk.basis(**basis) if isinstance(basis, dict) else ds.frk.lattice(*basis))
    written(ds.frk.fit("z", basis=basis, **options).predict(ds.frk.grid(0.2, bounds=(0, 0, 1, 1))))


def test_fit_then_predict_equals_krige(run):
    made.series().to_netcdf("in.nc")
    run("fit in.nc z --pool time -o model.nc")
    run(
        "predict model.nc --resolution 200km --quantiles 0.1,0.9 --sel "
        "time=2020-01-02:2020-01-04 -o out.nc"
    )
    run("krige in.nc z --pool time --resolution 200km --quantiles 0.1,0.9 -o direct.nc")
    written(xr.load_dataset("direct.nc").isel(time=slice(1, 4)))


@pytest.mark.parametrize(("ds", "dim"), [(made.series(), "time"), (made.stations(), "p")])
def test_several_files_are_one_dataset(run, ds, dim):
    ds.isel({dim: slice(3)}).to_netcdf("in1.nc")
    ds.isel({dim: slice(3, None)}).to_netcdf("in2.nc")
    run("fill in1.nc in2.nc z --trend h -o out.nc")
    written(ds.frk.fill("z", trend="h"))
    run("fill in*.nc z --trend h -o out.zarr")
    run("fill in*.nc z --trend h -o out.zarr")
    xr.testing.assert_allclose(
        xr.open_zarr("out.zarr", consolidated=False).load(), xr.load_dataset("out.nc")
    )


@pytest.mark.slow
def test_workers_start_a_local_cluster(tmp_path):
    made.series().to_netcdf(tmp_path / "in.nc")
    command = "-m xfrk fill in.nc z --workers 2 --chunks time=2 -o out.nc".split()
    done = subprocess.run([sys.executable, *command], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0
    assert "Traceback" not in done.stderr
    written(made.series().frk.fill("z"), tmp_path / "out.nc")


def test_times_that_cannot_be_decoded_do_not_stop_the_command(run):
    made.series(2).assign_coords(
        time=("time", [0.5, 1.5], {"units": "months since 0000-01-01"})
    ).to_netcdf("in.nc")
    run("fill in.nc z --sel time=1.5 -o out.nc --plot map.png")
    assert (
        xr.load_dataset("out.nc", decode_times=False).time.attrs["units"]
        == "months since 0000-01-01"
    )


def test_sel_picks_points_by_their_own_time(run):
    ds = made.stations(200).to_dataframe()
    ds["Date"] = np.where(np.arange(200) < 120, "31.01.2020", "01.02.2020")
    ds.to_csv("in.csv")
    assert "120 observations" in run("krige in.csv z --trend lat --sel date=2020-01 -o out.nc")


def test_validate_prints_the_scores_and_info_what_it_found(run):
    made.stations().to_netcdf("in.nc")
    rmse = made.stations().frk.cross_validate("z", trend="h", folds="loo").rmse
    assert re.search(rf"rmse +{float(rmse):.5g}", run("validate in.nc z --trend h --folds loo"))
    assert re.search(
        r"lon, lat on p: 150.*longitude and latitude.*z \[K\]", run("info in.nc"), re.DOTALL
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("krige in.nc zz -o out.nc", "no variable 'zz'"),
        ("krige absent.nc z -o out.nc", "no file absent.nc"),
        ("krige in.nc z --trend h -o out.nc", "--onto"),
        ("krige in.nc z --sel time=1999 -o out.nc", "selects nothing.*2020-01-01"),
        ("krige in.nc z --resolution 50000 -o out.nc", "degrees"),
        ("krige in.nc z --knots 999999999 -o out.nc", "GiB"),
        ("krige in.nc z --bins 5 -o out.nc", "--bins is for moments"),
        ("krige in.nc z -o nowhere/out.nc", "does not exist"),
        ("krige in.nc z -o in.nc", "is an input"),
        ("krige in.nc z -o out.nc --plot map.doc", "ending"),
        ("fill in.nc z --chunks time=0 -o out.nc", "--chunks"),
        ("predict in.nc -o out.nc", "not an xfrk model"),
    ],
)
def test_bad_input_gives_a_message_and_no_file(run, line, message):
    made.series(2).to_netcdf("in.nc")
    assert re.match(f"error: .*{message}", run(line, fails=True))
    assert [path.name for path in Path().iterdir()] == ["in.nc"]


@pytest.mark.parametrize(
    ("flags", "module", "extra"),
    [("--plot map.png", "matplotlib.figure", "plot"), ("--workers 2", "distributed", "cluster")],
)
def test_a_missing_extra_says_what_to_install(run, monkeypatch, flags, module, extra):
    made.points().to_netcdf("in.nc")
    monkeypatch.setitem(sys.modules, module, None)
    assert f'pip install ".[{extra}]"' in run(f"krige in.nc z -o out.nc {flags}", fails=True)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_a_write_killed_midway_leaves_the_earlier_file_whole(tmp_path, how):
    made.points().to_netcdf(tmp_path / "in.nc")
    (tmp_path / "out.nc").write_bytes(b"earlier")
    command = "-m xfrk krige in.nc z --resolution 0.0002 -o out.nc".split()
    with subprocess.Popen([sys.executable, *command], cwd=tmp_path) as process:
        while process.poll() is None and not any(
            p.stat().st_size > 1e6 for p in tmp_path.glob(".out.nc.*/out.nc")
        ):
            time.sleep(0.02)
        process.send_signal(how)
    assert process.returncode in (-how, 128 + how)
    assert (tmp_path / "out.nc").read_bytes() == b"earlier"
    assert how == signal.SIGKILL or not list(tmp_path.glob(".out.nc.*"))


@pytest.mark.slow
def test_every_file_of_the_zoo_is_understood(run, shared):
    files = re.findall(
        r"^\| (\S+\.nc) \| (\w+) \|", (shared / "zoo" / "README.md").read_text(), re.MULTILINE
    )
    assert len(files) > 10
    for file, name in files:
        assert re.search(rf"^  {name}\b", run(f"info {shared / 'zoo' / file}"), re.MULTILINE), file


def test_a_command_leaves_no_input_open(folder):
    made.points().to_netcdf("in.nc")
    gc.disable()
    try:
        assert not xfrk_says("krige", "in.nc", "z", "--resolution", 0.2, "-o", "out.nc")[0]
        assert not [key for key in xr.backends.file_manager.FILE_CACHE if folder.name in str(key)]
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--trend elevation", "which a new grid lacks"),
        ("--trend elevation --onto bare.nc", "'elevation', which the target lacks"),
        ("--vertical elevation --onto bare.nc", "'elevation', which the target lacks"),
        ("--like model.nc --onto bare.nc", "'elevation', which the target lacks"),
        ("--onto plane.nc", "no CRS relates them"),
        ("--onto bare.nc --where land", "land"),
        ("--resolution 5parsnips", "parsnips"),
        ("--quantiles 5,95", "between 0 and 1"),
        ("--period YS", "needs a model that was fitted with --time"),
        ("--time --statistic sum", "needs a period"),
        ("--time --period sometimes", "sometimes"),
    ],
)
def test_krige_refuses_a_faulty_target_before_it_fits(
    run, monkeypatch, monthly, april, terrain, flags, cause
):
    monthly.sel(time="1990").to_netcdf("in.nc")
    terrain.rename(elevation="height").assign(slope=terrain.elevation).to_netcdf("bare.nc")
    made.plane_grid(4, 4).to_netcdf("plane.nc")
    if "--like" in flags:
        april.frk.fit("tmax", trend="elevation").save("model.nc")
    monkeypatch.setattr("xfrk.operations.fit.fit", lambda *_: pytest.fail("it began to fit"))
    assert cause in run(f"krige in.nc tmax -o out.nc {flags}", fails=True)


def test_a_trend_may_be_the_heading_that_its_variable_was_read_from(tmp_path):
    table = made.points(60).to_dataframe().rename(columns={"h": "Elev (m)"})
    table.to_csv(tmp_path / "stations.csv", index=False)
    ds = xfrk.open_dataset(tmp_path / "stations.csv")
    assert "Elev" in ds.frk.fit("z", trend="Elev (m)").coefficients.term
    with pytest.raises(xfrk.InputError, match="cannot be read"):
        ds.frk.fit("z", trend="Elev (ft)")


def test_the_early_check_lets_one_new_day_of_a_series_onto_a_day_with_bounds(run):
    ds = made.network(21, 30)[["z"]]
    ds.z.attrs["cell_methods"] = "time: mean"
    history = ds.isel(time=slice(20)).frk.fit("z", time=True, time_model="sites")
    history.save("history.nc")
    today = ds.isel(time=[20])
    today.to_netcdf("today.nc")
    day = today.time.values
    grid = made.lonlat_grid([-5, 0], [43, 49]).assign_coords(time=("time", day, {"bounds": "ends"}))
    grid["ends"] = ("time", "nv"), np.column_stack([day, day + np.timedelta64(1, "D")])
    grid.time.encoding["units"] = "days since 2020-01-01"
    grid.to_netcdf("grid.nc")
    run("krige today.nc z --like history.nc --onto grid.nc -o out.nc")
    written(today.frk.fit("z", like=history).predict(grid)[["z", "z_se"]])
