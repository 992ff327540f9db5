"""The schema of a store that recorded none, worked out as the release that began it read cubes.

The first release is 0.1.0, whose manifest has no `reading`. The second wrote `reading` 2, and
providers.json is its table.
"""

from __future__ import annotations

import json
import re
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cache
from importlib.resources import files
from typing import Any

import xarray as xr

from xr_nllrtc._encoding import Encoding
from xr_nllrtc._messages import option, warn
from xr_nllrtc._schema.attrs import RANGE_KEYS, read_range
from xr_nllrtc._schema.dims import Dims
from xr_nllrtc._schema.georef import read_crs, read_transform
from xr_nllrtc._schema.infer import Arguments, Guesses, infer_schema
from xr_nllrtc._schema.layers import Layer
from xr_nllrtc._schema.masks import QualityLayer, is_probability, rescaled, rule_by_metadata
from xr_nllrtc._schema.providers import known_rule, using_table, words
from xr_nllrtc._schema.ranges import Range, declared_range, may_be_lost_counts, possible_ranges
from xr_nllrtc._schema.roles import Guess, Metadata, Role
from xr_nllrtc._schema.rules import BINARY, MaskRule, split_rule
from xr_nllrtc._schema.sample import is_in_memory
from xr_nllrtc._schema.schema import Schema

Labelled = xr.DataArray | xr.Dataset

_QUALITY_WORDS = re.compile(
    "scl|qa|qc|qa[126]0|bqa|pixelqa|c?fmask|quality|masks?|msk|flags?|cld|clm|clp|snw|cldprb|snwprb|cloudmask"
    "|datamask|udm2?|radsat|reliability|classification|class|classes|landcover|labels?|alpha|state"
)
_QUALITY_NAMES = re.compile(
    r"(is_)?(clouds?|cloudy|shadows?|cloud_shadow|snow|clear|valid|invalid|bad|gaps?|missing|nodata)"
    r"(_(prob|probability|score|cover|conf|confidence))?|cs|cs_cdf|land_cover|fill_(source|uncertainty)"
)
_ANCILLARY_WORDS = re.compile(
    "aot|wvp|opacity|angles?|azimuth|zenith|sza|saa|vza|vaa|raa|elevation|altitude|dem|dsm|slope|aspect"
    "|agera5|era5|meteo|sigma0|gamma0|vv|vh|hh|hv|cdist|doy|visual|tci"
)
_FIRST_MASKS = ("scl", "scene_classification", "qa_pixel", "fmask", "cloud_qa", "qa60")
_LATER_ATTRS = (
    *RANGE_KEYS,
    *"proj:epsg proj:projjson epsg epsg_code proj4 proj4_string _CRS proj:transform crs_transform".split(),  # noqa: SIM905
    *(f"spatial:{key}" for key in ("transform", "bbox", "dimensions")),
)
_ARITHMETIC = re.compile(r"(add|sub|mul|truediv|floordiv|pow|neg|log|log10|log1p|exp|sqrt)-[^-]*")


def earlier_schema(
    obj: Labelled, mask: Any, options: Mapping[str, Any], manifest: Mapping[str, Any]
) -> tuple[Labelled, Arguments, Schema]:
    """The cube as the store's release saw it, the arguments, and the schema that follows."""
    is_first = manifest.get("reading", 1) == 1
    seen = _without_later_attrs(obj) if is_first else obj
    arguments = Arguments.of(seen, mask, **options)
    with using_table(second_table()):
        schema = infer_schema(seen, arguments, _FIRST if is_first else _SECOND)
    schema = replace(schema, masks=tuple(mask.as_given() for mask in schema.masks))
    schema = schema.in_order(manifest["source"]["bands"] or [])
    if is_first:
        _warn_if_read_differently(seen, schema, obj, Arguments.of(obj, mask, **options))
    if arguments.nodata is None and len(recorded := manifest["source"]["nodata"]) == len(schema.bands):
        schema = replace(schema, encodings=tuple(map(_with_recorded_nodata, schema.encodings, recorded)))
    return seen, arguments, schema


def is_quality(name: Hashable) -> bool:
    """Whether the first release took a layer of this name for classes or flags."""
    parts = words(name)
    return any(map(_QUALITY_WORDS.fullmatch, parts)) or bool(_QUALITY_NAMES.fullmatch("_".join(parts)))


@cache
def second_table() -> dict[str, Any]:
    """The second release's table of providers."""
    return json.loads(files(__package__).joinpath("providers.json").read_text(encoding="utf-8"))


