"""Every cure that a message offers works in the shell. Each is taken from the message, and followed."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.files import CLEAR, CLOUDS, CLOUDY, COUNTS, DATES, DAYS, SCL, fill, grid, read, write, write_bands
from tests.forms import BANDS, clean, with_layer
from xr_nllrtc._messages import for_the_shell, option, passed

equal = np.testing.assert_array_equal


def follow(source, out, flag, *flags):
    """Run into a complaint, and return a run for each use of `flag` that it advises."""
    first = fill(source, out / "first.zarr", *flags)
    assert first.status == 0 or not first.path.exists()
    assert not re.search(r"\b(cube|layer|xr|xr_nllrtc)\.\w|\b(mask|nodata|bands|dims)=", first.said)
    kept = [given for given in flags if not str(given).startswith(f"{flag}=")]
    cures = first.cures(flag)
    assert cures, first.said
    return [fill(source, out / f"{number}.zarr", *kept, *cure) for number, cure in enumerate(cures)]


def one_band(folder, counts=COUNTS, **profile):
    write_bands(folder, bands=BANDS[:1], counts=counts, **profile)
    return folder


ODD_FILES = {
    "shifted": (COUNTS[0, 0], {"transform": grid(10, 0.5)}, "different grid.*600005"),
    "coarser": (COUNTS[0, 0, ::2, ::2], {"transform": grid(20)}, "different grid.*px of 20"),
    "in another CRS": (COUNTS[0, 0], {"crs": "EPSG:32634"}, "different grid.*32634"),
    "floats": (COUNTS[0, 0].astype("float32"), {}, "dtype float32"),
    "more bands": (COUNTS[0], {}, "4 bands"),
}


@pytest.mark.parametrize("case", ODD_FILES)
def test_an_odd_file_is_refused_by_name_and_can_be_left_out(tmp_path, case):
    image, profile, message = ODD_FILES[case]
    write(one_band(tmp_path / "in") / f"{DAYS[0]}_B02.tif", image, **profile)
    with pytest.raises(ValueError, match=f"^{DAYS[0]}_B02.tif: .*{message}"):
        read(tmp_path / "in")
    (cured,) = follow(tmp_path / "in", tmp_path, "--exclude")
    equal(cured.store.time, DATES[1:])


def test_a_file_on_another_grid_can_be_resampled(tmp_path):
    write(one_band(tmp_path / "in") / f"{DAYS[0]}_B02.tif", CLEAR[0, 0, ::2, ::2], transform=grid(20))
    (cured,) = follow(tmp_path / "in", tmp_path, "--resolution")
    equal(cured.store.B02[0, 1::2, 1::2], CLEAR[0, 0, ::2, ::2])


def test_a_file_in_another_crs_can_be_reprojected(tmp_path):
    image = read(one_band(tmp_path / "in", CLEAR)).B02[0].load()
    moved = image.rio.reproject(32634, nodata=0)
    moved.rio.to_raster(tmp_path / "in" / f"{DAYS[0]}_B02.tif")
    (cured,) = follow(tmp_path / "in", tmp_path, "--crs")
    found = cured.store.B02[0].sel(x=image.x, y=image.y).values
    assert np.mean(found == moved.rio.reproject_match(image).values) > 0.98


def test_each_reading_of_an_ambiguous_date_has_its_pattern(tmp_path):
    for name, image in zip(("01-02-2024", "03-04-2024"), COUNTS, strict=False):
        write(tmp_path / "in" / f"site_{name}_B02.tif", image[0])
    days = [
        run.store.indexes["time"].strftime("%m-%d").tolist()
        for run in follow(tmp_path / "in", tmp_path, "--pattern")
    ]
    assert days == [["02-01", "04-03"], ["01-02", "03-04"]]


def test_numbered_files_are_put_in_order(tmp_path):
    for number, image in zip((2, 9, 10), CLEAR, strict=False):
        write(tmp_path / "in" / f"s2_img{number}.tif", image)
    equal(follow(tmp_path / "in", tmp_path, "--pattern")[-1].store.band_2, CLEAR[:3, 1])


def test_an_undated_stack_takes_a_first_date_and_a_step(tmp_path):
    stack = write(tmp_path / "ndvi.tif", COUNTS[:, 0])
    equal(follow(stack, tmp_path, "--band-dates")[0].store.time, pd.date_range("2020", periods=6, freq="16D"))


def test_composites_may_start_afresh_in_each_year(tmp_path):
    stack = write(tmp_path / "ndvi.tif", COUNTS[:, 0])
    (cured,) = follow(stack, tmp_path, "--band-dates", "--band-dates=2000-11-16/16D")
    equal(cured.store.time.dt.dayofyear, [321, 337, 353, 1, 17, 33])


@pytest.mark.parametrize("apart", [False, True])
def test_a_date_without_its_mask_can_be_left_out(tmp_path, apart):
    masks = tmp_path / ("masks" if apart else "in")
    write_bands(masks, bands=["SCL"], counts=SCL[:, None])
    (masks / f"{DAYS[2]}_SCL.tif").unlink()
    flag = f"--mask={masks}" if apart else "--mask=SCL"
    (cured,) = follow(one_band(tmp_path / "in", CLOUDY), tmp_path, "--exclude", flag)
    assert (cured.store.sizes["time"], cured.store.B02.max() < 9000) == (5, True)


def test_an_unused_mask_is_offered(tmp_path):
    write_bands(tmp_path / "in", bands=["SCL"], counts=SCL[:, None])
    (cured,) = follow(one_band(tmp_path / "in", CLOUDY), tmp_path, "--mask")
    assert cured.store.B02.max() < 9000


def test_a_glob_of_unknown_classes_takes_a_rule(tmp_path):
    write_bands(tmp_path / "my masks", bands=["m"], counts=CLOUDS[:, None] * np.uint8(255), nodata=None)
    source = one_band(tmp_path / "in", CLOUDY)
    for cured in follow(source, tmp_path, "--mask", f"--mask={tmp_path / 'my masks' / '*.tif'}"):
        equal(CLOUDY[:, 0] != cured.store.B02, CLOUDS)


def test_a_mask_file_of_several_layers_takes_the_name_of_one(tmp_path):
    write_bands(
        tmp_path / "m", "{day}_{band}.tif", ["cloud", "snow"], np.stack([CLOUDS, ~CLOUDS], 1).view("u1")
    )
    (cured,) = follow(one_band(tmp_path / "in", CLOUDY), tmp_path, "--mask", f"--mask={tmp_path / 'm'}")
    equal(CLOUDY[:, 0] != cured.store.B02, CLOUDS)


def test_one_of_two_files_for_the_same_image_is_left_out(tmp_path):
    write(one_band(tmp_path / "in") / f"{DAYS[0]}_B02.tiff", CLOUDY[0, 0])
    (cured,) = follow(tmp_path / "in", tmp_path, "--exclude")
    equal(cured.store.time, DATES)


def test_files_of_other_extents_are_given_a_nodata(tmp_path):
    cube = clean().fillna(0).astype("uint16").to_dataset("band")
    (tmp_path / "in").mkdir()
    cube.isel(time=slice(3), x=slice(40)).to_netcdf(tmp_path / "in" / "a.nc")
    cube.isel(time=slice(3, 6)).to_netcdf(tmp_path / "in" / "b.nc")
    (cured,) = follow(tmp_path / "in", tmp_path, "--nodata")
    assert (cured.store.B02.shape, cured.store.B02.min() > 0) == ((6, 40, 48), True)


def test_a_box_that_misses_the_images_is_told_where_they_are(tmp_path):
    cured = follow(one_band(tmp_path / "in"), tmp_path, "--bbox", "--bbox=-10,35,-5,40")[-1]
    assert cured.store.B02.shape[1] >= 40


def test_one_of_several_inputs_or_groups_is_chosen(tmp_path):
    cube = clean().to_dataset("band")
    xr.DataTree.from_dict({"r10m": cube, "r20m": cube.thin(x=2)}).to_netcdf(
        one_band(tmp_path / "in") / "a.nc"
    )
    assert follow(tmp_path / "in", tmp_path, "--exclude")[1].store.B02.dtype == "uint16"
    (tmp_path / "next").mkdir()
    (cured,) = follow(tmp_path / "in" / "a.nc", tmp_path / "next", "--group")
    assert cured.store.sizes["x"] == 48


def test_the_group_that_is_offered_holds_bands_and_the_mask_may_lie_in_another(tmp_path):
    cube = clean().to_dataset("band")
    for index, day in enumerate(DAYS[:3]):
        fine = cube[["B02"]].isel(time=0, drop=True).copy(data={"B02": CLOUDY[index, 0]})
        coarse = fine.coarsen(y=2, x=2).mean()
        scl = coarse.rename(B02="scl").copy(data={"scl": SCL[index, ::2, ::2]})
        tree = xr.DataTree.from_dict({"conditions/mask/r20m": scl, "data/r10m": fine, "data/r20m": coarse})
        tree.to_zarr(tmp_path / "in" / f"S2A_MSIL2A_{day}.zarr", consolidated=False)
    (cured,) = follow(tmp_path / "in", tmp_path, "--group", "--mask=scl")
    assert (cured.store.B02.shape, cured.store.B02.max() < 9000) == ((3, 40, 48), True)


CUBES = {
    "good pixels": (lambda: with_layer("valid", 1, 0), "--mask", ["--mask=valid"]),
    "unknown classes": (lambda: with_layer("QA", 0, 3), "--mask", ["--mask=QA"]),
    "a score": (lambda: with_layer("score", 0.1, 0.8), "--mask", ["--mask=score"]),
    "classes under the name of bits": (lambda: with_layer("fmask", 1, 4), "--mask", ["--mask=fmask"]),
    "a mask by another name": (lambda: with_layer("SCL", 4, 9), "--mask", ["--mask=clouds"]),
    "a guessed quality layer": (lambda: clean()[:, 0].to_dataset(name="cloud_cover"), "--bands", []),
    "unnamed dims": (lambda: xr.DataArray(clean().values[:, 0]).to_dataset(name="v"), "--dims", []),
    "no nodata": (lambda: clean().fillna(0).astype("uint16").to_dataset("band"), "--nodata", []),
    "a missing time": (
        lambda: clean().assign_coords(time=DATES.where(DATES[1] != DATES)).to_dataset("band"),
        "--exclude",
        [],
    ),
}


@pytest.mark.parametrize("case", CUBES)
def test_the_librarys_cures_are_spelled_as_flags(tmp_path, case):
    make, flag, flags = CUBES[case]
    make().to_netcdf(tmp_path / "in.nc")
    runs = follow(tmp_path / "in.nc", tmp_path, flag, *flags)
    assert {run.status for run in runs} == {0}
    assert "" in {run.said for run in runs}


@pytest.mark.parametrize(
    ("name", "value", "shell"),
    [
        ("nodata", {254, 255}, "--nodata 254,255"),
        ("nodata", {"a": -1.0, "b": 0}, "--nodata a=-1,b=0"),
        ("mask", ["a b:bits=1", "c"], '--mask "a b:bits=1" --mask c'),
        ("valid_range", (0, np.inf), "--valid-range 0,inf"),
        ("part", (0, 4), "--part 0/4"),
        ("overwrite", True, "--overwrite"),
    ],
)
def test_an_option_is_spelled_for_python_or_for_the_shell(name, value, shell):
    with for_the_shell():
        assert option(name, value) == shell
        assert passed("retries", -1) == "--retries=-1"
    assert option(name, value) == f"{name}={value!r}"


def test_the_users_own_words_are_never_respelled(tmp_path):
    assert "the same call, nodata=0" in fill(tmp_path / "the same call, nodata=0", tmp_path / "out.zarr").said
