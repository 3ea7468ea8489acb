"""Further sources as users give them."""

import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xfrk
from tests import made
from tests.command import xfrk_says
from tests.dense import assert_same, assert_whole


def seen(count, seed, noise, scale=1.0, bias=0.0, field=made.signal):
    ds = made.stations(count, seed)
    values = bias + scale * field((ds.lon + 10) / 10, (ds.lat - 40) / 6).values
    values += np.random.default_rng(seed + 50).normal(0, noise, count)
    return ds[["z"]].assign(z=("p", values, made.KELVIN))


REFERENCE, TRUTH = seen(70, 0, 0.1), seen(600, 2, 0.1)
PRIVATE = seen(700, 1, 0.3, bias=2)


def error(model):
    return made.rms(model.predict(TRUTH).z - TRUTH.z)


@pytest.fixture(scope="module")
def alone():
    return REFERENCE.frk.fit("z")


@pytest.fixture(scope="module")
def merged():
    return REFERENCE.frk.fit("z", sources={"private": PRIVATE})


def test_a_biased_noisy_source_helps_and_is_recovered(alone, merged):
    assert error(merged) < 0.5 * error(alone)
    assert 0.9 < made.covered(TRUTH.z, merged.predict(TRUTH)) < 0.99
    learnt = merged.sources.sel(source="private")
    assert (learnt["count"].item(), learnt.scale.item()) == (700, 1)
    assert learnt.bias.item() == pytest.approx(2, abs=0.08)
    assert learnt.noise.item() == pytest.approx(0.3, rel=0.1)
    assert "private: 700 observations; bias +" in repr(merged)
    assert merged.predict(TRUTH).attrs["xfrk_sources"] == "private"


def test_another_quantity_gets_a_scale_in_its_own_units(alone):
    other = seen(700, 1, 6, scale=-30, bias=900).z.rename("p0").drop_attrs(deep=False)
    model = REFERENCE.frk.fit("z", sources={"pressure": other.assign_attrs(units="hPa")})
    learnt = model.sources.sel(source="pressure")
    assert learnt.scale.item() == pytest.approx(-30, rel=0.06)
    assert learnt.noise.item() == pytest.approx(6, rel=0.15)
    assert learnt.bias.item() == pytest.approx(900, abs=3)
    assert error(model) < 0.5 * error(alone)


@pytest.mark.parametrize("scale", [0, 1], ids=["noise", "another field"])
def test_a_useless_source_is_named_and_does_no_harm(alone, scale):
    useless = seen(700, 1, 1 - 0.9 * scale, scale, field=lambda x, y: made.signal(y + 3, 1.3 * x))
    with pytest.warns(xfrk.FRKWarning, match="'odd' is not used"):
        model = REFERENCE.frk.fit("z", sources={"odd": useless})
    assert_same(model.predict(TRUTH), alone.predict(TRUTH))
    assert model.sources.scale.item() == 0
    assert "odd: not used" in repr(model)
    assert_same(REFERENCE.frk.fit("z", like=model, sources={"odd": useless}).sources, model.sources)


@pytest.mark.slow
def test_a_useless_source_is_dropped_beside_a_good_one(merged):
    """Noise agrees with the reference by chance now and then, and must then do little harm."""
    dropped = 0
    for seed in range(3, 15):
        sources = {"odd": seen(300, seed, 1, 0), "private": PRIVATE}
        with warnings.catch_warnings(record=True, action="always") as caught:
            model = REFERENCE.frk.fit("z", sources=sources)
        if any("'odd' is not used" in str(one.message) for one in caught):
            dropped += 1
            assert_same(model.predict(TRUTH), merged.predict(TRUTH))
            assert model.sources["count"].values.tolist() == [0, 700]
        assert error(model) < 1.05 * error(merged)
    assert dropped >= 9


