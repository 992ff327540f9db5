"""How the source reaches each window's task: where it lies, through the task's own graph, or staged."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, product
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np

from xr_nllrtc._blocks.areas import grown, overlap, samples_in, shape_of, steps, touched
from xr_nllrtc._blocks.gather import ChunkedStack, gather
from xr_nllrtc._blocks.graphs import Call
from xr_nllrtc._blocks.mosaic import Chunk, Mosaic
from xr_nllrtc._blocks.stack import Stack
from xr_nllrtc._blocks.task import PIXELS, SAMPLES, Mosaics
from xr_nllrtc._cube import Cube
from xr_nllrtc._cube.checks.watching import watch_quality_layers
from xr_nllrtc._cube.seams import Dilation, stack_alone
from xr_nllrtc._kernels.interface import Area
from xr_nllrtc._store.format.layout import Place
from xr_nllrtc._store.run.retry import Retry
from xr_nllrtc._store.run.staging import Index, Staged, Stager
from xr_nllrtc._store.run.window import WindowFiller
from xr_nllrtc._store.storage.location import Location

if TYPE_CHECKING:
    from xr_nllrtc._job import Job

SourceTile = tuple[int, int]
"""The row and column of a rectangle of whole source chunks, which one graph stages."""

Contents = dict[str, tuple[Mosaic, list[Index]]]
"""What was staged of a tile: the form and the pieces of each layer."""

_SMALLEST_TILE = 512  # for a method that reads many of them
_FEW_READS = 1.2
_LARGEST_CHEAP_CHUNK = 512
_DATES_AT_ONCE = 32


class ReadPlan:
    """Plans the reads of one run. Areas are the stack's."""

    def __init__(self, job: Job, filler: WindowFiller, shares_memory: bool) -> None:
        self.cube, self.plan, self.filler = job.cube.north_up(), job.plan, filler
        self.extent = filler.blocks.extent
        parts = [part for layer in self.cube.masks for part in layer.parts]
        self.margin = self.plan.margin + max((part.rule.reach for part in parts if part.rule), default=0)
        chunks = self.cube.chunk_edges()
        self.in_place = shares_memory and self.cube.is_in_memory
        layout = filler.ledger.layout
        sides = [max(side, _SMALLEST_TILE * self.plan.kernel.uses_coarse_level) for side in layout.window]
        self.edges = [
            _joined(own, side)
            for own, side in zip(
                chunks or [list(range(length + 1)) for length in layout.shape], sides, strict=True
            )
        ]
        self.stages = not (self.in_place or self._is_cheap_to_slice(chunks or self.edges))

    def area_of(self, tile: SourceTile) -> Area:
        rows, columns = (slice(*edges[at : at + 2]) for edges, at in zip(self.edges, tile, strict=True))
        return rows, columns

    def tile_at(self, row: int, column: int) -> SourceTile:
        return bisect_right(self.edges[0], row) - 1, bisect_right(self.edges[1], column) - 1

    def tiles_for(self, place: Place) -> list[SourceTile]:
        """Those that a window reads from."""
        area = grown(self.filler.core(place), self.margin, self.extent)
        return list(product(touched(self.edges[0], area[0]), touched(self.edges[1], area[1])))

    def layers(self, tile: SourceTile, may_warn: bool = True) -> dict[str, ChunkedStack]:
        """All that is staged of a tile. Layers that come from one source chunk share its read."""
        cube = self.cube.crop(*self.area_of(tile)).chunked()
        stack, seams = stack_alone(cube)
        stacks = {
            PIXELS: watch_quality_layers(cube, stack) if may_warn else stack,
            **{f"/codes{n}": codes for n, (_, codes) in enumerate(seams)},
        }
        return {
            name: ChunkedStack.of(own, (1, 3, 2, 0)) for name, own in (stacks | self._passing(cube)).items()
        }

    def stager(self, name: str, folder: Location, prefix: str) -> Stager:
        if name != PIXELS:
            return Stager(folder, prefix)
        encodings = None if self.plan.wanted is None else self.cube.encodings
        return Stager(
            folder, prefix, self.plan.kernel.search_radius, self.plan.kernel.uses_coarse_level, encodings
        )

    def contents(self, forms: Mapping[str, Mosaic], saved: Sequence[Sequence[list[Index]]]) -> Contents:
        """From the results of the staging tasks of each layer."""
        contents = {
            name: (form, [own[0] for own in lists])
            for (name, form), lists in zip(forms.items(), saved, strict=True)
        }
        return contents | {SAMPLES: (forms[PIXELS], [index for own in saved[0] for index in own[1:]])}

    def task(
        self, place: Place, staged: Sequence[Contents], folder: Location | None, retry: Retry
    ) -> da.Array:
        """An array of one block, which writes a window and gives its record."""
        core, kernel = self.filler.core(place), self.plan.kernel
        if folder is not None:
            near = grown(core, self.margin, self.extent)
            inputs = {}
            for name, (form, _) in staged[0].items():
                area = {
                    PIXELS: grown(core, kernel.search_radius, self.extent),
                    SAMPLES: samples_in(near),
                }.get(name, near)
                indexes = [
                    own for part in staged for own in part[name][1] if all(shape_of(overlap(own.area, area)))
                ]
                inputs[name] = Staged(**vars(form), folder=folder, indexes=indexes, retry=retry)
            seams = [
                [edge for edge in edges if part.start < edge < part.stop]
                for edges, part in zip(self.edges, near, strict=True)
            ]
            return Call(_write_staged, (self.filler, place, inputs, self._dilations, seams, near)).map_blocks(
                "write"
            )
        if self.in_place:
            return Call(_write, (self.filler, place, self._views)).map_blocks("write")
        cube = self.cube.crop(*grown(core, self.plan.margin, self.extent)).chunked()
        stacks = {PIXELS: watch_quality_layers(cube, cube.stack())}
        stacks |= self._passing(self.cube.crop(*core).chunked())
        gathered = gather(stacks, [core[0]], [core[1]], self.plan, read_twice=False)
        return Call(_write_gathered, (self.filler, place)).map_blocks("write", gathered)

    def _passing(self, cube: Cube) -> dict[str, Stack]:
        return {name: image.source(cube) for name, image in self.filler.images.items() if image.passes}

    @cached_property
    def _dilations(self) -> list[Dilation]:
        return [
            dilation for dilation, _ in stack_alone(self.cube.crop(slice(0, 1), slice(0, 1)).chunked())[1]
        ]

    @cached_property
    def _views(self) -> Mosaics:
        """A cube in memory, without a copy of its bands."""
        cube, mask, parts = self.cube, self.cube.mask(), self.cube.band_runs()
        dates, mask_bands = np.arange(cube.shape[0]), 0 if mask is None else mask.shape[1]
        pieces = []
        for part, stop in zip(parts, accumulate(part.shape[1] for part in parts), strict=True):
            bands = slice(stop - part.shape[1], stop)
            own = mask[:, bands] if mask is not None and mask_bands > 1 else mask
            pieces.append(Chunk(dates, bands, self.extent, part, own))
        pixels = Mosaic(pieces, cube.shape[1], cube.dtype, mask_bands)
        views = {name: Mosaic.of(stack) for name, stack in self._passing(cube).items()}
        return views | {PIXELS: pixels, SAMPLES: pixels.samples()}

    def _is_cheap_to_slice(self, chunks: list[list[int]]) -> bool:
        """Whether a task can hold its window's source, and reading it for each window costs little."""
        plan, layout, reads = self.plan, self.filler.ledger.layout, 1.0
        if plan.running_bytes(plan.block_size) + plan.source_bytes(layout.window) > plan.budget:
            return False
        for axis, (edges, length) in enumerate(zip(chunks, layout.shape, strict=True)):
            cores = (self.filler.core((at, 0) if axis == 0 else (0, at)) for at in range(layout.grid[axis]))
            spans = (touched(edges, grown(core, self.margin, self.extent)[axis]) for core in cores)
            reads *= sum(edges[span.stop] - edges[span.start] for span in spans) / length
        side = max(np.diff(edges).max() for edges in chunks)
        return reads <= _FEW_READS or (side <= _LARGEST_CHEAP_CHUNK and self.cube.is_stored_by_series)


