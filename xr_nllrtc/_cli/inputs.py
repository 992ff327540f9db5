"""From the flags of `fill` to a cube, its mask and the options of the fill."""

from __future__ import annotations

import glob
import os
import re
from argparse import Namespace
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from xr_nllrtc._cli.arguments import FILL_OPTIONS, READ_OPTIONS
from xr_nllrtc._cli.values import ByBand
from xr_nllrtc._messages import option, warn
from xr_nllrtc._schema.providers import known_rule
from xr_nllrtc._schema.rules import MaskFile, split_rule
from xr_nllrtc._sources.mask_files import open_mask
from xr_nllrtc._sources.names.sensors import find_mask
from xr_nllrtc._sources.opening import open_source
from xr_nllrtc._sources.options import ReadOptions
from xr_nllrtc._sources.rasters.stacks import read_date_list

_FILE = re.compile(r"[/\\]|\.(tiff?|jp2|vrt|img|nc4?|zarr|json)$", re.IGNORECASE)


@dataclass(frozen=True)
class FillArguments:
    """The arguments of a fill."""

    cube: xr.Dataset
    masks: list[Any]
    options: dict[str, Any]

    @property
    def mask(self) -> Any:
        return self.masks if len(self.masks) > 1 else next(iter(self.masks), None)


def read_arguments(arguments: Namespace, **more: Any) -> FillArguments:
    """Open IN as `open_cube` does. `more` are options of the reading that no flag sets."""
    options = fill_options(arguments)
    asked = [split_rule(text) for text in arguments.mask or ()]
    rules = {name: rule for name, rule in asked if not is_file(name)}
    outputs = (path for path in (arguments.store, arguments.scratch) if path and "://" not in path)
    skipped = arguments.skip_unreadable or ()
    flags: dict[str, Any] = {name: getattr(arguments, name) for name in READ_OPTIONS} | {
        "exclude": tuple(arguments.exclude or ()),
        "skip_unreadable": True in skipped or tuple(skipped),
        # Masks in files of their own are merged apart from the bands, so both must take the first scene.
        "prefers_clear": not any(is_file(name) or os.path.isdir(name) for name, _ in asked),
    }
    reading = ReadOptions(
        bands=tuple(arguments.bands or ()),
        masks=tuple(rules),
        rules=rules,
        nodata=options.get("nodata"),
        outputs=tuple(Path(os.path.abspath(os.path.expanduser(path))) for path in outputs),
        interpolates="times" in options,
        **flags | more,
    )
    found = open_source(arguments.source, reading)
    for name in ("nodata", "valid_range"):
        if isinstance(options.get(name), Mapping):
            options[name] = {found.aliases.get(band, band): given for band, given in options[name].items()}
    if arguments.bands:
        options["bands"] = [found.aliases.get(band, band) for band in arguments.bands]

    masks: list[Any] = []
    for text, (name, rule) in zip(arguments.mask or (), asked, strict=True):
        layer = found.aliases.get(name, name)
        if layer not in found.cube.variables and (is_file(name) or os.path.isdir(name)):
            chosen = re.search(r":layer=([^:]*)", text)
            array = open_mask(name, chosen and chosen[1], found.cube, reading)
            masks.append(MaskFile(array, text.replace(chosen[0], "") if chosen else text))
        elif reading.group and not find_mask(name, list(map(str, found.cube.variables))):  # another group's
            masks.append(MaskFile(open_mask(arguments.source, name, found.cube, reading), text))
        else:
            masks.append(f"{layer}:{rule}" if rule else layer)
    return FillArguments(found.cube, masks, options)


def is_file(name: str) -> bool:
    return bool(_FILE.search(name)) or glob.has_magic(name) or os.path.isfile(name)


def fill_options(arguments: Namespace) -> dict[str, Any]:
    """The options of the fill that were given."""
    flags = {name: getattr(arguments, name) for name in FILL_OPTIONS} | {
        "nodata": _by_band(
            arguments.nodata, lambda values: set(values) if len(set(values)) > 1 else values[0]
        ),
        "valid_range": _by_band(arguments.valid_range, lambda ends: tuple(ends[-2:])),
        "times": _times(arguments.times),
    }
    return dict(arguments.option) | {name: value for name, value in flags.items() if value is not None}


def _by_band(flags: list[ByBand] | None, convert: Callable[[list[float]], Any]) -> Any:
    if flags and len({None in flag for flag in flags}) > 1:
        warn("A flag is given both for all bands and for named ones. Only the last counts.")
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
        return [date.isoformat() for date in read_date_list(text, option("times"))]
    if "," in text or re.fullmatch(r"\d{4}-\d\d.*|\d{8}", text):
        return [date.strip() for date in text.split(",") if date.strip()]
    return text


def suggest_mask(cube: xr.Dataset) -> None:
    if offered := next((layer for layer in cube.data_vars if known_rule(layer)), None):
        warn(f"Only nodata is filled. To fill the clouds too, add {option('mask', offered)}.")
