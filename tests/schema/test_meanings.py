"""How a named layer is read: by the user's rule, by its legend, or by the table of providers."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tests.forms import BANDS, clean, clouds, complaint, cures, hidden_by, linear, truth, with_layer
from xr_nllrtc import masks
from xr_nllrtc._cube import read_cube
from xr_nllrtc._schema.providers import TABLE, band_label, common_name, find_sensor, rule_of
from xr_nllrtc._schema.rules import MaskFile, read_rule, split_rule
from xr_nllrtc._store.run.reads import ReadPlan


def hidden_values(name, values, rule="", dtype="int32", **attrs):
    """Which of some values a layer of this name and these attrs hides."""
    layer = np.broadcast_to(np.array(values, dtype), (2, 1, len(values)))
    dims = ("time", "y", "x")
    cube = xr.Dataset({"red": (dims, np.ones(layer.shape)), name: (dims, layer, attrs)})
    hidden = hidden_by(cube, f"{name}{rule}:dilation=0")[0, 0]
    return [value for value, is_hidden in zip(values, hidden, strict=True) if is_hidden]


PROVIDERS = [
    ("state_1km", [0, 8, 72, 3, 4096], [1, 2, 4, 1024, 8192, 65535]),
    ("sur_refl_state_500m", [8], [9]),
    ("_250m_16_days_pixel_reliability", [0, 1, 2], [3, -1]),
    ("SummaryQA", [0, 1], [3]),
    ("Rely", [0, 1], [3]),
    ("_500_m_16_days_pixel_reliability", [0, 3, 6, 8], [7, 9, 10, 11, -1, -4]),
    ("250m 16 days VI Quality", [2112, 2185], [2114, 2115, 3136, 34880]),
    ("QC_Day", [0, 1, 65], [2, 3]),
    ("FparLai_QC", [0, 2, 32, 24], [8, 16, 255]),
    ("SurfReflect_QF1_1", [3, 7], [11, 15]),
    ("QF2", [1, 33], [9, 65, 129]),
    ("QF_Cloud_Mask", [50, 114], [178, 242, 306]),
    ("CLM_R1", [0], [1, 3, 16, 33, 128]),
    ("CLM", [0], [1, 255]),
    ("MG2_R2", [0, 1, 4], [2, 8]),
    ("QAI", [0, 16, 32, 64, 8192], [1, 2, 4, 6, 8, 256, 512]),
    ("udm2_clear", [1], [0]),
    ("oa_fmask", [1, 4, 5], [0, 2, 3]),
    ("probability", [0, 40], [41, 100]),
    ("MSK_CLDPRB", [5], [90]),
    ("CLP", [0, 100], [103, 255]),
    ("CMASK", [0, 127], [255]),
    ("pixel_qa", [66, 322, 324, 336], [1, 328, 352, 480, 992]),
]


@pytest.mark.parametrize(("name", "kept", "hidden"), PROVIDERS, ids=[row[0] for row in PROVIDERS])
@pytest.mark.parametrize("dtype", ["int32", "float32"])
def test_a_providers_layer_is_read_by_its_name(name, kept, hidden, dtype):
    assert hidden_values(name, kept + hidden, dtype=dtype) == hidden


def test_scores_and_probabilities_are_read_on_their_own_scale():
    assert hidden_values("cs_cdf", [0.1, 0.55, 0.7, 1], dtype=float) == [0.1, 0.55]
    assert hidden_values("probability", [0.1, 0.5, 1], dtype=float) == [0.5, 1]
    assert hidden_values("cloud_probability", [0, 1]) == [1]


def test_attrs_choose_between_products_that_share_a_name():
    assert hidden_values("pixel_reliability", [3, 9], valid_range=[0, 11]) == [9]
    assert hidden_values("pixel_reliability", [3, 9], long_name="VIIRS rank") == [9]


def test_a_short_name_finds_the_only_layer_that_holds_it():
    cube = with_layer("_250m_16_days_pixel_reliability", 0, 3)
    np.testing.assert_array_equal(hidden_by(cube, "pixel_reliability"), clouds())


@pytest.mark.parametrize("labels", [[1, 2, 3], ["clear", "snow", "shadow"]])
def test_the_known_band_of_a_quality_product_is_found(labels):
    udm2 = xr.concat([~clouds(), clouds(), clouds()], "band").assign_coords(band=labels).astype("uint8")
    np.testing.assert_array_equal(hidden_by(truth().to_dataset("band").assign(udm2=udm2), "udm2"), clouds())


def test_each_row_of_the_table_is_sound():
    manual = (Path(__file__).parents[2] / "docs" / "input-reference.md").read_text(encoding="utf-8")
    assert len({row["title"] for row in TABLE["mask"]}) == len(TABLE["mask"])
    for rule in map(rule_of, TABLE["mask"]):
        values = np.arange(rule.largest + 1)
        hidden = np.any([condition(values) for condition in rule.bad], 0)
        assert 0 < hidden.sum() < len(values), rule.title
        assert f"| {rule.title} |" in manual


@pytest.mark.parametrize(
    ("path", "label", "name"),
    [
        ("HLSL30.020_B05_doy2023160.tif", "B05", "nir08"),
        ("HLS.S30.T15SXB.2023163", "B05", "rededge1"),
        ("clip_LE07_L2SP_183029", "SR_B3", "red"),
        ("LC80440342014077LGN00", "b3", "green"),
        ("SENTINEL2A_20170706", "FRE_B8A", "nir08"),
        ("MOD09GA.A2007268", "sur_refl_b01", "red"),
    ],
)
def test_band_numbers_are_read_by_sensor(path, label, name):
    sensor = find_sensor(path)
    assert common_name(label, sensor) == name
    assert common_name(band_label(name, sensor), sensor) == name
    assert common_name(label) is None


def odc(bits, *labels):
    return {"bits": bits, "values": {str(number): label for number, label in enumerate(labels)}}


FMASK = {"fmask": odc(list(range(8)), "nodata", "valid", "cloud", "shadow", "snow", "water")}
LANDSAT = {
    "nodata": odc(0, False, True),
    "dilated_cloud": odc(1, "not_dilated", "dilated"),
    "cloud": odc(3, "not_high_confidence", "high_confidence"),
    "clear": odc(6, False, True),
    "water": odc(7, "land_or_cloud", "water"),
    "cloud_confidence": odc([8, 9], "none", "low", "medium", "high"),
}
LEGENDS = {
    "classes of the Open Data Cube": ("fmask", {"flags_definition": FMASK}, [1, 4, 5], [0, 2, 3]),
    "the same, saved as text": ("fmask", {"flags_definition": json.dumps(FMASK)}, [1, 4, 5], [0, 2, 3]),
    "bits of the Open Data Cube": (
        "pixel_quality",
        {"flags_definition": LANDSAT},
        [21824, 21952],
        [1, 22280],
    ),
    "a field of bits": (
        "pq",
        {
            "flags_definition": {
                "cloud_state": odc([0, 1], "clear", "cloudy"),
                "cloud_shadow": odc(2, "no", "yes"),
            }
        },
        [0],
        [1, 4],
    ),
    "classes of CF": (
        "Fmask",
        {"flag_values": [0, 1, 2, 3, 4], "flag_meanings": "clear_land water cloud_shadow snow cloud"},
        [0, 1, 3],
        [2, 4],
    ),
    "another SCL": ("SCL", {"flag_values": "0, 1, 2", "flag_meanings": "clear cloud shadow"}, [0], [1, 2]),
    "bits of CF": ("flags", {"flag_masks": [1, 2, 4], "flag_meanings": "land cloud snow"}, [0, 1, 4], [2, 3]),
    "0 under cloud": ("cloud_mask", {"flag_values": [0, 1], "flag_meanings": "cloudy clear"}, [1], [0]),
    "1 where valid": ("mask", {"flag_values": [0, 1], "flag_meanings": "other valid"}, [1], [0]),
    "yes and no": ("mask", {"flag_values": [0, 1], "flag_meanings": "no yes"}, [0], [1]),
    "denials": ("cm", {"flag_values": [1, 2, 3], "flag_meanings": "cloud_free no_cloud cloud"}, [1, 2], [3]),
    "GHRSST": (
        "quality_level",
        {
            "flag_values": np.arange(6, dtype="i1"),
            "flag_meanings": "no_data bad_data worst_quality low_quality acceptable_quality best_quality",
        },
        [4, 5],
        [0, 1, 2, 3],
    ),
    "in words": (
        "fmask",
        {"comment": "0 = clear, 1 = water, 2 = shadow, 3 = snow, 4 = cloud"},
        [0, 1, 3],
        [2, 4],
    ),
    "in a title": ("mask", {"long_name": "Mask (1: clear, 0: cloudy)"}, [1], [0]),
    "STAC": (
        "ocm",
        {"classification:classes": [{"value": 0, "name": "clear"}, {"value": 2, "name": "Thin cloud"}]},
        [0],
        [2],
    ),
}


@pytest.mark.parametrize("case", LEGENDS)
def test_a_legend_outranks_the_name(case):
    name, attrs, kept, hidden = LEGENDS[case]
    assert hidden_values(name, kept + hidden, **attrs) == hidden


def test_a_legend_that_agrees_with_the_table_changes_nothing():
    meanings = "no_data saturated dark_area cloud_shadows vegetation bare_soils water "
    meanings += "clouds_low_probability_or_unclassified cloud_medium cloud_high cirrus snow_or_ice"
    for name, attrs in (
        ("SCL", {"flag_values": range(12), "flag_meanings": meanings}),
        ("QA_PIXEL", {"flags_definition": LANDSAT}),
    ):
        plain, described = (read_cube(with_layer(name, 4, 9, **own), name).masks[0] for own in ({}, attrs))
        assert plain.rule == described.rule


def test_a_helper_refuses_a_layer_whose_legend_is_another():
    cube = with_layer("fmask", 1, 2, flags_definition=FMASK)
    with pytest.raises(ValueError, match="other classes") as caught:
        masks.from_fmask(cube.fmask)
    assert hidden_by(cube, cures(str(caught.value))[0]["mask"])[clouds()].all()


@pytest.mark.parametrize(
    ("rule", "hidden"),
    [
        (":classes=2,5-7", [2, 5, 6, 7]),
        (":good=0-4,6", [5, 7]),
        (":bits=2", [4, 5, 6, 7]),
        (":bits=1-2:classes=1,3", [2, 3, 6, 7]),
        (":bits=0-1:good=0", [1, 2, 3, 5, 6, 7]),
        (":above=5.5:below=1", [0, 6, 7]),
    ],
)
@pytest.mark.parametrize("name", ["mine", "SCL", "Fmask", "clear", "probability"])
def test_a_rule_overrules_every_guess(name, rule, hidden):
    assert hidden_values(name, range(8), rule) == hidden


def test_a_rule_may_use_the_names_of_classes_and_bits():
    assert hidden_values("SCL", range(12), ":classes=snow,3") == [3, 11]
    assert hidden_values("f", range(4), ":bits=ice", flag_masks=[1, 2], flag_meanings="land ice") == [2, 3]


@given(st.sets(st.integers(-5, 40), min_size=1), st.sets(st.integers(0, 15), min_size=1))
def test_a_condition_is_spelled_as_a_rule_that_means_the_same(classes, bits):
    values = np.arange(-5, 70000, dtype="int32")
    for key, numbers, expected in (
        ("classes", classes, np.isin(values, list(classes))),
        ("good", classes, ~np.isin(values, list(classes))),
        ("bits", bits, values & sum(1 << bit for bit in bits) != 0),
    ):
        (condition,), _ = read_rule(f"{key}={','.join(map(str, numbers))}", {})
        assert read_rule(str(condition), {})[0] == (condition,)
        np.testing.assert_array_equal(condition(values), expected)


@pytest.mark.parametrize(
    "rule",
    ["class=2", "classes=fog", "classes=", "bits=1024", "bits=0,2:classes=1", "above=x", "dilation=-1"],
)
def test_a_rule_that_is_not_understood_is_refused(rule):
    assert "mask" in complaint(with_layer("QA", 0, 2), f"QA:{rule}")


@pytest.mark.parametrize("path", [r"C:\masks\*.tif", "s3://bucket/a=1/m.zarr", "plain"])
def test_a_path_is_told_from_its_rule(path):
    assert split_rule(path) == (path, "")
    assert split_rule(f"{path}:bits=0-1:good=0") == (path, "bits=0-1:good=0")


@pytest.mark.parametrize("lazy", [False, True])
def test_a_list_hides_what_any_of_its_masks_hides(lazy):
    cube = with_layer("QA", 0, 2)
    stripe = (cube.x == cube.x[5]) & (truth().band == "B04")
    stack = read_cube(cube.chunk(x=20) if lazy else cube, ["QA:classes=2", stripe]).stack()
    np.testing.assert_array_equal(stack.mask, (clouds() | stripe).transpose(*truth().dims))


def test_the_cubes_own_layer_is_read_as_if_it_were_named():
    cube = with_layer("SCL", 4, 9)
    np.testing.assert_array_equal(hidden_by(cube, cube.SCL), hidden_by(cube, "SCL"))
    cube = with_layer("clear", True, False, bool)
    assert "good pixels" in complaint(cube, cube.clear)
    np.testing.assert_array_equal(hidden_by(cube, ~cube.clear), clouds())


def test_a_layer_from_another_file_is_read_like_a_named_one():
    scl = with_layer("SCL", 4, 9).SCL
    np.testing.assert_array_equal(hidden_by(truth(), MaskFile(scl.chunk(), "*.jp2")), masks.from_scl(scl))
    np.testing.assert_array_equal(hidden_by(truth(), MaskFile(scl, "*.jp2:good=9:dilation=0")), ~clouds())


def test_a_mask_whose_file_calls_zero_nodata_is_clear_where_it_is_nan():
    cube = xr.decode_cf(with_layer("cloud", 0, 1, "uint8", _FillValue=0))
    for mask in ("cloud", cube.cloud):
        np.testing.assert_array_equal(hidden_by(cube, mask), clouds())


@pytest.mark.parametrize("lazy", [False, True])
def test_axes_of_length_one_broadcast_or_are_dropped(lazy):
    cloud = clouds().chunk().data if lazy else clouds().values
    cubes = (truth(), truth().transpose("time", "y", "x", "band"), truth().to_dataset("band"))
    for cube in cubes:
        for mask in (cloud[..., None], cloud[:, None], xr.DataArray(cloud[..., None])):
            np.testing.assert_array_equal(hidden_by(cube, mask), clouds())
        assert (hidden_by(cube, cloud[2:3]) == clouds().values[2]).all()


def lacking_a_date(name, clear, cloud, absent):
    cube = with_layer(name, clear, cloud, "float32")
    cube[name][4] = absent
    return cube


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("layer", "effect"),
    [
        (("QA60", 0, 1024, np.nan), "taken for ground"),
        (("QA_PIXEL", 21824, 22280, 0), "taken for ground"),
        (("SCL", 4, 9, 0), "hidden whole"),
        (("SCL", 4, 9, np.nan), "hidden whole"),
        (("Fmask", 64, 66, 255), "hidden whole"),
        (("cloud", 0, 1, np.nan), "hidden whole"),
    ],
)
def test_a_mask_that_is_absent_on_a_date_is_reported(layer, effect, lazy):
    cube = lacking_a_date(*layer)
    said = complaint(cube.chunk(time=1) if lazy else cube, layer[0])
    assert f"{layer[0]!r} has no values" in said
    assert effect in said
    assert lazy or str(cube.time.values[4])[:10] in said


@pytest.mark.parametrize("staged", [False, True])
@pytest.mark.parametrize("mask", ["SCL", ["SCL", "SCL:classes=11"]])
def test_a_store_reports_a_mask_that_is_absent_on_a_date(tmp_path, monkeypatch, staged, mask):
    monkeypatch.setattr(ReadPlan, "_is_cheap_to_slice", lambda *own: not staged)
    cube = lacking_a_date("SCL", 4, 9, np.nan).chunk(time=1)
    with pytest.warns(UserWarning, match="'SCL' has no values"):
        cube.nllrtc.fill_to_zarr(tmp_path / "out", mask, method="linear")


@pytest.mark.parametrize("lazy", [False, True])
def test_a_date_that_the_bands_lack_too_is_no_surprise(lazy):
    cube = lacking_a_date("SCL", 4, 9, np.nan)
    cube = cube.where(cube.SCL.notnull())
    assert linear(cube.chunk(time=1) if lazy else cube, "SCL")[BANDS].to_dataarray()[:, 4].notnull().all()


@pytest.mark.parametrize("lazy", [False, True])
def test_qa60_of_zeros_is_reported_in_the_period_that_lacks_it(lazy):
    cube = with_layer("QA60", 0, 0).assign_coords(time=xr.date_range("2022-01-20", periods=6, freq="2D"))
    assert "3 of 6 dates (2022-01-26" in complaint(cube.chunk() if lazy else cube, "QA60")


def test_a_mask_that_hides_everything_is_reported():
    assert "hides every observation" in complaint(truth().where(~clouds()), ~clouds())
    assert "hides every observation" in complaint(truth().chunk(), xr.ones_like(clouds()))
    assert "hides every observation" in complaint(with_layer("SCL", 9, 9), "SCL")


@pytest.mark.parametrize(
    "text",
    ["1 for clear, 0 for cloud", "clear: 1, cloud: 0", "1 - valid; 0 - cloud", "clear (1) or cloud (0)"],
)
def test_a_legend_is_read_in_its_common_spellings(text):
    np.testing.assert_array_equal(hidden_by(with_layer("mask", 1, 0, comment=text), "mask"), clouds())


@pytest.mark.parametrize("text", ["version: 2, cloud limit: 20", "8-day composite of 16-day cloud masks"])
def test_other_numbers_in_a_comment_are_no_legend(text):
    np.testing.assert_array_equal(hidden_by(with_layer("mask", 0, 1, comment=text), "mask"), clouds())


@pytest.mark.parametrize(
    ("name", "clear", "cloud", "attrs"),
    [("CLP", 5, 90, {"units": "%"}), ("probability", 0.1, 0.9, {"valid_range": [0.0, 1.0]})],
)
def test_a_lazy_probability_takes_its_scale_from_its_attrs(name, clear, cloud, attrs):
    np.testing.assert_array_equal(hidden_by(with_layer(name, clear, cloud, **attrs).chunk(), name), clouds())


def test_a_list_of_one_image_for_each_date_is_refused():
    assert "np.stack(mask)" in complaint(truth(), list(clouds().values))
    np.testing.assert_array_equal(hidden_by(truth(), np.stack(list(clouds().values))), clouds())


def test_a_lazy_mask_of_the_land_may_cover_whole_chunks():
    land = (truth().x < truth().x[24]) & (truth().y == truth().y)
    filled = linear(clean().chunk(x=12), land.chunk(x=12)).compute()
    np.testing.assert_array_equal(filled.isnull().all(["time", "band"]), land.T)


def test_a_mask_of_the_sea_is_reported_although_the_coast_has_values():
    cube = clean()[:, 0].where(truth().x > truth().x[10]).to_dataset(name="sst")
    sea = (truth().x > truth().x[11]) & (truth().y == truth().y)
    assert "of 97% of the pixels" in complaint(cube, sea)


def test_a_read_that_fails_in_the_first_sample_does_not_stop_a_run(tmp_path):
    failures = [OSError("a passing fault")]

    def read(block):
        if block.size > 1 and failures:
            raise failures.pop()
        return block

    cube = with_layer("cloud", 0, 1).chunk()
    cube["cloud"] = cube.cloud.copy(data=cube.cloud.data.map_blocks(read, dtype=cube.cloud.dtype))
    store = cube.nllrtc.fill_to_zarr(tmp_path / "out.zarr", "cloud", method="linear", progress=False)
    assert not failures
    np.testing.assert_array_equal(store.B04, linear(cube, "cloud").B04)