def _with_recorded_nodata(encoding: Encoding, recorded: list[float]) -> Encoding:
    """Whether a nodata counted unscaled too, beside its scaled value, was once guessed from the values."""
    if encoding.packed is None or not encoding.nodata or encoding.nodata[0] not in recorded:
        return encoding
    return replace(encoding, nodata=tuple(recorded))


def _second_range(obj: Labelled, dims: Dims, band: Layer, encoding: Encoding) -> Range | None:
    """Only a cube in memory was looked at. A lazy one was told by the names of its tasks."""
    layer = band.values(obj, dims)
    if is_in_memory(layer):
        return declared_range(obj, dims, band, encoding)
    declared, steps = read_range(band.attrs(obj, dims)), layer.data.dask.layers if layer.chunks else ()
    if may_be_lost_counts(declared, encoding) or any(_ARITHMETIC.fullmatch(str(step)) for step in steps):
        return None
    candidates = possible_ranges(declared, band, encoding)
    return max(candidates, key=lambda ends: min(ends[1], 1e300) - max(ends[0], -1e300), default=None)


def _second_rule(layer: QualityLayer) -> MaskRule:
    rule = rule_by_metadata(layer)
    if not is_probability(rule):
        return rule
    return rescaled(rule, layer.attrs, layer.exceeds_one(rule) if is_in_memory(layer.values) else None)


def _first_role(metadata: Metadata) -> Guess:
    first, *others = metadata.names
    if metadata.is_variable:  # a long_name of several words counted only if it named a quality layer
        others = [name for name in others if len(str(name).split()) == 1 or _first_known(name)]
    names = [first, *others]
    if metadata.is_alone:
        return Guess(Role.KNOWN_CLASSES if any(map(_first_known, names)) else Role.MEASUREMENT)
    flagged = not {"flag_values", "flag_masks", "flags_definition"}.isdisjoint(metadata.attrs)
    if (flagged and metadata.is_variable) or any(map(is_quality, names)):
        return Guess(Role.KNOWN_CLASSES)
    is_ancillary = any(_ANCILLARY_WORDS.fullmatch(word) for name in names for word in words(name))
    return Guess(Role.COMPANION if is_ancillary else Role.MEASUREMENT)


def _first_rule(layer: QualityLayer) -> MaskRule:
    known = None if layer.values.dtype == bool else next(filter(None, map(_first_known, layer.names)), None)
    return layer.with_nodata(replace(known or BINARY, label=split_rule(layer.text)[0], unused=()))


def _first_known(name: Hashable) -> MaskRule | None:
    parts = [word for word in words(name) if word not in ("10m", "20m", "30m", "60m", "jp2")]
    joined = "" if parts[:1] == ["oa"] else "_" + "_".join(parts)
    return next((known_rule(key) for key in _FIRST_MASKS if joined.endswith(f"_{key}")), None)


def _without_later_attrs(obj: Labelled) -> Labelled:
    obj = obj.copy(deep=False)
    variables = obj.coords.variables if isinstance(obj, xr.DataArray) else obj.variables
    for holder in (obj, *variables.values()):
        holder.attrs = {key: value for key, value in holder.attrs.items() if key not in _LATER_ATTRS}
    return obj


def _warn_if_read_differently(seen: Labelled, first: Schema, obj: Labelled, arguments: Arguments) -> None:
    def outline(obj: Labelled, schema: Schema) -> dict[str, object]:
        rules = [mask.rule for mask in schema.masks]
        return {
            "the layers to fill": schema.band_names,
            "the values that are gaps": [(encoding.nodata, encoding.valid) for encoding in schema.encodings],
            "the mask": [rule and (rule.bad, rule.dilation, rule.nan_is_zero) for rule in rules],
            "the georeferencing": (read_crs(obj), read_transform(obj, schema.dims)),
        }

    with warnings.catch_warnings(action="ignore"):
        try:
            today = infer_schema(obj, arguments).in_order([str(name) for name in first.band_names])
            then, now = outline(seen, first), outline(obj, today)
            changes = [f"reads {name} differently" for name in then if then[name] != now[name]]
        except ValueError as error:
            changes = [f"refuses it ({str(error).rstrip('.')})"]
    if changes:
        warn(
            f"The store was begun by xr-nllrtc 0.1.0, and is resumed as that release read the cube. This "
            f"release {changes[0]}, so the store may hold a misreading. "
            f"To fill it afresh, pass {option('overwrite', True)}."
        )


def _unchanged(encoding: Encoding, _: object) -> Encoding:
    return encoding


_SECOND = Guesses(find_range=_second_range, choose_blank=_unchanged, find_rule=_second_rule)
_FIRST = Guesses(_first_role, lambda *_: None, _unchanged, _unchanged, _first_rule)
