"""Every form of the same data gets the same fill, and comes back in its own form."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tests.forms import (
    BANDS,
    assert_same_form,
    chunked,
    clean,
    clean_fill,
    clouds,
    linear,
    nothing_computes,
    truth,
)
from xr_nllrtc._cube import read_cube

ORDER = ("time", "band", "y", "x")


def unchanged(cube):
    return cube


def stacked(cube):
    return cube[BANDS].to_dataarray("band")


@dataclass
class Form:
    cube: object
    undo: object = unchanged  # back to a DataArray of counts with the clean form's dims
    options: dict = field(default_factory=dict)


def renamed(**names):
    return Form(bare().rename(names), lambda c: c.rename({new: old for old, new in names.items()}))


def bare():
    """The clean form less the CF attrs that would give its dims away."""
    return clean().drop_attrs()


def counts(nodata, dtype="uint16"):
    return truth().astype(dtype).where(~clouds(), nodata).astype(dtype)


def cloudy():
    return truth().where(~clouds(), 9000)


def with_times(times):
    return Form(clean().assign_coords(time=times))


def days():
    return ((clean().time - clean().time[0]) / np.timedelta64(1, "D")).values


def cf_named():
    cube = bare().rename(time="a", y="b", x="c").assign_coords(a=days())
    cube.a.attrs["axis"] = "T"
    cube.b.attrs["standard_name"] = "latitude"
    cube.c.attrs["units"] = "degrees_east"
    return Form(cube.transpose("c", "band", "a", "b"), lambda c: c.rename(a="time", b="y", c="x"))


def set_by_rioxarray():
    cube = bare().rename(y="i", x="j").rio.set_spatial_dims("j", "i")
    return Form(cube, lambda c: c.rename(i="y", j="x"))


def mixed_dtypes():
    cube = xr.Dataset(
        {
            "B02": counts(0).sel(band="B02", drop=True).assign_attrs(nodata=0),
            "B03": counts(-9999, "int16").sel(band="B03", drop=True).assign_attrs(_FillValue=-9999).T,
            "B04": clean().sel(band="B04", drop=True),
            "B08": counts(2**31 - 1, "int32").sel(band="B08", drop=True).assign_attrs(nodata=2**31 - 1),
        }
    )
    return Form(cube, stacked)


def nodata_by_band(how):
    nodata = xr.DataArray(np.uint16([0, 65535, 1, 60000]), {"band": BANDS})
    cube = truth().where(~clouds(), nodata)
    return {
        "coord": Form(cube.assign_coords(nodata=nodata)),
        "attr": Form(cube.assign_attrs(nodatavals=tuple(nodata.values))),
        "option": Form(cube, options={"nodata": nodata.to_series().to_dict()}),
    }[how]


def packed(decode):
    cube = (counts(0) + 1000 * ~clouds()).astype("uint16")
    cube = cube.assign_attrs(_FillValue=0, scale_factor=1e-4, add_offset=-0.1)
    if not decode:
        return Form(cube, lambda c: c - 1000)
    return Form(xr.decode_cf(cube.to_dataset(name="v")).v.load(), lambda c: c * 1e4)


def decoded_with_nodata_attr():
    cube = counts(0).assign_attrs(nodata=0, scale_factor=2.75e-5, add_offset=-0.2)
    return Form(xr.decode_cf(cube.to_dataset(name="v")).v.load(), lambda c: (c + 0.2) / 2.75e-5)


def stale_packing():
    cube = packed(decode=True).cube
    cube.encoding = {"dtype": np.dtype("uint16"), "_FillValue": 0}
    return Form(cube, lambda c: c * 1e4)


def xee():
    cube = bare().to_dataset("band").rename(y="Y", x="X").transpose("time", "X", "Y")
    for name in BANDS:
        cube[name].attrs["data_type"] = {"type": "PixelType", "precision": "int"}
        cube[name].encoding = {"scale_factor": 10, "scale_units": "meter", "dtype": np.dtype("float32")}
    return Form(cube, lambda c: stacked(c).rename(Y="y", X="x"))


def openeo():
    cube = counts(65535).to_dataset("band").rename(time="t").reset_coords().rename(spatial_ref="crs")
    cube["elevation"] = xr.full_like(cube.B02, 150)
    return Form(cube.assign_attrs(institution="openEO platform"), lambda c: stacked(c).rename(t="time"))


def scene_file():
    cube = cloudy().to_dataset(name="reflectance").assign(cloud=clouds().astype("uint8"))
    return Form(cube, lambda c: c.reflectance, {"mask": "cloud"})


def two_stacks():
    cube = xr.Dataset(
        {"a": clean().isel(band=[0, 1]), "b": clean().isel(band=[2, 3]).assign_coords(band=BANDS[:2])}
    )
    return Form(cube, lambda c: xr.concat([c.a, c.b], "band"))


def signed_bits():
    cube = (truth() + 32000).where(~clouds(), 65535).astype("uint16").astype("int16")
    return Form(cube.assign_attrs(_Unsigned="true", _FillValue=-1), lambda c: c.astype("uint16") - 32000)


def big_endian(cube, dtype):
    return Form(cube.copy(data=cube.values.astype(dtype)))


SHUFFLE = [4, 0, 3, 5, 2, 1]
FORMS = {
    "y, x, band, time": lambda: Form(clean().transpose("y", "x", "band", "time")),
    "Fortran order": lambda: Form(clean().copy(data=np.asfortranarray(clean().values))),
    "lat, lon": lambda: renamed(y="lat", x="lon"),
    "Latitude, Longitude, date": lambda: renamed(y="Latitude", x="Longitude", time="date"),
    "northing, easting, wavelength": lambda: renamed(y="northing", x="easting", band="wavelength"),
    "time known by its dtype": lambda: renamed(time="overpass", band="k"),
    "CF attrs": cf_named,
    "set_spatial_dims": set_by_rioxarray,
    "dims given": lambda: Form(
        bare().rename(y="i", x="j"), lambda c: c.rename(i="y", j="x"), {"dims": {"y": "i", "x": "j"}}
    ),
    "dates on a side coord": lambda: Form(
        clean().assign_coords(scene=("time", list("abcdef"))).swap_dims(time="scene"),
        lambda c: c.swap_dims(scene="time"),
    ),
    "dims of length 1": lambda: Form(clean().expand_dims(["level", "run"], [1, 5]), lambda c: c.squeeze()),
    "no spatial coords": lambda: Form(clean().drop_vars(["y", "x", "band", "spatial_ref"])),
    "y ascending": lambda: Form(clean().sortby("y"), lambda c: c.sortby("y", ascending=False)),
    "times descending": lambda: Form(clean()[::-1], lambda c: c[::-1]),
    "times shuffled": lambda: Form(clean()[SHUFFLE], lambda c: c.sortby("time")),
    "times as numbers": lambda: with_times(days()),
    "times as unsigned numbers": lambda: with_times(days().astype("uint8")),
    "times as offsets": lambda: with_times(pd.to_timedelta(days(), "D")),
    "times in seconds": lambda: with_times(clean().time.values.astype("datetime64[s]")),
    "times as 20170606": lambda: with_times(clean().time.dt.strftime("%Y%m%d").values.astype(int)),
    "times as numbers, beside other dates": lambda: Form(
        clean().assign_coords(time=days(), processed=("time", clean().time.values[SHUFFLE]))
    ),
    "bands merged from two dims": lambda: Form(
        clean().expand_dims(look=[0]).rename(band="b").stack(band=("look", "b")),
    ),
    "times as text": lambda: with_times(clean().time.dt.strftime("%Y-%m-%d").values),
    "times as dates": lambda: with_times(clean().time.dt.date.values),
    "times with a zone": lambda: with_times(clean().indexes["time"].tz_localize("Europe/Bucharest")),
    "times as periods": lambda: with_times(clean().indexes["time"].to_period("D")),
    "cftime": lambda: Form(clean().convert_calendar("noleap")),
    "float64 reflectance": lambda: Form(clean().astype("float64") / 1e4, lambda c: c * 1e4),
    "infinite gaps": lambda: Form(clean().fillna(-np.inf)),
    "float sentinel": lambda: Form(clean().fillna(-3.4e38).astype("f4").assign_attrs(nodata=-3.4e38)),
    "nodata": lambda: Form(counts(0).assign_attrs(nodata=0)),
    "nodata as text": lambda: Form(counts(-9999, "int16").assign_attrs(NODATA="-9999")),
    "missing_value": lambda: Form(counts(-1, "int64").assign_attrs(missing_value=[-1, -2])),
    "the largest int64": lambda: Form(counts(2**63 - 1, "int64").assign_attrs(nodata=2**63 - 1)),
    "nodata given": lambda: Form(counts(7).assign_attrs(nodata=300), options={"nodata": 7}),
    "nodata on the Dataset": lambda: Form(counts(0).to_dataset("band").assign_attrs(nodata=0), stacked),
    "nodata in the encoding": lambda: Form(counts(0).rio.write_nodata(0, encoded=True)),
    "floats with nodata in the encoding": lambda: Form(
        counts(-9999, "float32").rio.write_nodata(-9999, encoded=True)
    ),
    "nodata by band, in a coord": lambda: nodata_by_band("coord"),
    "nodata by band, in an attr": lambda: nodata_by_band("attr"),
    "nodata by band, given": lambda: nodata_by_band("option"),
    "packed": lambda: packed(decode=False),
    "packed and decoded": lambda: packed(decode=True),
    "decoded, with nodata left in counts": decoded_with_nodata_attr,
    "stale packing": stale_packing,
    "_Unsigned": signed_bits,
    "big-endian integers": lambda: big_endian(counts(0).assign_attrs(nodata=0), ">u2"),
    "big-endian floats": lambda: big_endian(clean(), ">f4"),
    "Dataset": lambda: Form(clean().to_dataset("band"), stacked),
    "mixed dtypes and orders": mixed_dtypes,
    "two variables with bands": two_stacks,
    "rioxarray's files of one band": lambda: Form(
        clean().to_dataset("band").expand_dims(band=[1], axis=1),
        lambda c: stacked(c.squeeze("band", drop=True)),
    ),
    "xee": xee,
    "openEO": openeo,
    "a stack beside its mask": scene_file,
    "mask": lambda: Form(cloudy(), options={"mask": clouds()}),
    "mask as a coord": lambda: Form(cloudy().assign_coords(bad=clouds()), options={"mask": "bad"}),
}


def plain(form, cube):
    return form.undo(cube).transpose(*ORDER).values


@pytest.mark.parametrize("lazy", [False, True], ids=["numpy", "dask"])
@pytest.mark.parametrize("name", FORMS)
def test_a_form_is_filled_like_the_clean_one_and_keeps_its_form(name, lazy):
    form = FORMS[name]()
    cube = form.cube
    if lazy:
        cube = chunked(cube)
        if name == "set_spatial_dims":
            cube = cube.rio.set_spatial_dims("j", "i")
    before = cube.compute().copy(deep=True)
    with nothing_computes():
        result = linear(cube, **form.options)
    assert bool(result.chunks) == lazy
    result = result.compute()

    assert_same_form(result, before)
    xr.testing.assert_identical(cube.compute(), before)
    observed = clean().notnull().values
    assert plain(form, result)[observed].tobytes() == plain(form, before)[observed].tobytes()
    np.testing.assert_allclose(plain(form, result), clean_fill(), atol=0.51)


@pytest.mark.parametrize(
    "name",
    [
        "y, x, band, time",
        "y ascending",
        "times shuffled",
        "float64 reflectance",
        "packed",
        "decoded, with nodata left in counts",
        "mixed dtypes and orders",
        "a stack beside its mask",
    ],
)
def test_the_default_method_scores_the_same_on_other_forms(name):
    def decibels(filled):
        return 10 * np.log10(np.mean((filled.astype(float) - truth().values)[clean().isnull().values] ** 2.0))

    form = FORMS[name]()
    score = decibels(plain(form, form.cube.nllrtc.fill(**form.options)))
    assert score == pytest.approx(decibels(clean().nllrtc.fill().values), abs=0.3)


@pytest.mark.parametrize("name", ["Dataset", "two variables with bands", "dims of length 1", "openEO", "xee"])
def test_quality_layers_mark_each_gap_of_any_form(name):
    form = FORMS[name]()
    result = form.cube.nllrtc.fill_with_quality(method="linear")
    assert int((result.fill_source != 0).sum()) == int(clean().isnull().sum())
    assert ((result.fill_uncertainty > 0) == (result.fill_source != 0)).all()
    assert len(result.fill_source.flag_meanings.split()) == len(result.fill_source.flag_values)


@given(
    order=st.permutations(ORDER), dates=st.permutations(range(6)), dtype=st.sampled_from(["u2", ">i4", "f8"])
)
def test_stacking_and_restoring_changes_nothing(order, dates, dtype):
    cube = truth().isel(time=dates).transpose(*order)
    cube = cube.copy(data=cube.values.astype(dtype))
    read = read_cube(cube)
    np.testing.assert_array_equal(read.stack().values, cube.transpose(*ORDER))
    restored = read.restore(read.stack().values)
    assert_same_form(restored, cube)
    np.testing.assert_array_equal(restored, cube)


def test_one_band_needs_no_band_dim():
    band = clean().sel(band="B04", drop=True).rename("ndvi").transpose("x", "time", "y")
    result = linear(band)
    assert_same_form(result, band)
    np.testing.assert_array_equal(result.transpose("time", "y", "x"), clean_fill().sel(band="B04"))


def test_with_no_coords_at_all_dates_are_evenly_spaced():
    cube = xr.DataArray(np.array([0, np.nan, np.nan, 6.0]).reshape(4, 1, 1), dims=("time", "y", "x"))
    assert linear(cube).values.ravel().tolist() == [0, 2, 4, 6]


def test_half_floats_stay_half_floats():
    cube = (clean() / 1e4).astype("float16")
    result = linear(cube)
    assert result.dtype == np.float16
    np.testing.assert_allclose(result, clean_fill() / 1e4, rtol=2e-3)


def test_a_same_day_scene_fills_its_twin():
    times = pd.to_datetime(["2020-03-01", "2020-01-01", "2020-01-01"])
    cube = xr.DataArray(np.array([9.0, 2.0, np.nan]).reshape(3, 1, 1), {"time": times}, ("time", "y", "x"))
    assert linear(cube).values.ravel().tolist() == [9, 2, 2]


def test_a_step_of_1000_in_the_series_barely_moves_the_fill():
    step = xr.DataArray(np.float32([0, 0, 0, 1000, 1000, 1000]), dims="time")
    plain, stepped = clean().nllrtc.fill(), (clean() + step).nllrtc.fill() - step
    assert abs(stepped - plain).max() < 200
    assert abs(linear(clean() + step) - step - clean_fill()).max() > 400
    replaced = (clean() + step).nllrtc.fill(missed_clouds="replace") != clean() + step
    assert replaced.where(clean().notnull()).mean() < 0.03


def test_real_landsat_7_stripes_leave_no_trace(real_data):
    scene = xr.load_dataset(real_data / "scenes" / "l7_provence_coast.nc").isel(time=slice(50, 62))
    filled = scene.nllrtc.fill(mask="cloud").reflectance.astype(float)
    assert (filled > 0).all()
    clear_dates = scene.cloud.mean(["y", "x"]) < 0.15
    stripes = (scene.reflectance == 0).sel(time=clear_dates)
    steps = abs(filled.sel(time=clear_dates).diff("y"))
    at_the_edge = stripes.astype(int).diff("y") != 0
    assert steps.where(at_the_edge).mean() < 1.2 * steps.where(~at_the_edge).mean()
