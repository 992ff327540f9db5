"""Dilating a mask one rectangle at a time, without reading the source past the rectangle's edge.

More surroundings can only add to a dilated mask. So each rectangle is dilated alone, and what it lacks
along its edges is added later, from the quality layer's own values on both sides of the seam.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xr_nllrtc._blocks.stack import Array, Stack
from xr_nllrtc._cube.cube import Cube
from xr_nllrtc._cube.mask.layers import MaskLayer


@dataclass(frozen=True)
class Dilation:
    """How one quality layer becomes a mask. It holds no pixels."""

    layer: MaskLayer
    reach: int
    bands: slice  # of the stack, that it hides

    def __call__(self, codes: Array) -> Array:
        """The mask of some (time, 1, y, x) codes, as if they were the whole scene."""
        dates, _, rows, columns = codes.shape
        layer = replace(self.layer, variable=xr.Variable(("time", "y", "x"), codes[:, 0]))
        lazy = not isinstance(codes, np.ndarray)
        return layer.read((dates, rows, columns), slice(0, rows), slice(0, columns), lazy)


def stack_alone(cube: Cube) -> tuple[Stack, list[tuple[Dilation, Stack]]]:
    """An area's lazy stack with its mask dilated in the area alone, and the codes that mend its seams."""
    shape, seams, masks = (cube.shape[0], *cube.shape[2:]), [], []
    for band, layer in enumerate(cube.masks):
        bands = slice(band, band + 1) if len(cube.masks) > 1 else slice(0, cube.shape[1])
        hidden = []
        for part in layer.parts:
            if not (part.rule and part.rule.reach and _covers_the_scene_alone(part)):
                hidden.append(part.read(shape, cube.rows, cube.columns, True))
                continue
            codes = replace(part, rule=None).read(shape, cube.rows, cube.columns, True)
            empty = replace(part, variable=xr.Variable((), 0), picks={}, places={})
            dilation = Dilation(empty, part.rule.reach, bands)
            hidden.append(dilation(codes))
            seams.append((dilation, Stack(cube.turn(codes), None, cube.timeline.values, (), cube.origin)))
        masks.append(sum(hidden[1:], hidden[0]))
    return cube.stack(masks), seams


def _covers_the_scene_alone(layer: MaskLayer) -> bool:
    """Whether it has the scene's pixels, perhaps in reverse, and no others."""
    sizes, places = layer.variable.sizes, layer.places
    return all(
        dim in sizes
        and (dim not in places or (len(places[dim]) == sizes[dim] and (abs(np.diff(places[dim])) == 1).all()))
        for dim in "yx"
    )
