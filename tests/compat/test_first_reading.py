"""A store that release 0.1.0 began under a misreading is resumed under that reading, with a warning.

first_reading.zip was written by that release: `whole` by `misread().nllrtc.fill_to_zarr(store, **OPTIONS)`,
and `half` by the same call with `part=(0, 2)`.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from xr_nllrtc._job import plan_job

FIRST = {"source": {"bands": None, "nodata": []}}  # as much of a manifest as the reading needs
OPTIONS = {"mask": "fmask", "method": "linear", "block_size": 64, "progress": False}


def misread():
    """Each of its layers, and its grid, is read differently today."""
    date, row, column = np.indices((4, 8, 1100))
    cloud = (column // 50 + date) % 4 == 0
    dims = ("time", "y", "x")
    cover = np.where(column % 100 == 7, 250, 10 * date + row).astype("uint8")
    classes = np.where(cloud, 2, np.where(row == 0, 5, 1)).astype("uint8")
    legend = {"flag_values": [1, 2, 5], "flag_meanings": "valid cloud water"}
    return xr.Dataset(
        {
            "cover": (dims, cover, {"nodata": 255, "valid_range": [0, 100]}),
            "probability": (dims, np.where(cloud, 90, date).astype("uint8"), {"nodata": 255}),
            "fmask": (dims, classes, legend),
        },
        {"time": xr.date_range("2020-01-01", periods=4)},
        {"proj:code": "EPSG:3035", "spatial:transform": [10, 0, 500, 0, -10, 900]},
    )


@pytest.mark.filterwarnings("ignore:.*look like classes")
def test_a_half_written_store_is_finished_as_its_release_would_have(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("first_reading.zip"), tmp_path)
    half, whole = tmp_path / "half", tmp_path / "whole"

    def stored(path):
        return xr.open_zarr(path, mask_and_scale=False).load()

    assert not stored(half).equals(stored(whole))
    with pytest.warns(UserWarning, match="resumed as that release read the cube"):
        misread().nllrtc.fill_to_zarr(half, **OPTIONS)
    xr.testing.assert_equal(stored(half), stored(whole))

    misread().nllrtc.fill_to_zarr(half, overwrite=True, **OPTIONS)
    afresh = stored(half)
    assert afresh.probability.max() == 90
    assert (afresh.cover[:, 0, 0] < 100).all()


def test_there_is_no_warning_where_the_readings_agree(sample):
    then, now = (plan_job(sample, "SCL", manifest=manifest).cube for manifest in (FIRST, None))
    assert then.encodings == now.encodings


@pytest.mark.filterwarnings("ignore:.*look like classes")
def test_what_is_refused_today_is_still_read_for_an_old_store():
    cube = (
        misread().rename(fmask="cloud_free").pipe(lambda cube: cube.assign(cloud_free=cube.cloud_free == 2))
    )
    with pytest.warns(UserWarning, match="This release refuses it"):
        assert plan_job(cube, "cloud_free", manifest=FIRST).cube.masks
