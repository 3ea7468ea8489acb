"""Members go to xclim as they are."""

import numpy as np
import pytest

import xfrk
from tests import made
from tests.cf.test_output import assert_follows_cf


@pytest.mark.slow
def test_xclim_counts_frost_days_and_the_wettest_five_days_of_members(tmp_path):
    import xclim

    cold = {"standard_name": "air_temperature", "units": "degC", "cell_methods": "time: minimum"}
    wet = {"standard_name": "precipitation_flux", "units": "kg m-2 d-1"}
    ds = made.rain(31, 30).rename(z="prcp").drop_vars(["factor", "w", "sd"])
    ds["prcp"] = ds.prcp.assign_attrs(wet, cell_methods="time: mean")
    ds["tmin"] = made.network(31, 30).z.assign_attrs(cold)
    ds.time.attrs["standard_name"] = "time"  # Coordinates come back as they were given.
    both = xfrk.combine(
        [
            ds.frk.fit("tmin", time=True),
            ds.frk.fit("prcp", time=True, family="censored", transform="sqrt"),
        ]
    )
    members = both.simulate(made.lonlat_grid([-5, 0, 5], [43, 49]), members=3, seed=0)
    assert_follows_cf(members, tmp_path)

    frost = xclim.atmos.frost_days(members.tmin, freq="MS").frost_days
    np.testing.assert_array_equal(frost.squeeze("time"), (members.tmin < 0).sum("time"))
    wettest = xclim.atmos.max_n_day_precipitation_amount(members.prcp, window=5, freq="MS").rx5day
    expected = members.prcp.rolling(time=5).sum().max("time")
    np.testing.assert_allclose(wettest.squeeze("time"), expected, atol=1e-9)
