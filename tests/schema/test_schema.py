"""A schema is the same lazy or eager, survives JSON, and is what a store resumes from."""

import json
import warnings

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tests.cube.test_forms import FORMS
from tests.forms import chunked, clean, linear, nothing_computes, truth, with_layer
from tests.store import test_second_release as second
from xr_nllrtc import NllrtcWarning
from xr_nllrtc._cube import read_cube
from xr_nllrtc._encoding import keep_packable
from xr_nllrtc._schema import infer, providers
from xr_nllrtc._schema.schema import Schema
from xr_nllrtc._store.format.ledger import read_ledger
from xr_nllrtc._store.storage.location import locate

HALF = {"method": "linear", "block_size": 64, "progress": False}


def as_text(schema):
    return json.dumps(schema.to_json(), allow_nan=False)


@pytest.mark.parametrize("name", FORMS)
def test_every_form_has_one_schema_lazy_or_eager_which_survives_json(name):
    form = FORMS[name]()
    schema = read_cube(form.cube, **form.options).schema
    again = Schema.from_json(json.loads(as_text(schema)), form.cube)
    assert (again.dims, again.bands, as_text(again)) == (schema.dims, schema.bands, as_text(schema))
    if name != "set_spatial_dims":  # rioxarray forgets them in a copy
        assert as_text(read_cube(chunked(form.cube), **form.options).schema) == as_text(schema)


@pytest.mark.parametrize("mask", ["SCL", "SCL:bits=0-1:good=0", "SCL:above=7.123456789:dilation=2"])
def test_a_masks_rule_survives_json(mask):
    cube = read_cube(with_layer("SCL", 4, 9), mask)
    again = type(cube).of(cube.scene, Schema.from_json(json.loads(as_text(cube.schema)), cube.scene), [mask])
    assert again.masks[0].rule == cube.masks[0].rule


def kelvin(**attrs):
    cube = (clean().sel(band="B08", drop=True) / 100 + 270).assign_attrs(attrs)
    cube[1, 5, 5] = 9999
    return cube


def decoded(change):
    counts = (clean() + 1000).fillna(0).astype("uint16")
    packed = counts.assign_attrs(_FillValue=0, scale_factor=1e-4, add_offset=-0.1)
    cube = xr.decode_cf(packed.to_dataset(name="v")).v.load()
    return lambda prepare: prepare(cube).pipe(lambda cube: cube.copy(data=change(cube.data)))


IN_DOUBT = {
    "a range that arithmetic keeps true": (
        lambda prepare: prepare(kelvin(valid_range=[200.0, 350.0])) * 1,
        None,
    ),
    "a range that was outdated before chunking": (
        lambda prepare: prepare(kelvin(valid_min=200.0) - 273),
        None,
    ),
    "a range of integers on floats": (lambda prepare: prepare(kelvin(valid_range=[200, 350])), None),
    "a probability up to 1": (lambda prepare: prepare(with_layer("probability", 0.1, 0.9)), "probability"),
    "a probability of 0 or 1": (lambda prepare: prepare(with_layer("cloud_prob", 0, 1)), "cloud_prob"),
    "packing that holds": (decoded(lambda data: data * 1), None),
    "packing that is outdated": (decoded(lambda data: data - 0.5), None),
}


@pytest.mark.parametrize("case", IN_DOUBT)
def test_metadata_that_is_in_doubt_is_read_the_same_lazy_or_eager(case):
    make, mask = IN_DOUBT[case]
    results = []
    for prepare in (lambda cube: cube, lambda cube: cube.chunk(time=1, x=20)):
        with xr.set_options(keep_attrs=True), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results.append((linear(make(prepare), mask).compute(), [str(said.message) for said in caught]))
    xr.testing.assert_identical(results[0][0], results[1][0])
    assert results[0][1] == results[1][1]


def test_outdated_packing_clips_no_fill_and_costs_no_read():
    cube = decoded(lambda data: data - 0.5)(lambda cube: cube.chunk())
    with nothing_computes():
        filled = linear(cube)
    np.testing.assert_array_equal(filled, linear(cube.drop_encoding()))


@given(
    counts=st.lists(st.integers(1, 65535), min_size=2, max_size=2),
    fill=st.floats(-50, 50),
    stale=st.booleans(),
)
def test_a_fill_packs_again_where_the_observations_do(counts, fill, stale):
    (encoding, *_) = read_cube(decoded(lambda data: data)(lambda cube: cube)).encodings
    source = np.array([*map(encoding.unpack, counts), np.nan]).reshape(3, 1, 1, 1) + 0.00005 * stale
    filled = np.nan_to_num(source, nan=fill)
    keep_packable(filled, [encoding], lambda: (source, None))
    np.testing.assert_array_equal(filled[:2], source[:2])
    assert filled[2].item() == pytest.approx(fill if stale else np.clip(fill, -0.0999, 6.4535))


