"""The recipes of docs/export.md, and the names that lead to them."""

import re
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr

from tests.files import GRID, fill
from tests.sources.catalogues import item, save
from xr_nllrtc import open_cube

PAGE = Path(__file__).parents[2] / "docs" / "export.md"
NETCDF, COGS = re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)


@pytest.fixture(scope="module")
def search(tmp_path_factory):
    folder = tmp_path_factory.mktemp("items")
    return save(folder, [item(folder, index) for index in range(3)])


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_the_recipes_keep_values_nodata_and_grid(search, tmp_path, monkeypatch, zarr_format):
    pytest.importorskip("netCDF4")
    monkeypatch.chdir(tmp_path)
    store = fill(search, "filled.zarr", "--mask=scl", "--quality", f"--zarr-format={zarr_format}").store
    exec(NETCDF, {})
    exec(COGS, {})
    for copy in (open_cube("filled.nc"), open_cube("*.tif", bands="red")):
        np.testing.assert_array_equal(copy.red.values, store.red.values, strict=True)
        np.testing.assert_array_equal(copy.time.dt.floor("s"), store.time.dt.floor("s"))
        assert (copy.red.rio.crs.to_epsg(), copy.rio.transform(), copy.red.rio.nodata) == (32635, GRID, 0)
    with rasterio.open(next(tmp_path.glob("*_nir.tif"))) as file:
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
    with xr.open_dataset("filled.nc") as copy:
        assert (copy.red.encoding["zlib"], "fill_source" in copy) == (True, True)


@pytest.mark.parametrize("name", ["out.nc", "out.TIF", "out.tiff/", "out.h5", "out.zarr.zip"])
def test_the_name_of_another_format_is_refused(search, tmp_path, name):
    refused = fill(search, f"{tmp_path}/{name}", "--mask=scl")
    assert (refused.status, "docs/export.md" in refused.said, list(tmp_path.iterdir())) == (1, True, [])
    with pytest.raises(ValueError, match="would be a Zarr folder"):
        open_cube(search).nllrtc.fill_to_zarr(f"memory://bucket/{name}", mask="scl")


def test_a_store_that_has_such_a_name_is_not_refused(search, tmp_path):
    fill(search, tmp_path / "out.zarr", "--mask=scl")
    (tmp_path / "out.zarr").rename(tmp_path / "out.nc")
    assert fill(search, tmp_path / "out.nc", "--mask=scl").store.red.min() > 0
