import multiprocessing

import numpy as np
import pytest
import xarray as xr

import xfrk
from tests import made
from xfrk._runtime import limits
from xfrk.core.prediction.posterior import Posterior
from xfrk.io.models import container

GRID = made.lonlat_grid(np.linspace(-8, 8, 7), np.linspace(41, 51, 5)).assign(h=0.5)


def statuses(out):
    return [out.z_status.flag_meanings.split()[code] for code in out.z_status.values]


def test_a_lazy_fill_gives_each_slices_status_and_warns_when_computed():
    ds = made.series(3)
    ds.z[1] = np.random.default_rng(0).normal(size=80)
    lazy = ds.chunk(time=1).frk.fill("z", trend="h")
    with pytest.warns(xfrk.FRKWarning, match="white noise"):
        assert statuses(lazy.compute()) == ["fitted", "white_noise", "fitted"]


def test_a_slice_that_fails_gives_its_real_cause():
    ds = made.series(3)
    ds.z[1, 4:] = np.nan
    ds.z[1, :4] = [1.0, 3, 2, 5]
    with pytest.warns(xfrk.FRKWarning, match="2020-01-02.*too few close pairs"):
        assert statuses(ds.frk.fill("z", trend="h", noise_sd="variogram"))[1] == "failed"


def test_a_covariate_that_is_constant_in_one_slice_is_dropped_there():
    ds = made.series(3)
    ds["g"] = ds.w * xr.DataArray([1, 0, 1], dims="time")
    with pytest.warns(xfrk.FRKWarning, match="g is constant.*2020-01-02"):
        model = ds.frk.fit("z", trend="g + h", pool=False)
    alone = ds.isel(time=1).frk.fit("z", trend="h", basis=model.basis)
    out = model.predict(GRID.assign(g=1.0)).isel(time=1)
    xr.testing.assert_allclose(out, alone.predict(GRID), rtol=1e-6)
    assert model.coefficients.estimate.sel(term="g").isnull().values.tolist() == [0, 1, 0]


def test_covariates_far_outside_or_missing_are_counted():
    ds = made.points()
    model, far = ds.frk.fit("z", trend="h"), ds.assign(h=ds.h.where(ds.p > 6, -9999))
    for target in (far, far.chunk()):
        with pytest.warns(xfrk.FRKWarning, match="'h'.* at 7 targets"):
            model.predict(target).compute()
    gaps = ds.assign(z=ds.z.where(ds.p > 9), h=ds.h.where(ds.p > 3))
    with pytest.warns(xfrk.FRKWarning, match="4 gaps.*'h'"):
        gaps.frk.fill("z", trend="h")


def test_a_target_without_the_weights_is_told():
    model = made.points().frk.fit("z", trend="h", fine_scale_weights="w")
    with pytest.warns(xfrk.FRKWarning, match="lacks 'w'"):
        model.predict(made.plane_grid())


def test_a_slice_does_not_depend_on_its_neighbours_nor_a_fold_on_the_whole():
    ds = made.series(6)
    forward, backward = (
        d.frk.fill("z", trend="h").sortby("time") for d in (ds, ds.isel(time=[4, 2, 5, 0, 3, 1]))
    )
    xr.testing.assert_allclose(forward, backward, rtol=1e-8)
    ds, options = made.points(), {"trend": "bs(h, df=5)"}
    held, basis = ds.frk.cross_validate("z", folds=3, **options), ds.frk.fit("z", **options).basis
    by_hand = ds.isel(p=held.fold != 0).frk.fit("z", basis=basis, **options).predict(ds)
    np.testing.assert_allclose(held.z[held.fold == 0], by_hand.z[held.fold == 0], rtol=1e-8)


def test_a_mask_limits_where_work_is_done(monkeypatch):
    model, sizes, predict = made.stations().frk.fit("z", trend="h"), [], Posterior.all_at
    whole = model.predict(GRID)
    monkeypatch.setattr(
        Posterior, "all_at", lambda _, s, p, *a: sizes.append(len(p)) or predict(s, p, *a)
    )
    xr.testing.assert_allclose(model.predict(GRID, where=GRID.lon > 0), whole.where(GRID.lon > 0))
    assert sizes == [15]


