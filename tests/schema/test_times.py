"""`max_gap`, in each kind of time."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.forms import linear

DAYS = np.array([0, 5, 10, 15, 60, 100, 200])
DATES = pd.Timestamp("2021-03-01") + pd.to_timedelta(DAYS, "D")
VALUES = np.array([np.nan, 1, np.nan, 3, np.nan, 5, np.nan]).reshape(-1, 1, 1)


def series(times):
    return xr.DataArray(VALUES, {"time": times}, ("time", "y", "x"))


@pytest.mark.parametrize(
    ("cube", "max_gap"),
    [
        (series(DATES), "10D"),
        (series(DATES), "240h"),
        (series(DATES), np.timedelta64(2, "W")),
        (series(DATES), datetime.timedelta(days=84)),
        (series(DATES).convert_calendar("noleap"), "10D"),
        (series(DAYS), 10),
        (series(("time", DAYS * 24, {"units": "hours since 2021-03-01"})), "10D"),
    ],
)
def test_max_gap_leaves_long_gaps_open(cube, max_gap):
    result = cube.nllrtc.fill_with_quality(method="linear", max_gap=max_gap)
    np.testing.assert_array_equal(result.filled.values.ravel(), [1, 1, 2, 3, np.nan, 5, np.nan])
    assert result.fill_source.values.ravel().tolist() == [3, 0, 3, 0, 4, 0, 4]


def test_without_max_gap_the_ends_take_the_nearest_date():
    assert linear(series(DATES)).values.ravel()[[0, -1]].tolist() == [1, 5]
