"""The paper's five measures of image quality. For all of them, larger is better.

Each takes DataArrays, Datasets, or plain arrays whose last two axes are y and x, and returns the same
kind with y and x reduced: one score for each band and date. The paper reports the mean over the bands.
The result is lazy for dask input. NaN, ±inf and the nodata in an array's attrs are gaps.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from functools import partial
from importlib.util import find_spec
from numbers import Real
from typing import Any, TypeAlias, TypeVar, overload

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

__all__ = ["average_gradient", "biqa", "metric_q", "psnr", "ssim"]

_Dims: TypeAlias = Mapping[str, Hashable] | None
_Images: TypeAlias = xr.DataArray | xr.Dataset | ArrayLike
_Plain: TypeAlias = NDArray[np.float64] | np.float64
_Scores: TypeAlias = xr.DataArray | xr.Dataset | _Plain
_Labelled = TypeVar("_Labelled", xr.DataArray, xr.Dataset)


@overload
def psnr(
    reference: _Labelled, image: _Labelled, *, data_range: float | None = None, dims: _Dims = None
) -> _Labelled: ...
@overload
def psnr(
    reference: ArrayLike, image: ArrayLike, *, data_range: float | None = None, dims: _Dims = None
) -> _Plain: ...
def psnr(
    reference: _Images, image: _Images, *, data_range: float | None = None, dims: _Dims = None
) -> _Scores:
    """Peak signal-to-noise ratio in dB, equal to scikit-image's for the same `data_range`.

    Parameters
    ----------
    reference : xarray.DataArray, xarray.Dataset or array
        The truth. Its gaps are not scored, so ``reference.where(hidden)`` scores a fill alone.
    image : xarray.DataArray, xarray.Dataset or array
        What is scored. A gap where the reference has a value makes that image's score NaN.
    data_range : float, optional
        The peak. By default it is each reference image's largest value, as in the paper.
    dims : mapping, optional
        The names of ``"y"`` and ``"x"``, if they cannot be found from the metadata.

    Returns
    -------
    xarray.DataArray, xarray.Dataset or array
        One score for each image.

    Examples
    --------
    >>> xr_nllrtc.metrics.psnr(truth, filled, data_range=10_000).mean("band")
    """
    from xr_nllrtc._metrics.frames import image_mean, score

    def measure(truth: xr.DataArray, scored: xr.DataArray) -> xr.DataArray:
        error = image_mean(truth.copy(data=(truth.data - scored.data) ** 2))
        ratio: Any = _peak(truth, data_range) ** 2 / error.where(error > 0)
        return (10 * np.log10(ratio)).where(error != 0, np.inf).where(_is_filled(truth, scored))

    return score("psnr", measure, (reference, image), dims, least_side=1)


@overload
def ssim(
    reference: _Labelled, image: _Labelled, *, data_range: float | None = None, dims: _Dims = None
) -> _Labelled: ...
@overload
def ssim(
    reference: ArrayLike, image: ArrayLike, *, data_range: float | None = None, dims: _Dims = None
) -> _Plain: ...
def ssim(
    reference: _Images, image: _Images, *, data_range: float | None = None, dims: _Dims = None
) -> _Scores:
    """Mean structural similarity, by scikit-image at its defaults: a uniform 7 × 7 window.

    Parameters
    ----------
    reference, image, data_range, dims
        As for `psnr`. Windows that meet a gap in the reference are left out.

    Returns
    -------
    xarray.DataArray, xarray.Dataset or array
        One score for each image, of at most 1.
    """
    from xr_nllrtc._metrics import maps
    from xr_nllrtc._metrics.frames import local_mean, score

    if find_spec("skimage") is None:
        raise ImportError("ssim needs scikit-image. Install it, or the extra xr-nllrtc[metrics].")

    def measure(truth: xr.DataArray, scored: xr.DataArray) -> xr.DataArray:
        peak = _peak(truth, data_range)
        mean = local_mean(maps.similarity, maps.SSIM_REACH, truth / peak, scored / peak)
        return mean.where(_is_filled(truth, scored))

    return score("ssim", measure, (reference, image), dims, least_side=2 * maps.SSIM_REACH + 1)


@overload
def metric_q(image: _Labelled, *, dims: _Dims = None) -> _Labelled: ...
@overload
def metric_q(image: ArrayLike, *, dims: _Dims = None) -> _Plain: ...
def metric_q(image: _Images, *, dims: _Dims = None) -> _Scores:
    """Zhu and Milanfar's measure of image content, which both blur and noise lower. It needs no reference.

    Each 8 × 8 patch scores s₁ (s₁ − s₂) / (s₁ + s₂), from the singular values of its gradients, or 0 if
    white noise could be as coherent at a significance of 0.001.

    Parameters
    ----------
    image, dims
        As for `psnr`. Patches with a gap are left out.

    Returns
    -------
    xarray.DataArray, xarray.Dataset or array
        The mean over each image's patches, in the image's units.
    """
    from xr_nllrtc._metrics import maps
    from xr_nllrtc._metrics.frames import local_mean, score

    return score("metric_q", partial(local_mean, maps.content, 0), (image,), dims, least_side=maps.Q_PATCH)


@overload
def average_gradient(image: _Labelled, *, dims: _Dims = None) -> _Labelled: ...
@overload
def average_gradient(image: ArrayLike, *, dims: _Dims = None) -> _Plain: ...
def average_gradient(image: _Images, *, dims: _Dims = None) -> _Scores:
    """The mean size of the steps between neighbouring pixels. It needs no reference, and noise raises it.

    Parameters
    ----------
    image, dims
        As for `psnr`. Steps into a gap are left out.

    Returns
    -------
    xarray.DataArray, xarray.Dataset or array
        One score for each image, in the image's units.
    """
    from xr_nllrtc._metrics import maps
    from xr_nllrtc._metrics.frames import local_mean, score

    return score("average_gradient", partial(local_mean, maps.gradient, 1), (image,), dims, least_side=2)


@overload
def biqa(image: _Labelled, *, dims: _Dims = None) -> _Labelled: ...
@overload
def biqa(image: ArrayLike, *, dims: _Dims = None) -> _Plain: ...
def biqa(image: _Images, *, dims: _Dims = None) -> _Scores:
    """Gabarda and Cristóbal's blind image quality assessment through anisotropy. It needs no reference.

    It is the standard deviation, over six directions, of the mean Rényi entropy of an 8-pixel
    pseudo-Wigner distribution. It compares versions of one image, and means little between scenes.

    Parameters
    ----------
    image, dims
        As for `psnr`. Windows that meet a gap are left out.

    Returns
    -------
    xarray.DataArray, xarray.Dataset or array
        One score for each image. Scaling the values does not change it, but an offset does.
    """
    from xr_nllrtc._metrics import maps
    from xr_nllrtc._metrics.frames import local_mean, score

    def measure(scored: xr.DataArray) -> xr.DataArray:
        means = [
            local_mean(partial(maps.entropy, degrees=degrees), maps.WIGNER_REACH, scored).data
            for degrees in maps.WIGNER_DIRECTIONS
        ]
        return scored.count(scored.dims[-2:]).copy(data=np.stack(means).std(0, ddof=1))

    return score("biqa", measure, (image,), dims, least_side=maps.WIGNER_REACH)


def _peak(reference: xr.DataArray, data_range: float | None) -> xr.DataArray | float:
    if data_range is None:
        largest = reference.fillna(0).max(reference.dims[-2:], skipna=False)
        return largest.where(largest > 0)
    if not isinstance(data_range, Real) or not 0 < data_range < math.inf:
        raise ValueError(
            f"data_range={data_range!r} is not a peak. Pass a positive number, such as 1 for reflectance."
        )
    return float(data_range)


def _is_filled(reference: xr.DataArray, image: xr.DataArray) -> xr.DataArray:
    """Leaving out the gaps that a method failed to fill would flatter it."""
    return ~(image.isnull() & reference.notnull()).any(reference.dims[-2:])