def _joined(edges: list[int], side: int) -> list[int]:
    """Edges of runs of whole chunks, each at least `side` long but the last."""
    joined = [0]
    for edge in edges[1:]:
        if edge - joined[-1] >= side or edge == edges[-1]:
            joined.append(edge)
    return joined


def _write(filler: WindowFiller, place: Place, inputs: Mosaics, _: Any) -> Any:
    return filler.write(place, inputs)


def _write_gathered(filler: WindowFiller, place: Place, _: Any, inputs: Mosaics) -> Any:
    return filler.write(place, inputs)


def _write_staged(
    filler: WindowFiller,
    place: Place,
    inputs: Mosaics,
    dilations: list[Dilation],
    seams: list[list[int]],
    near: Area,
    _: Any,
) -> Any:
    """Add to the mask what dilating each tile alone left out, and then write."""
    mends = []
    for number, dilation in enumerate(dilations):
        for axis, edge in [(own, edge) for own in (0, 1) for edge in seams[own]]:
            band = slice(edge - 2 * dilation.reach, edge + 2 * dilation.reach)
            area = overlap((band, near[1]) if axis == 0 else (near[0], band), near)
            for some in steps(slice(0, len(filler.blocks.times)), _DATES_AT_ONCE):
                dates = np.arange(some.start, some.stop)
                codes, _ = inputs[f"/codes{number}"].read(dates, area)
                mends.append(Chunk(dates, dilation.bands, area, None, dilation(codes)))
    mended = {PIXELS: mends, SAMPLES: [piece.samples() for piece in mends]}
    return filler.write(
        place, {name: replace(own, pieces=mended.get(name, ())) for name, own in inputs.items()}
    )
