"""Other Python packages that fill gaps. Each takes a case and returns (y, x, band, time) values.

Each setting is the best of a small grid on the small cases themselves, which favours the peer.
"""

from __future__ import annotations

import contextlib
import io

import numpy as np
import xarray as xr

from benchmarks.cases import Case


def interpolate_na(case: Case) -> np.ndarray:
    """xarray's linear interpolation, with the ends carried outward. It refuses equal times."""
    cube = case.cube.assign_coords(time=_distinct_days(case))
    return cube.interpolate_na("time").ffill("time").bfill("time").values


def whittaker(case: Case) -> np.ndarray:
    """whittaker-eilers, of order 1, on each series with a gap. Equal gaps share one factorisation."""
    from whittaker_eilers import WhittakerSmoother

    days, smoothing = _distinct_days(case), 0.01 if _is_short(case) else 1.0
    steps = (days / np.median(np.diff(days))).tolist()
    series = case.cube.values.reshape(-1, len(days)).astype(np.float64)
    gaps = np.isnan(series)
    fillable = np.flatnonzero(gaps.any(1) & ~gaps.all(1))
    packed = np.packbits(gaps[fillable], axis=1)
    sorting = np.lexsort(packed.T)
    borders = np.flatnonzero(np.diff(packed[sorting], axis=0).any(1)) + 1
    for alike in np.split(fillable[sorting], borders):
        holes = gaps[alike[0]]
        smoother = WhittakerSmoother(smoothing, 1, len(days), steps, (1.0 - holes).tolist())
        smooth = [smoother.smooth(values) for values in np.nan_to_num(series[alike]).tolist()]
        series[alike] = np.where(holes, smooth, series[alike])
    return series.reshape(case.cube.shape)


def dineof(case: Case) -> np.ndarray:
    """pydineof, which picks its rank by cross-validation. Its filter in time is off.

    It takes logarithms, so values are raised first. It refuses fewer than 8 columns, so a short series
    has a column for each band of each date.
    """
    from pydineof import run_2D

    values = case.cube.values
    rows, columns, _, dates = values.shape
    shape, most_modes, lift = (
        ((rows, columns, -1), 4, 0.01) if _is_short(case) else ((rows, -1, dates), 10, 1)
    )
    images = values.reshape(shape).copy()
    seen = ~np.isnan(images).all((0, 1))
    time = np.datetime64("2000-01-01", "ns") + np.arange(seen.sum()) * np.timedelta64(1, "D")
    data = xr.DataArray(images[..., seen] + lift, {"time": time}, ("y", "x", "time"))
    modes = min(most_modes, len(time) - 7)
    with contextlib.redirect_stdout(io.StringIO()):
        filled = run_2D(data, nev=modes, ncv=modes + 6, alpha=0, rec=False, seed=0)
    images[..., seen] = filled.transpose("y", "x", "time").values - lift
    return images.reshape(values.shape)


def tucker(case: Case) -> np.ndarray:
    """tensorly's masked Tucker model of (pixel, band, time), started from each pixel's mean."""
    from tensorly import tucker_to_tensor
    from tensorly.decomposition import tucker as decompose

    values = case.cube.values.reshape(-1, *case.cube.shape[2:]).astype(np.float64)
    known = ~np.isnan(values)
    means = np.nansum(values, 2, keepdims=True) / np.maximum(known.sum(2, keepdims=True), 1)
    rank = [2 if _is_short(case) else 4, min(values.shape[1], 4), min(values.shape[2], 8)]
    start = np.where(known, values, means)
    model = decompose(start, rank, mask=known.astype(float), n_iter_max=30, tol=0, random_state=0)
    return np.where(known, values, tucker_to_tensor(model)).reshape(case.cube.shape)


def _is_short(case: Case) -> bool:
    return int(case.cube.notnull().any(("y", "x", "band")).sum()) < 8


def _distinct_days(case: Case) -> np.ndarray:
    return case.days + np.arange(len(case.days)) * 1e-3
