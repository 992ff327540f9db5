"""What is filled and what passes through; nodata, limits and encodings."""

import numpy as np
import pytest
import xarray as xr

from tests.forms import BANDS, assert_same_form, clean, clean_fill, clouds, linear, truth
from xr_nllrtc._cube import read_cube
from xr_nllrtc._encoding import encode


def classes():
    """A quality layer with gaps of its own, which a careless fill would interpolate."""
    layer = xr.full_like(clouds(), 4.0, "float32")
    layer[3:] = 7
    return layer.where(~clouds())


def with_band(name, place=2):
    parts = [clean()[:, :place], classes().expand_dims(band=[name]), clean()[:, place:]]
    return xr.concat(parts, "band")


QUALITY_NAMES = (
    "SCL scl_20m QA_PIXEL qa_radsat Fmask SR_CLOUD_QA QA60 pixel_qa cloud cloud_mask MSK_CLDPRB dataMask"
)


@pytest.mark.parametrize("name", [*QUALITY_NAMES.split(), "sunZenithAngles", "AOT", "S1-SIGMA0-VV"])
def test_a_quality_or_ancillary_layer_passes_through_unasked(name):
    stack = with_band(name)
    for result in (
        linear(stack),
        linear(stack.chunk(band=1)),
        linear(stack.to_dataset("band")).to_dataarray("band"),
    ):
        np.testing.assert_array_equal(result.sel(band=name), classes())
        np.testing.assert_array_equal(result.sel(band=BANDS).transpose("time", ...), clean_fill())


@pytest.mark.parametrize("name", ["snow_depth", "cloud_free_red", "ndvi_masked", "NDVI", "lst", "aqua"])
def test_a_measurement_with_a_misleading_name_is_filled(name):
    assert linear(with_band(name).to_dataset("band"))[name].notnull().all()


def test_radar_alone_is_filled():
    assert linear(clean()[:, :2].assign_coords(band=["VV", "VH"])).notnull().all()


def test_a_quality_band_is_known_by_rioxarrays_long_name_even_after_slicing():
    stack = (
        with_band("SCL")
        .assign_coords(band=[1, 2, 3, 4, 5])
        .assign_attrs(long_name=("b", "g", "SCL", "r", "n"))
    )
    assert read_cube(stack).band_names == ("b", "g", "r", "n")
    assert read_cube(stack.sel(band=[5, 3]), "SCL").band_names == ("n",)


def test_variables_that_are_not_bands_pass_through():
    cube = clean().to_dataset("band")
    extras = {
        "state": classes().assign_attrs(flag_values=[4, 7]),
        "wet": clouds(),
        "height": classes()[2].drop_vars("time"),
        "cover": ("time", [0.1, np.nan, 0.3, 0.4, 0.5, 0.6]),
        "platform": ("time", list("ABABAB")),
        "time_bnds": (("time", "nv"), np.zeros((6, 2))),
        "crs": ((), b""),
    }
    cube = cube.assign(extras)
    result = linear(cube, clouds())
    assert_same_form(result, cube)
    xr.testing.assert_identical(result[list(extras)], cube[list(extras)])
    assert result.B02.notnull().all()


def test_bands_chooses_what_to_fill():
    result = clean().nllrtc.fill_with_quality(method="linear", bands=["B08", "B03"])
    assert result.filled.notnull().all(["time", "y", "x"]).values.tolist() == [False, True, False, True]
    assert result.fill_source.max(["time", "y", "x"]).values.tolist() == [0, 3, 0, 3]


def test_a_refilled_result_keeps_one_set_of_quality_layers():
    once = clean().to_dataset("band").nllrtc.fill_with_quality(method="linear", max_gap="1D")
    twice = once.nllrtc.fill_with_quality(method="linear")
    assert twice.fill_source.dims == once.fill_source.dims
    assert set(twice.dims) == set(once.dims)
    assert twice.B02.notnull().all()


@pytest.mark.parametrize(("nodata", "free"), [(0, 1), (65535, 65534)])
def test_a_filled_integer_never_wraps_nor_equals_nodata(nodata, free):
    form = read_cube(truth().assign_attrs(nodata=nodata)).encodings[0]
    beyond = np.array([nodata, nodata + (nodata - free) * 500.0])
    assert encode(beyond, form, np.dtype("uint16")).tolist() == [free, free]


