"""Stores that the second release began, and the results that it gave when it finished them.

As with `test_format.py`, a failure here means that users' stores are broken. Never write the archives again.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray as xr

from tests.store.cubes import file_versions, finished_windows

CALL = {"mask": "SCL", "method": "linear", "block_size": 64}


def source(dates=12):
    """Ground with a passing cloud, and two roofs that SCL takes for cloud on every date."""
    t, y, x = np.ogrid[:dates, :130, :200]
    cloud = (t % 4 == 1) & (abs(y - 9 * t) < 12) & (abs(x - 100) < 70)
    roofs = (abs(y % 80 - 20) < 2) & (abs(x - 150) < 3)
    values = np.where(cloud, 7000, 1000 + 20 * t + y // 8 * 7 + x // 8 * 3 + 900 * roofs)
    coords = {
        "time": np.datetime64("2021-06-01", "ns") + t.ravel() * np.timedelta64(5, "D"),
        "y": 5_000_000 - 10 * (y.ravel() + 0.5),
        "x": 300_000 + 10 * (x.ravel() + 0.5),
    }
    dims = ("time", "y", "x")
    bands = {name: (dims, (values * n).astype("u2"), {"nodata": 0}) for name, n in (("B04", 1), ("B08", 2))}
    classes = np.where(cloud | roofs, 9, 4).astype("u1")
    return xr.Dataset({**bands, "SCL": (dims, classes)}, coords).rio.write_crs(32631)


def unpack(name, folder):
    shutil.unpack_archive(Path(__file__).parent / "version1" / f"second_{name}.zip", folder)
    return folder


@pytest.fixture
def expected(tmp_path):
    return xr.open_zarr(unpack("complete", tmp_path / "complete"), mask_and_scale=False)


@pytest.mark.parametrize("chunks", [None, {"time": 1, "y": 100, "x": 100}])
def test_resumes_with_the_mask_that_it_began_with(out, expected, chunks):
    before, cube = file_versions(unpack("half", out)), source()
    store = (cube.chunk(chunks) if chunks else cube).nllrtc.fill_to_zarr(out, **CALL)
    assert before.items() < file_versions(out).items()
    xr.testing.assert_equal(store, expected)
    assert not store.B04[:, 100, 150].any()


def test_the_jobs_that_are_left_finish_a_store_begun_in_strips(out, expected):
    assert finished_windows(unpack("strips", out)) == {(1, column) for column in range(4)}
    for index in (0, 2):
        store = source().nllrtc.fill_to_zarr(out, part=(index, 3), **CALL)
    assert len(finished_windows(out)) == 12
    xr.testing.assert_equal(store, expected)
