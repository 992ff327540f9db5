"""From a quality layer's values to True where a pixel is bad."""

from __future__ import annotations

import math
from collections.abc import Hashable
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xr_nllrtc._messages import phrase
from xr_nllrtc._schema.rules import DOUBT, Condition, MaskRule, spell

_LARGE_IMAGE = 128 * 128
_LISTED_VALUES = 12
_SCALES = (1, 100, 255, 10000)  # of probabilities


class Flags(NamedTuple):
    """What a layer says of each pixel, before anything is dilated."""

    cloud: np.ndarray  # or shadow, or whatever else the rule hides and grows
    doubtful: np.ndarray  # cloud only beside a cloud
    missing: np.ndarray  # hidden but not grown, as nodata is


def flag(layer: xr.Variable, rule: MaskRule, plane: tuple[Hashable, Hashable], name: Hashable) -> xr.Variable:
    """True where `layer` is bad, dilated within its two `plane` dims. Lazy if the layer is."""
    is_image = set(plane) <= set(layer.dims)
    ordered = layer.transpose(..., *plane) if is_image else layer
    data = ordered.data
    if layer.chunks is None:
        flagged = _flag_block(np.asarray(data), rule, name)
    else:
        options: dict[str, Any] = {"rule": rule, "layer": name, "meta": np.empty((0,) * data.ndim, bool)}
        if rule.dilation:
            depth = {axis: min(rule.reach, data.shape[axis]) for axis in (data.ndim - 2, data.ndim - 1)}
            flagged = data.map_overlap(_flag_block, depth, boundary="none", **options)
        else:
            flagged = data.map_blocks(_flag_block, **options)
    return xr.Variable(ordered.dims, flagged).transpose(*layer.dims)


def is_absent(values: np.ndarray, rule: MaskRule) -> np.ndarray:
    """True where a layer says nothing about the pixel."""
    markers = [*rule.nodata, *rule.never, *([] if rule.fill is None else [rule.fill])]
    return np.isin(values, markers) | (np.isnan(values) & (not rule.nan_is_zero))


def _flag_block(block: np.ndarray, rule: MaskRule, layer: Hashable) -> np.ndarray:
    if block.ndim < 3 or block.size < _LARGE_IMAGE * len(block):
        return grow(classify(block, rule, layer), rule.dilation)
    flagged = np.empty(block.shape, bool)
    for index, part in enumerate(block):  # temporaries then stay in the cache, and clear dates cost little
        flagged[index] = _flag_block(part, rule, layer)
    return flagged


def classify(values: np.ndarray, rule: MaskRule, name: Hashable = None) -> Flags:
    values = values.astype(np.uint8) if values.dtype == bool else values
    if values.dtype.kind == "f" and (rule.nan_is_zero or not rule.nan_is_bad):
        values = np.where(np.isnan(values), 0, values)
    nothing = np.zeros(values.shape, bool)
    absent = ~np.isfinite(values) if values.dtype.kind == "f" else nothing
    for value in rule.nodata:
        absent = absent | (values == value)
    is_complete = not absent.any()
    codes = _as_codes(values if is_complete else np.where(absent, 0, values), rule, name)

    def hidden(codes: np.ndarray) -> np.ndarray:
        found = reduce(or_, (condition(codes) for condition in rule.bad))
        return found if is_complete else found & ~absent

    cloud, missing = hidden(codes), absent if rule.nan_is_bad else nothing
    sharp = Condition.any_bit(rule.sharp) if rule.bitwise else Condition(rule.sharp)
    if rule.sharp and (is_sharp := sharp(codes) & cloud).any():
        missing = missing | is_sharp
        cloud = cloud & (hidden(codes ^ (codes & sharp.bits)) if rule.bitwise else ~is_sharp)
    return Flags(cloud, Condition(rule.doubtful)(codes) if rule.doubtful else nothing, missing)


def grow(flags: Flags, dilation: int) -> np.ndarray:
    """All that some flags hide. They are booleans, or bytes that hold eight each."""
    cloud = flags.cloud
    if dilation and flags.doubtful.any():
        cloud = cloud | (flags.doubtful & dilate(cloud, DOUBT * dilation))
    return dilate(cloud, dilation) | flags.missing


def _as_codes(values: np.ndarray, rule: MaskRule, name: Hashable) -> np.ndarray:
    """Refuse numbers that the rule does not have: the layer was scaled, blended or mistaken."""
    if rule.bitwise and values.dtype.kind == "i" and rule.largest in (None, 2 ** (8 * values.itemsize) - 1):
        values = values.astype(f"u{values.itemsize}")  # the top bit reads as a sign
    wrong = np.zeros((), bool)
    if rule.largest is not None and values.size and not 0 <= values.min() <= values.max() <= rule.largest:
        wrong = (values < 0) | (values > rule.largest)
    if to_round := values.dtype.kind == "f" and not rule.fractions:
        wrong = wrong | (values != np.rint(values))
    if wrong.any():
        what = "The mask" if name is None else f"The mask {name!r}"
        raise ValueError(
            f"{what} holds {values[wrong].flat[0]:g}, which cannot occur in {rule.title}. "
            + _advice(np.unique(values), rule)
        )
    if to_round or (rule.bitwise and values.dtype.kind == "f"):
        return values.astype(np.int64 if rule.largest is None else np.int32)
    return values


def _advice(found: np.ndarray, rule: MaskRule) -> str:
    whole = bool((found == np.rint(found)).all())
    scaled = not whole and rule.is_categorical
    lead = "Load the layer unscaled and with nearest-neighbour resampling, or" if scaled else "Instead,"
    if rule.label is None:
        ways = phrase(", such as layer > 50 or layer.isin([...]), or use xr_nllrtc.masks")
        return f"{lead} pass booleans{ways}."
    if rule.bad[0].is_threshold and found[0] >= 0:
        largest = next((scale for scale in _SCALES if found[-1] <= scale), int(found[-1]))
        return f"If it runs from 0 to {largest}, pass {rule.as_option(rule.threshold_for(largest))}."
    if whole and len(found) <= _LISTED_VALUES:
        listed = [int(value) for value in found]
        texts = [f"classes={spell(listed[-2:] if len(listed) > 2 else listed[-1:])}", f"good={listed[0]}"]
        lead = f"Among its values are {', '.join(map(str, listed))}. {lead}"
    else:
        middle = f"{(float(found[0]) + float(found[-1])) / 2:.2g}".replace("+", "")
        texts = [f"above={float(middle):g}", f"below={float(middle):g}"]
    if whole and found[-1] > 1:
        texts.append(f"bits={int(found[-1]).bit_length() - 1}")
    return f"{lead} say which of its values are bad, as in {' or '.join(map(rule.as_option, texts))}."


def dilate(mask: np.ndarray, radius: int) -> np.ndarray:
    """Grow by a disc in the last two axes, row by row: the cost is linear in the radius."""
    if not radius or not mask.any():
        return mask
    if mask.ndim > 2 and mask[0].size >= _LARGE_IMAGE:  # one image at a time stays in the cache
        grown = np.empty_like(mask)
        for index, image in enumerate(mask):
            grown[index] = dilate(image, radius)
        return grown
    grown, row, width = mask.copy(), mask.copy(), 0
    for shift in range(radius, -1, -1):
        while width < math.isqrt(radius * (radius + 1) - shift * shift):
            width += 1
            row[..., width:] |= mask[..., :-width]
            row[..., :-width] |= mask[..., width:]
        grown[..., shift:, :] |= row[..., : -shift or None, :]
        grown[..., : -shift or None, :] |= row[..., shift:, :]
    return grown
