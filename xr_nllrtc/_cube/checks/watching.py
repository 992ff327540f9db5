"""The checks that a lazy fill can make only as its chunks are computed."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, fields, replace

import dask.array as da
import numpy as np

from xr_nllrtc._blocks.stack import Array, Stack
from xr_nllrtc._cube.arrays import to_stack_order
from xr_nllrtc._cube.checks.masks import explain_absence, hides_everything, other_product
from xr_nllrtc._cube.cube import Cube
from xr_nllrtc._cube.mask.flags import is_absent
from xr_nllrtc._cube.mask.layers import MaskLayer
from xr_nllrtc._encoding import Encoding, find_gaps
from xr_nllrtc._schema.encodings import value_dtype
from xr_nllrtc._schema.ranges import explain_misfit, fits
from xr_nllrtc._schema.rules import BINARY, MaskRule

_FEWEST_PIXELS = 256
_FEWEST_ONES = 0.01
_MOSTLY = 0.9
_SHOWN, _OBSERVED, _KEPT = 1, 2, 4  # what is true of a pixel on at least one date


@dataclass(frozen=True, kw_only=True)
class _WatchedLayer(MaskLayer):
    """A mask layer that may mark the good pixels, and compares itself with a band that is read anyway."""

    band: Array
    form: Encoding
    warning: str

    def read(self, shape: tuple[int, int, int], rows: slice, columns: slice, lazy: bool) -> Array:
        hidden = super().read(shape, rows, columns, lazy)
        if not lazy:
            return hidden
        observed = ~self.band[..., rows, columns].map_blocks(find_gaps, None, [self.form], meta=hidden._meta)
        facts = [part.any(0).astype(np.uint8) for part in (~hidden, observed, observed & ~hidden)]
        facts = facts[0] * _SHOWN + facts[1] * _OBSERVED + facts[2] * _KEPT
        return hidden | facts.map_blocks(_check_inversion, self.band.shape[2:], self.warning, dtype=bool)


def watch_inversion(cube: Cube) -> Cube:
    """The same cube, whose tasks warn if a mask of 0 and 1 hides all of its first band."""
    band = cube.bands[0].values(cube.scene, cube.dims)
    if len(cube.masks) != 1 or band.chunks is None:
        return cube
    mask = cube.masks[0]
    is_binary = mask.rule is None or mask.rule.reason == BINARY.reason
    is_computed = mask.rule is None and not mask.is_named and "time" in mask.variable.dims
    if is_computed or not is_binary:
        return cube
    watched = _WatchedLayer(
        **{field.name: getattr(mask, field.name) for field in fields(mask)},
        band=to_stack_order(band, cube.dims),
        form=cube.encodings[0],
        warning=hides_everything(cube, " in part or all of the cube"),
    )
    return replace(cube, masks=(watched,))


def watch_quality_layers(cube: Cube, stack: Stack) -> Stack:
    """The cube's lazy stack, whose tasks warn if a quality layer is missing where the first band is not."""
    if len(cube.masks) != 1:
        return stack
    hidden, band, shape = stack.mask, stack.values[:, :1], (cube.shape[0], *cube.shape[2:])
    assert hidden is not None
    for layer in cube.masks[0].parts:
        rule, is_series = layer.rule, {"time", "y", "x"} <= set(layer.variable.dims)
        if not (rule and (rule.nan_is_bad or rule.unused) and is_series and layer.variable.chunks):
            continue
        codes = cube.turn(MaskLayer.read(replace(layer, rule=None), shape, cube.rows, cube.columns, True))
        if hidden.chunks == codes.chunks == band.chunks:
            message = explain_absence(layer, rule, np.zeros(0), "some dates")
            hidden = da.map_blocks(
                _compare, hidden, codes, band, rule, cube.encodings[0], message, meta=hidden._meta
            )
    return replace(stack, mask=hidden)


def watch_range(cube: Cube) -> Cube:
    """The same cube, whose tasks warn if the first valid range that it declares leaves out most values."""
    ranged = [(band, form) for band, form in zip(cube.bands, cube.encodings, strict=True) if form.valid]
    if not ranged or ranged[0][0].holder(cube.scene).chunks is None:
        return cube
    band, form = ranged[0]
    dtype = value_dtype(band.holder(cube.scene))
    message = explain_misfit(band.name, (form.low, form.high), "makes gaps of most values")
    scene = cube.scene.copy(deep=False)
    variable = band.holder(scene)
    variable.data = variable.data.map_blocks(_check_range, dtype, form, message, meta=variable.data._meta)
    return replace(cube, scene=scene)


def _check_range(block: np.ndarray, dtype: np.dtype, form: Encoding, message: str) -> np.ndarray:
    values = block.flat[:: block.size // (4 * _FEWEST_PIXELS) + 1].astype(dtype)
    values = values[np.isfinite(values) & ~np.isin(values, form.nodata)]
    if form.valid and not fits(values, form.valid, most_outside=_MOSTLY):
        warnings.warn(message, stacklevel=1)
    return block


def _check_inversion(facts: np.ndarray, scene: tuple[int, int], message: str) -> np.ndarray:
    """A chunk may well lie wholly under a mask of the land. But then it shows no place that is never seen."""
    found = np.bitwise_or.reduce(facts, axis=None)
    if found & _OBSERVED and not found & _KEPT and (found & _SHOWN or facts.shape[-2:] == scene):
        warnings.warn(message, stacklevel=1)
    return np.zeros(facts.shape, bool)


def _compare(
    hidden: np.ndarray, layer: np.ndarray, band: np.ndarray, rule: MaskRule, form: Encoding, message: str
) -> np.ndarray:
    # One chunk of a probability may well hold nothing above 1, but then it is nearly all 0.
    if rule.unused or (rule.bad[0].above and (layer == 1).mean() > _FEWEST_ONES):
        for problem in other_product(rule, layer):
            warnings.warn(problem, stacklevel=1)
    for date in np.flatnonzero(hidden.all((1, 2, 3))):
        if is_absent(layer[date], rule).all():
            observed = ~find_gaps(band[date : date + 1], None, [form])
            if observed.sum() >= min(_FEWEST_PIXELS, observed.size) and len(np.unique(band[date])) > 1:
                warnings.warn(message, stacklevel=1)
                break
    return hidden
