"""Truncating the band and time modes: the references' planes become a few component planes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xr_nllrtc._kernels.fast.references import References, thin
from xr_nllrtc._kernels.fast.settings import S
from xr_nllrtc._kernels.fast.tile import Tile
from xr_nllrtc._kernels.jit import compiled

_SAMPLES = 384
_STRIP = 512


@dataclass(frozen=True)
class Subspace:
    """The references' principal components, scaled to a total variance of 1."""

    planes: np.ndarray  # (component, pixel)
    prior: np.ndarray  # (band, component): turns components into a weighted mean of the references


def truncate(tile: Tile, references: References, gap_pixels: np.ndarray, donors: np.ndarray) -> Subspace:
    """Find the components on samples from both sides of the gap's rim, and project the tile on them."""
    bands = tile.values.shape[1]
    channels = (references.dates[:, None] * bands + np.arange(bands)).ravel()
    planes = tile.values.reshape(-1, tile.values.shape[2])
    weights = np.repeat(references.scores**S.ref_weight / references.spreads, bands)

    samples = take(planes, channels, np.concatenate([thin(gap_pixels, _SAMPLES), thin(donors, _SAMPLES)]))
    samples -= samples.mean(1, keepdims=True)
    covariance = (samples @ samples.T) * np.outer(weights, weights / samples.shape[1])
    variances, axes = np.linalg.eigh(covariance)
    axes = axes[:, : -S.rank - 1 : -1]
    unit = np.sqrt(variances.sum() + 1e-3 * weights @ weights)

    shares = references.scores**2 / np.sum(references.scores**2)
    restored = (axes * (unit / weights)[:, None]).reshape(len(shares), -1)
    projection = np.ascontiguousarray(axes.T * (weights / unit), np.float32)
    components = _project(projection, planes, channels, tile.rows, tile.pitch)
    return Subspace(components, (shares @ restored).reshape(bands, -1))


@compiled
def take(planes: np.ndarray, channels: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """``planes[channels][:, pixels]``."""
    taken = np.empty((len(channels), len(pixels)), np.float32)
    for row, channel in enumerate(channels):
        plane, out = planes[channel], taken[row]
        for i in range(len(pixels)):
            out[i] = plane[pixels[i]]
    return taken


@compiled
def _project(projection: np.ndarray, planes: np.ndarray, channels: np.ndarray, rows: int, pitch: int) -> np.ndarray:
    size = planes.shape[1]
    components = np.empty((len(projection), size), np.float32)
    strip = np.zeros((len(channels), _STRIP), np.float32)
    product = np.empty((len(projection), _STRIP), np.float32)
    for start in range(0, size, _STRIP):
        length = min(_STRIP, size - start)
        for row, channel in enumerate(channels):
            source, out = planes[channel, start:], strip[row]
            for i in range(length):
                out[i] = source[i]
        np.dot(projection, strip, product)
        for row in range(len(projection)):
            source, out = product[row], components[row, start:]
            for i in range(length):
                out[i] = source[i]
    for plane in components:  # the frame repeats the window's edge, so that every pixel has a patch
        for left in range(0, rows * pitch, pitch):
            plane[left], plane[left + pitch - 1] = plane[left + 1], plane[left + pitch - 2]
        for top in range(pitch):
            bottom = (rows - 1) * pitch + top
            plane[top], plane[bottom] = plane[top + pitch], plane[bottom - pitch]
    return components
