import geopandas as gpd
import numpy as np
import pytest
import shapely
import xarray as xr

import xfrk
from tests import made

GRID = made.lonlat_grid(np.arange(-9.9, 10, 0.2), np.arange(40.1, 52, 0.2))
RING = shapely.Point(0, 46).buffer(4).difference(shapely.box(-1, 45, 2, 47))


def regions(crs=4326, **shapes):
    return gpd.GeoDataFrame({"Name": list(shapes)}, geometry=list(shapes.values()), crs=crs)


@pytest.fixture(scope="module")
def model():
    ds = made.stations(80)
    return ds.frk.fit("z", basis=ds.frk.basis([12, 60]), noise_sd="nugget")


def test_a_polygons_mean_and_error_are_those_of_dense_kriging_on_a_finer_mask(model):
    ds = made.stations(80)
    shapes = {"ring": RING, "wedge": shapely.Polygon([(-3, 42), (5, 43.1), (1.3, 47)])}
    out = model.average(GRID, regions(**shapes))
    lon, lat = np.meshgrid(np.arange(-5, 6, 0.03), np.arange(41, 51, 0.03))
    seen, k = model.basis.matrix(ds).toarray(), model.knot_covariance()
    among = seen @ k @ seen.T + float(model.parameters.noise_variance) * np.eye(80)
    system = np.block([[among, np.ones((80, 1))], [np.ones(80), 0]])
    for name, shape in shapes.items():
        inside = shapely.contains_xy(shape, lon, lat)
        fine = xr.Dataset(coords={"lon": ("p", lon[inside]), "lat": ("p", lat[inside])})
        area = np.cos(np.radians(lat[inside]))
        row = area / area.sum() @ model.basis.matrix(fine)
        right = np.append(seen @ k @ row, 1)
        weights = np.linalg.solve(system, right)
        assert out.z.sel(region=name) == pytest.approx(weights[:-1] @ ds.z.values, abs=2e-3)
        error = np.sqrt(row @ k @ row - weights @ right)
        assert out.z_se.sel(region=name) == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize("ending", [".geojson", ".gpkg", ".shp"])
def test_files_in_any_system_give_the_same_means_and_keep_their_names(ending, model, tmp_path):
    table = regions(
        **{"Rhône": shapely.segmentize(RING, 0.1), "Tiny": shapely.box(0.01, 44.01, 0.02, 44.02)}
    )
    table.to_crs(3035).to_file(path := tmp_path / f"basins{ending}")
    out = model.average(GRID, path)
    assert out.region.values.tolist() == ["Rhône", "Tiny"]
    xr.testing.assert_allclose(out, model.average(GRID, table), atol=1e-4)
    assert out.z[1] == pytest.approx(
        model.predict(GRID).z.sel(lon=0.1, lat=44.1, method="nearest").item()
    )


@pytest.mark.parametrize("first", [-180, 0])
def test_a_polygon_may_cross_the_date_line_or_hold_a_pole(first):
    model = made.globe().frk.fit("z")
    grid = made.lonlat_grid(first + np.arange(2.5, 360, 5), np.arange(-87.5, 90, 5))
    spellings = {
        "past": shapely.box(170, 0, 200, 20),
        "jump": shapely.Polygon([(170, 0), (-160, 0), (-160, 20), (170, 20)]),
        "split": shapely.box(170, 0, 180, 20) | shapely.box(-180, 0, -160, 20),
    }
    mask = (grid.lat > 0) & (grid.lat < 20) & (abs(grid.lon % 360 - 185) < 15)
    np.testing.assert_allclose(
        model.average(grid, regions(**spellings)).z, model.average(grid, mask).z.item()
    )
    edge = gpd.GeoSeries([shapely.Point(0, 70)], crs=4326).to_crs(3413)[0]
    cap = regions(3413, cap=shapely.Point(0, 0).buffer(np.hypot(edge.x, edge.y), quad_segs=64))
    expected = model.average(grid, grid.lat > 70).z.item()
    assert model.average(grid, cap).z.item() == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (shapely.Polygon([(0, 44), (2, 46), (2, 44), (0, 46)]), "odd.* invalid"),
        (shapely.Polygon(), "odd.* empty"),
        (shapely.box(60, 0, 61, 1), "odd.* outside"),
    ],
)
def test_a_polygon_at_fault_is_named(shape, message, model):
    with pytest.warns(xfrk.FRKWarning, match=message):
        out = model.average(GRID, regions(ring=RING, odd=shape))
    assert out.z.notnull().values.tolist() == [True, "invalid" in message]


def test_what_is_no_polygon_is_refused(model):
    with pytest.raises(xfrk.InputError, match="river is LineString"):
        model.average(GRID, regions(river=RING.exterior.intersection(shapely.box(0, 40, 9, 45))))


def test_where_takes_polygons_and_a_mask_on_another_grid(model):
    box = regions(box=shapely.box(-2, 44, 2, 46))
    expected = (abs(GRID.lat - 45) < 1) & (abs(GRID.lon) < 2)
    np.testing.assert_array_equal(model.predict(GRID, where=box).z.notnull(), expected)
    coarse = made.lonlat_grid(np.arange(-3.5, 4), np.arange(43.5, 48))
    mask = (abs(coarse.lat - 45) < 1) & (abs(coarse.lon) < 2)
    np.testing.assert_array_equal(model.predict(GRID, where=mask).z.notnull(), expected)
    assert model.average(GRID, mask).z.item() == pytest.approx(model.average(GRID, box).z.item())
    cloudy = made.cloudy()
    filled = cloudy.frk.fill("z", where=regions(west=shapely.box(-1, 39, 4.6, 49))).z_filled
    np.testing.assert_array_equal(filled, cloudy.z.isnull() & (cloudy.lon < 4.7))