def test_a_source_in_other_units_and_another_system_is_converted(merged):
    import pyproj

    x, y = pyproj.Transformer.from_crs(4326, 3035, always_xy=True).transform(
        PRIVATE.lon, PRIVATE.lat
    )
    fahrenheit = ((PRIVATE.z.values - 273.15) * 1.8 + 32, {"units": "degF", "grid_mapping": "crs"})
    other = xr.Dataset(
        {"t": ("n", *fahrenheit), "crs": ((), 0, pyproj.CRS(3035).to_cf())},
        {"x": ("n", x, {"units": "m"}), "y": ("n", y, {"units": "m"})},
    )
    model = REFERENCE.frk.fit("z", sources={"private": other})
    assert_same(model.predict(TRUTH), merged.predict(TRUTH), 1e-4)
    assert model.sources.bias.item() == pytest.approx(merged.sources.bias.item(), abs=1e-4)


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_the_order_and_the_chunks_of_a_source_do_not_matter(merged, seed):
    shuffled = PRIVATE.isel(p=np.random.default_rng(seed).permutation(700)).chunk(p=300)
    model = REFERENCE.frk.fit("z", sources={"private": shuffled})
    assert_same(model.predict(TRUTH), merged.predict(TRUTH), 1e-5)


def test_a_student_source_shrugs_off_gross_errors(merged):
    faulty = PRIVATE.assign(z=PRIVATE.z.copy(data=PRIVATE.z + 15 * (np.arange(700) % 30 == 0)))
    robust = REFERENCE.frk.fit("z", sources={"private": xfrk.Source(faulty, family="student")})
    assert error(robust) < 1.1 * error(merged)
    assert robust.sources.bias.item() == pytest.approx(2, abs=0.1)


def test_counts_can_be_a_source(alone):
    rate = np.exp(2 + seen(700, 1, 0).z.values)
    counts = PRIVATE.assign(z=("p", np.random.default_rng(0).poisson(rate).astype(float)))
    model = REFERENCE.frk.fit("z", sources={"n": xfrk.Source(counts, family="poisson")})
    assert error(model) < 0.6 * error(alone)
    assert model.sources.scale.item() == pytest.approx(1, rel=0.12)


def test_a_source_fills_a_region_that_the_reference_lacks():
    west = REFERENCE.isel(p=REFERENCE.lon < 1)
    out = west.frk.fit("z", sources={"private": PRIVATE}).predict(TRUTH)
    assert made.rms((out.z - TRUTH.z).where(TRUTH.lon > 3)) < 0.3


def test_a_source_that_never_comes_near_is_named():
    far = PRIVATE.assign_coords(lon=PRIVATE.lon.copy(data=PRIVATE.lon + 45))
    with pytest.warns(xfrk.FRKWarning) as said:
        REFERENCE.frk.fit("z", sources={"abroad": far})
    assert any("'abroad' never comes near" in str(one.message) for one in said)


def test_validation_holds_out_the_reference_alone(alone, merged):
    held = REFERENCE.frk.cross_validate("z", folds=2, sources={"private": PRIVATE})
    assert held.z.shape == merged.residuals().shape == REFERENCE.z.shape
    assert held.rmse < 0.5 * REFERENCE.frk.cross_validate("z", folds=2).rmse


def test_a_merged_model_is_saved_whole(merged, tmp_path):
    assert_whole(merged, TRUTH, tmp_path)


def daily(ds, days):
    """Return the same stations on several days, with the field's sign turning each day."""
    sign = xr.DataArray((-1.0) ** np.arange(days), {"time": made.days(days)})
    return ds.assign(z=(sign * ds.z).assign_attrs(ds.z.attrs))


def test_points_with_their_own_times_go_to_the_slice_of_their_day(alone):
    day = np.arange(1400) % 2
    swath = seen(1400, 1, 0.3)
    swath["z"] = swath.z.copy(data=swath.z * (-1.0) ** day)
    swath["when"] = "p", made.days(2)[day] + (np.arange(1400) % 23).astype("m8[h]")
    model = daily(REFERENCE, 3).frk.fit("z", sources={"swath": swath})
    assert model.sources["count"].values.ravel().tolist() == [700, 700, 0]
    errors = (model.predict(TRUTH).z - daily(TRUTH, 3).z).reduce(np.std, "p")
    assert errors[:2].max() < 0.5 * error(alone) < errors[2]


def test_a_lone_slice_takes_its_own_day_of_a_source():
    model = daily(REFERENCE, 2).isel(time=1).frk.fit("z", sources={"s": daily(PRIVATE, 4)})
    assert model.sources["count"].item() == 700
    assert model.sources.bias.item() == pytest.approx(-2, abs=0.1)


