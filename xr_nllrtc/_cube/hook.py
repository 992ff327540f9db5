"""What a fill's task does first, since only there are all dates of a place at hand.

It checks a patch of a lazy cube, and it spares the ground that a quality layer mistakes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xr_nllrtc._blocks.areas import grown, inside, overlap, shape_of, steps
from xr_nllrtc._blocks.mosaic import Mosaic, Spared
from xr_nllrtc._blocks.task import PIXELS, Mosaics
from xr_nllrtc._cube.checks import find_problems, report
from xr_nllrtc._cube.checks.sample import Kind, Sample
from xr_nllrtc._cube.mask import ground
from xr_nllrtc._cube.mask.flags import Flags, dilate, grow
from xr_nllrtc._cube.mask.layers import codes_name
from xr_nllrtc._kernels.interface import Area
from xr_nllrtc._schema.sample import spread

_PATCH_SIDE = 128
_PATCH_SPACING = 512


@dataclass(frozen=True)
class TaskHook:
    """One for each fill. It holds no pixels, and travels with the tasks."""

    described: Sample
    checks: bool  # False if the cube was checked at the call
    reported: set[Kind]

    def __dask_tokenize__(self) -> str:
        return repr((self.described.masks, self.checks))

    @property
    def reach(self) -> int:
        """How far beyond a task's pixels it reads the quality layers. 0 if it spares nothing."""
        masks = self.described.masks
        if not any(mask.spares_ground for mask in masks):
            return 0
        return max(ground.reach(mask.dilation) + mask.reach for mask in masks)

    def __call__(self, inputs: Mosaics, core: Area, haloed: Area, extent: Area) -> Mosaic:
        """The pixels to fill a core from."""
        if self.checks and (patch := _patch_in(core, extent)):
            report(find_problems(self._sample(inputs, patch)), self.reported)
        return replace(inputs[PIXELS], spared=self._spare(inputs, haloed, extent) if self.reach else None)

    def _sample(self, inputs: Mosaics, patch: Area) -> Sample:
        described, dates = self.described, np.arange(len(self.described.dates))
        rows, columns = map(spread, shape_of(patch))

        def read(name: str) -> list[Any]:
            return [
                part if part is None else part[..., rows, columns] for part in inputs[name].read(dates, patch)
            ]

        values, mask = read(PIXELS)
        values = values.astype(np.float64)
        if mask is not None:  # an empty date that was left out reads as masked zeros
            values[mask & (values == 0)] = np.nan
        names = map(codes_name, range(len(described.masks)))
        return replace(
            described,
            bands=list(values.swapaxes(0, 1)),
            codes=[read(name)[0][:, 0] if name in inputs else None for name in names],
            hidden=mask.all(1) if described.masks and mask is not None else None,
            is_local=shape_of(patch)[0] * shape_of(patch)[1] < described.scene_pixels,
        )

    def _spare(self, inputs: Mosaics, haloed: Area, extent: Area) -> Spared | None:
        area, masks = grown(haloed, self.reach, extent), self.described.masks
        shape = (len(self.described.dates), *shape_of(area))

        def read(number: int) -> Flags:
            codes = inputs[codes_name(number)]
            return ground.pack(lambda dates: codes.read(dates, area)[0][:, 0], shape, masks[number])

        flags = {number: read(number) for number, mask in enumerate(masks) if mask.spares_ground}
        corner = (area[0].start, area[1].start)
        found = {
            number: ground.find_ground(flags[number], masks[number].dilation, corner) for number in flags
        }
        mistakes = {number: mistaken for number, mistaken in found.items() if mistaken is not None}
        if not mistakes:
            return None
        # A value is spared if it lies near a mistake, and no layer hides it once the mistakes are cleared.
        kept = (slice(None), *inside(haloed, area))
        is_near = np.zeros(shape[1:], bool)
        for number, mistaken in mistakes.items():
            is_near |= dilate(np.bitwise_or.reduce(mistaken) != 0, masks[number].reach)
        spared = np.zeros((-(-shape[0] // 8), inputs[PIXELS].mask_bands, *shape_of(haloed)), np.uint8)
        spared[...] = is_near[kept[1:]] * np.uint8(0xFF)
        for number, mask in enumerate(masks):
            cloud, doubtful, missing = flags.get(number) or read(number)
            if number in mistakes:
                cloud, doubtful = cloud & ~mistakes[number], doubtful & ~mistakes[number]
            spared[:, mask.bands] &= ~grow(Flags(cloud, doubtful, missing), mask.dilation)[kept][:, None]
        return Spared(haloed, spared)


def _patch_in(core: Area, extent: Area) -> Area | None:
    """Patches lie on a sparse grid, so most small blocks have none, and a large one checks its first."""
    patch = []
    for part, whole in zip(core, extent, strict=True):
        middles = ((cell.start + cell.stop) // 2 for cell in steps(whole, _PATCH_SPACING))
        if (middle := next((at for at in middles if part.start <= at < part.stop), None)) is None:
            return None
        start = max(min(middle - _PATCH_SIDE // 2, part.stop - _PATCH_SIDE), part.start)
        patch.append(slice(start, start + _PATCH_SIDE))
    return overlap((patch[0], patch[1]), core)