def test_a_fill_between_values_either_side_of_nodata_avoids_it():
    cube = xr.DataArray(np.int16([-1, 0, 1]).reshape(3, 1, 1), dims=("time", "y", "x"), attrs={"nodata": 0})
    assert abs(linear(cube)[1].item()) == 1


def test_each_variable_keeps_the_limits_of_its_own_dtype():
    cube = (
        truth()
        .to_dataset("band")
        .assign(B02=lambda c: (c.B02 // 8).astype("uint8"), B03=lambda c: c.B03 * 1.0)
    )
    read = read_cube(cube)
    assert encode(np.array([-3.0, 7.6, 300.0]), read.encodings[0], read.dtype).tolist() == [0, 8, 255]


@pytest.mark.parametrize("chunks", [None, {}])
def test_decoded_floats_are_limited_to_what_packs_again(tmp_path, chunks):
    packing = {"dtype": "uint16", "scale_factor": 1e-4, "add_offset": -0.1, "_FillValue": 0}
    (clean() / 1e4).to_dataset(name="v").to_netcdf(tmp_path / "packed.nc", encoding={"v": packing})
    with xr.open_dataset(tmp_path / "packed.nc", chunks=chunks) as cube:
        form = read_cube(cube.isel(x=slice(5, None))).encodings[0]
        assert form.packable == pytest.approx((-0.0999, 6.4535))
        assert linear(cube).v.encoding["scale_factor"] == 1e-4


def test_a_pixel_never_observed_stays_the_gap_that_it_was():
    floats = clean().assign_attrs(nodata=0)  # as `where` leaves it
    floats[..., 0, 0] = np.nan
    assert linear(floats)[..., 0, 0].isnull().all()
    hidden = clouds()
    hidden[:, 0, 0] = True
    assert (linear(truth().assign_attrs(nodata=65535), hidden)[..., 0, 0] == 65535).all()


def test_integers_with_nothing_to_mark_a_gap_draw_a_warning():
    with pytest.warns(UserWarning, match="nodata="):
        xr.testing.assert_identical(linear(truth()), truth())


def test_an_undeclared_sentinel_draws_a_warning():
    with pytest.warns(UserWarning, match="nodata=-9999"):
        linear(clean().fillna(-9999))


def test_bands_on_another_grid_draw_a_warning():
    cube = clean().to_dataset("band")
    cube["B11"] = cube.B08[:, ::2, ::2].drop_vars(["y", "x"]).rename(y="y20", x="x20")
    with pytest.warns(UserWarning, match="not those on .'y20', 'x20'"):
        xr.testing.assert_identical(linear(cube).B11, cube.B11)


def test_xees_pixel_size_is_never_used_to_pack(tmp_path):
    cube = (clean() / 1e4).to_dataset("band")
    cube.B02.encoding = {"scale_factor": 30, "scale_units": "meter", "dtype": np.dtype("float32")}
    result = linear(cube)
    result.to_netcdf(tmp_path / "out.nc")
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "out.nc", decode_cf=False).B02, result.B02)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_sliced_store_fills_and_saves_despite_its_stale_chunks(tmp_path, sample):
    sample.chunk(time=1, y=30, x=30).isel(time=slice(10, 14)).to_zarr(tmp_path / "in.zarr")
    cube = xr.open_zarr(tmp_path / "in.zarr").isel(y=slice(7, 95), x=slice(11, None))
    result = linear(cube, "SCL", block_size=64)
    assert result.chunks["y"] == (64, 24)
    result.to_zarr(tmp_path / "out.zarr")
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "out.zarr").compute(), linear(cube.compute(), "SCL"))


def test_a_file_opened_without_dask_is_filled_now_but_windowed_unread(tmp_path, sample):
    sample.isel(time=slice(10, 14)).to_netcdf(tmp_path / "in.nc")
    with xr.open_dataset(tmp_path / "in.nc") as cube:
        stack = read_cube(cube, "SCL").crop(slice(64, 100), slice(10, 30)).chunked().stack()
        assert stack.values.compute().shape == (4, 4, 36, 20)
        assert stack.origin == (64, 10)
        assert not any(cube[name].variable._in_memory for name in [*BANDS, "SCL"])
        assert isinstance(linear(cube, "SCL").B02.data, np.ndarray)
