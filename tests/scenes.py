"""Synthetic scenes with known answers: fields of a few crops, each with its own season."""

import numpy as np
import xarray as xr
from scipy import ndimage


def fields(rows=64, columns=64, bands=3, dates=4, seed=0, noise=0.002):
    """A (y, x, band, time) cube whose dates differ too much for interpolation in time."""
    rng = np.random.default_rng(seed)
    crops = rng.integers(5, size=(rows // 7 + 1, columns // 9 + 1)).repeat(7, 0).repeat(9, 1)[:rows, :columns]
    texture = ndimage.gaussian_filter(rng.normal(size=(rows, columns)), 1)[..., None, None]
    values = rng.uniform(0.05, 0.45, (5, bands, dates))[crops] * (1 + 0.2 * texture)
    values += rng.normal(0, noise, values.shape)
    coords = {"time": np.datetime64("2021-05-01", "ns") + np.arange(dates) * np.timedelta64(5, "D")}
    return xr.DataArray(values.astype("f4"), coords, ("y", "x", "band", "time"))


def clouds(cube, cover=0.3, seed=0, size=6):
    """A (y, x, time) mask with `cover` of every date under blobs."""
    shape = [cube.sizes[dim] for dim in ("y", "x", "time")]
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), (size, size, 0))
    return xr.DataArray(field > np.quantile(field, 1 - cover, axis=(0, 1)), dims=("y", "x", "time"))


def hide(cube, **where):
    """A copy with NaN at the given positions."""
    damaged = cube.copy()
    damaged[where] = np.nan
    return damaged


def rmse(filled, truth, damaged):
    """Over the gaps, apart from pixels that no date shows. NaN if any is left unfilled."""
    scored = (damaged.isnull() & damaged.notnull().any("time")).values
    return float(np.sqrt(np.mean((filled.values - truth.values)[scored].astype("f8") ** 2)))
