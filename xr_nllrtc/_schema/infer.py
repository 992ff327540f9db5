"""From a cube and the user's arguments to a schema: afresh, or as a store recorded it."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Set
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xr_nllrtc._encoding import Encoding
from xr_nllrtc._schema.dates import read_times, time_coord
from xr_nllrtc._schema.encodings import (
    choose_blank,
    given_nodata,
    read_encoding,
    warn_if_unmatched,
    with_flagged_codes,
)
from xr_nllrtc._schema.layers import FindRole, find_bands, layer_names
from xr_nllrtc._schema.masks import FindRule, find_rule, list_masks, read_mask
from xr_nllrtc._schema.ranges import declared_range, given_ranges, within
from xr_nllrtc._schema.roles import find_role
from xr_nllrtc._schema.rules import MaskFile, split_rule
from xr_nllrtc._schema.schema import Json, Schema

# The attrs by which a cube says what its numbers mean. A store's digest rests on this, so never change it.
_DECLARING = re.compile(
    r"_?fill_?value|no_?data.*|missing_value|scale_factor|add_offset"
    r"|valid[ _]?(range|min|max).*|flags?_.*|_unsigned",
    re.I,
)


@dataclass(frozen=True)
class Arguments:
    """What the user said of a cube, which outranks every guess."""

    masks: list[Any]
    nodata: Any = None
    valid_range: Any = None
    dims: Mapping[str, Hashable] | None = None
    bands: list[Hashable] | None = None
    on_other_dates: bool = False  # `times=` is given
    trusts_mask: bool = False  # `missed_clouds="trust"` is given

    @classmethod
    def of(
        cls, obj: xr.DataArray | xr.Dataset, mask: Any = None, bands: Any = None, **others: Any
    ) -> Arguments:
        if bands is not None:
            bands = [bands] if isinstance(bands, str) or not isinstance(bands, Iterable) else list(bands)
            bands = [name.item() if isinstance(name, xr.DataArray | np.generic) else name for name in bands]
        return cls(list_masks(mask, obj), bands=bands, **others)


@dataclass(frozen=True)
class Guesses:
    """The steps that earlier releases took differently. `_compat` holds their versions."""

    find_role: FindRole = find_role
    find_range: Callable[..., tuple[float, float] | None] = declared_range
    add_codes: Callable[..., Encoding] = with_flagged_codes
    choose_blank: Callable[[Encoding, bool], Encoding] = choose_blank
    find_rule: FindRule = find_rule


def infer_schema(
    obj: xr.DataArray | xr.Dataset, arguments: Arguments, guesses: Guesses | None = None
) -> Schema:
    """Check a cube, and work out what it holds. Only metadata that is in doubt costs a read of a sample."""
    guesses = guesses or Guesses()
    if empty := [dim for dim, size in obj.sizes.items() if not size]:
        raise ValueError(
            f"The cube is empty along {empty[0]!r}. Check the selection that made it: a slice must run the "
            "same way as its coordinate, and y often descends."
        )
    named = [split_rule(mask)[0] for mask in arguments.masks if isinstance(mask, str)]
    dims, bands, reasons = find_bands(obj, arguments.dims, arguments.bands, named, guesses.find_role)
    layers = list(reasons)
    dates = read_times(obj, dims.time, time_coord(obj, dims.time))

    nodata = given_nodata(arguments.nodata, bands, layers)
    encodings = [read_encoding(obj, dims, band, nodata.get(band)) for band in bands]
    marks = sorted({value for encoding in encodings for value in encoding.nodata})
    masks = [read_mask(mask, obj, dims, layers, marks, guesses.find_rule) for mask in arguments.masks]
    masks = [mask.as_given() if arguments.trusts_mask else mask for mask in masks]
    warn_if_unmatched(obj, dims, dict(zip(bands, encodings, strict=True)), nodata, bool(masks))

    ranges = given_ranges(arguments.valid_range, bands, layers)
    for place, (band, encoding) in enumerate(zip(bands, encodings, strict=True)):
        if ends := ranges.get(band) or guesses.find_range(obj, dims, band, encoding):
            encoding = within(encoding, ends)
        encoding = guesses.add_codes(encoding, band.attrs(obj, dims))
        encodings[place] = guesses.choose_blank(encoding, arguments.on_other_dates)

    why = {str(name): reason for name, reason in zip(layer_names(layers), reasons.values(), strict=True)}
    digest = _digest(obj, arguments, dims.band)
    return Schema(dims, tuple(bands), tuple(encodings), tuple(masks), dates, why, digest)


def recall_schema(obj: xr.DataArray | xr.Dataset, arguments: Arguments, recorded: Json) -> Schema | None:
    """A store's schema, with nothing guessed again. None if it was made for other arguments or layers."""
    band = next((dim for dim in obj.dims if str(dim) == str(recorded["dims"]["band"])), None)
    if not all(obj.sizes.values()) or _digest(obj, arguments, band) != recorded["inputs"]:
        return None
    try:
        return Schema.from_json(recorded, obj)
    except KeyError:  # the cube lacks a coord that the schema names
        return None


def _digest(obj: xr.DataArray | xr.Dataset, arguments: Arguments, band: Hashable | None) -> str:
    """It leaves out the dates, the grid and the chunks, and takes nothing from the table of providers."""

    def declared(held: Mapping[Any, Any]) -> dict[Any, Any]:
        return {key: value for key, value in held.items() if _DECLARING.fullmatch(str(key))}

    def spell_mask(mask: Any) -> str:
        if isinstance(mask, str):
            return mask
        return (
            f"file:{split_rule(mask.text)[1]}"
            if isinstance(mask, MaskFile)
            else str(getattr(mask, "dtype", ""))
        )

    arrays = {None: obj.variable} if isinstance(obj, xr.DataArray) else obj.data_vars.variables
    inputs = [
        vars(replace(arguments, masks=[spell_mask(mask) for mask in arguments.masks])),
        {
            name: [set(array.dims), array.dtype, declared(array.attrs), declared(array.encoding)]
            for name, array in arrays.items()
        },
        declared(obj.attrs),
        declared(obj.coords.variables),
        band and obj[band].variable,
    ]
    return hashlib.sha256(json.dumps(_plain(inputs), sort_keys=True).encode()).hexdigest()[:16]


def _plain(value: Any) -> Any:
    """Lists and text, in a form that does not depend on a container's type or on a library's version."""
    if hasattr(value, "shape") and not isinstance(value, np.dtype):
        value = np.asarray(value).tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, Set):
        return sorted(str(_plain(item)) for item in value)
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(float(value)) if isinstance(value, int | float) else str(value)
