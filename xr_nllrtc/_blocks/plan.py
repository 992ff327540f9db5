"""Checking a fill's options, and sizing its blocks to a memory budget."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from dask.utils import format_bytes, parse_bytes

from xr_nllrtc._kernels.interface import COARSE_REACH, COARSE_STEP, Kernel
from xr_nllrtc._kernels.registry import make_kernel

# Larger blocks gain little on their halo, and leave workers without tasks.
_LARGEST_BLOCK = 1024
# Smaller blocks spend most of their time on their rim.
_SMALLEST_FOLLOWED_CHUNK = 256
# Source blocks that wait for their neighbours' halos, for each running task.
_WAITING_BLOCKS = 6
_INDEPENDENT_OF_BLOCKS = ("fast", "linear")


@dataclass(frozen=True)
class Plan:
    """How a stack of a given shape and dtype is filled."""

    method: str
    kernel: Kernel
    max_gap: float | None
    quality: bool
    shape: tuple[int, int, int, int]
    dtype: np.dtype
    block_size: int
    budget: int  # bytes for each thread

    @property
    def margin(self) -> int:
        """Pixels of source needed around a window."""
        return max(self.kernel.search_radius, COARSE_REACH if self.kernel.uses_coarse_level else 0)

    @property
    def running_bytes(self) -> int:
        """Peak memory of the task that fills one block."""
        dates, bands, rows, columns = self.shape
        side, halo = self.block_size, self.kernel.search_radius
        # Where blocks move the result, asking for the quality layers must not move the blocks.
        quality = self.quality or self.method not in _INDEPENDENT_OF_BLOCKS
        plane = self._pixels(side + 2 * halo)  # gaps
        plane += self._pixels(side) * (self.dtype.itemsize + 5 + 9 * quality)  # estimate and result
        plane += self._coarse_samples(side) * 4
        scratch = self.kernel.working_bytes(dates, bands, min(side, max(rows, columns)))
        return self.source_bytes(side) + dates * bands * plane + scratch

    @property
    def task_bytes(self) -> int:
        """Peak memory for each thread: a running task, and the source that waits for its neighbours."""
        rows, columns = self.shape[2:]
        waiting = min(_WAITING_BLOCKS * self._pixels(self.block_size), rows * columns)
        return self.running_bytes + waiting * self._pixel_bytes

    def source_bytes(self, side: int) -> int:
        """Memory for the source of a square and its halo."""
        return self._pixels(side + 2 * self.kernel.search_radius) * self._pixel_bytes

    def coarse_bytes(self, rows: int, columns: int) -> int:
        """Memory for the coarse samples of a rectangle. Wide types are narrowed to float32."""
        samples = min(rows, self.shape[2]) * min(columns, self.shape[3]) // COARSE_STEP**2
        each = min(self._pixel_bytes, self.shape[0] * self.shape[1] * 4)
        return samples * each if self.kernel.uses_coarse_level else 0

    @property
    def _pixel_bytes(self) -> int:
        """Of the source, with a mask."""
        dates, bands = self.shape[:2]
        return dates * (bands * self.dtype.itemsize + 1)

    def _pixels(self, side: int) -> int:
        return min(self.shape[2], side) * min(self.shape[3], side)

    def _coarse_samples(self, side: int) -> int:
        return self._pixels(side + 2 * COARSE_REACH) // COARSE_STEP**2 if self.kernel.uses_coarse_level else 0

    @property
    def options(self) -> dict[str, Any]:
        """Everything in the plan that decides the result, fit for JSON."""
        fields = dataclasses.asdict(self.kernel)  # type: ignore[call-overload]
        own = {name: np.asarray(value).tolist() for name, value in fields.items()}
        return {"method": self.method, "max_gap": self.max_gap, "quality": self.quality, **own}


def make_plan(
    shape: tuple[int, int, int, int],
    dtype: np.dtype,
    *,
    method: str,
    search_radius: int | None,
    method_options: dict[str, Any],
    max_gap: float | None,
    quality: bool,
    block_size: int | None,
    memory_budget: int | str,
    chunk_side: int | None = None,
) -> Plan:
    """Check the options and pick the block size: the source's `chunk_side`, as far as memory allows."""
    if search_radius is not None:
        if not _is_integer(search_radius) or search_radius < 0:
            raise ValueError(
                f"search_radius={search_radius!r} is not a distance. Pass a whole number of pixels, "
                "or leave it out for the method's default."
            )
        method_options = {**method_options, "search_radius": int(search_radius)}
    budget = _parse_budget(memory_budget)
    kernel = make_kernel(method, method_options)
    cell = kernel.cell
    plan = Plan(method, kernel, max_gap, quality, shape, dtype, cell, budget)
    if block_size is not None:
        return resize(plan, block_size)

    if plan.running_bytes > budget:
        raise ValueError(
            f"The smallest block, {cell} × {cell} px of {shape[0]} dates and {shape[1]} bands, needs "
            f"{format_bytes(plan.running_bytes)}, over the memory_budget of {format_bytes(budget)}. "
            "Raise memory_budget, or fill fewer dates or bands at a time."
        )
    wanted = _LARGEST_BLOCK if chunk_side is None else max(chunk_side, _SMALLEST_FOLLOWED_CHUNK)
    largest = -(-min(wanted, _LARGEST_BLOCK) // cell) * cell
    return shrink(resize(plan, largest), budget)


def shrink(plan: Plan, budget: int) -> Plan:
    """The same plan with blocks no larger than fit `budget`, or else with the smallest."""
    plan, cell = dataclasses.replace(plan, budget=budget), plan.kernel.cell
    smaller = (size for size in (512, 384, 256, 128) if size < plan.block_size and not size % cell)
    plans = [plan, *(resize(plan, size) for size in (*smaller, cell))]
    return next((sized for sized in plans if sized.task_bytes <= budget), plans[-1])


def resize(plan: Plan, block_size: int) -> Plan:
    """The same plan with blocks of another size."""
    cell = plan.kernel.cell
    if not _is_integer(block_size) or block_size <= 0 or block_size % cell:
        raise ValueError(
            f"block_size={block_size!r} does not fit the grid of cells. Pass a positive multiple of {cell}, "
            "or leave it out to follow memory_budget."
        )
    return dataclasses.replace(plan, block_size=int(block_size))


def _is_integer(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _parse_budget(budget: int | str) -> int:
    try:
        parsed = parse_bytes(budget) if isinstance(budget, str | Real) else 0
    except (ValueError, OverflowError):
        parsed = 0
    if parsed <= 0:
        raise ValueError(f"memory_budget={budget!r} is not a size. Pass bytes, or a string such as '2GB'.")
    return parsed
