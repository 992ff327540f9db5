"""What only the values can show: a mask that is inverted, and a step that the coords foretell."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

from tests.forms import complaint, linear
from xr_nllrtc import NllrtcWarning
from xr_nllrtc._cube import read_cube
from xr_nllrtc._cube.checks import check
from xr_nllrtc._cube.checks.sample import Kind
from xr_nllrtc._job import plan_job

STORE = {"method": "linear", "progress": False}


def kinds(cube, mask):
    return {problem.kind for problem in check(read_cube(cube, mask), read=True)}


QUANTITIES = {
    "reflectance": lambda cube: cube[["B02", "B08"]],
    "the near infrared": lambda cube: cube.B08,
    "an index that cloud lowers": lambda cube: (cube.B08 * 1.0 - cube.B04) / (cube.B08 + cube.B04),
}


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("quantity", QUANTITIES)
def test_a_mask_of_the_clear_pixels_is_noticed_and_the_right_one_is_not(sample, quantity, lazy):
    sample = sample.chunk(time=1, x=60) if lazy else sample
    cube, clear = QUANTITIES[quantity](sample), sample.SCL.isin([4, 5, 6])
    assert "inverted" in complaint(cube, clear)
    linear(cube, ~clear).compute()


def test_an_inverted_layer_is_noticed_by_a_store_and_its_advice_works(sample, tmp_path):
    cube = sample.assign(SCL=sample.SCL.isin([4, 5, 6])).rename(SCL="m").chunk(time=2)
    with pytest.warns(NllrtcWarning, match="inverted") as caught:
        cube.nllrtc.fill_to_zarr(tmp_path / "out", "m", block_size=64, **STORE)
    assert len(caught) == 1
    assert "mask='m:good=1'" in complaint(cube.assign(m=cube.m * 1), "m")
    assert not kinds(cube, "m:good=1")


@pytest.mark.parametrize("dates", [slice(3), slice(1, None), slice(None, None, 2)])
def test_a_mask_that_hides_clear_ground_on_purpose_is_not_doubted(clear_dates, dates):
    mask = xr.zeros_like(clear_dates.isel(band=0, drop=True), bool)
    mask[dates, :, :80] = True
    assert not kinds(clear_dates, mask)


def test_a_mask_of_the_land_and_of_the_clouds_over_a_blank_sea_is_not_doubted(clear_dates):
    rng, cube = np.random.default_rng(0), clear_dates.copy()
    cube[..., 50:] = rng.integers(200, 220, cube[..., 50:].shape)
    mask = xr.ones_like(cube.isel(band=0, drop=True), bool)
    mask[::2, :, 50:] = False
    assert not kinds(cube, mask)


@pytest.mark.parametrize(
    "name", ["s2_thurgau", "s2_italy", "s2_okavango", "s2_flanders", "s2_belgium_fields", "l7_provence_coast"]
)
def test_a_real_mask_passes_and_its_inverse_does_not(real_data, name):
    with xr.open_dataset(real_data / "scenes" / f"{name}.nc") as scene:
        cube = scene.reflectance[:, 0].load().assign_attrs(nodata=0)
        cloud = (~scene.SCL.isin([4, 5, 6]) if "SCL" in scene else scene.cloud > 0).load()
    assert Kind.MASK_INVERTED not in kinds(cube, cloud)
    assert Kind.MASK_INVERTED in kinds(cube, ~cloud)


def stackstac_like(sample, step, scale, **properties):
    """The sample's later half has a baseline of 04.00, and `step` more counts."""
    is_late = np.arange(sample.sizes["time"]) >= 11
    bands = (sample[["B02", "B04"]] * 1.0 + xr.DataArray(step * is_late, dims="time")) * scale
    properties = properties or {"s2:processing_baseline": ("03.01", "04.00")}
    coords = {key: ("time", np.array(pair, object)[is_late * 1]) for key, pair in properties.items()}
    return bands.assign(SCL=sample.SCL).to_dataarray("band").drop_attrs().assign_coords(coords)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("step", "scale", "properties", "said"),
    [
        (1000, 1, {}, "rise by 1000"),
        (1000, 1e-4, {"processing:version": ("N0214", "N0500")}, "rise by 1000"),
        (-1000, 1e-4, {"earthsearch:boa_offset_applied": (None, True)}, "applied again"),
    ],
)
def test_a_step_in_the_offset_is_reported_unless_it_was_taken_off(
    sample, lazy, step, scale, properties, said
):
    sample = sample.chunk(time=1) if lazy else sample
    message = complaint(stackstac_like(sample, step, scale, **properties), "SCL", times="10D")
    assert said in message
    assert "harmonise=True" in message
    linear(stackstac_like(sample, 0, scale, **properties), "SCL").compute()


def test_a_store_reports_the_step_at_the_call(sample, tmp_path):
    with pytest.warns(NllrtcWarning, match="rise by 1000") as caught:
        stackstac_like(sample, 1000, 1).chunk(time=1).nllrtc.fill_to_zarr(tmp_path / "out", "SCL", **STORE)
    assert [said.filename for said in caught] == [__file__]


def test_checking_a_wide_stack_of_bands_never_lists_the_chunks_of_a_band(monkeypatch):
    sliced, select = [], da.Array.__getitem__

    def counted(array, index):
        part = select(array, index)
        sliced.append(part.npartitions if part.name != array.name else 0)
        return part

    monkeypatch.setattr(da.Array, "__getitem__", counted)
    values = da.ones((3, 2, 20_000, 20_000), dtype="u2", chunks=(1, 1, 500, 500))
    plan_job(xr.DataArray(values, dims=("time", "band", "y", "x"), attrs={"nodata": 0})).check(read=True)
    assert 0 < max(sliced) < 100
