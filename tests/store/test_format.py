"""Stores of format version 1 open and resume in every release.

The archives in `version1/` are stores from release 0.1.0. If a test here fails, the change
has broken users' stores: fix the change, and never write the archives again.
"""

import hashlib
import shutil
import struct
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

from tests.store.cubes import LINEAR, file_versions
from xr_nllrtc._cli import main
from xr_nllrtc._store.request import prepare
from xr_nllrtc._store.run.forecast import forecast

CALLS = {
    "zarr3": {"mask": "SCL", "quality": True, "shards": True},
    "zarr2": {"mask": "SCL", "method": "linear", "max_gap": "40D", "zarr_format": 2},
    "zarr3_unsharded": {"mask": "SCL"},
    "zarr2_fast": {"mask": "SCL", "zarr_format": 2},
    "zarr3_south_up": {"mask": "SCL", "search_radius": 48},
    "zarr3_complete": {"mask": "SCL", "method": "linear"},
    "zarr3_misread": {"mask": "SCL", "method": "linear"},
}
HALF_WRITTEN = list(CALLS)[:5]


def source(name=""):
    """Made by arithmetic, so that no library's random numbers or files can change it."""
    t, y, x = np.ogrid[:3, :12, :200]
    classes = np.where((x % 16 < 2) & (y < 3) & (t == 1), x // 16 % 6 + 6 * (x % 2), 4).astype("u1")
    coords = {
        "time": np.array(["2021-06-01", "2021-06-11", "2021-07-01T10:30"], "M8[ns]"),
        "y": 5_000_000 - 10 * (y.ravel() + 0.5),
        "x": 300_000 + 10 * (x.ravel() + 0.5),
    }
    dims = ("time", "y", "x")
    values = (1000 + 100 * t + 7 * y + x % 23) * ((x + 5 * t) % 19 > 0)
    bands = {
        name: (dims, (values * gain).astype("u2"), {"nodata": 0}) for name, gain in (("B04", 1), ("B08", 3))
    }
    cube = xr.Dataset({**bands, "SCL": (dims, classes)}, coords).rio.write_crs(32631)
    if "misread" in name:  # the release took values outside a declared range for data
        cube.B04.attrs["valid_range"] = [1, 1290]
    return cube.isel(y=slice(None, None, -1)) if "south_up" in name else cube


@pytest.fixture(params=HALF_WRITTEN)
def old(request, out):
    """The cube and the call that began the store at `out`, whose first 128 columns are written."""
    shutil.unpack_archive(Path(__file__).parent / "version1" / f"{request.param}.zip", out)
    return source(request.param), CALLS[request.param]


def test_opens(old, out, capsys):
    store, (cube, _) = xr.open_zarr(out, mask_and_scale=False), old
    np.testing.assert_array_equal(store.B08[0, :, 1:19], cube.B08[0, :, 1:19])
    np.testing.assert_array_equal(store.time, cube.time)
    assert not store.B08[..., 128:].any()
    assert (store.rio.crs, store.rio.transform()) == (cube.rio.crs, cube.rio.transform())
    assert main(["status", str(out)]) == 0
    assert "incomplete, 1 of 2 windows" in capsys.readouterr().out


@pytest.mark.parametrize("chunks", [None, {"time": 1, "x": 150}])
def test_resumes_and_trusts_the_mask_as_the_release_did(old, out, chunks):
    before, (cube, call) = file_versions(out), old
    store = (cube.chunk(chunks) if chunks else cube).nllrtc.fill_to_zarr(out, **call)
    assert before.items() < file_versions(out).items()
    options = {name: call[name] for name in ("mask", "method", "max_gap", "search_radius") if name in call}
    expected = cube.nllrtc.fill(missed_clouds="trust", **options)
    for name in expected:
        np.testing.assert_array_equal(store[name][..., 128:], expected[name][..., 128:])
    assert store.B08[1].all()


@pytest.mark.parametrize("old", ["zarr3_unsharded"], indirect=True)
def test_a_call_that_doubts_the_mask_is_refused(old, out):
    cube, call = old
    assert prepare(cube, out, **call)[0].plan.kernel.missed_clouds == "keep"
    assert forecast(*prepare(cube, out, **call)).plan.kernel.missed_clouds == "trust"
    with pytest.raises(ValueError, match="missed_clouds='trust' in the store, 'keep' now"):
        cube.nllrtc.fill_to_zarr(out, missed_clouds="keep", **call)
    cube.nllrtc.fill_to_zarr(out, missed_clouds="trust", **call)


@pytest.mark.parametrize("old", ["zarr3_complete"], indirect=True)
def test_a_complete_store_is_left_alone(old, out):
    before, (cube, call) = file_versions(out), old
    xr.testing.assert_equal(cube.nllrtc.fill_to_zarr(out, **call), cube.nllrtc.fill(**call))
    assert file_versions(out) == before


@pytest.mark.parametrize("old", ["zarr3_misread"], indirect=True)
def test_a_cube_that_is_now_read_differently_resumes_as_it_was_read(old, out):
    cube, call = old
    with pytest.warns(UserWarning, match="resumed as that release read the cube"):
        store = cube.chunk(time=1).nllrtc.fill_to_zarr(out, **call)
    np.testing.assert_array_equal(store.B04, source().nllrtc.fill(**call).B04)
    assert store.B04.max() > 1290 >= cube.nllrtc.fill(**call).B04.max()


def test_refuses_other_pixels(old, out):
    cube, call = old
    cube.B08[2, 11, 100] += 1
    with pytest.raises(ValueError, match="other pixels"):
        cube.nllrtc.fill_to_zarr(out, **call)


@pytest.mark.parametrize("zarr_format", [3, 2])
def test_the_ledger_is_plain_zarr_and_as_documented(cube, out, zarr_format):
    cube.nllrtc.fill_to_zarr(
        out, zarr_format=zarr_format, region={"y": slice(64, 128), "x": slice(192, 200)}, **LINEAR
    )
    ledger = zarr.open_group(out, path="_nllrtc", mode="r")
    assert ledger.attrs["format_version"] == 1
    assert ledger.attrs["options"]["method"] == "linear"

    block, checksum = cube.values[..., 64:128, 192:], 0
    for date, image in enumerate(block):
        content = (
            struct.pack("<3q", date, 64, 192)
            + image.astype("<u2").tobytes()
            + np.packbits(image == 0).tobytes()
        )
        checksum += int.from_bytes(hashlib.sha256(content).digest()[:8], "little")
    expected = np.zeros((3, 4, 2), "u8")
    expected[1, 3] = checksum % 2**64, np.count_nonzero(block)
    np.testing.assert_array_equal(ledger["windows"], expected)