def test_only_patches_of_a_vast_cube_are_read_to_settle_a_doubt():
    blocks = []

    def read(block):
        blocks.append(block.size)
        return block

    data = da.full((400, 8192, 8192), 280.0, chunks=(1, 512, 512)).map_blocks(read, meta=np.empty((0, 0, 0)))
    vast = xr.DataArray(data, dims=("time", "y", "x"), attrs={"valid_min": 200.0})
    assert read_cube(vast).encodings[0].valid[0] == 200
    assert len(blocks) <= 24


def change_the_table(monkeypatch):
    """As a release might: SCL is read another way, and a band's name turns out to be a quality layer's."""
    rows = [
        {"title": "Another SCL", "names": "scl", "bad": ["classes=4"], "largest": 11},
        {"title": "A new product", "names": "b08", "bad": ["classes=1"], "largest": 9},
    ]
    monkeypatch.setitem(providers.TABLE, "mask", [*rows, *providers.TABLE["mask"]])
    monkeypatch.setitem(
        providers.TABLE, "measurement", [{"title": "Red", "names": "b04", "valid": [0, 5000]}]
    )


@pytest.mark.parametrize("lazy", [False, True])
def test_a_store_resumes_from_its_schema_whatever_the_table_says(tmp_path, monkeypatch, lazy):
    cube, out = second.source(), tmp_path / "out"
    expected = cube.nllrtc.fill("SCL", method="linear")
    cube.nllrtc.fill_to_zarr(out, "SCL", part=(0, 2), **HALF)
    assert read_ledger(locate(out)).manifest["schema"] == read_cube(cube, "SCL").schema.to_json()

    change_the_table(monkeypatch)
    assert read_cube(cube, "SCL").band_names == ("B04",)
    monkeypatch.setattr(infer, "find_bands", None)  # nothing is guessed again
    assert "Sentinel-2 SCL" in " ".join(str(cube.nllrtc.plan(out, "SCL", **HALF)).split())
    store = (cube.chunk(time=1) if lazy else cube)[["SCL", "B08", "B04"]].nllrtc.fill_to_zarr(
        out, "SCL", **HALF
    )
    xr.testing.assert_equal(store, expected)


def test_a_store_with_no_schema_resumes_whatever_the_table_says(tmp_path, monkeypatch):
    change_the_table(monkeypatch)
    store = second.source().nllrtc.fill_to_zarr(second.unpack("half", tmp_path / "half"), **second.CALL)
    complete = second.unpack("complete", tmp_path / "complete")
    xr.testing.assert_equal(store, xr.open_zarr(complete, mask_and_scale=False))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda cube: cube.assign(B04=cube.B04.assign_attrs(nodata=1)), {}, "other nodata"),
        (lambda cube: cube, {"valid_range": (0, 60000)}, "another valid range of B04"),
        (lambda cube: cube, {"bands": ["B04"]}, "other bands"),
    ],
)
def test_a_recorded_schema_hides_no_change_of_the_call_or_the_cube(tmp_path, change, options, message):
    second.source().nllrtc.fill_to_zarr(tmp_path / "out", "SCL", part=(0, 2), **HALF)
    with pytest.raises(ValueError, match=message):
        change(second.source()).nllrtc.fill_to_zarr(tmp_path / "out", "SCL", **HALF, **options)


@pytest.mark.parametrize("nodata", [0, -9999])
@pytest.mark.parametrize("times", [None, "10D"])
def test_nan_stays_nan_under_a_nodata_that_arithmetic_left_behind(tmp_path, nodata, times):
    field = truth().x < truth().x[30]
    ndvi = (clean()[:, 3] / 1e4).where(field).assign_attrs(nodata=nodata)
    store = ndvi.chunk(x=20).nllrtc.fill_to_zarr(tmp_path / "out", times=times, **HALF)
    for filled in (linear(ndvi, times=times), store.filled, xr.open_zarr(tmp_path / "out").filled):
        assert (filled.notnull() == field).all()


def test_a_masked_float_that_cannot_be_filled_does_not_become_zero():
    outside = (truth().x >= truth().x[30]) & (truth().y == truth().y)
    assert (linear((clean() / 1e4).assign_attrs(nodata=0), outside).isnull() == outside).all()


def test_a_warning_is_ours_and_points_at_the_callers_line(tmp_path):
    for call in (
        lambda: truth().nllrtc.fill(method="linear"),
        lambda: truth().nllrtc.fill_to_zarr(tmp_path / "out", **HALF),
        lambda: truth().nllrtc.plan(method="linear"),
    ):
        with pytest.warns(NllrtcWarning, match="Nothing marks a gap") as caught:
            call()
        assert {said.filename for said in caught} == {__file__}
    assert issubclass(NllrtcWarning, UserWarning)
