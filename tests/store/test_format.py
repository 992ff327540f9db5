"""Stores of format version 1 open and resume in every release.

The archives in `version1/` are half-written stores from release 0.1.0. If a test here fails, the change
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

CALLS = {
    "zarr3": {"mask": "SCL", "quality": True, "shards": True},
    "zarr2": {"mask": "SCL", "method": "linear", "max_gap": "40D", "zarr_format": 2},
}


def source():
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
    return xr.Dataset({**bands, "SCL": (dims, classes)}, coords).rio.write_crs(32631)


@pytest.fixture(params=CALLS)
def old(request, out):
    """The call that began the store at `out`, whose first 128 columns are written."""
    shutil.unpack_archive(Path(__file__).parent / "version1" / f"{request.param}.zip", out)
    return CALLS[request.param]


def test_opens(old, out, capsys):
    store, cube = xr.open_zarr(out, mask_and_scale=False), source()
    np.testing.assert_array_equal(store.B08[0, :, 1:19], cube.B08[0, :, 1:19])
    np.testing.assert_array_equal(store.time, cube.time)
    assert not store.B08[..., 128:].any()
    assert (store.rio.crs, store.rio.transform()) == (cube.rio.crs, cube.rio.transform())
    assert main(["status", str(out)]) == 0
    assert "incomplete, 1 of 2 windows" in capsys.readouterr().out


def test_resumes(old, out):
    before, cube = file_versions(out), source()
    store = cube.nllrtc.fill_to_zarr(out, **old)
    assert before.items() < file_versions(out).items()
    observed = cube.nllrtc.fill_with_quality(mask="SCL", **LINEAR).fill_source.sel(band="B08") == 0
    np.testing.assert_array_equal(store.B08.values[observed], cube.B08.values[observed])
    assert store.B08[1].all()


def test_refuses_other_pixels(old, out):
    cube = source()
    cube.B08[2, 11, 100] += 1
    with pytest.raises(ValueError, match="other pixels"):
        cube.nllrtc.fill_to_zarr(out, **old)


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
