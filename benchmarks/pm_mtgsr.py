"""PM-MTGSR, the paper's third comparator: our reconstruction, not its authors' code.

The method is that of Li et al. (2016), known to us only through the NL-LRTC paper. Band by band, the dates
are interleaved into one matrix, similar patches are grouped, and each group is coded sparsely. As in the
group sparse representation of Zhang, Zhao and Gao (2014), a group's dictionary is its own singular vectors,
so sparse coding drops its small singular values. README.md, beside this file, lists what we assumed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

PATCH_ROWS, ROW_STEP = 4, 2  # a patch is one pixel wide, and holds every date
SEARCH_RADIUS = 100  # in the interleaved matrix, so fewer pixels across than down
BATCH_SIDE = 16  # pixels whose patches share one search


@dataclass(frozen=True)
class Settings:
    group_size: int = 20
    noise: float = 1.2  # as a share of the damaged image's standard deviation
    steps: int = 10
    match_dates: bool = True


def pm_mtgsr(cube: np.ndarray, **settings: float) -> np.ndarray:
    """Fill the NaN in a (y, x, band, time) cube. An image with no observation stays empty."""
    filled, chosen = cube.astype(np.float64), Settings(**settings)
    gaps = np.isnan(cube)
    for band, date in np.argwhere(gaps.any((0, 1)) & ~gaps.all((0, 1))):
        filled[:, :, band, date] = _fill_image(cube[:, :, band].astype(np.float64), date, chosen)
    return filled


def _fill_image(series: np.ndarray, date: int, settings: Settings) -> np.ndarray:
    """One date of a (y, x, time) series, from the rims of its gaps inwards."""
    image, missing = series[..., date], np.isnan(series[..., date])
    others = [other for other in np.delete(series, date, -1).transpose(2, 0, 1) if np.isfinite(other).any()]
    if settings.match_dates:
        others = [_match(other, image) for other in others]
    stack = np.stack([image, *others], -1)
    unknown = np.isnan(stack)
    count = np.sum(~unknown, -1, keepdims=True)
    start = np.where(count, np.nansum(stack, -1, keepdims=True) / np.maximum(count, 1), np.nanmean(image))
    stack = np.where(unknown, start, stack)

    # Views of (y, x, time, row), so that later searches see what earlier batches filled.
    patches, holes = (sliding_window_view(array, PATCH_ROWS, 0) for array in (stack, unknown))
    reach = (SEARCH_RADIUS, max(SEARCH_RADIUS // series.shape[-1], 1))
    total, votes = np.zeros(image.shape), np.zeros(image.shape)
    for y, x in _batches(missing):
        near = np.s_[
            max(y.min() - reach[0], 0) : y.max() + reach[0] + 1 : ROW_STEP,
            max(x.min() - reach[1], 0) : x.max() + reach[1] + 1,
        ]
        whole = ~holes[near].any((2, 3))
        if not whole.any():
            continue
        targets, gaps, donors = (
            array.reshape(len(array), -1) for array in (patches[y, x], holes[y, x], patches[near][whole])
        )
        groups = donors[_most_similar(targets, ~gaps, donors, settings.group_size)]
        coded = _code(targets, gaps, groups, settings.noise * np.nanstd(image), settings.steps)
        pixels = y[:, None] + np.arange(PATCH_ROWS), x[:, None]
        np.add.at(total, pixels, coded[:, :PATCH_ROWS])
        np.add.at(votes, pixels, 1)
        stack[(*pixels, 0)] = np.where(missing[pixels], total[pixels] / votes[pixels], image[pixels])
        unknown[(*pixels, 0)] = False
    return stack[..., 0]


def _match(other: np.ndarray, image: np.ndarray) -> np.ndarray:
    """Another date with the gain and offset that bring it closest to the damaged one."""
    shared = ~np.isnan(other + image)
    if not shared.any() or np.ptp(other[shared]) == 0:
        return other
    gain, offset = np.polyfit(other[shared], image[shared], 1)
    return gain * other + offset


def _batches(missing: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The top pixels of the patches that hold a gap, square by square, the shallowest first."""
    wanted = sliding_window_view(missing, PATCH_ROWS, 0).any(-1)
    wanted[:-1][np.arange(len(wanted) - 1) % ROW_STEP > 0] = False
    y, x = np.nonzero(wanted)
    squares = (y // BATCH_SIDE) * missing.shape[1] + x // BATCH_SIDE
    labels = np.unique(squares)
    depths = ndimage.mean(ndimage.distance_transform_edt(missing)[y, x], squares, labels)
    for label in labels[np.argsort(depths, kind="stable")]:
        yield y[squares == label], x[squares == label]


def _most_similar(targets: np.ndarray, known: np.ndarray, donors: np.ndarray, count: int) -> np.ndarray:
    """For each target, the donors that correlate best with it over its known entries."""
    weights = known / np.maximum(known.sum(1, keepdims=True), 1)
    centred = weights * (targets - np.sum(weights * targets, 1, keepdims=True))
    variance = weights @ (donors**2).T - (weights @ donors.T) ** 2
    # A target's own spread would scale its whole row, so it is left out.
    correlation = centred @ donors.T / np.sqrt(np.maximum(variance, 1e-12))
    count = min(count, len(donors))
    return np.argpartition(-correlation, count - 1, axis=1)[:, :count]


def _code(targets: np.ndarray, gaps: np.ndarray, groups: np.ndarray, noise: float, steps: int) -> np.ndarray:
    """Alternate between each group's dictionary, and the sparse code of its target."""
    donors_gram = groups.transpose(0, 2, 1) @ groups
    # The largest singular value that noise would give a group.
    threshold = noise * (np.sqrt(groups.shape[1] + 1) + np.sqrt(groups.shape[2]))
    for _ in range(steps):
        squares, atoms = np.linalg.eigh(donors_gram + targets[:, :, None] * targets[:, None])
        kept = squares > threshold**2
        kept[:, -1] = True  # or dark ground would come back as zero
        code = np.einsum("gi,gij->gj", targets, atoms) * kept
        targets = np.where(gaps, np.einsum("gj,gij->gi", code, atoms), targets)
    return targets