def test_outputs_are_labelled_and_name_nothing_absent():
    ds = made.cloudy().expand_dims(lev=[0.9]).rename(z="bias")
    ds.bias.attrs["cell_methods"] = "time: maximum (interval: 1 h) gone: mean"
    ds.lev.attrs["formula_terms"] = "sigma: lev ps: ps"
    held = ds.frk.cross_validate("bias", folds="loo")
    assert held.bias.cell_methods == "time: maximum (interval: 1 h)"
    assert "formula_terms" not in held.lev.attrs
    assert (held.bias.ndim, held.validation_bias.ndim) == (3, 0)
    assert "new observation" in held.bias_se.comment
    assert "true value" in ds.frk.fill("bias", noise_sd=0.01).bias_se.comment


def test_an_eager_prediction_checks_its_memory():
    huge = made.lonlat_grid(np.linspace(0, 9, 200_000), np.linspace(41, 50, 200_000)).assign(h=0.5)
    with pytest.raises(xfrk.InputError, match="chunks="):
        made.stations().frk.fit("z", trend="h").predict(huge)


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job_1/step_0", "slurm/job_1/memory.max"),
        ("4:memory:/slurm/job_1", "memory/slurm/job_1/memory.limit_in_bytes"),
    ],
)
def test_the_budget_follows_the_process_own_control_group(line, file, tmp_path, monkeypatch):
    for path, text in (("proc/self/cgroup", line), (f"sys/fs/cgroup/{file}", "1000\n")):
        (tmp_path / path).parent.mkdir(parents=True)
        (tmp_path / path).write_text(text)
    assert limits._machine_limit(tmp_path) == 1000
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")
    assert limits.memory_budget() == 75 * 2**20


def test_a_large_model_does_not_mix_with_the_file_that_replaces_it(folder, monkeypatch):
    monkeypatch.setattr(container, "_LOADED_BYTES", 0)
    model = made.series(3).frk.fit("z", trend="h")
    model.save("model.nc")
    loaded = xfrk.load("model.nc")
    xr.testing.assert_allclose(loaded.predict(GRID).compute(), model.predict(GRID))
    made.series(3, seed=1).frk.fit("z", trend="h").save("model.nc")
    with pytest.raises(xfrk.InputError, match="has changed"):
        loaded.predict(GRID).compute()


@pytest.mark.parametrize(
    "options",
    [
        {"trend": "(x + y + h)^30"},
        {"trend": "*".join(f"I(h + {n})" for n in range(30))},
        {"trend": "bs(x, df=100):bs(y, df=100)"},
        {"trend": "bs(x, df=10**9)"},
        {"trend": "I(" + "-" * 99 + "x)"},
        {"trend": "bs(x, knots=[[1], 'a'])"},
        {"noise_sd": 1e200},
        {"fixed": {"variance": 1e300}},
    ],
)
def test_an_absurd_option_is_refused(options):
    with pytest.raises(xfrk.InputError):
        made.points().frk.fit("z", **options)


def test_backquotes_ties_and_rare_categories_in_a_trend(monkeypatch):
    monkeypatch.setattr("xfrk.core.data.observations.SAMPLE_SIZE", 100)
    ds = made.points(400)
    ds = ds.assign(
        {"a|b (µ)": np.maximum(ds.h - 0.6, 0), "class": ("p", np.minimum(np.arange(400), 5))}
    )
    model = ds.frk.fit("z", trend="bs(`a|b (µ)`, df=6) + C(`class`)", basis=ds.frk.basis(20))
    assert model.coefficients.sizes["term"] == 1 + 6 + 5


def slices():
    return made.series(3).frk.fit("z", trend="h").parameters.sizes["time"]


def test_a_forked_child_can_fit_and_others_can_use_numba():
    from numba import float64
    from numba.experimental import jitclass

    @jitclass([("v", float64)])
    class Box:
        def __init__(self, v):
            self.v = v

    assert Box(2.0).v == 2
    slices()
    context = multiprocessing.get_context("fork")
    child = context.Process(target=slices)
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0
