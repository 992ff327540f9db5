"""Each metric as a map over one float64 image. A map is NaN wherever its window meets a gap."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

SSIM_REACH = 3  # scikit-image's window is 7 × 7
Q_PATCH = 8
_Q_SIGNIFICANCE = 0.001
WIGNER_REACH = 4  # a window of 8 lags
WIGNER_DIRECTIONS = (0, 30, 60, 90, 120, 150)


def similarity(reference: np.ndarray, image: np.ndarray) -> np.ndarray:
    """Local SSIM of images whose data range is 1. Like scikit-image's mean, it leaves out the border."""
    from skimage.metrics import structural_similarity

    gaps = ~np.isfinite(reference + image)
    if min(gaps.shape) <= 2 * SSIM_REACH:
        return np.full(gaps.shape, np.nan)
    # Its filters keep running sums, which one NaN would spoil to the end of the row.
    _, local = structural_similarity(
        *(np.where(gaps, 0, a) for a in (reference, image)), data_range=1, full=True
    )
    local[ndimage.maximum_filter(gaps, 2 * SSIM_REACH + 1, mode="constant", cval=True)] = np.nan
    return local


def gradient(image: np.ndarray) -> np.ndarray:
    """The root mean square of the two forward differences."""
    local = np.full(image.shape, np.nan)
    here = image[:-1, :-1]
    local[:-1, :-1] = np.sqrt(((image[1:, :-1] - here) ** 2 + (image[:-1, 1:] - here) ** 2) / 2)
    return local


def content(image: np.ndarray) -> np.ndarray:
    """Each patch's Q at its first pixel: 0 unless it is more coherent than white noise could be."""
    local = np.full(image.shape, np.nan)
    rows, columns = (length // Q_PATCH for length in image.shape)
    whole = np.s_[: rows * Q_PATCH, : columns * Q_PATCH]
    down, across = np.gradient(image[whole].reshape(rows, Q_PATCH, columns, Q_PATCH), axis=(1, 3))
    a, b, c = (terms.sum((1, 3)) for terms in (down * down, down * across, across * across))
    # The singular values of the gradients, from their 2 × 2 Gram matrix.
    mean, half_gap = (a + c) / 2, np.hypot((a - c) / 2, b)
    first, second = np.sqrt(mean + half_gap), np.sqrt(np.maximum(mean - half_gap, 0))
    coherence = (first - second) / np.where(first > 0, first + second, 1)
    chance = _Q_SIGNIFICANCE ** (1 / (Q_PATCH**2 - 1))
    local[whole][::Q_PATCH, ::Q_PATCH] = (
        first * coherence * (coherence > math.sqrt((1 - chance) / (1 + chance)))
    )
    return local


def entropy(image: np.ndarray, degrees: float) -> np.ndarray:
    """Rényi entropy of order 3, scaled to [0, 1], of the pseudo-Wigner distribution along a direction."""
    reach, (rows, columns) = WIGNER_REACH, image.shape
    padded = np.pad(image, reach, mode="symmetric")
    direction = np.array([math.sin(math.radians(degrees)), math.cos(math.radians(degrees))])
    direction /= np.abs(direction).max()  # one pixel a lag, along the nearer axis

    def shifted(lag: int) -> np.ndarray:
        top, left = reach + np.rint(lag * direction).astype(int)
        return padded[top : top + rows, left : left + columns]

    products = np.stack([shifted(lag) * shifted(-lag) for lag in range(reach + 1)])
    power = np.fft.hfft(products, 2 * reach, axis=0) ** 2
    total = power.sum(0)
    shares = power / np.where(total == 0, 1, total)
    cubes = np.where(total == 0, 1, (shares * shares * shares).sum(0))
    return -np.log2(cubes) / 2 / math.log2(2 * reach)
