"""Real stackstac and odc-stac loads fill and write with no reshaping."""

from collections import defaultdict

import numpy as np
import pytest
import rioxarray
import xarray as xr
from affine import Affine

import xr_nllrtc
from tests.forms import BANDS, assert_same_form, linear, nothing_computes
from tests.stac import make_item, write_items
from xr_nllrtc import open_cube
from xr_nllrtc._cube import read_cube

odc_stac = pytest.importorskip("odc.stac")

GRID = Affine(10, 0, 5271980, 0, -10, 2533000)


@pytest.fixture
def stackstac():
    """Installers fall back to 0.5.0 beside pandas 3, but it works with neither that nor NumPy 2."""
    return pytest.importorskip("stackstac", minversion="0.5.1")


@pytest.fixture(scope="module")
def scene():
    """Four dates of the sample, two of them on one day, on a grid that the loaders need not resample."""
    part = xr_nllrtc.load_sample().isel(time=[10, 11, 12, 13])
    centres = np.arange(100) * 10 + 5
    part = part.assign_coords(x=GRID.c + centres, y=GRID.f - centres, time=part.time.values[[1, 1, 2, 3]])
    part["B08"] = part.B08.assign_attrs(nodata=65535)
    part["B08"][1, 40:50] = 65535
    part["B02"][3, :, 20:25] = 0
    return part.rio.write_transform(GRID)


@pytest.fixture(scope="module")
def items(scene, tmp_path_factory):
    return write_items(scene, tmp_path_factory.mktemp("items"))


@pytest.fixture(scope="module")
def expected(scene):
    return linear(scene, "SCL")[BANDS].to_dataarray("band").transpose("time", ...).values


def test_stackstac(stackstac, items, expected, tmp_path):
    cube = stackstac.stack(items, chunksize=64)
    with nothing_computes():
        filled = linear(cube, "SCL")
    assert (filled.dims, filled.dtype, filled.attrs) == (cube.dims, cube.dtype, cube.attrs)
    assert list(filled.coords) == list(cube.coords)
    np.testing.assert_allclose(filled.sel(band=BANDS), expected, atol=0.5)
    np.testing.assert_array_equal(filled.sel(band="SCL"), cube.sel(band="SCL"))

    cube.nllrtc.fill_to_zarr(tmp_path / "out.zarr", "SCL", quality=True, progress=False)
    store = xr.open_zarr(tmp_path / "out.zarr", decode_coords="all")
    assert store.filled.sel(band=BANDS).notnull().all()
    assert (store.rio.crs.to_epsg(), store.rio.transform()) == (3035, GRID)


def test_stackstac_with_integers_takes_nodata_from_the_items(stackstac, items):
    options = {"dtype": "uint16", "fill_value": np.uint16(0), "rescale": False}
    cube = stackstac.stack(items, ["B02", "B03"], **options)
    assert (cube == 0).any()
    assert (linear(cube) > 0).all()


@pytest.mark.parametrize("xy_coords", ["topleft", "center", False])
def test_stackstacs_transform_is_not_shifted_half_a_pixel(stackstac, items, xy_coords):
    cube = stackstac.stack(items, xy_coords=xy_coords)
    assert read_cube(cube).transform == GRID
    assert read_cube(cube).crop(slice(3, 9), slice(7, 9)).transform == Affine(
        10, 0, GRID.c + 70, 0, -10, GRID.f - 30
    )
    if xy_coords:
        assert read_cube(cube[..., 3:, 7:]).transform == Affine(10, 0, GRID.c + 70, 0, -10, GRID.f - 30)
        assert read_cube(cube[..., ::-1, :]).transform == Affine(10, 0, GRID.c, 0, 10, GRID.f - 1000)
        assert read_cube(cube.drop_attrs()).transform == GRID
    if xy_coords == "topleft":
        assert read_cube(cube.coarsen(y=2, x=2).mean()).transform == Affine(20, 0, GRID.c, 0, -20, GRID.f)


def test_odc_stac(items, expected, tmp_path):
    cube = odc_stac.load(items, groupby="id", chunks={"x": 64, "y": 64})
    assert (cube.B02.nodata, cube.B08.nodata) == (0, 65535)
    with nothing_computes():
        filled = linear(cube, "SCL")
    assert_same_form(filled, cube)
    np.testing.assert_array_equal(filled[BANDS].to_dataarray("band").transpose("time", ...), expected)

    store = cube.nllrtc.fill_to_zarr(tmp_path / "out.zarr", "SCL", method="linear", progress=False)
    np.testing.assert_array_equal(store.B08, filled.B08)
    assert store.odc.geobox == cube.odc.geobox


def test_odc_stac_in_a_geographic_crs(items):
    cube = odc_stac.load(items, ["B04", "SCL"], crs="EPSG:4326", resolution=0.0002)
    assert "latitude" in cube.dims
    filled = linear(cube, "SCL")
    assert_same_form(filled, cube)
    assert filled.B04[1].max() < 3000 < cube.B04[1].max()
    assert read_cube(cube).transform.almost_equals(cube.odc.geobox.transform, 1e-9)


@pytest.mark.parametrize("how", [{}, {"masked": True}, {"mask_and_scale": True}, {"band_as_variable": True}])
def test_rioxarray(scene, expected, tmp_path, how):
    images = []
    for index in range(4):
        image = scene.isel(time=index, drop=True).astype("uint16")
        image["B08"] = image.B08.where(image.B08 != 65535, 0).assign_attrs(nodata=0)
        image.rio.to_raster(tmp_path / f"{index}.tif")
        images.append(rioxarray.open_rasterio(tmp_path / f"{index}.tif", **how))
    cube = xr.concat(images, scene.time)
    filled = linear(cube, "SCL")
    assert_same_form(filled, cube)
    if isinstance(filled, xr.Dataset):
        filled = filled.to_dataarray("band").transpose("time", ...)
    np.testing.assert_allclose(filled[:, :4], expected, atol=0.5)


@pytest.mark.parametrize("loader", ["stackstac", "odc-stac"])
def test_real_hls_files_through_the_loaders(request, real_data, tmp_path, loader):
    dates = defaultdict(dict)
    for path in sorted((real_data / "raw" / "hls_missouri").glob("*.tif")):
        dates[path.name[:8]][path.stem.rpartition("_")[2]] = path
    items = [make_item(date, files) for date, files in dates.items()]
    is_stack = loader == "stackstac"
    cube = request.getfixturevalue(loader).stack(items) if is_stack else odc_stac.load(items, chunks={})
    store = cube.nllrtc.fill_to_zarr(tmp_path / "out.zarr", method="linear", progress=False)
    red = store.filled.sel(band="B04") if is_stack else store.B04
    files = open_cube(str(real_data / "raw" / "hls_missouri"))
    np.testing.assert_allclose(red, linear(files).B04, rtol=1e-6)
    assert store.rio.transform() == files.rio.transform()
