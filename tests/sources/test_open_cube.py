"""`open_cube`: what it takes, what it gives, and what that costs."""

import copy
import inspect
import pickle
import re

import dask.array as da
import numpy as np
import pandas as pd
import pystac
import pytest
import rasterio
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.files import CLOUDY, DATES, DAYS, SCL, fill, read, write, write_bands
from tests.forms import BANDS, nothing_computes, truth
from tests.sources.catalogues import COG, item, save
from tests.stac import make_item
from xr_nllrtc import NllrtcWarning, open_cube
from xr_nllrtc._cli.arguments import READ_OPTIONS
from xr_nllrtc._sources.files import FileReader

equal = np.testing.assert_array_equal
RED = CLOUDY[:, 2]


@pytest.fixture(scope="module")
def items(tmp_path_factory):
    folder = tmp_path_factory.mktemp("items")
    return [item(folder, index, "planetary computer") for index in range(3)]


@pytest.fixture(scope="module")
def located(tmp_path_factory):
    """Items with footprints."""
    folder = tmp_path_factory.mktemp("located")
    return [make_item(day, {"red": write(folder / f"{day}.tif", RED[at])}) for at, day in enumerate(DAYS[:3])]


def test_it_has_every_reading_flag():
    assert {*READ_OPTIONS, "bands", "nodata", "chunks"} <= set(inspect.signature(open_cube).parameters)


def test_the_variables_take_the_names_that_were_asked_for(tmp_path, items):
    with nothing_computes():
        cube = open_cube(items, bands=["scl", "red"])
    assert list(cube) == ["scl", "red"]
    assert list(open_cube(items, bands="nir")) == ["nir"]
    equal(cube.red, RED[:3])
    equal(cube.scl, SCL[:3])
    xr.testing.assert_identical(open_cube(items), read(save(tmp_path, items)))


@pytest.mark.parametrize(
    "form",
    [
        list,
        iter,
        pystac.ItemCollection,
        lambda items: [scene.to_dict() for scene in items],
        lambda items: pystac.ItemCollection(items).to_dict(),
        lambda items: [pystac.ItemCollection(items[:2]), pystac.ItemCollection(items[1:])],
    ],
)
def test_items_in_any_form(located, form):
    equal(open_cube(form(located)).red, RED[:3])


def test_a_search_lends_its_box(located, monkeypatch):
    client = pytest.importorskip("pystac_client")
    west, south, east, north = located[0].bbox
    search = client.ItemSearch("http://127.0.0.1:9/search", bbox=(west, south, (west + east) / 2, north))
    page = pystac.ItemCollection(located).to_dict()
    monkeypatch.setattr(client.stac_api_io.StacApiIO, "get_pages", lambda *_: iter([page]))
    part = open_cube(search).red
    assert 20 < part.sizes["x"] < 30
    equal(part.sel(x=600105, y=4999905), RED[:3, 9, 10])
    assert open_cube(search, bbox=located[0].bbox).sizes["x"] >= 48


def test_files_in_any_form(tmp_path):
    write_bands(tmp_path / "in", "S2A_{day}_{band}.tif", counts=CLOUDY)
    for source in (tmp_path / "in", f"{tmp_path}/in/*.tif", sorted((tmp_path / "in").iterdir())):
        cube = open_cube(source, bands=["red"], chunks={"time": 2, "x": 20}, exclude=DATES[0])
        assert (list(cube), cube.red.chunks) == (["red"], ((2, 2, 1), (40,), (20, 20, 8)))
        equal(cube.red, RED[1:])
    write(tmp_path / "stack.tif", RED)
    equal(open_cube(tmp_path / "stack.tif", band_dates=DATES).time, DATES)


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")
@pytest.mark.parametrize("by_variable", [True, False])
def test_bands_are_picked_from_a_store(tmp_path, by_variable):
    (truth().to_dataset("band") if by_variable else truth().to_dataset(name="all")).to_zarr(tmp_path / "in")
    cube = open_cube(tmp_path / "in", bands=BANDS[2:], chunks=16)
    assert (cube.to_dataarray().size, cube.chunksizes["y"]) == (truth().size // 2, (16, 16, 8))
    with pytest.raises(ValueError, match=r"names 'B99', which the source lacks. Choose from .*B02"):
        open_cube(tmp_path / "in", bands=["B99"])


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ([], {}, "no STAC items"),
        (xr.Dataset(), {}, "type Dataset is not understood"),
        (pystac.Catalog("all", ""), {}, "Pass a search"),
        (None, {"bands": ["swir16"]}, "bands= names 'swir16'"),
        (None, {"bands": [4]}, "bands= takes a name"),
        (None, {"bbox": (5, 5, 1)}, "is no box"),
        (None, {"resolution": "10m"}, "not a pixel's size"),
        (None, {"chunks": 0}, "is no size"),
        (None, {"chunks": {"band": 1}}, "a dim that the cube lacks"),
        (None, {"patch_url": "planetary_computer:sign"}, "takes a function"),
        (None, {"nodata": "none"}, "not a number"),
        (None, {"mask": "masks/scl.tif"}, "is a path"),
        (None, {"group": "a"}, "group= cannot be applied to a STAC input"),
    ],
)
def test_refusals_speak_python(items, source, options, message):
    with pytest.raises((ValueError, TypeError), match=message) as caught:
        open_cube(items if source is None else source, **options)
    assert "--" not in str(caught.value)