def test_a_series_goes_on_with_new_days_of_its_source(tmp_path):
    reference, private = daily(REFERENCE, 5), daily(PRIVATE.isel(p=slice(300)), 5)
    history = reference.isel(time=slice(4)).frk.fit("z", time=True, sources={"s": private})
    today = reference.isel(time=[4], p=slice(60)).frk.fit("z", like=history, sources={"s": private})
    assert today.sources["count"].values.tolist() == [[300]]
    assert made.rms(today.predict(TRUTH).z - TRUTH.z) < 0.3
    assert_whole(today, TRUTH, tmp_path)


def test_like_names_a_source_that_is_missing_or_new(merged):
    with pytest.warns(xfrk.FRKWarning, match="merges private, which sources lacks"):
        assert REFERENCE.frk.fit("z", like=merged).sources["count"].item() == 0
    with pytest.raises(xfrk.InputError, match="has no source other"):
        REFERENCE.frk.fit("z", like=merged, sources={"other": PRIVATE})


@pytest.mark.parametrize(
    ("sources", "message"),
    [
        (PRIVATE, "must map names to data"),
        ({"s": 3}, "in the source 's': it must be a DataArray"),
        ({"s": PRIVATE.rename(z="a").assign(b=PRIVATE.z)}, "Name one of a, b"),
        ({"s": PRIVATE.expand_dims(member=2)}, "slices along member"),
        ({"s": xfrk.Source(PRIVATE, family="poisson")}, "in the source 's': .*needs counts"),
    ],
)
def test_a_bad_source_is_named(sources, message):
    with pytest.raises(xfrk.InputError, match=message):
        REFERENCE.frk.fit("z", sources=sources)


def test_the_command_merges_a_source_and_will_not_overwrite_it(merged, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, ds in {"ref": REFERENCE, "private": PRIVATE.rename(z="t"), "onto": TRUTH}.items():
        ds.to_netcdf(f"{name}.nc")
    words = "krige ref.nc z --onto onto.nc --source cheap=private.nc,variable=t -o".split()
    assert xfrk_says(*words, "map.nc")[0] == ""
    np.testing.assert_allclose(xr.load_dataset("map.nc").z, merged.predict(TRUTH).z, atol=1e-4)
    assert "private.nc" in xfrk_says(*words, "private.nc")[0]


@pytest.mark.parametrize(
    "failed",
    [0 * PRIVATE.z + 280, 1.8 * PRIVATE.z + 32, PRIVATE.z.copy(data=PRIVATE.z.values[::-1])],
    ids=["stuck", "Fahrenheit", "shuffled"],
)
def test_like_leaves_out_a_source_that_has_failed(failed, merged, alone):
    with pytest.warns(xfrk.FRKWarning, match="'private' contradicts 'z'"):
        model = REFERENCE.frk.fit("z", like=merged, sources={"private": failed})
    assert error(model) < 1.2 * error(alone)


def test_a_sources_missing_marker_and_its_mixed_days_are_named(merged):
    marked = PRIVATE.z.where(np.arange(700) > 0, -999)
    week = PRIVATE.assign(time=("p", made.days(7)[np.arange(700) % 7]))
    for source, message in ((marked, "'private' holds the value -999"), (week, "spans 6 days")):
        with pytest.warns(xfrk.FRKWarning) as said:
            REFERENCE.frk.fit("z", like=merged, sources={"private": source})
        assert any(message in str(one.message) for one in said)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_sources_scale_comes_in_gradually(seed):
    """The step between two maps shrinks with the step in the source's gain."""

    def mapped(gain):
        source = {"s": seen(200, seed + 10, 0.3, gain)}
        return gain, seen(30, seed, 0.1).frk.fit("z", sources=source).predict(TRUTH)

    def moved(first, second):
        return made.rms((first[1].z - second[1].z) / first[1].z_se)

    low, high = mapped(0.5), mapped(1.0)
    for _ in range(7):
        middle = mapped((low[0] + high[0]) / 2)
        low, high = (low, middle) if moved(low, middle) > moved(middle, high) else (middle, high)
    assert moved(low, high) < 0.3
