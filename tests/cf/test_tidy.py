import numpy as np
import pint
import xarray as xr

import xfrk
from tests import made


def test_quantities_and_nullable_columns_fit_as_plain_numbers(folder):
    ds = made.points()
    ds.z[:3] = np.nan
    expected = ds.frk.fit("z", trend="h").predict(ds).z.values
    nullable = ds.to_dataframe().convert_dtypes().to_xarray()
    boxed = ds.assign(z=ds.z.astype(object)).assign_coords(extra=object(), x=ds.x.astype(object))
    quantity = ds.assign(z=("p", pint.Quantity(ds.z.values, "kelvin")))
    for given in (nullable, boxed, quantity):
        given.frk.fit("z", trend="h").save("model.nc")
        out = xfrk.load("model.nc").predict(given)
        np.testing.assert_allclose(out.z, expected)
    assert out.z.units == "kelvin"


def test_a_gathered_array_is_read_at_its_own_cells():
    grid = made.cloudy()
    land = np.flatnonzero(grid.z.notnull())
    ds = grid.assign(z=("land", grid.z.values.ravel()[land]))
    out = ds.assign_coords(land=("land", land, {"compress": "lat lon"})).frk.fill("z")
    xr.testing.assert_equal(out.z.variable, grid.z.sel(lat=out.lat, lon=out.lon).variable)


def test_a_ragged_array_may_reserve_space():
    ds = made.points()
    sizes = "p", np.ones(150, int), {"sample_dimension": "obs"}
    ragged = ds.assign(z=("obs", np.append(ds.z, [np.nan] * 9)), size=sizes)
    assert ragged.frk.fit("z", trend="h").parameters.n_observations == 150
