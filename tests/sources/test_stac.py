"""Saved STAC searches."""

import json
import os
import pickle

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from distributed import LocalCluster
from rasterio.enums import Resampling
from rasterio.warp import transform_bounds

from tests.files import CLOUDY, DATES, GRID, SCL, fill, grid, read, run, write
from tests.forms import nothing_computes
from tests.sources.catalogues import COG, NAMES, item, save

equal = np.testing.assert_array_equal
RED, NIR = CLOUDY[:, 2], CLOUDY[:, 3]


@pytest.fixture(scope="module")
def items(tmp_path_factory):
    folder = tmp_path_factory.mktemp("items")
    return [item(folder, index) for index in range(3)]


@pytest.mark.parametrize("catalogue", NAMES)
def test_each_catalogue_is_read_in_its_integers_on_its_own_grid(tmp_path, catalogue):
    search = save(tmp_path, [item(tmp_path, index, catalogue) for index in (2, 0, 1)])
    with nothing_computes():
        cube = pickle.loads(pickle.dumps(read(search)))
    assert list(cube) == [name.split("_")[0] for name in NAMES[catalogue].values()]
    assert (cube.rio.crs.to_epsg(), cube.rio.transform()) == (32635, GRID)
    equal(cube.time.dt.floor("D"), DATES[:3])
    for layer, expected in zip(cube.values(), (RED, NIR, SCL), strict=True):
        np.testing.assert_array_equal(layer, expected[:3], strict=True)

    store = fill(search, tmp_path / "out.zarr", "--bands", "red,nir", "--mask", "scl").store
    equal(store.red, cube.nllrtc.fill(mask="scl", method="linear")[next(iter(cube))])
    assert store.red.max() < 9000


def test_catalogues_can_be_mixed_and_a_band_named_by_its_number(tmp_path):
    search = save(tmp_path, [item(tmp_path, index, catalogue) for index, catalogue in enumerate(NAMES)])
    cube = read(search, bands=("B08",), masks=("SCL",))
    equal(cube.B08, NIR[:3])
    equal(cube.SCL, SCL[:3])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("form", ["collection", "lines"])
def test_a_search_reads_alike_however_it_was_saved(tmp_path, items, form, encoding):
    documents = items if form == "lines" else [{"type": "FeatureCollection", "features": items}]
    (tmp_path / "search.txt").write_bytes("".join(f"{json.dumps(d)}\r\n" for d in documents).encode(encoding))
    equal(read(tmp_path / "search.txt").red, RED[:3])


def test_an_item_without_bands_is_reported(tmp_path, items):
    with pytest.warns(UserWarning, match=f"{items[2]['id']}: left out"):
        equal(read(save(tmp_path, [*items[:2], items[2] | {"assets": None}])).red, RED[:2])


def test_a_grid_that_an_item_garbles_is_taken_from_its_file(tmp_path, items):
    odd = item(tmp_path, 3)
    odd["properties"]["proj:epsg"] = 32635.0  # as a round trip through a data frame leaves it
    odd["assets"]["red"]["proj:shape"] = [None, None]
    equal(read(save(tmp_path, [*items, odd])).to_dataarray()[:2], CLOUDY[:4, 2:].swapaxes(0, 1))


def test_relative_addresses_start_from_the_search(tmp_path):
    found = [item(tmp_path, index) for index in range(2)]
    for asset in (asset for own in found for asset in own["assets"].values() if "gsd" in asset):
        asset["href"] = "./" + os.path.relpath(asset["href"], tmp_path).replace(os.sep, "/")
    equal(read(save(tmp_path, found)).red, RED[:2])


def test_pages_are_joined_and_a_lone_first_page_is_reported(tmp_path, items):
    first = save(tmp_path, items[:2], "page1.json", links=[{"rel": "next", "href": "page2.json"}])
    save(tmp_path, items[1:], "page2.json")
    equal(read(tmp_path / "page*.json").red, RED[:3])
    with pytest.warns(UserWarning, match="next page"):
        read(first)


