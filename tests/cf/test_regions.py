"""A mean is of the area that was asked for, or says what share of it was covered."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import xfrk
from tests import made
from tests.command import xfrk_says

GRID = made.lonlat_grid(np.arange(-9.75, 10, 0.5), np.arange(40.25, 52, 0.5))
GLOBE = made.lonlat_grid(np.arange(-175.0, 180, 10), np.arange(-85.0, 90, 10))
BOXES = [shapely.box(-8, 42, -4, 45), shapely.box(0, 44, 3, 48), shapely.box(3, 44, 5, 48)]


def polygons(shapes=BOXES, **columns):
    return gpd.GeoDataFrame(columns, geometry=shapes, crs=4326)


@pytest.fixture(scope="module")
def model():
    ds = made.stations(80)
    return ds.frk.fit("z", basis=ds.frk.basis([12, 60]))


@pytest.fixture(scope="module")
def world():
    ds = made.globe()
    return ds.frk.fit("z", basis=ds.frk.basis(40))


def test_a_polygon_that_reaches_beyond_the_target_is_named_with_its_share(model):
    regions = polygons([BOXES[0], shapely.box(8, 44, 16, 48)], name=["Inner", "Border"])
    with pytest.warns(xfrk.FRKWarning, match=r"regions Border \(25%\)"):
        assert model.average(GRID, regions).covered.values.tolist() == [1, 0.25]
    with pytest.warns(xfrk.FRKWarning, match=r"regions Border \(25%\)"):
        model.average(GRID, regions.segmentize(0.1).to_crs(3035).set_axis(regions.name))


def test_so_is_a_region_of_a_wider_raster(model):
    wider = made.lonlat_grid(np.arange(0.1, 20, 0.2), np.arange(44.1, 48, 0.2))
    labels = (1.0 + (wider.lon > 8) + 0 * wider.lat).assign_coords(wider.coords)
    with pytest.warns(xfrk.FRKWarning, match=r"regions 2 \(17%\)"):
        assert model.average(GRID, labels).covered[0] == 1


def test_so_is_one_whose_cells_lack_a_covariate():
    ds = made.stations(80)
    fitted = ds.frk.fit("z", trend="h", basis=ds.frk.basis(12))
    target = GRID.assign(h=xr.where(GRID.lon < -5, ds.h.mean(), np.nan) + 0 * GRID.lat)
    with pytest.warns(xfrk.FRKWarning, match=r"\(75%\)"):
        assert fitted.average(target.chunk(lon=7), polygons(BOXES[:1])).covered == 0.75
    assert fitted.average(target).covered == 0.25


@pytest.mark.parametrize("ending", [".geojson", ".shp", ".gpkg"])
@pytest.mark.parametrize(("west", "east"), [(-130, 60), (-100, 150), (170, -170), (170, 190)])
def test_a_box_is_as_wide_as_it_is_written(west, east, ending, world, tmp_path):
    if ending == ".shp" and east < west:
        east += 360  # A shapefile does not keep the direction of a ring.
    polygons([shapely.box(west, -30, east, 60)]).to_file(path := tmp_path / f"box{ending}")
    inside = ((GLOBE.lon - west) % 360 < (east - west) % 360) & (GLOBE.lat > -30) & (GLOBE.lat < 60)
    np.testing.assert_allclose(world.average(GLOBE, path).z, world.average(GLOBE, inside).z)


def test_a_box_that_may_have_been_meant_to_cross_the_date_line_is_named(world):
    with pytest.warns(xfrk.FRKWarning, match="span most longitudes"):
        mean = world.average(GLOBE, polygons([shapely.box(-160, -90, 160, 90)])).z
    np.testing.assert_allclose(
        mean, world.average(GLOBE, (abs(GLOBE.lon) < 160) & (GLOBE.lat < 99)).z
    )


@pytest.mark.parametrize("crs", [32631, 3035, 3413])
@pytest.mark.parametrize("edges", [(0, 0, 140, 80), (0, -89, 179, 89)])
def test_a_polygon_may_be_too_large_for_the_targets_projection(crs, edges, model):
    target = made.stations(80).frk.grid("60km", crs=crs)
    near = polygons([shapely.box(0, 25, 30, 70).segmentize(0.5)])
    with pytest.warns(xfrk.FRKWarning, match="only a part"):
        found, right = (
            model.average(target, one) for one in (polygons([shapely.box(*edges)]), near)
        )
    np.testing.assert_allclose(found.z, right.z, atol=1e-3)


@pytest.mark.parametrize(
    ("columns", "labels", "names"),
    [
        ({"name": ["Aare", None, "Inn"]}, ["Aare", "unnamed 1", "Inn"], None),
        ({"name": ["Lake", "Lake", "NA"]}, ["Lake", "Lake (2)", "NA"], None),
        (
            {"name": ["Lake", "Lake", "Inn"], "code": ["ND", "07", "x"]},
            ["ND", "07", "x"],
            ["Lake", "Lake", "Inn"],
        ),
        ({"hybas_id": [2**60 + at for at in range(3)]}, [2**60 + at for at in range(3)], None),
    ],
)
def test_names_survive(columns, labels, names, model):
    out = model.average(GRID, polygons(**columns))
    assert out.region.values.tolist() == labels
    assert names == (out.region_name.values.tolist() if "region_name" in out.coords else None)


def test_long_ids_in_a_raster_stay_apart(model):
    out = model.average(GRID, 2**60 + (GRID.lon > 0) + 0 * GRID.lat.astype(int))
    assert out.region.values.tolist() == [2**60, 2**60 + 1]
    assert out.z[1] == model.average(GRID, (GRID.lon > 0) & (GRID.lat > 0)).z[0]


def test_the_user_chooses_the_layer_and_the_label_that_joins_polygons(model, folder):
    polygons(name=["a", "b", "c"], state=["ND", "SD", "SD"]).to_file("in.gpkg", layer="counties")
    polygons(BOXES[:1]).to_file("in.gpkg", layer="lakes")
    model.save("model.nc")
    words = "average", "model.nc", "--resolution", "0.5deg", "--regions", "in.gpkg", "-o", "out.csv"
    assert "counties, lakes. Choose one with --layer NAME" in xfrk_says(*words)[0]
    assert (
        "--label nation is no column" in xfrk_says(*words, "--layer=counties", "--label=nation")[0]
    )
    assert xfrk_says(*words, "--layer=counties", "--label=state") == ("", "")
    out = pd.read_csv("out.csv", encoding="utf-8-sig")
    assert out.region.tolist() == ["ND", "SD"]
    right = model.average(GRID, polygons([shapely.box(0, 44, 5, 48)])).z.item()
    assert out.z[1] == pytest.approx(right, abs=0.02)


def test_a_new_grid_spans_the_regions(model, folder):
    polygons([shapely.box(8, 44, 13, 48), shapely.box(-12, 50, -11, 53)]).to_file("in.geojson")
    model.save("model.nc")
    words = "average", "model.nc", "--resolution", "0.5deg", "--regions", "in.geojson"
    assert xfrk_says(*words, "-o", "out.nc")[0] == ""
    assert xr.load_dataset("out.nc").covered.values.tolist() == [1, 1]
