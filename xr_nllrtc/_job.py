"""A user's cube tied to a plan for filling it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import xarray as xr

from xr_nllrtc._blocks.checksum import checksum_lazily
from xr_nllrtc._blocks.mapping import fill_in_memory, fill_lazily
from xr_nllrtc._blocks.plan import Plan, make_plan, resize
from xr_nllrtc._blocks.stack import Array, Filled
from xr_nllrtc._cube import Cube, read_cube, warn_if_gapless


@dataclass(frozen=True)
class Job:
    """A fill whose input and options have been checked, and which has computed nothing yet."""

    cube: Cube
    plan: Plan

    def with_block_size(self, block_size: int) -> Job:
        return Job(self.cube, resize(self.plan, block_size))

    def run(self) -> Any:
        """Fill the whole cube: lazily if it is backed by dask, or else now."""
        fill = fill_lazily if self.cube.is_lazy else fill_in_memory
        return self._restore(self.cube, fill(self.cube.stack(), self.plan))

    def run_window(self, rows: slice, columns: slice) -> Any:
        """Lazily fill a window that starts on the grid of blocks, with a graph of the window's size."""
        return self._run_window(rows, columns)[0]

    def run_window_with_checksums(self, rows: slice, columns: slice, threads: int) -> tuple[Any, Array]:
        """`run_window` within the memory of `threads` threads, and the checksum of each block's source."""
        side = max(part.stop - part.start for part in (rows, columns))
        return self._run_window(rows, columns, read_side=self.plan.read_side(side, threads), checksums=True)

    def preview(self) -> Any:
        """The lazy result of the first pixel, for its form."""
        corner = self.cube.window(slice(0, 1), slice(0, 1)).chunked()
        return self._restore(corner, fill_lazily(corner.stack(), self.plan))

    def checksum_window(self, rows: slice, columns: slice) -> Array:
        """Lazy parts that add up to the checksum of a window's source."""
        return checksum_lazily(self.cube.window(rows, columns).chunked().stack(), self.plan.block_size)

    def _run_window(self, rows: slice, columns: slice, **how: Any) -> tuple[Any, Array]:
        window, padded, inner = [], [], []
        for part, length in zip((rows, columns), self.cube.shape[2:], strict=True):
            start, stop, _ = part.indices(length)
            size = self.plan.block_size
            if start % size:
                raise ValueError(f"A window must start on a multiple of the block size, {size}, not {start}.")
            whole_blocks = min(-(-stop // size) * size, length)
            first = max(start - self.plan.margin, 0)
            window.append(slice(start, stop))
            padded.append(slice(first, min(whole_blocks + self.plan.margin, length)))
            inner.append(slice(start - first, whole_blocks - first))
        stack = self.cube.window(*padded).chunked().stack()
        filled = fill_lazily(stack, self.plan, (inner[0], inner[1]), **how)
        crop = (..., *(slice(part.stop - part.start) for part in window))
        layers = (filled.values, filled.source, filled.uncertainty)
        cropped = Filled(*(None if layer is None else layer[crop] for layer in layers))
        return self._restore(self.cube.window(*window).chunked(), cropped), filled.checksums

    def _restore(self, cube: Cube, filled: Filled) -> Any:
        return cube.restore_with_quality(filled) if self.plan.quality else cube.restore(filled.values)


def plan_job(
    obj: xr.DataArray | xr.Dataset,
    mask: Any = None,
    *,
    quality: bool = False,
    method: str = "fast",
    search_radius: int | None = None,
    nodata: Any = None,
    max_gap: Any = None,
    dims: Mapping[str, Hashable] | None = None,
    bands: Iterable[Hashable] | None = None,
    block_size: int | None = None,
    memory_budget: int | str = "2GB",
    **method_options: Any,
) -> Job:
    """Check a cube and the options of `fill`."""
    cube = read_cube(obj, mask, nodata=nodata, dims=dims, bands=bands)
    warn_if_gapless(cube)
    plan = make_plan(
        cube.shape,
        cube.dtype,
        method=method,
        search_radius=search_radius,
        method_options=method_options,
        max_gap=cube.duration(max_gap),
        quality=quality,
        block_size=block_size,
        memory_budget=memory_budget,
        chunk_side=_chunk_side(cube),
    )
    return Job(cube, plan)


def _chunk_side(cube: Cube) -> int | None:
    """The longest side of the source's chunks in y and x, if it has chunks."""
    obj = cube.obj
    variables = [obj.variable] if isinstance(obj, xr.DataArray) else obj.variables.values()
    sides = [
        max(variable.chunksizes[dim])
        for variable in variables
        for dim in (cube.dims.y, cube.dims.x)
        if dim in variable.chunksizes
    ]
    return max(sides, default=None)
