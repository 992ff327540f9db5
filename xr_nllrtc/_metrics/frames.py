"""From labelled, lazy or plain arrays to a score for each of their images."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xr_nllrtc._schema.dims import find_spatial_dims
from xr_nllrtc._schema.encodings import nodata_in

_CHUNK = 1024  # a multiple of the patches of Q


def score(
    name: str,
    measure: Callable[..., xr.DataArray],
    arrays: Sequence[Any],
    dims: Mapping[str, Hashable] | None,
    least_side: int,
) -> Any:
    """Call `measure` on lazy float64 DataArrays with NaN in their gaps and y and x last."""
    first = arrays[0]
    if len(kinds := {_kind(array) for array in arrays}) > 1:
        raise TypeError(f"{name} cannot compare a {' with a '.join(sorted(kinds))}. Pass two of a kind.")
    if isinstance(first, xr.Dataset):
        images = [key for key, variable in first.data_vars.items() if variable.ndim >= 2]
        if absent := [key for key in images if key not in arrays[-1]]:
            raise ValueError(f"The image lacks the reference's {absent}. Select the variables of both first.")
        return xr.Dataset(
            {key: score(name, measure, [a[key] for a in arrays], dims, least_side) for key in images}
        )
    if not isinstance(first, xr.DataArray):
        labelled = [xr.DataArray(array) for array in arrays]
        plane = dict(zip(("x", "y"), reversed(labelled[0].dims), strict=False))
        return score(name, measure, labelled, plane, least_side).data[()]

    y, x = find_spatial_dims(first, dims)
    if min(first.sizes[y], first.sizes[x]) < least_side:
        raise ValueError(
            f"{name} needs images of at least {least_side} × {least_side} px, not "
            f"{first.sizes[y]} × {first.sizes[x]}. Pass a larger window."
        )
    _check_alignment(arrays)
    order = [*(dim for dim in first.dims if dim not in (y, x)), y, x]
    result = (
        measure(*(_prepare(array.transpose(*order)) for array in arrays)).rename(name).drop_attrs(deep=False)
    )
    lazy = any(array.chunks is not None for array in arrays)
    with np.errstate(divide="ignore", invalid="ignore"):
        return result if lazy else result.compute(scheduler="synchronous")


def local_mean(function: Callable[..., np.ndarray], reach: int, *images: xr.DataArray) -> xr.DataArray:
    """The mean of a map over each image. The map may look `reach` pixels around."""
    first = images[0]
    depth = {first.ndim - 2: reach, first.ndim - 1: reach}
    meta = np.empty((0,) * first.ndim)
    local = da.map_overlap(
        partial(_each_image, function), *(i.data for i in images), depth=depth, boundary="none", meta=meta
    )
    return image_mean(first.copy(data=local))


def image_mean(images: xr.DataArray) -> xr.DataArray:
    """The mean of the values that are not NaN, or NaN, with no warning, for an empty image."""
    plane = images.dims[-2:]
    count = images.count(plane)
    return images.sum(plane) / count.where(count > 0)


def _each_image(function: Callable[..., np.ndarray], *blocks: np.ndarray) -> np.ndarray:
    result = np.empty(blocks[0].shape)
    for index in np.ndindex(result.shape[:-2]):
        result[index] = function(*(block[index] for block in blocks))
    return result


def _kind(array: Any) -> str:
    return type(array).__name__ if isinstance(array, xr.DataArray | xr.Dataset) else "plain array"


def _check_alignment(arrays: Sequence[xr.DataArray]) -> None:
    first, last = arrays[0], arrays[-1]
    advice = "Select the same pixels, dates and bands of both."
    if dict(first.sizes) != dict(last.sizes):
        raise ValueError(f"The reference is {dict(first.sizes)} and the image {dict(last.sizes)}. {advice}")
    try:
        xr.align(first, last, join="exact", copy=False)
    except ValueError as error:
        raise ValueError(f"The reference and the image have different coordinates. {advice}") from error


def _prepare(array: xr.DataArray) -> xr.DataArray:
    nodata = np.array(nodata_in(array.attrs), np.float64)
    if array.dtype.kind == "f":
        nodata = nodata.astype(array.dtype)  # as it is rounded in the data
    data = da.asarray(array.data).rechunk({array.ndim - 2: _CHUNK, array.ndim - 1: _CHUNK})
    return array.copy(data=data.map_blocks(_blank, nodata=nodata, dtype=np.float64))


def _blank(block: np.ndarray, nodata: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(block) & ~np.isin(block, nodata), block.astype(np.float64), np.nan)
