"""The mask helpers, and each form that `mask=` takes."""

from functools import cache

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tests.forms import BANDS, clean, clouds, linear, nothing_computes, truth
from xr_nllrtc import load_sample, masks
from xr_nllrtc._cube import read_cube


def row(values, dtype=None, **attrs):
    return xr.DataArray(np.array([values], dtype), dims=("y", "x"), attrs=attrs)


def flagged(mask):
    return np.flatnonzero(mask).tolist()


def gaps_of(cube, mask):
    stack = read_cube(cube, mask).stack()
    return np.broadcast_to(np.asarray(stack.mask), stack.values.shape)


def expected(mask):
    return mask.broadcast_like(truth()).transpose(*truth().dims).values


def coarse(mask):
    return mask.coarsen(y=2, x=2).max()


def test_scl_classes():
    scl = row([*range(12), np.nan])
    assert flagged(masks.from_scl(scl, dilation=0)) == [0, 1, 3, 8, 9, 10, 12]
    assert flagged(masks.from_scl(scl, [2, "snow"], dilation=0)) == [2, 11, 12]


@pytest.mark.parametrize("dtype", ["uint16", "int16", ">u2", "int32", "float32"])
def test_qa_pixel_bits(dtype):
    # Landsat 8's usual values: fill, clear, water, dilated cloud, cloud, shadow, snow, cirrus.
    qa = row(np.array([1, 21824, 21952, 21762, 22280, 23888, 30048, 54596]).astype(dtype))
    assert flagged(masks.from_qa_pixel(qa, dilation=0)) == [0, 3, 4, 5, 7]
    assert flagged(masks.from_qa_pixel(qa, ["cloud", 5], dilation=0)) == [4, 6]


def test_fmask_bits():
    fmask = row([0, 64, 2, 4, 8, 16, 32, 192, 255], "uint8")
    assert flagged(masks.from_fmask(fmask, dilation=0)) == [2, 3, 4, 8]
    assert flagged(masks.from_fmask(fmask, "water", dilation=0)) == [6, 8]


def test_unclassified_pixels_are_cloud_only_beside_a_cloud():
    scl = row([9, 4, 7, 4, 4, 4, 4, 7, 4])
    assert flagged(masks.from_scl(scl, dilation=2)) == [0, 1, 2, 3, 4]
    assert flagged(masks.from_scl(scl.chunk(x=2), dilation=2)) == [0, 1, 2, 3, 4]
    assert flagged(masks.from_scl(scl, [9], dilation=2)) == [0, 1, 2]


def test_large_images_are_masked_like_small_ones(sample):
    scl = sample.SCL[10:14]
    large = scl.drop_vars(["y", "x"]).pad(y=(0, 60), x=(0, 60), constant_values=4)
    np.testing.assert_array_equal(masks.from_scl(large)[:, :100, :100], masks.from_scl(scl))


def test_a_layers_own_nodata_is_masked():
    assert flagged(masks.from_scl(row([4, 255, 4], "uint8", nodata=255))) == [1]


@pytest.mark.parametrize(
    ("helper", "clear", "cloud", "fill", "reach"),
    [
        (masks.from_scl, 4, 9, 0, 4),
        (masks.from_qa_pixel, 21824, 22280, 1, 1),
        (masks.from_fmask, 64, 66, 255, 1),
    ],
)
def test_clouds_grow_by_default_and_fill_does_not(helper, clear, cloud, fill, reach):
    layer = row([clear] * 4 + [cloud] + [clear] * 5 + [fill] + [clear] * 3)
    assert flagged(helper(layer)) == [*range(4 - reach, 5 + reach), 10]