def test_the_step_of_1000_is_refused_in_python_too(tmp_path):
    found = [item(tmp_path, 0), item(tmp_path, 1, baseline="04.00", step=1000)]
    with pytest.raises(ValueError, match="Pass harmonise=True"):
        open_cube(found)
    equal(open_cube(found, harmonise=True).red, RED[:2])


@pytest.mark.parametrize("text", ["sign", "os:nothing", "os:sep"])
def test_a_signer_that_cannot_be_found_is_a_wrong_flag(tmp_path, text):
    assert fill(tmp_path, tmp_path / "out", "--patch-url", text).status == 2


def misplaced(located, has_footprint, **fields):
    found = copy.deepcopy([scene.to_dict() for scene in located])
    found[1]["assets"]["red"] |= fields
    return found if has_footprint else [scene | {"bbox": None, "geometry": None} for scene in found]


@pytest.mark.parametrize("has_footprint", [True, False])
@pytest.mark.parametrize(
    "fields",
    [
        {"proj:code": "EPSG:32735"},
        {"proj:code": "EPSG:32634"},
        {"proj:transform": [10, 0, 0, 0, -10, 90_000]},
    ],
)
def test_an_item_that_declares_a_wrong_grid_is_read_where_its_file_lies(located, has_footprint, fields):
    with pytest.warns(NllrtcWarning, match=f"^{located[1].id}: the files do not lie where"):
        cube = open_cube(misplaced(located, has_footprint, **fields), bbox=(600000, 4999600, 600480, 5000000))
    equal(cube.red, RED[:3])


def test_a_wrong_grid_that_nothing_gave_away_is_found_by_the_read(located):
    def declaring(east):
        return open_cube(
            misplaced(located, False, **{"proj:transform": [10, 0, east, 0, -10, 5_000_000]})
        ).red

    with pytest.raises(OSError, match="far from its item's grid"):
        declaring(620_000)[1, :, -48:].compute()
    with pytest.warns(NllrtcWarning, match="a part of it may be missing"):
        declaring(600_100).compute()


@pytest.fixture(scope="module")
def continent(tmp_path_factory):
    """A year of days on 200,000 x 200,000 px. Only the scenes in one corner have files."""
    path = write(
        tmp_path_factory.mktemp("continent") / "red.tif", np.resize(RED[0], (1100, 1100)), tiled=True
    )
    found = []
    for day in pd.date_range("2021", periods=365):
        for name, x, y in (("near", 600_000, 5_000_000), ("far", 2_589_000, 3_011_000)):
            place = {"proj:epsg": 32635, "proj:shape": [1100, 1100], "proj:transform": [10, 0, x, 0, -10, y]}
            asset = {"href": str(path) if name == "near" else f"/far/{day.day_of_year}.tif", "type": COG}
            assets = {"red": asset | {"data_type": "uint16", "nodata": 0}}
            if name == "far" or day.day == 1:
                found.append({"id": name, "properties": {"datetime": str(day), **place}, "assets": assets})
    return open_cube(found)


