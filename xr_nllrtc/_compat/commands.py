"""The flags of `fill`, read as the release that began the store read them."""

from __future__ import annotations

import os
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from xr_nllrtc._cli.inputs import FillArguments, fill_options, is_file, read_arguments
from xr_nllrtc._compat.cubes import second_table
from xr_nllrtc._compat.first_files import read_as_first
from xr_nllrtc._compat.odc_reading import read_through_odc
from xr_nllrtc._messages import option, warn
from xr_nllrtc._schema.providers import using_table
from xr_nllrtc._schema.rules import MaskFile
from xr_nllrtc._sources.lazy import CompositeArray

_LATER_FLAGS = ("pattern", "exclude", "band_dates", "group", "crs", "resolution", "bbox", "harmonise")


def read_as_begun(arguments: Namespace, reading: int) -> FillArguments:
    """For a store of `reading` 1 or 2. Warns if today's reading is another."""
    with using_table(second_table()):
        return _read_as_begun(arguments, reading)


def _read_as_begun(arguments: Namespace, reading: int) -> FillArguments:
    if reading == 1 and not any(getattr(arguments, name) for name in _LATER_FLAGS):
        # Of a flag that was repeated, the last one counted.
        last = {name: given[-1:] for name in ("nodata", "mask") if (given := getattr(arguments, name))}
        if then := _attempt(_as_first, Namespace(**vars(arguments) | last)):
            now = _attempt(read_arguments, arguments)
            if now is None or _outline(now) != _outline(then):
                _warn("read these files or flags in another way")
            return then
    then = read_arguments(arguments, prefers_clear=False, checks_grids=False)
    if any(
        _merges_scenes(variable.data)
        for variable in then.cube.data_vars.variables.values()
        if variable.chunks
    ):
        _warn("took the first of the scenes that overlap on one day, and not the clearest")
    masks = [
        replace(mask, layer=read_through_odc(mask.layer.to_dataset(name="mask")).mask.rename(mask.layer.name))
        if isinstance(mask, MaskFile)
        else mask
        for mask in then.masks
    ]
    return replace(then, cube=read_through_odc(then.cube), masks=masks)


def _warn(difference: str) -> None:
    warn(
        f"The store was begun by an earlier release, which {difference}. It is carried on under that old "
        f"reading, which may be wrong. To read them as this release does, pass {option('overwrite', True)}."
    )


def _merges_scenes(data: object) -> bool:
    if not isinstance(data, CompositeArray):
        return False
    places = data.composite.places
    for date in np.unique(places[:, 0]):
        _, left, top, right, bottom = places[places[:, 0] == date].T
        meets = (left[:, None] < right) & (top[:, None] < bottom)
        if np.count_nonzero(meets & meets.T) > len(left):
            return True
    return False


def _attempt(read: Callable[[Namespace], FillArguments], arguments: Namespace) -> FillArguments | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return read(arguments)
        except (ValueError, OSError):
            return None


def _as_first(arguments: Namespace) -> FillArguments:
    found = FillArguments(read_as_first(arguments.source), [], fill_options(arguments))
    for name in arguments.mask or ():
        if name in found.cube.variables or not (is_file(name) or os.path.isdir(name)):
            return replace(found, masks=[name])
        (layer,) = (layer for layer in read_as_first(name, is_mask=True).data_vars.values() if layer.ndim > 1)
        return replace(found, masks=[layer])
    return found


def _outline(found: FillArguments) -> str:
    """What two readings must share to be the same."""

    def outline(array: xr.DataArray) -> object:
        files = None
        if array.chunks and isinstance(array.data, CompositeArray):
            composite = array.data.composite
            bands = [scene.get(composite.layers[array.data.band].name) for scene in composite.scenes]
            files = (
                [band and (band.address, band.index, band.shift) for band in bands],
                composite.window.grid.transform,
            )
        dates = [index.tolist() for index in array.indexes.values() if index.dtype.kind == "M"]
        return array.name, array.shape, array.dtype, array.attrs, dates, files

    masks = [mask.layer if isinstance(mask, MaskFile) else mask for mask in found.masks]
    masks = [mask if isinstance(mask, str) else mask.shape for mask in masks]
    return repr(([outline(array) for array in found.cube.data_vars.values()], masks, found.options))