@given(seed=st.integers(0, 99), radius=st.integers(0, 14), rows=st.integers(1, 12), chunk=st.integers(2, 20))
def test_dilation_is_a_disc_within_each_date_for_any_chunking(seed, radius, rows, chunk):
    cloud = np.random.default_rng(seed).random((rows, 2, 20)) < 0.02
    scl = xr.DataArray(np.where(cloud, 9, 4), dims=("y", "time", "x"))
    down, across = np.ogrid[-radius : radius + 1, -radius : radius + 1]
    disc = np.hypot(down, across) < radius + 0.5
    grown = ndimage.binary_dilation(cloud, disc[:, None])
    with nothing_computes():
        lazy = masks.from_scl(scl.chunk(y=chunk, x=chunk), dilation=radius)
    np.testing.assert_array_equal(lazy, grown)
    np.testing.assert_array_equal(masks.from_scl(scl, dilation=radius), grown)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: masks.from_scl(row([0.0004, 0.0009])), "0.0004.*unscaled"),
        (lambda: masks.from_scl(row([4, 6.5])), "nearest-neighbour"),
        (lambda: masks.from_scl(row([21824])), "cannot occur in Sentinel-2 SCL"),
        (lambda: masks.from_scl(row([4]), ["fog"]), "'fog' is not a class.*cirrus"),
        (lambda: masks.from_fmask(row([4]), [8]), "0 to 7"),
        (lambda: masks.from_scl(row([4]), dilation=-1), "whole number"),
        (lambda: masks.from_scl(xr.Dataset()), "Select it"),
    ],
)
def test_the_helpers_refuse_what_they_would_misread(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def larger():
    mask = clouds().pad(y=3, x=2, constant_values=True)
    y, x = (clouds()[dim].values for dim in "yx")
    return mask.assign_coords(y=y[0] - 10 * np.arange(-3, 43), x=x[0] + 10 * np.arange(-2, 50))


SAME_CLOUDS = {
    "transposed": lambda: clouds().transpose("x", "time", "y"),
    "flipped": lambda: clouds().sortby("y"),
    "in another order of dates": lambda: clouds()[[5, 0, 3, 1, 2, 4]],
    "with no coords": lambda: clouds().drop_vars(["time", "y", "x"]),
    "with coords a hair off": lambda: clouds().assign_coords(x=clouds().x + 1e-6),
    "larger": larger,
    "coarser": lambda: coarse(clouds()),
    "coarser, flipped, on its own dims": lambda: coarse(clouds()).sortby("y").rename(y="y20", x="x20"),
    "with rioxarray's band of one": lambda: clouds().expand_dims(band=[1]),
    "0 and 1": lambda: clouds().astype("uint8"),
    "0 and NaN": lambda: xr.zeros_like(clouds(), float).where(~clouds()),
    "for each band": lambda: clean().isnull().sortby("band", ascending=False),
    "a Dataset": lambda: clean().to_dataset("band").isnull(),
}


@pytest.mark.parametrize("lazy", [False, True], ids=["numpy", "dask"])
@pytest.mark.parametrize("name", SAME_CLOUDS)
def test_a_mask_is_aligned_by_its_labels(name, lazy):
    mask = SAME_CLOUDS[name]()
    mask = mask.chunk(dict.fromkeys(mask.dims, 15)) if lazy else mask
    for cube in (truth(), truth().to_dataset("band")):
        np.testing.assert_array_equal(gaps_of(cube, mask), expected(clouds()))


@pytest.mark.parametrize("lazy", [False, True], ids=["numpy", "dask"])
@pytest.mark.parametrize("over", [["time"], ["y", "x"], ["x"], ["time", "y", "x"]])
def test_a_mask_with_fewer_dims_broadcasts(over, lazy):
    mask = clouds().any(over)
    np.testing.assert_array_equal(gaps_of(truth().chunk() if lazy else truth(), mask), expected(mask))


def test_a_bare_array_takes_the_cubes_dims():
    cube = truth().transpose("y", "x", "band", "time")
    for mask in (clean().isnull().transpose(*cube.dims), clouds().transpose("y", "x", "time"), clouds()[2]):
        np.testing.assert_array_equal(gaps_of(cube, mask.values), expected(mask))


def test_a_mask_may_differ_by_band():
    mask = clouds() & (truth().band == "B04")
    filled = linear(truth().assign_attrs(nodata=0), mask)
    assert (filled != truth()).any(["time", "y", "x"]).values.tolist() == [False, False, True, False]


def test_repeated_band_labels_keep_their_own_masks():
    mask, labels = clouds() & (truth().band == "B03"), {"band": ["a", "a", "b", "b"]}
    gaps = gaps_of(truth().assign_coords(labels), mask.assign_coords(labels))
    np.testing.assert_array_equal(gaps, expected(mask))


def test_coords_rounded_to_float32_still_align():
    x = 170 + np.arange(48) * 2e-5
    gaps = gaps_of(truth().assign_coords(x=x), clouds().assign_coords(x=x.astype("float32")))
    np.testing.assert_array_equal(gaps, expected(clouds()))


def test_a_coarser_mask_aligns_with_corner_coords_too():
    mask = clouds()[:, ::2, ::2]
    np.testing.assert_array_equal(gaps_of(truth(), mask), expected(clouds()))


def test_repeated_dates_align_when_both_repeat_alike():
    times = truth().time.values[[0, 0, 2, 2, 4, 5]]
    gaps = gaps_of(truth().assign_coords(time=times), clouds().assign_coords(time=times))
    np.testing.assert_array_equal(gaps, expected(clouds()))


MISALIGNED = {
    "shifted a pixel": (lambda: clouds().assign_coords(x=clouds().x + 10), "along 'x'.*reproject_match"),
    "shifted half a pixel": (lambda: larger().assign_coords(x=larger().x + 5), "along 'x'"),
    "coarser and shifted": (
        lambda: coarse(clouds()).pipe(lambda m: m.assign_coords(x=m.x + 20)),
        "along 'x'",
    ),
    "cropped": (lambda: clouds()[:, :-1], "along 'y'"),
    "cropped, with no coords": (lambda: clouds()[:, :20].drop_vars("y"), "20 steps along 'y'"),
    "short of a date": (lambda: clouds()[1:], "along 'time'"),
    "of one date": (lambda: clouds()[:1], "along 'time'"),
    "of other dates": (
        lambda: clouds().assign_coords(time=clouds().time + np.timedelta64(1, "D")),
        "drop_vars",
    ),
    "short of a band": (lambda: clean().isnull()[:, :3], "nothing for the band 'B08'"),
    "with a foreign dim": (lambda: clouds().expand_dims(model=2), "'model'"),
    "in another CRS": (lambda: clouds().rio.write_crs(32635), "EPSG:32635"),
    "a bare array of another shape": (lambda: np.zeros((6, 48, 40), bool), "named dims"),
    "probabilities": (lambda: clouds() * 0.7, r"0\.7.*> 50"),
    "classes with no name": (lambda: xr.where(clouds(), 9, 4).rename(None), "xr_nllrtc.masks"),
    "a list": (lambda: ["SCL"], "boolean DataArray"),
}


@pytest.mark.parametrize("name", MISALIGNED)
def test_a_mask_that_does_not_fit_is_refused_at_the_call(name):
    make, message = MISALIGNED[name]
    with nothing_computes(), pytest.raises((ValueError, TypeError), match=message):
        linear(truth().chunk(), make())


def test_a_finer_mask_is_refused():
    with pytest.raises(ValueError, match="reproject_match"):
        linear(truth()[..., ::2], clouds())


@pytest.mark.parametrize(
    ("name", "clear", "cloud", "helper"),
    [
        ("SCL", 4, 8, masks.from_scl),
        ("scl", 4, np.nan, masks.from_scl),
        ("QA_PIXEL", 21824, 22280, masks.from_qa_pixel),
        ("Fmask", 64, 72, masks.from_fmask),
        ("SR_CLOUD_QA", np.nan, 2, lambda layer: masks.from_fmask(layer.fillna(0))),
        ("QA60", 0, 1024, lambda layer: masks.from_scl(xr.where(layer, 9, 4), dilation=2)),
    ],
)
def test_a_quality_band_is_taken_by_name_as_a_label_or_a_variable(name, clear, cloud, helper):
    layer = xr.where(clouds(), cloud, clear).assign_coords(clouds().coords)
    cube = truth().to_dataset("band").assign({name: layer})
    for form in (cube, cube.to_dataarray("band").chunk(band=1, x=25)):
        np.testing.assert_array_equal(gaps_of(form, name.upper()), expected(helper(layer)))
        assert read_cube(form, name).band_names == tuple(BANDS)


def scl_of(cube):
    return xr.where(cube, 9, 4).astype("uint8").rename("SCL")


SELECTED = {
    "a variable of another Dataset": lambda scl: scl.rename("scl"),
    "a Dataset of it alone": lambda scl: scl.to_dataset(),
    "stackstac's band": lambda scl: scl.astype(float).rename("stackstac-1f").assign_coords(band="SCL"),
    "stackstac's list of one band": lambda scl: scl.rename(None).expand_dims(band=["SCL_20m"], axis=1),
    "to_dataarray's": lambda scl: scl.to_dataset().to_dataarray().sel(variable="SCL"),
    "rioxarray's file": lambda scl: (
        scl.rename("band_data").expand_dims(band=[1]).assign_attrs(long_name="SCL")
    ),
    "rioxarray's band": lambda scl: (
        scl.rename(None).assign_coords(band=2).assign_attrs(long_name=("B04", "SCL"))
    ),
}


@pytest.mark.parametrize("lazy", [False, True], ids=["numpy", "dask"])
@pytest.mark.parametrize("form", SELECTED)
def test_a_quality_layer_that_was_selected_from_a_cube_is_known(form, lazy):
    scl = scl_of(clouds()).drop_attrs(deep=False)
    mask = SELECTED[form](scl.chunk(x=20) if lazy else scl)
    np.testing.assert_array_equal(gaps_of(truth(), mask), expected(masks.from_scl(scl)))


@pytest.mark.parametrize("lazy", [False, True], ids=["numpy", "dask"])
def test_a_comparison_is_not_taken_for_the_layer_whose_name_it_keeps(lazy):
    scl = scl_of(clouds().chunk() if lazy else clouds())
    for mask in ((scl == 9) * 1, (scl == 9).astype(float), scl // 9):
        assert mask.name == "SCL"
        np.testing.assert_array_equal(gaps_of(truth(), mask), expected(clouds()))


def test_the_nodata_of_a_stack_is_masked_in_its_quality_band_too():
    layer = xr.where(clouds(), -9999, 64).expand_dims(band=["Fmask"])
    stack = read_cube(xr.concat([truth(), layer], "band").astype("int16"), "Fmask", nodata=-9999).stack()
    np.testing.assert_array_equal(stack.mask[:, 0], clouds())


@pytest.mark.parametrize("by_name", [False, True])
def test_a_windows_graph_does_not_grow_with_the_scene(by_name):
    def tasks(side):
        data = da.zeros((2, 3, side, side), dtype="uint16", chunks=(1, 1, 100, 100))
        cube = xr.DataArray(data, {"band": ["red", "nir", "SCL"]}, ("time", "band", "y", "x"))
        mask = read_cube(cube, "SCL" if by_name else cube == 3).crop(slice(150), slice(150)).stack().mask
        return sum(len(layer) for layer in mask.dask.layers.values() if layer.is_materialized())

    assert tasks(5000) == tasks(500)


def test_a_quality_variable_may_be_coarser_than_the_bands():
    scl = xr.where(coarse(clouds()), 9, 4).rename(y="y20", x="x20")
    scl.y20.attrs["axis"], scl.x20.attrs["axis"] = "Y", "X"
    grown = masks.from_scl(scl).values.repeat(2, 1).repeat(2, 2)
    np.testing.assert_array_equal(gaps_of(truth().to_dataset("band").assign(SCL=scl), "SCL")[:, 0], grown)


@cache
def real_clouds():
    return read_cube(load_sample().isel(time=[12, 18]), "SCL")


@given(top=st.integers(0, 99), left=st.integers(0, 99), side=st.integers(1, 40), lazy=st.booleans())
def test_a_windows_mask_is_dilated_from_beyond_its_edge(top, left, side, lazy):
    cube = real_clouds()
    window = slice(top, top + side), slice(left, left + side)
    part = cube.crop(*window).chunked() if lazy else cube.crop(*window)
    np.testing.assert_array_equal(part.stack().mask, cube.stack().mask[..., *window])
