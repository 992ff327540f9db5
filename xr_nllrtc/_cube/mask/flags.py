"""From a quality layer's values to True where a pixel is bad."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xr_nllrtc._messages import phrase, warn
from xr_nllrtc._schema.rules import DOUBT, Condition, MaskRule, spell

_LARGE_IMAGE = 128 * 128
_LISTED_VALUES = 12
_SCALES = (1, 100, 255, 10000)  # of probabilities


def flag(layer: xr.Variable, rule: MaskRule, plane: tuple[Hashable, Hashable], name: Hashable) -> xr.Variable:
    """True where `layer` is bad, dilated within its two `plane` dims. Lazy if the layer is."""
    is_image = set(plane) <= set(layer.dims)
    ordered = layer.transpose(..., *plane) if is_image else layer
    data = ordered.data
    if layer.chunks is None:
        flagged = _flag_block(np.asarray(data), rule, name)
    else:
        task = _flag_and_watch if is_image and rule.absence_reads_as_clear else _flag_block
        options: dict[str, Any] = {"rule": rule, "layer": name, "meta": np.empty((0,) * data.ndim, bool)}
        if rule.dilation:
            depth = {axis: min(rule.reach, data.shape[axis]) for axis in (data.ndim - 2, data.ndim - 1)}
            flagged = data.map_overlap(task, depth, boundary="none", **options)
        else:
            flagged = data.map_blocks(task, **options)
    return xr.Variable(ordered.dims, flagged).transpose(*layer.dims)


def is_absent(values: np.ndarray, rule: MaskRule) -> np.ndarray:
    """True where a layer says nothing about the pixel."""
    markers = [*rule.nodata, *rule.never, *([] if rule.fill is None else [rule.fill])]
    return np.isin(values, markers) | (np.isnan(values) & (not rule.nan_is_zero))


def _flag_and_watch(block: np.ndarray, rule: MaskRule, layer: Hashable) -> np.ndarray:
    """A lazy layer is first seen here, so this is where a missing date can be reported."""
    if block.size:
        silent = np.isin(block, rule.never) if rule.nan_is_bad else np.isnan(block)
        if silent.all((-2, -1)).any():
            warn(
                f"The mask {layer!r} has no values on some dates, in part or all of the cube. Clouds there "
                "are taken for ground. Use another mask, or leave those dates out."
            )
    return _flag_block(block, rule, layer)


def _flag_block(block: np.ndarray, rule: MaskRule, layer: Hashable) -> np.ndarray:
    if block.ndim < 3 or block.size < _LARGE_IMAGE * len(block):
        return _flag_images(block, rule, layer)
    flagged = np.empty(block.shape, bool)
    for index, part in enumerate(block):  # temporaries then stay in the cache, and clear dates cost little
        flagged[index] = _flag_block(part, rule, layer)
    return flagged


def _flag_images(block: np.ndarray, rule: MaskRule, layer: Hashable) -> np.ndarray:
    block = block.astype(np.uint8) if block.dtype == bool else block
    if block.dtype.kind == "f" and (rule.nan_is_zero or not rule.nan_is_bad):
        block = np.where(np.isnan(block), 0, block)
    absent = ~np.isfinite(block) if block.dtype.kind == "f" else np.zeros(block.shape, bool)
    for value in rule.nodata:
        absent |= block == value
    codes = _as_codes(np.where(absent, 0, block), rule, layer)

    def hidden(codes: np.ndarray) -> np.ndarray:
        return np.logical_or.reduce([condition(codes) for condition in rule.bad]) & ~absent

    bad = soft = hidden(codes)
    if rule.dilation:
        if rule.sharp and rule.bitwise:
            sharp = Condition.any_bit(rule.sharp)
            soft = hidden(codes ^ (codes & sharp.bits)) & bad if sharp(codes).any() else bad
        elif rule.sharp:
            soft = bad & ~Condition(rule.sharp)(codes)
        if rule.doubtful and (doubtful := Condition(rule.doubtful)(codes)).any():
            soft = soft | (doubtful & _dilate(soft, DOUBT * rule.dilation))
        bad = bad | _dilate(soft, rule.dilation)
    return bad | absent if rule.nan_is_bad else bad


def _as_codes(values: np.ndarray, rule: MaskRule, name: Hashable) -> np.ndarray:
    """Refuse numbers that the rule does not have: the layer was scaled, blended or mistaken."""
    if rule.bitwise and values.dtype.kind == "i" and rule.largest in (None, 2 ** (8 * values.itemsize) - 1):
        values = values.astype(f"u{values.itemsize}")  # the top bit reads as a sign
    wrong = np.zeros((), bool) if rule.largest is None else (values < 0) | (values > rule.largest)
    to_round = values.dtype.kind == "f" and not rule.fractions
    if to_round:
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


def _dilate(mask: np.ndarray, radius: int) -> np.ndarray:
    """Grow by a disc in the last two axes, row by row: the cost is linear in the radius."""
    if not radius or not mask.any():
        return mask
    grown, row, width = mask.copy(), mask.copy(), 0
    for shift in range(radius, -1, -1):
        while width < math.isqrt(radius * (radius + 1) - shift * shift):
            width += 1
            row[..., width:] |= mask[..., :-width]
            row[..., :-width] |= mask[..., width:]
        grown[..., shift:, :] |= row[..., : -shift or None, :]
        grown[..., : -shift or None, :] |= row[..., shift:, :]
    return grown
