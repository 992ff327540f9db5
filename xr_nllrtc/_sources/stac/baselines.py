"""The offset that the counts of each STAC item really hold, which catalogues declare unevenly."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from datetime import datetime

import numpy as np
import rasterio

from xr_nllrtc._encoding import Encoding
from xr_nllrtc._messages import warn
from xr_nllrtc._schema.providers import common_name
from xr_nllrtc._sources.files import FileReader
from xr_nllrtc._sources.names.sensors import SENTINEL_2
from xr_nllrtc._sources.offsets import PLAIN, SCALE, STEP, STEPPED, baseline_in, has_step
from xr_nllrtc._sources.options import listed
from xr_nllrtc._sources.stac.assets import AssetBand
from xr_nllrtc._sources.stac.items import Item

_BASELINE_KEYS = (
    "s2:processing_baseline",
    "sentinel:processing_baseline",
    "processing:baseline",
    "processing:version",
)
_NAME_KEYS = ("s2:product_uri", "sentinel:product_id", "s2:granule_id", "s2:tile_id")
_APPLIED_KEYS = ("earthsearch:boa_offset_applied", "sentinel:boa_offset_applied")
_FIRST_DAY_WITH_STEP = datetime(2022, 1, 25)
_DARKEST_FIRST = ("red", "blue", "green", "swir22", "swir16")
# With the step in them, counts this low would be a reflectance below -0.02, which only stray pixels have.
_TOO_DARK, _TOO_DARK_SHARE = 0.8 * STEP, 0.02
_PROBED_SIDE, _PROBED_ITEMS = 256, 5


def scalings_of(layers: Mapping[str, Sequence[AssetBand]], reader: FileReader) -> dict[AssetBand, Encoding]:
    """The scaling of each band, where anything is known of it."""
    spectral: dict[Item, list[AssetBand]] = defaultdict(list)
    scalings = {}
    for bands in layers.values():
        example = next(filter(None, map(_declared, bands)), None)
        for band in bands:
            declared = _declared(band)
            is_float = str(band.field("data_type")).startswith("float")
            is_counts = declared.scale in (1, SCALE) if declared else not is_float
            if band.item.sensor == SENTINEL_2 and common_name(band.label, SENTINEL_2) and is_counts:
                spectral[band.item].append(band)
            elif example:  # in STAC, an offset that is left out is 0
                scalings[band] = declared or Encoding(scale=example.scale)
    for item, scaling in _sentinel_2(spectral, reader).items():
        scalings |= dict.fromkeys(spectral[item], scaling)
    return scalings


def _declared(band: AssetBand) -> Encoding | None:
    scale, offset = band.field("scale", "raster:scale"), band.field("offset", "raster:offset")
    return (
        None
        if scale is None and offset is None
        else Encoding(scale=float(scale or 1), offset=float(offset or 0))
    )


def _declared_step(band: AssetBand) -> bool | None:
    offset = band.field("offset", "raster:offset")
    return None if offset is None else bool(float(offset))


def _baseline(item: Item) -> float | None:
    for key in _BASELINE_KEYS:
        if match := re.fullmatch(
            r"N?(\d\d?)(?:[.,]|(?=\d\d$))(\d+)|(\d)", str(item.properties.get(key)).strip()
        ):
            return float(match[3] or f"{match[1]}.{match[2]}")
    names = (item.id, *(str(item.properties.get(key)) for key in _NAME_KEYS))
    return next(filter(None, map(baseline_in, names)), None)


def _sentinel_2(bands: Mapping[Item, Sequence[AssetBand]], reader: FileReader) -> dict[Item, Encoding]:
    """Where an item's statements disagree, its pixels decide: dark ground cannot hold the step."""
    stepped: dict[Item, bool] = {}
    doubtful: dict[Hashable, list[Item]] = defaultdict(list)
    for item, held in bands.items():
        baseline, declared = _baseline(item), _declared_step(held[0])
        applied = next(
            (str(item.properties[key]).lower() for key in _APPLIED_KEYS if key in item.properties), None
        )
        claims = {claim for claim in (declared, baseline and has_step(baseline)) if claim is not None}
        if applied == "true":  # Earth Search has taken the step off, and still declares it
            stepped[item] = False
        elif claims:
            stepped[item] = any(claims)
            if stepped[item] and (applied == "false" or len(claims) > 1):
                # Earth Search's flag errs for single items, but a catalogue's habit holds for all of them.
                doubtful[item if applied else (declared, frozenset(item.assets))].append(item)
    overruled = []
    for items in doubtful.values():
        clearest = sorted(items, key=lambda item: float(item.properties.get("eo:cloud_cover") or 0))
        if any(_is_too_dark(bands[item], reader) for item in clearest[:_PROBED_ITEMS]):
            stepped |= dict.fromkeys(items, False)
            overruled += [item.id for item in items if _declared_step(bands[item][0]) is not False]
    if overruled:
        warn(
            f"{listed(overruled)}: the metadata says that the counts hold an offset of {STEP}, but they are "
            "too low for that. They are read as having none."
        )
    _warn_of_unknown([item for item in bands if item not in stepped], list(bands))
    if any(stepped.values()):  # so that a search across the step is refused
        stepped = {item: False for item in bands if item.time < _FIRST_DAY_WITH_STEP} | stepped
    return {item: STEPPED if has else PLAIN for item, has in stepped.items()}


def _is_too_dark(bands: Sequence[AssetBand], reader: FileReader) -> bool:
    by_name = {common_name(band.label, SENTINEL_2): band for band in bands}
    band = next((by_name[name] for name in _DARKEST_FIRST if name in by_name), bands[0])

    def glance(file: rasterio.DatasetReader) -> np.ndarray:
        shape = tuple(min(length, _PROBED_SIDE) for length in file.shape)
        return file.read(band.index, out_shape=shape, masked=True).compressed()

    counts = reader.use_patiently(band.href, glance, band.advice)
    counts = counts[counts > 0]
    return bool(counts.size and np.mean(counts < _TOO_DARK) > _TOO_DARK_SHARE)


def _warn_of_unknown(unknown: list[Item], items: list[Item]) -> None:
    sides = {item.time >= _FIRST_DAY_WITH_STEP for item in items}
    if unknown and (len(sides) > 1 or len(unknown) < len(items)):
        warn(
            f"{listed(item.id for item in unknown)}: neither a processing baseline nor an offset is given, "
            f"so the counts are never shifted. Sentinel-2 counts step by {STEP} at baseline 04.00. Save "
            "the search with all its fields."
        )
