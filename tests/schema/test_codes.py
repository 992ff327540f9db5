"""Codes are gaps and never data: valid ranges, flagged codes, and a nodata that matches nothing."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tests.forms import clean, clouds, complaint, cures, linear, truth
from xr_nllrtc._cube import read_cube
from xr_nllrtc._encoding import encode, find_gaps

LAKE = np.s_[:, -5:, :5]


def snow(name="cover", **attrs):
    """Counts up to 100, with 250 under cloud and 237 in a lake."""
    counts = (truth().sel(band="B08", drop=True) // 60).clip(0, 100).where(~clouds(), 250).astype("uint8")
    counts[LAKE] = 237
    return counts.rename(name).assign_attrs(attrs).to_dataset()


def assert_codes_are_gaps(cube, scale=1, **options):
    (before,), (after,) = cube.data_vars.values(), linear(cube, **options).data_vars.values()
    np.testing.assert_array_equal(after[LAKE], before[LAKE])
    np.testing.assert_array_equal(after.where(~clouds()), before.where(~clouds()))
    assert after.where(clouds()).max() <= 100 * scale


DECLARED = [
    {"valid_range": np.uint8([0, 100])},
    {"valid_range": [0, 100], "_FillValue": 255},
    {"valid_range": "0, 100"},
    {"Valid Range": "0-100"},
    {"Key": "0-100=NDSI snow, 237=inland water, 250=cloud"},
    {"mask_values": [237, 250], "mask_meanings": "lake cloud"},
    {"VALID_RANGE": "{0,100}"},
    {"valid_max": np.uint8(100)},
    {"valid_min": 0.0, "valid_max": 100.0},
    {"flag_values": np.uint8([237, 250]), "flag_meanings": "lake cloud"},
    {"valid_range": np.uint8([0, 254]), "flag_values": np.uint8([237, 250]), "units": "%"},
]


@pytest.mark.parametrize("attrs", DECLARED, ids=str)
@pytest.mark.parametrize("lazy", [False, True])
def test_codes_are_filled_and_a_lake_keeps_its_code(attrs, lazy):
    packed = snow(**{"_FillValue": 255, "scale_factor": 0.1, **attrs})
    if "valid_min" in attrs:
        del packed.cover.attrs["scale_factor"]
    decoded = xr.decode_cf(packed)
    for cube, scale in (
        (snow(**attrs), 1),
        (packed, 1),
        (decoded, decoded.cover.encoding.get("scale_factor", 1)),
    ):
        assert_codes_are_gaps(cube.chunk() if lazy else cube, scale)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_range_in_physical_units_is_read_on_packed_values(lazy):
    packed = snow(_FillValue=255, scale_factor=0.01, valid_range=np.float32([0, 1]))
    for cube, scale in ((packed, 1), (xr.decode_cf(packed), 0.01)):
        assert_codes_are_gaps(cube.chunk() if lazy else cube, scale)


def test_the_table_supplies_a_range_that_a_file_has_lost():
    assert_codes_are_gaps(snow("NDSI_Snow_Cover"))
    assert_codes_are_gaps(snow("Lai_500m").astype("float32").chunk())


def test_the_user_may_give_a_range_or_ignore_one():
    assert_codes_are_gaps(snow(), valid_range=(0, 100))
    assert_codes_are_gaps(snow(valid_range=[0, 10]), valid_range={"cover": (None, 100)})
    assert_codes_are_gaps(snow(), nodata={237, 250})
    assert read_cube(snow(valid_range=[0, 100]), valid_range=(-np.inf, np.inf)).encodings[0].valid is None


@pytest.mark.parametrize("valid_range", [100, (5, 1), (300, 400), {"other": (0, 1)}])
def test_a_range_that_cannot_be_meant_is_refused(valid_range):
    assert "range" in complaint(snow(), valid_range=valid_range)


def test_an_unsigned_range_in_a_signed_attr():
    assert read_cube(snow(valid_range=np.int8([0, -16]))).encodings[0].valid == (0, 240)


@given(
    low=st.floats(-1e3, 1e3),
    width=st.floats(2, 1e3),
    dtype=st.sampled_from(["int16", "float32", "float64"]),
    fills=st.lists(st.floats(-1e6, 1e6), min_size=1),
)
def test_a_fill_is_never_outside_the_range(low, width, dtype, fills):
    cube = xr.DataArray(np.full((2, 1, 1), low + 1).astype(dtype), dims=("time", "y", "x"))
    read = read_cube(cube.assign_attrs(nodata=round(low)), valid_range=(low, low + width))
    encoded = encode(np.array(fills), read.encodings[0], read.dtype)
    assert not find_gaps(encoded.reshape(-1, 1, 1, 1), None, read.encodings).any()


def kelvin():
    return (clean().sel(band="B08", drop=True) / 100 + 270).rename("lst")


STALE = {
    "counts whose encoding is lost": lambda cube: cube.assign_attrs(valid_range=np.uint16([7500, 65535])),
    "counts that overlap the values": lambda cube: cube.assign_attrs(valid_range=np.int16([-300, 300])),
    "kelvin on celsius": lambda cube: (cube - 273.15).assign_attrs(valid_min=200.0),
    "a logarithm": lambda cube: np.log10(cube / 300).assign_attrs(valid_min=0.001),
}


@pytest.mark.parametrize("case", STALE)
@pytest.mark.parametrize("lazy", [False, True])
def test_a_range_that_arithmetic_has_outdated_is_reported_and_not_applied(case, lazy):
    cube = STALE[case](kelvin().chunk() if lazy else kelvin())
    with pytest.warns(UserWarning, match="valid_range.*not applied") as caught:
        filled = linear(cube)
    np.testing.assert_array_equal(filled, linear(cube.drop_attrs()))
    np.testing.assert_array_equal(filled, linear(cube, **cures(str(caught[0].message))[-1]))


def test_a_nodata_in_counts_is_reported_on_scaled_values():
    cube = xr.decode_cf(snow(_FillValue=255, scale_factor=0.1))
    said = complaint(cube.chunk(), nodata={237, 250})
    assert "matches nothing" in said
    assert_codes_are_gaps(cube, 0.1, **cures(said)[0])


def test_a_nodata_that_matches_nothing_is_reported():
    assert "matches nothing" in complaint(snow(), nodata=251)
    assert "matches nothing" in complaint(snow(nodata=250).chunk(), nodata=np.nan)


@pytest.mark.parametrize(
    ("cube", "options"),
    [
        (lambda: (clean().fillna(65535) * 1e-4).assign_attrs(nodata=65535), {}),
        (lambda: clean().fillna(np.finfo("f4").min).assign_attrs(nodata=-3.4e38), {}),
        (lambda: clean().fillna(9.96921e36), {}),
        (
            lambda: clean().fillna(65535).astype("uint16").assign_attrs(nodata=65535),
            {"nodata": int(truth().max())},
        ),
        (lambda: clean().fillna(-9999), {"mask": clouds()[0].drop_vars("time") & False}),
    ],
)
def test_a_nodata_that_the_metadata_misses_is_reported(cube, options):
    said = complaint(cube(), **options)
    filled = linear(cube(), **(options | cures(said)[0]))
    assert 0 < filled.min() <= filled.max() < cube().where(~clouds()).max() * 1.01


def test_a_lazy_cube_reports_a_range_that_leaves_out_its_values():
    cube = clean().assign_attrs(valid_range=[0.0, 1.0]).chunk()
    before = cube.data.name
    np.testing.assert_array_equal(linear(cube, **cures(complaint(cube))[1]), linear(clean()))
    assert cube.data.name == before
