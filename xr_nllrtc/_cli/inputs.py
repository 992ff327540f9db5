"""From the flags of `fill` to a cube, its mask and the options of the fill."""

from __future__ import annotations

import glob
import os
import re
import warnings
from argparse import Namespace
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import xarray as xr

from xr_nllrtc._cli.arguments import FILL_OPTIONS, READ_OPTIONS
from xr_nllrtc._cli.values import ByBand
from xr_nllrtc._cube.quality import find_scheme
from xr_nllrtc._cube.rules import MaskFile, split_rule
from xr_nllrtc._sources import Choices, read_input
from xr_nllrtc._sources.first_reading import read_as_first
from xr_nllrtc._sources.mask_files import open_mask
from xr_nllrtc._sources.names.sensors import find_mask
from xr_nllrtc._sources.rasters.stacks import read_date_list

_FILE = re.compile(r"[/\\]|\.(tiff?|jp2|vrt|img|nc4?|zarr|json)$", re.IGNORECASE)


@dataclass(frozen=True)
class Inputs:
    """The arguments of a fill."""

    cube: xr.Dataset
    masks: list[Any]
    options: dict[str, Any]

    @property
    def mask(self) -> Any:
        return self.masks if len(self.masks) > 1 else next(iter(self.masks), None)


def read_inputs(arguments: Namespace) -> Inputs:
    options = _options(arguments)
    asked = [split_rule(text) for text in arguments.mask or ()]
    outputs = (path for path in (arguments.store, arguments.scratch) if path and "://" not in path)
    choices = Choices(
        bands=tuple(arguments.bands or ()),
        nodata=options.get("nodata"),
        masks=tuple(name for name, _ in asked if not _is_file(name)),
        outputs=tuple(Path(os.path.abspath(os.path.expanduser(path))) for path in outputs),
        interpolates="times" in options,
        exclude=tuple(arguments.exclude or ()),
        **{name: getattr(arguments, name) for name in READ_OPTIONS if name != "exclude"},
    )
    found = read_input(arguments.source, choices)
    for name in ("nodata", "valid_range"):
        if isinstance(options.get(name), Mapping):
            options[name] = {found.meant.get(band, band): own for band, own in options[name].items()}
    if arguments.bands:
        options["bands"] = [found.meant.get(band, band) for band in arguments.bands]

    masks: list[Any] = []
    for text, (name, rule) in zip(arguments.mask or (), asked, strict=True):
        layer = found.meant.get(name, name)
        if layer not in found.cube.variables and (_is_file(name) or os.path.isdir(name)):
            chosen = re.search(r":layer=([^:]*)", text)
            array = open_mask(name, chosen and chosen[1], found.cube, choices)
            masks.append(MaskFile(array, text.replace(chosen[0], "") if chosen else text))
        elif choices.group and not find_mask(name, list(map(str, found.cube.variables))):  # another group's
            masks.append(MaskFile(open_mask(arguments.source, name, found.cube, choices), text))
        else:
            masks.append(f"{layer}:{rule}" if rule else layer)
    return Inputs(found.cube, masks, options)


def read_inputs_as_first(arguments: Namespace) -> Inputs:
    """For a store that the first release began. Warns if today's reading is another."""
    has_new_flags = any(getattr(arguments, name) for name in READ_OPTIONS)
    # Of a flag that was repeated, the last one counted.
    last = {name: own[-1:] for name in ("nodata", "mask") if (own := getattr(arguments, name))}
    then = None if has_new_flags else _attempt(_as_first, Namespace(**vars(arguments) | last))
    if then is None:
        return read_inputs(arguments)
    now = _attempt(read_inputs, arguments)
    if now is None or _outline(now) != _outline(then):
        warnings.warn(
            "The store was begun by an earlier release, which read these files or flags in another way. It "
            "is carried on under that old reading, which may be wrong. To read them as this release does, "
            "pass --overwrite.",
            stacklevel=1,
        )
    return then


def _attempt(read: Callable[[Namespace], Inputs], arguments: Namespace) -> Inputs | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return read(arguments)
        except (ValueError, OSError):
            return None


def _as_first(arguments: Namespace) -> Inputs:
    inputs = Inputs(read_as_first(arguments.source), [], _options(arguments))
    for name in arguments.mask or ():
        if name in inputs.cube.variables or not (_is_file(name) or os.path.isdir(name)):
            return replace(inputs, masks=[name])
        (layer,) = (layer for layer in read_as_first(name, is_mask=True).data_vars.values() if layer.ndim > 1)
        return replace(inputs, masks=[layer])
    return inputs


def _outline(inputs: Inputs) -> str:
    """What two readings must share to be the same. A dask array's name stands for its files."""

    def outline(array: xr.DataArray) -> object:
        is_of_rasters = array.chunks and any(
            name.startswith("open_rasters") for name in array.data.dask.layers
        )
        dates = [index.tolist() for index in array.indexes.values() if index.dtype.kind == "M"]
        return array.name, array.shape, array.dtype, array.attrs, dates, is_of_rasters and array.data.name

    masks = [mask.layer if isinstance(mask, MaskFile) else mask for mask in inputs.masks]
    masks = [mask if isinstance(mask, str) else mask.shape for mask in masks]
    return repr(([outline(array) for array in inputs.cube.data_vars.values()], masks, inputs.options))


def _is_file(name: str) -> bool:
    return bool(_FILE.search(name)) or glob.has_magic(name) or os.path.isfile(name)


def _options(arguments: Namespace) -> dict[str, Any]:
    """The options of the fill that were given."""
    flags = {name: getattr(arguments, name) for name in FILL_OPTIONS} | {
        "nodata": _by_band(arguments.nodata, lambda own: set(own) if len(set(own)) > 1 else own[0]),
        "valid_range": _by_band(arguments.valid_range, lambda ends: tuple(ends[-2:])),
        "times": _times(arguments.times),
    }
    return dict(arguments.option) | {name: value for name, value in flags.items() if value is not None}


def _by_band(flags: list[ByBand] | None, convert: Callable[[list[float]], Any]) -> Any:
    if flags and len({None in flag for flag in flags}) > 1:
        warnings.warn(
            "A flag is given both for all bands and for named ones. Only the last counts.", stacklevel=1
        )
        flags = flags[-1:]
    joined: ByBand = {}
    for band, numbers in (pair for flag in flags or () for pair in flag.items()):
        joined.setdefault(band, []).extend(numbers)
    converted = {band: convert(numbers) for band, numbers in joined.items()}
    return converted.get(None, converted or None)


def _times(text: str | None) -> str | list[str] | None:
    if text is None:
        return None
    if os.path.isfile(text) or text.lower().endswith((".txt", ".csv")):
        return [date.isoformat() for date in read_date_list(text, "--times")]
    if "," in text or re.fullmatch(r"\d{4}-\d\d.*|\d{8}", text):
        return [date.strip() for date in text.split(",") if date.strip()]
    return text


def suggest_mask(cube: xr.Dataset) -> None:
    if offered := next((layer for layer in cube.data_vars if find_scheme(layer)), None):
        warnings.warn(f"Only nodata is filled. To fill the clouds too, add mask={offered!r}.", stacklevel=1)
