"""The "paper" method: its options, and the choice of the dates that are stacked together."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from xr_nllrtc._kernels.interface import Block
from xr_nllrtc._kernels.paper import admm, options, trial
from xr_nllrtc._kernels.paper.groups import Search, arrange, fill_stack, rearrange
from xr_nllrtc._kernels.paper.scaling import to_unit_range
from xr_nllrtc._kernels.paper.whole import WholeBlockKernel


@dataclass(frozen=True)
class PaperKernel(WholeBlockKernel):
    """NL-LRTC by Algorithms 1 and 2. Comments give the paper's symbol, or its value where ours differs."""

    search_radius: int = 100  # r, in the rearranged stack
    patch_size: int = 4  # w
    min_similarity: float = 0.91  # γ₂
    search_step: int = 2
    align_dates: bool = True  # False
    stack_dates: int = 4  # t
    mode_weights: tuple[float, ...] = (0.25, 0.25, 0.25, 0.25)  # α: row, date, band, patch
    penalty: float = 1.0  # β
    penalty_growth: float = 1.05  # 1
    epsilon: float = 0.01
    start: str = "mean"  # "zero"
    tolerance: float = 1e-5
    max_iterations: int = 100  # K

    def __post_init__(self) -> None:
        for name, least in (("search_radius", 0), ("patch_size", 1), ("search_step", 1), ("stack_dates", 2)):
            options.check_whole(self, name, least)
        options.check_real(self, "min_similarity", -1, 1)
        options.check_positive(self, "epsilon")
        options.check_choice(self, "align_dates", True, False)
        options.check_choice(self, "start", "mean", "zero")
        options.check_solver(self)

    def working_bytes(self, dates: int, bands: int, side: int) -> int:
        haloed = side + 2 * self.search_radius
        largest = 0
        for stacked in range(1, min(dates, self.stack_dates) + 1):  # fewer dates reach more columns
            search = self._search(stacked, haloed, haloed)
            patches = math.prod(2 * self.search_radius // step + 1 for step in search.step)
            entries = math.prod(search.patch) * bands
            group = patches * entries * (admm.BYTES_PER_ENTRY + 8) + min(patches, entries) ** 2 * 8 * 6
            largest = max(largest, group + stacked * bands * haloed**2 * 28)
        return largest + dates * bands * haloed**2 * trial.BYTES_PER_VALUE

    def _complete(self, block: Block, gaps: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        result = np.full(gaps.shape, np.nan)
        seen = np.flatnonzero(~gaps.all((1, 2, 3)))  # an empty date has no donors, and helps no other
        damaged = [date for date in seen.tolist() if wanted[date].any()]
        if len(seen) > self.stack_dates:
            for date in damaged:
                dates = _stack_around(date, gaps, wanted[date], block.times, self.stack_dates)
                is_target = dates == date
                stack_wanted = wanted[dates] & is_target[:, None, None, None]
                result[date] = self._complete_stack(block.values[dates], gaps[dates], stack_wanted)[
                    is_target
                ][0]
        elif damaged:
            result[seen] = self._complete_stack(block.values[seen], gaps[seen], wanted[seen])
        return result

    def _complete_stack(self, values: np.ndarray, gaps: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        stack, low, span = to_unit_range(values, gaps)
        stack = rearrange(stack)
        allowed = rearrange(gaps & ~gaps.all(0) & ~gaps.all((2, 3), keepdims=True))
        solver = admm.Solver(
            self.mode_weights,
            self.penalty,
            self.penalty_growth,
            self.epsilon,
            self.tolerance,
            self.max_iterations,
        )
        search = self._search(len(values), *values.shape[2:])
        fill_stack(stack, rearrange(wanted) & allowed, allowed, search, solver, self.start == "mean")
        stack *= span
        stack += low
        return arrange(stack, len(values))

    def _search(self, dates: int, rows: int, columns: int) -> Search:
        """A patch holds whole pixels with all their dates, so its width is a multiple of the dates."""
        width = min(math.ceil(self.patch_size / dates), columns) * dates
        alignment = dates if self.align_dates else 1
        return Search(
            patch=(min(self.patch_size, rows), width),
            step=(self.search_step, math.ceil(self.search_step / alignment) * alignment),
            alignment=alignment,
            radius=self.search_radius,
            min_similarity=self.min_similarity,
        )


def _stack_around(
    date: int, gaps: np.ndarray, wanted: np.ndarray, times: np.ndarray, count: int
) -> np.ndarray:
    """A date and its references, in order: near it in time, and clear both over its gaps and around them."""
    clear = np.array([_share(~other, wanted) * _share(~other, ~gaps[date]) for other in gaps])
    distance = np.abs(times - times[date]) + (np.ptp(times) / len(times) or 1.0)
    merit = clear**2 / distance
    merit[date] = np.inf
    ranked = np.argsort(-merit, kind="stable")[:count]
    return np.sort(ranked[merit[ranked] > 0])


def _share(part: np.ndarray, whole: np.ndarray) -> float:
    return np.count_nonzero(part & whole) / np.count_nonzero(whole)