def test_the_tiles_of_one_solar_day_are_one_date(tmp_path):
    """Over New Zealand, one pass runs across midnight UTC."""
    halves = (slice(0, 30), slice(20, 48))
    found = [
        item(tmp_path, index, crs="EPSG:32759", columns=columns, number=number, clock="23:59:50")
        for index in range(2)
        for number, columns in enumerate(halves)
    ]
    found[1]["properties"]["datetime"] = f"{DATES[0] + np.timedelta64(1, 'D'):%Y-%m-%d}T00:00:05Z"
    cube = read(save(tmp_path, found))
    equal(cube.red, RED[:2])
    equal(cube.scl, SCL[:2])


def test_flags_choose_the_grid(tmp_path, items):
    search = save(tmp_path, items)
    box = transform_bounds("EPSG:32635", "EPSG:4326", 600105, 4999705, 600295, 4999945)
    part = read(search, bbox=box).red
    assert part.shape[1:] < (30, 30)
    equal(part, read(search).red.sel(x=part.x, y=part.y))
    assert read(search, resolution=20).rio.transform() == grid(20)
    moved = read(search, crs="EPSG:3035", resolution=15)
    assert (moved.rio.crs.to_epsg(), moved.rio.resolution()) == (3035, (15, -15))
    assert set(np.unique(moved.scl)) == {0, 4, 9}


def test_classes_are_never_read_from_averaged_overviews(tmp_path):
    found = [item(tmp_path, index) for index in range(2)]
    for own in found:
        with rasterio.open(own["assets"]["scl"]["href"], "r+") as file:
            file.write(np.resize(np.uint8([4, 9]), (1, *file.shape)))
            file.build_overviews([2], Resampling.average)
    assert set(np.unique(read(save(tmp_path, found), resolution=40).scl)) <= {4, 9}


def test_several_zones_need_a_crs_and_the_one_offered_works(tmp_path, items):
    search = save(tmp_path, [*items, item(tmp_path, 3, crs="EPSG:32634")])
    refused = fill(search, tmp_path / "out.zarr", "--mask=scl")
    assert "several UTM zones: EPSG:32635, EPSG:32634" in refused.said
    assert refused.cures("--crs")[-1] == ["--crs", "EPSG:32635"]
    cube = read(search, crs="EPSG:32635", resolution=200)
    assert (cube.red > 0).any(("y", "x")).all()


@pytest.mark.parametrize("catalogue", NAMES)
def test_items_across_the_step_are_refused_or_harmonised(tmp_path, catalogue):
    found = [item(tmp_path, 0, catalogue), item(tmp_path, 1, catalogue, "04.00", step=1000)]
    search = save(tmp_path, found)
    with pytest.raises(ValueError, match=f"{found[1]['id']}.*baseline 04.00.*--harmonise"):
        read(search)
    cube = read(search, bands=("red",), masks=("scl",), harmonise=True)
    np.testing.assert_array_equal(cube.red, RED[:2], strict=True)
    equal(cube.scl, SCL[:2])


@pytest.mark.filterwarnings("ignore:.*neither a processing baseline")
@pytest.mark.parametrize("name", ["S2A_{}", "scene{}"])
def test_an_item_that_says_nothing_differs_from_one_with_an_offset(tmp_path, name):
    found = [item(tmp_path, 0, "planetary computer"), item(tmp_path, 1, baseline="04.00", step=1000)]
    for number, own in enumerate(found):
        own["id"] = name.format(number)
        del own["properties"]["s2:processing_baseline"]
    found[0]["assets"]["red"] = found[0]["assets"].pop("B04")
    search = save(tmp_path, found)
    with pytest.raises(ValueError, match="--harmonise"):
        read(search, bands=("red",))
    equal(read(search, bands=("red",), harmonise=True, nodata=0).red, RED[:2])


def test_items_of_one_day_are_harmonised_before_they_are_merged(tmp_path, items):
    west = item(tmp_path, 3, columns=slice(0, 30))
    east = item(tmp_path, 3, baseline="05.00", step=1000, columns=slice(20, 48), number=1)
    search = save(tmp_path, [*items, west, east])
    with pytest.raises(ValueError, match="--harmonise"):
        read(search)
    equal(read(search, harmonise=True).red, RED[:4])


