"""The pixels that the checks look at, and the problems that they find."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property, reduce
from operator import and_
from typing import Any, NamedTuple

import numpy as np

from xr_nllrtc._cube.arrays import to_stack_order
from xr_nllrtc._cube.cube import Cube
from xr_nllrtc._cube.mask.flags import classify, grow
from xr_nllrtc._cube.mask.layers import MaskLayer
from xr_nllrtc._encoding import Encoding, find_gaps
from xr_nllrtc._schema.dates import offset_groups, spell_date
from xr_nllrtc._schema.encodings import declared_nodata
from xr_nllrtc._schema.sample import is_in_memory, patches, spread

_LISTED_DATES = 5


class Kind(Enum):
    NOTHING_MARKS_GAPS = auto()
    UNDECLARED_NODATA = auto()
    UNDECLARED_CODES = auto()
    CLASSES_FILLED = auto()
    RANGE_MISFITS = auto()
    OFFSET_STEPS = auto()
    MASK_ABSENT = auto()
    MASK_OF_OTHER_PRODUCT = auto()
    MASK_INVERTED = auto()
    ALL_MASKED = auto()


class Problem(NamedTuple):
    kind: Kind
    message: str


@dataclass(frozen=True)
class Sample:
    """Some pixels of a cube as (time, y, x) arrays, and what was understood of them. It holds no cube."""

    names: tuple[Hashable, ...]
    encodings: tuple[Encoding, ...]
    declared_nodata: tuple[list[float], ...]  # which `nodata=` may have overruled
    masks: tuple[MaskLayer, ...]  # without their pixels
    dates: np.ndarray  # their labels
    offset_groups: np.ndarray  # for each date; those of one group have one offset
    scene_pixels: int
    bands: Sequence[np.ndarray] = ()  # the first few, or none if they could not be looked at
    codes: Sequence[np.ndarray | None] = ()  # each mask's own values, which may broadcast
    hidden: np.ndarray | None = None  # in every band
    is_local: bool = False  # it is one task's patch, which may be unlike the rest of the scene

    @classmethod
    def describe(cls, cube: Cube) -> Sample:
        """One with no pixels yet."""
        return cls(
            cube.band_names,
            cube.encodings,
            tuple(declared_nodata(cube.scene, cube.dims, band) for band in cube.bands),
            tuple(layer.without_pixels() for layer in cube.masks),
            cube.date_labels,
            offset_groups(cube.scene, cube.dims.time),
            cube.shape[2] * cube.shape[3],
        )

    @cached_property
    def observed(self) -> np.ndarray:
        """Where the first band has a value, masked or not."""
        return self.observed_in(0)

    def observed_in(self, band: int) -> np.ndarray:
        return ~find_gaps(self.bands[band][:, None], None, [self.encodings[band]])[:, 0]

    def list_dates(self, chosen: np.ndarray) -> str:
        if self.is_local:  # each task would name others
            return "some dates"
        labels = [spell_date(label) for label in self.dates[chosen]]
        more = ", ..." if len(labels) > _LISTED_DATES else ""
        return f"{len(labels)} of {len(chosen)} dates ({', '.join(labels[:_LISTED_DATES])}{more})"


def draw_samples(cube: Cube, read: bool) -> Iterator[Sample]:
    """Pixels from all over a cube in memory, or else from a few patches in turn."""
    # A band is picked together with its pixels: picking it first would list all its chunks.
    layers = [band.holder(cube.scene) for band in cube.bands]
    picks = [{} if band.index is None else {cube.dims.band: band.index} for band in cube.bands]
    if not all(read or layer.chunks is None for layer in layers):
        layers = []
    masks = [mask if read or mask.variable.chunks is None else None for mask in cube.masks]
    if all(map(is_in_memory, [*layers, *(mask.variable for mask in masks if mask)])):
        places = [(spread(cube.shape[2]), spread(cube.shape[3]))]
    else:
        places = patches(cube.shape[2:])
    layers = layers if all(map(is_in_memory, layers)) else layers[:1]
    described = Sample.describe(cube)
    for rows, columns in places:
        pixels = {cube.dims.y: rows, cube.dims.x: columns}
        parts = (layer.isel(pixels | pick).compute() for layer, pick in zip(layers, picks, strict=False))
        bands = [
            to_stack_order(part, cube.dims)[:, 0].astype(encoding.dtype, copy=False)
            for part, encoding in zip(parts, cube.encodings, strict=False)
        ]
        codes = [mask.sample(rows, columns) if mask else None for mask in masks]
        yield replace(described, bands=bands, codes=codes, hidden=_hidden(cube.masks, codes))


def _hidden(masks: Sequence[MaskLayer], codes: Sequence[np.ndarray | None]) -> np.ndarray | None:
    """What the masks hide in every band, undilated, since the pixels need not be neighbours."""
    by_band: dict[int | None, Any] = {None: np.False_}
    for mask, values in zip(masks, codes, strict=True):
        if values is None:
            continue
        if mask.rule:  # which refuses numbers that it cannot have
            values = grow(classify(values, mask.rule, mask.name), 0)
        by_band[mask.band] = by_band.get(mask.band, np.False_) | values
    if not masks or any(values is None for values in codes):
        return None
    shared = by_band.pop(None)
    return shared | reduce(and_, by_band.values()) if by_band else shared
