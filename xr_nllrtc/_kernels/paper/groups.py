"""Algorithm 1: rearrange a few dates, group the patches similar to a damaged one, and complete the group.

A rearranged stack is (row, column · date, band), with NaN in its gaps.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xr_nllrtc._kernels.paper.admm import Solver
from xr_nllrtc._kernels.paper.search import correlations

LEAST_DONORS = 10
"""Patches of a group that should know an entry, for the others to take it from them."""

Entry = tuple[int, int, int]


def rearrange(cube: np.ndarray) -> np.ndarray:
    """Copy (time, band, y, x) into a stack whose column j · t + l is column j on date l."""
    _, bands, rows, _ = cube.shape
    return cube.transpose(2, 3, 0, 1).copy().reshape(rows, -1, bands)


def arrange(stack: np.ndarray, dates: int) -> np.ndarray:
    """The inverse of `rearrange`, as a view."""
    return stack.reshape(len(stack), -1, dates, stack.shape[2]).transpose(2, 3, 0, 1)


@dataclass(frozen=True)
class Search:
    """The patches and the search window of one stack. Pairs are (down, across)."""

    patch: tuple[int, int]
    step: tuple[int, int]
    alignment: int  # patches start on columns that are multiples of this
    radius: int
    min_similarity: float

    def group(self, stack: np.ndarray, gap: Entry) -> tuple[np.ndarray, int] | None:
        """Flat indices (down, across, band, patch) of the group for a gap, and its number of donors.

        A donor knows the entry that is the gap in the target patch. None if there is none in reach.
        """
        row, column, band = gap
        rows, columns, bands = stack.shape
        height, width = self.patch
        top, left = min(row, rows - height), min(column - column % self.alignment, columns - width)
        tops = self._corners(top, rows - height, self.step[0])
        lefts = self._corners(left, columns - width, self.step[1])
        donors = ~np.isnan(stack[tops[:, None] + (row - top), lefts + (column - left), band])
        if not donors.any():
            return None
        target = np.ascontiguousarray(stack[top : top + height, left : left + width]).reshape(height, -1)
        similarity = correlations(stack.reshape(rows, -1), target, tops, lefts * bands)
        donors &= ~np.isnan(similarity)
        if not donors.any():
            return None

        members = similarity >= self.min_similarity
        members[tops == top, lefts == left] = True  # even when it is flat
        if np.count_nonzero(members & donors) < LEAST_DONORS:
            candidates = np.flatnonzero(donors)
            ranked = np.argsort(-similarity.ravel()[candidates].round(9), kind="stable")
            members.flat[candidates[ranked[:LEAST_DONORS]]] = True
        down, across = np.nonzero(members)
        corners = (tops[down] * columns + lefts[across]) * bands
        within = np.arange(height)[:, None] * columns * bands + np.arange(width * bands)
        return within.reshape(height, width, bands, 1) + corners, int(np.count_nonzero(members & donors))

    def _corners(self, centre: int, last: int, step: int) -> np.ndarray:
        first = centre - min(centre, self.radius) // step * step
        return np.arange(first, min(last, centre + self.radius) + 1, step)


def fill_stack(
    stack: np.ndarray, wanted: np.ndarray, allowed: np.ndarray, search: Search, solver: Solver, warm: bool
) -> None:
    """Fill the `wanted` gaps in place, and those `allowed` gaps that fall in their groups.

    Filled values count as observed from then on, so a gap with no donor in reach may have one in a later
    sweep. What no sweep reaches stays NaN.
    """
    progress = True
    while progress:
        progress = False
        pending = wanted & np.isnan(stack)
        for row, column, band in _sweep(pending):
            found = search.group(stack, (row, column, band))
            if found is None:
                pending[row : row + search.patch[0], column, band] = False
                continue
            entries, values = _complete_group(stack, *found, allowed, solver, warm)
            stack.flat[entries], pending.flat[entries] = values, False
            progress |= not np.isnan(stack[row, column, band])


def _sweep(pending: np.ndarray) -> Iterator[Entry]:
    """The entries that are still pending when their turn comes, column by column."""
    for column in range(pending.shape[1]):
        for row, band in np.argwhere(pending[:, column]).tolist():
            if pending[row, column, band]:
                yield row, column, band


def _complete_group(
    stack: np.ndarray, index: np.ndarray, donors: int, allowed: np.ndarray, solver: Solver, warm: bool
) -> tuple[np.ndarray, np.ndarray | float]:
    """The gaps that a group settles, and their values: NaN if the solver fails. Overlaps are averaged."""
    group = stack.take(index)
    gaps = np.isnan(group)
    group[gaps] = 0
    known = np.count_nonzero(~gaps, axis=3, keepdims=True)
    if warm:
        sums = group.sum(3, keepdims=True)
        np.copyto(group, np.where(known, sums / np.maximum(known, 1), sums.sum() / known.sum()), where=gaps)
    if not solver.complete(group, gaps):
        return np.unique(index[gaps]), np.nan

    filled = gaps & (known >= min(donors, LEAST_DONORS)) & allowed.take(index)
    entries, slots = np.unique(index[filled], return_inverse=True)
    return entries, np.bincount(slots, group[filled]) / np.bincount(slots)