def test_items_that_share_an_id_are_still_compared(tmp_path, items):
    stepped = [item(tmp_path, index, baseline="05.00", step=1000) | {"collection": "a"} for index in range(3)]
    with pytest.raises(ValueError, match="--harmonise"):
        read(save(tmp_path, [*stepped, *items]))


def test_ground_that_no_item_shows_is_a_gap_whatever_the_nodata(tmp_path, items):
    edge = item(tmp_path, 3, columns=slice(0, 30))
    write(tmp_path / edge["id"] / "red.tif", np.where(np.arange(30) < 20, RED[3, :, :30], 0), nodata=None)
    search = save(tmp_path, [*items, edge])
    store = fill(search, tmp_path / "out", "--bands=red", "--nodata=65535").store
    equal(store.red[3, :, 20:], RED[2, :, 20:])


def test_harmonising_makes_no_gap_and_fills_none(tmp_path, items):
    stepped = item(tmp_path, 3, baseline="05.00", step=1000)
    image = np.resize(np.uint16([0, 990, 1000, 1002]), (40, 48))
    write(tmp_path / stepped["id"] / "red.tif", image)
    equal(read(save(tmp_path, [items[0], stepped]), harmonise=True).red[1, 0, :4], [0, 1, 1, 2])


def test_an_offset_that_is_declared_but_was_taken_off_is_no_step(tmp_path, items):
    search = save(tmp_path, [*items, item(tmp_path, 3, baseline="05.00", applied=True)])
    equal(read(search, harmonise=True).red, RED[:4])
    equal(read(search).red, RED[:4])


def test_the_pixels_decide_where_the_metadata_is_known_to_err(tmp_path, items):
    wrong = item(tmp_path, 3, baseline="05.11", applied=False)
    right = item(tmp_path, 4, baseline="05.11", applied=False, step=1000)
    undeclared = item(tmp_path, 5, baseline="04.00", offset=0, step=1000)
    with pytest.warns(UserWarning, match=f"^{wrong['id']}: .*too low"):
        equal(read(save(tmp_path, [*items, wrong, right, undeclared]), harmonise=True).red, RED)


@pytest.mark.parametrize("fault", ["missing", "cut short"])
def test_a_failed_read_is_an_error_and_never_a_gap(tmp_path, items, fault):
    broken = item(tmp_path, 3)
    search, path, out = (
        save(tmp_path, [*items, broken]),
        tmp_path / broken["id"] / "nir.tif",
        tmp_path / "out",
    )
    whole = path.read_bytes()
    path.unlink() if fault == "missing" else path.write_bytes(whole[:1000])
    failed = fill(search, out, "--mask=scl", "--retries=0")
    assert (failed.status, "nir.tif cannot be read" in failed.said) == (1, True)
    path.write_bytes(whole)
    equal(fill(search, out, "--mask=scl").store.nir, read(search).nllrtc.fill("scl", method="linear").nir)


def test_an_error_keeps_the_token_of_an_address_to_itself(tmp_path, items):
    signed = item(tmp_path, 3)
    signed["assets"]["red"]["href"] += "?sig=secret"
    failed = fill(save(tmp_path, [*items, signed]), tmp_path / "out", "--mask=scl", "--retries=0")
    assert ("sign the items again" in failed.said, "secret" in failed.said) == (True, False)


def test_an_item_without_the_mask_is_refused_and_can_be_left_out(tmp_path, items):
    short = item(tmp_path, 3)
    del short["assets"]["scl"]
    search, out = save(tmp_path, [*items, short]), tmp_path / "out.zarr"
    (cure,) = fill(search, out, "--mask=scl").cures("--exclude")
    assert fill(search, out, "--mask=scl", *cure).store.sizes["time"] == 3


