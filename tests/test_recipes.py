"""The code of the README and the how-to pages runs as it is shown, on local files."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

ROOT = Path(__file__).parents[1]


def code_of(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def test_the_first_example_of_the_readme():
    names = {}
    exec(code_of("README.md")[0], names)
    assert (names["filled"].B02 < names["cube"].B02).any()


def test_years_and_then_a_monthly_job_make_one_regular_series(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    times, dims = pd.date_range("2019-09-01", pd.Timestamp.now(), freq="15D"), ("time", "y", "x")
    values = np.broadcast_to(1000 + np.arange(len(times), dtype="u2")[:, None, None], (len(times), 4, 4))
    layers = {"B04": (dims, values, {"nodata": 0}), "SCL": (dims, np.full(values.shape, 4, "u1"))}
    cube = xr.Dataset(layers, {"time": times})
    names = {"pd": pd, "open_period": lambda start, end: cube.sel(time=slice(start, end))}
    _, monthly, yearly = code_of("docs/append.md")
    exec(monthly.partition("settled =")[0], names)
    exec(yearly, names)
    names["add"](pd.Timestamp("2025-01-01"), pd.Timestamp.now() - pd.Timedelta("60D"))
    exec(monthly, names)
    store = xr.open_zarr("filled.zarr", mask_and_scale=False)
    np.testing.assert_array_equal(store.time, pd.date_range("2020-01-01", names["settled"], freq="10D"))
    days = (store.time - np.datetime64("2019-09-01")) / np.timedelta64(1, "D")
    np.testing.assert_allclose(store.B04[:, 0, 0], 1000 + days / 15, atol=1.5)
