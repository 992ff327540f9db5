"""Checking a fill's options, and sizing its blocks to a memory budget."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from dask.utils import format_bytes, parse_bytes

from xr_nllrtc._kernels.interface import COARSE_REACH, COARSE_STEP, Wanted
from xr_nllrtc._kernels.registry import Kernel, make_kernel
from xr_nllrtc._messages import option, passed, phrase

# Larger blocks gain little on their halo, and leave workers without tasks.
LARGEST_BLOCK = 1024
# Smaller blocks spend most of their time on their rim.
_SMALLEST_FOLLOWED_CHUNK = 256
# Source blocks that wait for their neighbours' halos, for each running task of a lazy fill.
_WAITING_BLOCKS = 3
# With `times=`, blocks are sized for this share of the dates, which is two orbits in five.
_SHARE_OF_DATES_SEEN = 0.4
_DATES_OF_ONE_ORBIT = 73
# Of the budget; the rest is the process's own. With `times=`, the estimate of a task has less to spare.
_SHARE_FOR_TASKS, _SHARE_FOR_TASKS_WITH_TIMES = 0.9, 0.7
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
    wanted: Wanted | None = None  # the result's dates, if they are not the stack's
    fixed: bool = False  # the user chose the block size, which overrides the budget
    held: tuple[int, int] = (0, 0)  # rows and columns of the result that wait in a task to be written

    @property
    def margin(self) -> int:
        """Pixels of source needed around a block."""
        return max(self.kernel.search_radius, COARSE_REACH if self.kernel.uses_coarse_level else 0)

    @property
    def is_divisible(self) -> bool:
        """Whether blocks may be cut up or joined without changing the result."""
        return self.method in _INDEPENDENT_OF_BLOCKS

    @property
    def result_dates(self) -> int:
        return self.shape[0] if self.wanted is None else len(self.wanted.times)

    @property
    def result_dtypes(self) -> list[np.dtype]:
        return [self.dtype, np.dtype("u1"), np.dtype("f4")] if self.quality else [self.dtype]

    @property
    def usual_dates(self) -> int:
        """How many dates a block is expected to read."""
        dates = self.shape[0]
        some = max(_DATES_OF_ONE_ORBIT, int(_SHARE_OF_DATES_SEEN * dates))
        return dates if self.wanted is None else min(dates, some)

    def split(self, width: int, dates: int) -> int:
        """How many of a block's columns to fill at first: all of them, unless that takes too much memory."""
        cell = self.kernel.cell
        if self.fixed or not self.is_divisible:
            return width
        widths = (-(-width // (parts * cell)) * cell for parts in range(1, -(-width // cell) + 1))
        room = self.budget * (_SHARE_FOR_TASKS if self.wanted is None else _SHARE_FOR_TASKS_WITH_TIMES)
        return min(next((part for part in widths if self.running_bytes(part, dates) <= room), cell), width)

    def running_bytes(self, side: int, dates: int | None = None) -> int:
        """Peak memory of filling a block of this width, which is read and given out a strip at a time."""
        dates, bands, kernel = self.usual_dates if dates is None else dates, self.shape[1], self.kernel
        strip = kernel.strip_rows(side)
        estimates = self.result_dates * bands * (5 + 4 * self._counts_quality)
        total = self.source_bytes((strip, side), dates) + self._pixels(strip, side) * self.result_bytes
        total += self._pixels(strip, side + 2 * kernel.cell) * estimates
        if all(self.held):  # a chunk that is wider than the block waits for the block beside it
            rows = self.held[0] if self.held[1] <= side else max(self.held[0], self.block_size)
            total += self._pixels(rows, max(self.held[1], side)) * self.result_bytes
        if kernel.uses_coarse_level:
            rows, columns = (length + 2 * COARSE_REACH for length in (max(side, self.block_size), side))
            total += self._pixels(rows, columns) // COARSE_STEP**2 * dates * bands * 4
        return total + kernel.working_bytes(dates, bands, min(side, max(self.shape[2:])))

    @property
    def window_bytes(self) -> int:
        """Peak memory for each thread that writes a store."""
        return self.running_bytes(self.split(self.block_size, self.usual_dates))

    @property
    def task_bytes(self) -> int:
        """Peak memory for each thread of a lazy fill, whose tasks hold their source and their result."""
        side = self.block_size
        whole = self.source_bytes(self.shape[2:])
        waiting = _WAITING_BLOCKS * whole * self._pixels(side, side) // self._pixels(*self.shape[2:])
        source = min(self.source_bytes((side, side)) + waiting, whole)
        return self.running_bytes(side) + source + self._pixels(side, side) * self.result_bytes

    @property
    def result_bytes(self) -> int:
        """Of one pixel."""
        return self.result_dates * self.shape[1] * (self.dtype.itemsize + 5 * self._counts_quality)

    def source_bytes(self, sides: tuple[int, int], dates: int | None = None) -> int:
        """Of a rectangle and its halo, with a mask."""
        pixels = self._pixels(*(side + 2 * self.kernel.search_radius for side in sides))
        dates = self.usual_dates if dates is None else dates
        return pixels * dates * (self.shape[1] * self.dtype.itemsize + 1)

    @property
    def _counts_quality(self) -> bool:
        """Where blocks move the result, asking for the quality layers must not move the blocks."""
        return self.quality or not self.is_divisible

    def _pixels(self, rows: int, columns: int) -> int:
        return min(self.shape[2], rows) * min(self.shape[3], columns)

    @property
    def options(self) -> dict[str, Any]:
        """Everything in the plan that decides the result, fit for JSON."""
        fields = dataclasses.asdict(self.kernel)  # type: ignore[call-overload]
        of_method = {name: np.asarray(value).tolist() for name, value in fields.items()}
        return {"method": self.method, "max_gap": self.max_gap, "quality": self.quality, **of_method}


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
    wanted: Wanted | None = None,
) -> Plan:
    """Check the options and pick the block size: the source's `chunk_side`, as far as memory allows."""
    if search_radius is not None:
        if not _is_integer(search_radius) or search_radius < 0:
            raise ValueError(
                f"{passed('search_radius', search_radius)} is not a distance. Pass a whole number of pixels, "
                "or leave it out for the method's default."
            )
        method_options = {**method_options, "search_radius": int(search_radius)}
    budget = _parse_budget(memory_budget)
    kernel = make_kernel(method, method_options)
    cell = kernel.cell
    plan = Plan(method, kernel, max_gap, quality, shape, dtype, cell, budget, wanted, block_size is not None)
    if block_size is not None:
        return resize(plan, block_size)

    one_orbit = max(plan.usual_dates // 2, min(shape[0], _DATES_OF_ONE_ORBIT))
    if (least := plan.running_bytes(cell, None if wanted is None else one_orbit)) > budget:
        raise ValueError(
            f"The smallest block, {cell} × {cell} px of {shape[0]} dates and {shape[1]} bands, needs "
            f"{format_bytes(least)}, over the {_budget_option()} of {format_bytes(budget)}. "
            f"Raise {_budget_option()}, or fill fewer dates or bands at a time"
            + (
                "."
                if wanted
                else f", or pass {option('times', '10D')} if most dates are empty at any one place."
            )
        )
    side = LARGEST_BLOCK if chunk_side is None else max(chunk_side, _SMALLEST_FOLLOWED_CHUNK)
    plan = resize(plan, -(-min(side, LARGEST_BLOCK) // cell) * cell)
    # A task reads a cube in memory where it lies, and cuts its block up as far as it must.
    return plan if chunk_side is None and plan.is_divisible else shrink(plan, budget)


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
            f"{passed('block_size', block_size)} does not fit the method's grid. "
            f"Pass a positive multiple of {cell}, or leave it out to follow {_budget_option()}."
        )
    return dataclasses.replace(plan, block_size=int(block_size))


def _budget_option() -> str:
    return phrase("memory_budget", "--memory-budget")


def _is_integer(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _parse_budget(budget: int | str) -> int:
    try:
        parsed = parse_bytes(budget) if isinstance(budget, str | Real) else 0
    except (ValueError, OverflowError):
        parsed = 0
    if parsed <= 0:
        raise ValueError(
            f"{passed('memory_budget', budget)} is not a size. Pass bytes, or a string such as '2GB'."
        )
    return parsed