def test_the_two_sensors_of_hls_are_matched_by_wavelength(tmp_path):
    """Their items give no grid, no dtype and no nodata, and call two different bands "nir"."""
    found = []
    for index, (sensor, nir, other) in enumerate([("L30", "B05", "B06"), ("S30", "B8A", "B08")]):
        images = {nir: NIR[index].astype("int16"), other: RED[index].astype("int16")}
        assets = {
            key: {"href": str(write(tmp_path / f"{sensor}_{key}.tif", image, nodata=-9999)), "type": COG}
            for key, image in images.items()
        }
        assets["B05" if sensor == "L30" else "B08"]["eo:bands"] = [{"common_name": "nir"}]
        properties = {"datetime": f"{DATES[index]:%Y-%m-%d}T09:00:00Z"}
        found.append({"id": f"HLS.{sensor}.T35TLK.v2.0", "properties": properties, "assets": assets})
    for name in ("B8A", "nir08"):
        layer = read(save(tmp_path, found), bands=(name,))[name]
        equal(layer, NIR[:2])
        assert layer.nodata == -9999


def test_an_assets_own_classes_say_what_is_cloud(tmp_path):
    found = [item(tmp_path, index) for index in range(3)]
    legend = [{"value": 4, "name": "clear"}, {"value": 9, "name": "cloud"}]
    for own in found:
        own["assets"]["flags"] = own["assets"].pop("scl") | {"classification:classes": legend}
    assert fill(save(tmp_path, found), tmp_path / "out", "--mask=flags").store.red.max() < 9000


def test_a_band_that_an_item_lacks_is_a_gap_and_is_reported(tmp_path, items):
    short = item(tmp_path, 3)
    del short["assets"]["nir"]
    with pytest.warns(UserWarning, match=f"no nir in {short['id']}"):
        cube = read(save(tmp_path, [*items, short]))
    assert (cube.nir[3].max(), cube.red[3].min() > 0) == (0, True)


def test_an_asset_of_several_bands(tmp_path):
    bands = [{"name": name} for name in ("blue", "green", "red", "nir")]
    found = [
        {
            "id": str(index),
            "properties": {"datetime": None, "start_datetime": f"{DATES[index]:%Y-%m-%d}"},
            "assets": {
                "image": {"href": str(write(tmp_path / f"{index}.tif", CLOUDY[index])), "bands": bands}
            },
        }
        for index in range(2)
    ]
    xr.testing.assert_equal(
        read(save(tmp_path, found)).nir.variable, xr.Variable(("time", "y", "x"), NIR[:2])
    )


@pytest.mark.parametrize(
    ("spoil", "flags", "message"),
    [
        (lambda text: text[:-30], [], "is not JSON at line 1"),
        (lambda _: '{"type": "FeatureCollection", "features": []}', [], "holds no STAC items"),
        (lambda text: text.replace("2017-06-06T", "June T"), [], "has the datetime 'June"),
        (str, ["--bands=swir16"], "no item has. Choose from red, nir"),
        (str, ["--bbox", "-10,35,-5,40"], "No image lies in --bbox"),
        (str, ["--crs=EPSG:0"], "not a known CRS"),
        (str, ["--exclude=*201707*"], "one day"),
        (str, ["--group=a"], "--group cannot be applied"),
    ],
)
def test_refusals(tmp_path, items, spoil, flags, message):
    search = save(tmp_path, items)
    search.write_text(spoil(search.read_text()))
    refused = fill(search, tmp_path / "out.zarr", *flags)
    assert (refused.status, refused.path.exists()) == (1, False)
    assert message in refused.said


def test_a_search_of_two_orbits_becomes_a_regular_series_on_a_cluster(tmp_path):
    orbits = (slice(0, 30), slice(20, 48))
    search = save(tmp_path, [item(tmp_path, index, columns=orbits[index % 2]) for index in range(6)])
    flags = ["--bands=red,nir", "--mask=scl", "--times=10D", "--method=linear", "--quiet"]
    options = {"n_workers": 1, "processes": False, "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **options) as cluster:
        done = run("fill", search, tmp_path / "out", *flags, "--scheduler", cluster.scheduler_address)
    assert done == (0, "", "")
    store = xr.open_zarr(tmp_path / "out", mask_and_scale=False)
    equal(store.time, pd.date_range(DATES[0], DATES[-1], freq="10D"))
    equal(store.red, read(search).nllrtc.fill("scl", method="linear", times="10D").red)
    assert (sorted(store), store.red.min() > 0, store.red.max() < 9000) == (["nir", "red"], True, True)
