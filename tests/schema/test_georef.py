"""A grid that is declared in attrs, with no y or x coords."""

import numpy as np
import pytest
import xarray as xr
from affine import Affine
from pyproj import CRS

from xr_nllrtc._cube import read_cube

GRID = Affine(10, 0, 500, 0, -10, 900)
TERMS = list(GRID)[:6]


def bare(dims=("time", "y", "x"), **attrs):
    return xr.Dataset({"red": (dims, np.ones((2, 4, 6)))}, attrs=attrs)


@pytest.mark.parametrize(
    "attrs",
    [
        {"spatial:transform": TERMS, "proj:code": "EPSG:3035"},
        {"spatial:transform": [10, 0, 505, 0, -10, 895], "spatial:registration": "node", "proj:epsg": 3035},
        {"spatial:bbox": [500, 860, 560, 900], "proj:projjson": CRS(3035).to_json_dict()},
        {"proj:transform": list(GRID), "proj:shape": [4, 6], "epsg": "3035"},
        {"crs_transform": TERMS, "_CRS": {"wkt": CRS(3035).to_wkt()}},
    ],
    ids=lambda attrs: " ".join(attrs),
)
def test_the_grid_is_read_from_the_group_or_the_array(attrs):
    for cube in (bare(**attrs), bare().red.assign_attrs(attrs).to_dataset()):
        read = read_cube(cube)
        assert (read.crs.to_epsg(), read.transform) == (3035, GRID)


def test_geozarr_names_the_dims():
    dims = read_cube(bare(("time", "i", "j"), **{"spatial:dimensions": ["i", "j"]})).dims
    assert (dims.y, dims.x) == ("i", "j")


def test_coords_outrank_a_transform_that_a_selection_left_behind():
    cube = bare(**{"spatial:transform": TERMS}).assign_coords(
        y=895 - 10 * np.arange(4), x=505 + 10 * np.arange(6)
    )
    assert read_cube(cube.isel(x=slice(2, None))).transform == GRID @ Affine.translation(2, 0)


def test_a_selection_with_no_coords_is_not_put_in_the_wrong_place():
    cube = bare(**{"spatial:transform": TERMS, "spatial:shape": [4, 6]}).isel(x=slice(2, None))
    with pytest.warns(UserWarning, match="place on the ground is unknown"):
        assert read_cube(cube).transform is None