def test_a_part_of_a_continent_has_only_its_own_tasks_and_files(continent):
    assert (continent.red.shape, continent.red.data.chunksize) == ((365, 200_000, 200_000), (1, 1024, 1024))
    assert len(pickle.dumps(continent.red.data)) < 200_000
    for cube in (continent, pickle.loads(pickle.dumps(continent)), continent.copy(deep=True)):
        part = cube.isel(time=slice(0, 32), y=slice(1000, 1040), x=slice(0, 48)).red
        assert len(part.data.dask) == 2 * 32 * 2
        assert b"/far/" not in pickle.dumps(part.data)
    filled = part.nllrtc.fill(method="linear").compute()
    equal(filled[15], np.resize(RED[0], (1100, 1100))[1000:1040, :48])


def test_a_plan_reads_small_samples(tmp_path, monkeypatch):
    path = write(tmp_path / "red.tif", np.resize(RED[0], (1024, 1024)), tiled=True)
    found = [make_item(day, {"red": path}) for day in pd.date_range("2021", periods=40)]
    areas, read_open = [], FileReader.read_open

    def spy(self, file, bands, window, encoding):
        areas.append(window.shape[0] * window.shape[1])
        return read_open(self, file, bands, window, encoding)

    monkeypatch.setattr(FileReader, "read_open", spy)
    plan = str(open_cube(found).nllrtc.plan(method="linear", block_size=1024))
    assert re.search("Reading: +80.00 MiB", plan)
    # A few whole chunks are timed, for the forecast.
    assert (areas.count(1024**2), max(set(areas) - {1024**2}) <= 512**2) == (5, True)


def indexes(length):
    ends = st.none() | st.integers(-length - 2, length + 2)
    slices = st.builds(slice, ends, ends, st.sampled_from([None, 1, 2, -1, -3]))
    return slices | st.integers(-length, length - 1)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.tuples(indexes(3), indexes(40), indexes(48)))
def test_any_slice_is_numpys(located, index):
    equal(
        open_cube(located, chunks=17).red.data[index].compute(scheduler="sync"), RED[:3][index], strict=True
    )


def test_it_is_an_ordinary_dask_array(located):
    data, other = open_cube(located, chunks=30).red.data, da.ones((3, 40, 48), chunks=20)
    equal(data[[2, 0], 5:], RED[[2, 0], 5:])
    equal(data[..., None][1], RED[1, ..., None])
    equal(data[:, :, :][data > 5000], RED[:3][RED[:3] > 5000])
    equal(np.concatenate([other * data, data - other]), np.concatenate([RED[:3], RED[:3] - 1.0]))
    equal(np.where(other > 0, data, other), RED[:3])
    data[0] = 7
    for changed in (data, data.copy(), pickle.loads(pickle.dumps(data))):
        equal(changed[:2, 0, 0], [7, RED[1, 0, 0]])


def test_warped_pixels_do_not_depend_on_chunks_or_slices(located):
    options = {"crs": 3035, "resolution": 1.5}
    whole = open_cube(located, **options).red[0].compute()
    equal(open_cube(located, chunks=150, **options).red[0, 70:, 33:], whole[70:, 33:])
    assert set(np.unique(whole)) == {0, *np.unique(RED[0])}


@pytest.mark.parametrize("options", [{"crs": 3035, "resolution": 7}, {"resolution": 5}, {"resolution": 2}])
def test_resampled_pixels_are_gdals(located, options):
    cube = open_cube(
        located, bbox=(600035, 4999500, 600600, 4999950) if "crs" not in options else None, **options
    )
    for date in range(2):  # the second finds the first one's look-up
        expected = np.zeros(cube.red.shape[1:], "uint16")
        with rasterio.open(located[date].assets["red"].href) as file:
            target = {"dst_transform": cube.odc.geobox.transform, "dst_crs": cube.rio.crs}
            rasterio.warp.reproject(rasterio.band(file, 1), expected, **target)
        assert 0 < np.mean(expected > 0) < 1
        assert np.mean(cube.red[date, 3:, 1:].values == expected[3:, 1:]) > 0.999


def test_a_coarse_grid_is_read_from_overviews(tmp_path):
    found = [item(tmp_path, index) for index in range(2)]
    with rasterio.open(found[0]["assets"]["red"]["href"], "r+") as file:
        file.write(np.resize(np.uint16([100, 300]), (1, *file.shape)))
        file.build_overviews([2], rasterio.enums.Resampling.average)
    equal(open_cube(found, resolution=40).red[0], 200)
