"""How the source reaches each window's task: where it lies, through the task's own graph, or staged."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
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
from xr_nllrtc._cube.mask.layers import MaskLayer, codes_name
from xr_nllrtc._kernels.interface import Area
from xr_nllrtc._store.format.layout import Place
from xr_nllrtc._store.format.ledger import Record
from xr_nllrtc._store.run.retry import Retry
from xr_nllrtc._store.run.staging import Index, Staged, Stager, naming_losses
from xr_nllrtc._store.run.window import WindowFiller
from xr_nllrtc._store.storage.location import Location

if TYPE_CHECKING:
    from xr_nllrtc._job import Job

SourceTile = tuple[int, int]
"""The row and column of a rectangle of whole source chunks, which one graph stages."""

Contents = dict[str, list[Index]]
"""What was staged of a tile: the chunks of each layer."""

_SMALLEST_TILE = 512  # for a method that reads many of them
_FEW_READS = 1.2
_LARGEST_CHEAP_CHUNK = 512
_DATES_AT_ONCE = 32
# A batch is then some seconds of reading, which is long beside what the scheduler spends on it.
_IMAGES_IN_A_BATCH, _BYTES_IN_A_BATCH, _MOST_BATCHES = 100, 200 * 2**20, 64


class ReadPlan:
    """Plans the reads of one run. Areas are the stack's."""

    def __init__(self, job: Job, filler: WindowFiller, shares_memory: bool) -> None:
        self.cube, self.plan, self.filler = job.cube.north_up(), job.plan, filler
        self.extent = filler.blocks.extent
        self.hook, self.reach = job.hook, job.margin
        dilation = max((mask.reach for mask in self.cube.masks), default=0)
        self.margin = max(self.plan.margin + dilation, job.margin)
        chunks = self.cube.chunk_edges()
        self.in_place = shares_memory and self.cube.is_in_memory
        layout = filler.ledger.layout
        sides = [max(side, _SMALLEST_TILE * self.plan.kernel.uses_coarse_level) for side in layout.window]
        self.edges = [
            _joined(edges, side)
            for edges, side in zip(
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

    def layers(self, area: Area, dates: slice | None = None) -> dict[str, ChunkedStack]:
        """All that is staged of an area. Layers that come from one source chunk share its read."""
        cube = self.cube.crop(*area).chunked()
        stack = cube.stack(self.hook, alone=True)
        stacks = {PIXELS: stack, **stack.codes, **self._passing(cube)}
        if dates is not None:
            stacks = {name: layer.on_dates(dates) for name, layer in stacks.items()}
        return {name: ChunkedStack.of(layer, (1, 3, 2, 0)) for name, layer in stacks.items()}

    def stager(self, name: str, folder: Location, prefix: str, retry: Retry) -> Stager:
        if name != PIXELS:
            return Stager(folder, prefix, retry)
        kernel, encodings = self.plan.kernel, None if self.plan.wanted is None else self.cube.encodings
        return Stager(folder, prefix, retry, kernel.uses_coarse_level, encodings)

    def staging_graph(self, tile: SourceTile, folder: Location, prefix: str, retry: Retry) -> list[da.Array]:
        """For each layer, an array whose blocks stage its chunks and give their indexes."""
        return [
            layer.map("stage", self.stager(name, folder, f"{prefix}/{number}", retry).save)
            for number, (name, layer) in enumerate(self.layers(self.area_of(tile)).items())
        ]

    def batches(self, tile: SourceTile) -> int:
        """How many tasks of a cluster share the staging of a tile."""
        images = math.prod(self.plan.shape[:2])
        size = images * math.prod(shape_of(self.area_of(tile))) * self.plan.dtype.itemsize
        return min(math.ceil(max(images / _IMAGES_IN_A_BATCH, size / _BYTES_IN_A_BATCH)), _MOST_BATCHES)

    def contents(self, saved: Sequence[Sequence[list[Index]]]) -> Contents:
        """From the results of a `staging_graph`."""
        contents = {
            name: [indexes[0] for indexes in layer] for name, layer in zip(self.forms, saved, strict=True)
        }
        return contents | {SAMPLES: [index for indexes in saved[0] for index in indexes[1:]]}

    @cached_property
    def forms(self) -> dict[str, Mosaic]:
        """Each staged layer, without its chunks."""
        layers, sparse = self.layers((slice(0, 1), slice(0, 1))), self.plan.wanted is not None
        return {name: Mosaic.like(layer.stack, sparse and name == PIXELS) for name, layer in layers.items()}

    def task(
        self, place: Place, staged: Sequence[Contents], folder: Location | None, retry: Retry
    ) -> Callable[[], Record]:
        """Writes a window from its `staged` tiles, or else from a cube in memory."""
        if folder is None:
            return partial(self.filler.write, place, self._views)
        core, inputs = self.filler.core(place), {}
        near = grown(core, self.margin, self.extent)
        areas = {PIXELS: grown(core, self.plan.kernel.search_radius, self.extent), SAMPLES: samples_in(near)}
        for name, form in (self.forms | {SAMPLES: self.forms[PIXELS]}).items():
            indexes = (index for contents in staged for index in contents[name])
            met = [index for index in indexes if all(shape_of(overlap(index.area, areas.get(name, near))))]
            inputs[name] = Staged(**vars(form), folder=folder, indexes=met, retry=retry)
        seams = [
            [edge for edge in edges if part.start < edge < part.stop]
            for edges, part in zip(self.edges, near, strict=True)
        ]
        write = partial(_write_staged, self.filler, place, inputs, self._dilations, seams, near)
        return partial(naming_losses, write, list(inputs.values()))

    def gathering_graph(self, place: Place) -> list[da.Array]:
        """An array of one block, which reads a window's source itself, writes it and gives its record."""
        core = self.filler.core(place)
        cube = self.cube.crop(*grown(core, self.reach, self.extent)).chunked()
        stacks = {PIXELS: cube.stack(self.hook)}
        stacks |= self._passing(self.cube.crop(*core).chunked())
        gathered = gather(stacks, [core[0]], [core[1]], self.plan, read_twice=False)
        return [Call(_write_gathered, (self.filler, place)).map_blocks("write", gathered)]

    def _passing(self, cube: Cube) -> dict[str, Stack]:
        return {name: image.source(cube) for name, image in self.filler.images.items() if image.passes}

    @cached_property
    def _dilations(self) -> dict[str, MaskLayer]:
        """The masks that each tile dilates alone, by the names of their codes."""
        masks = enumerate(self.cube.masks)
        return {codes_name(number): mask.without_pixels() for number, mask in masks if mask.has_seams}

    @cached_property
    def _views(self) -> Mosaics:
        """A cube in memory, without a copy of its bands."""
        cube, mask, parts = self.cube, self.cube.mask(), self.cube.band_runs()
        dates, mask_bands = np.arange(cube.shape[0]), 0 if mask is None else mask.shape[1]
        chunks = []
        for part, stop in zip(parts, accumulate(part.shape[1] for part in parts), strict=True):
            bands = slice(stop - part.shape[1], stop)
            hidden = mask[:, bands] if mask is not None and mask_bands > 1 else mask
            chunks.append(Chunk(dates, bands, self.extent, part, hidden))
        pixels = Mosaic(chunks, cube.shape[1], cube.dtype, mask_bands)
        views = {name: Mosaic.of(stack) for name, stack in (self._passing(cube) | cube.codes()).items()}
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


def _write_gathered(filler: WindowFiller, place: Place, _: Any, inputs: Mosaics) -> Any:
    return filler.write(place, inputs)


def _write_staged(
    filler: WindowFiller,
    place: Place,
    inputs: Mosaics,
    dilations: dict[str, MaskLayer],
    seams: list[list[int]],
    near: Area,
) -> Any:
    """Add to the mask what dilating each tile alone left out, and then write."""
    mends = []
    for name, layer in dilations.items():
        for axis, edge in [*product([0], seams[0]), *product([1], seams[1])]:
            band = slice(edge - 2 * layer.reach, edge + 2 * layer.reach)
            area = overlap((band, near[1]) if axis == 0 else (near[0], band), near)
            for some in steps(slice(0, len(filler.blocks.times)), _DATES_AT_ONCE):
                dates = np.arange(some.start, some.stop)
                codes, _ = inputs[name].read(dates, area)
                mends.append(Chunk(dates, layer.bands, area, None, layer.hide(codes)))
    mended = {PIXELS: mends, SAMPLES: [chunk.samples() for chunk in mends]}
    return filler.write(
        place, {name: replace(mosaic, chunks=mended.get(name, ())) for name, mosaic in inputs.items()}
    )
