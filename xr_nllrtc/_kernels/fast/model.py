"""Fitting one date: all donors' patches as one low-rank matrix, then each group's departure from it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xr_nllrtc._kernels.fast import groups
from xr_nllrtc._kernels.fast.completion import centre_and_weigh, complete
from xr_nllrtc._kernels.fast.donors import Donors
from xr_nllrtc._kernels.fast.patches import NEIGHBOURS, gather_patches, pair_up
from xr_nllrtc._kernels.fast.references import References, thin
from xr_nllrtc._kernels.fast.settings import S
from xr_nllrtc._kernels.fast.subspace import Subspace, take
from xr_nllrtc._kernels.fast.tile import Tile
from xr_nllrtc._kernels.jit import compiled


class Model(NamedTuple):
    """Maps patches to a date's values, and differences of patches to its slopes between neighbours."""

    shared: np.ndarray  # (2 × band, patch row): for values, then for slopes
    centres: np.ndarray  # (group, key)
    group_values: np.ndarray  # (band × (component + 1), group), the intercept last
    group_slopes: np.ndarray  # (band × leading component, group)
    group_variances: np.ndarray  # (band, group)
    residuals: np.ndarray  # (band, donor), of the shared part


def fit_model(
    tile: Tile,
    target: np.ndarray,
    known: np.ndarray,
    gap_pixels: np.ndarray,
    donors: Donors,
    references: References,
    subspace: Subspace,
    prior: np.ndarray,
) -> Model:
    """Fit `target`, (band, pixel), on its donors."""
    components, bands = subspace.planes, len(target)
    rank, patch_rank = len(components), min(len(components), S.patch_rank)
    size = rank + NEIGHBOURS * patch_rank
    weights = _donor_weights(tile.clear, references.dates, references.scores / references.scores.sum(), donors.pixels, S.filled_penalty)
    weights[donors.near :] *= tile.presence[donors.pixels[donors.near :] - tile.area] * np.float32(S.far_weight)

    def columns(pixels: np.ndarray) -> np.ndarray:
        out = np.empty((size + bands, len(pixels)), np.float32)
        gather_patches(components, pixels, donors.near, tile.pitch, patch_rank, out)
        out[size:] = take(target, np.arange(bands), pixels)
        return out

    patches = columns(donors.pixels)
    centred = np.empty_like(patches)
    means = centre_and_weigh(patches, weights, centred)
    start = np.zeros((bands, size))
    start[:, :rank] = prior * S.prior
    ridge = np.full(size, S.ridge * (float(weights.sum()) + S.ridge_n))
    ridge[rank:] *= S.patch_ridge
    for_values = complete(centred @ centred.T, ridge, start)
    intercept = means[size:] - for_values @ means[:size]
    residuals = patches[size:] - for_values @ patches[:size] - intercept[:, None]

    slopes = columns(pair_up(known, donors.pixels[: donors.near], tile.pitch))
    slopes -= patches[:, : donors.near]
    roots = weights[: donors.near]
    if S.slope_weight:
        roots = roots / (1 + (slopes[:patch_rank] ** 2).sum(0) * np.float32(S.slope_weight))
    slopes *= np.sqrt(roots)
    gram = slopes @ slopes.T
    energy = float(np.trace(gram[:rank, :rank])) / (donors.near + 1) + 1e-4
    for_slopes = complete(gram, np.full(size, S.slope_ridge * energy * (donors.near + S.ridge_n)), for_values.astype(np.float64))
    slope_residuals = slopes[size:] - for_slopes @ slopes[:size]

    count = int(min(S.groups, 2 + len(gap_pixels) // 24))
    centres = groups.cluster(keys(components, tile.positions, thin(gap_pixels, 32 * count), S.key_rank, S.pos), count, S.soft, S.kmeans)
    distances = groups.square_distances(centres, keys(components, tile.positions, donors.pixels, S.key_rank, S.pos))
    group_values, group_slopes, variances = _fit_groups(
        distances,
        weights,
        np.concatenate([patches[:rank], residuals]),
        np.concatenate([slopes[:patch_rank], slope_residuals]),
        bands, S.members, S.shrink, S.group_ridge, S.group_ridge_n, S.group_slope_ridge * energy * 100,
    )
    group_values[:, -1] += intercept[:, None]
    return Model(
        np.concatenate([for_values, for_slopes]),
        centres,
        group_values.reshape(-1, count),
        group_slopes.reshape(-1, count),
        variances,
        residuals,
    )


@compiled
def keys(components: np.ndarray, positions: np.ndarray, pixels: np.ndarray, key_rank: int, pos: float) -> np.ndarray:
    """What makes patches similar: their leading components, and a little their place."""
    rank = min(len(components), key_rank)
    out = np.empty((rank + 2, len(pixels)), np.float32)
    for row in range(rank + 2):
        plane = components[row] if row < rank else positions[row - rank]
        gain = np.float32(1 if row < rank else pos)
        for i in range(len(pixels)):
            out[row, i] = plane[pixels[i]] * gain
    return out


@compiled
def _donor_weights(clear: np.ndarray, dates: np.ndarray, shares: np.ndarray, pixels: np.ndarray, penalty: float) -> np.ndarray:
    """Donors count less where their references were themselves filled, perhaps from this very date."""
    weights = np.ones(len(pixels), np.float32)
    for j, date in enumerate(dates):
        cost = np.float32(penalty * shares[j] / 255)
        for i in range(len(pixels)):
            weights[i] += cost * np.float32(255 - clear[date, pixels[i]])
    for i in range(len(pixels)):
        weights[i] = np.float32(1) / (weights[i] * weights[i])
    return weights


@compiled
def _fit_groups(
    distances: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    slopes: np.ndarray,
    bands: int,
    wanted: float, shrink: float, ridge: float, ridge_n: float, slope_ridge: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`values` and `slopes` hold the donors' components, then what the shared fit left in each band."""
    rank, patch_rank, count = len(values) - bands, len(slopes) - bands, len(distances)
    for_values = np.zeros((bands, rank + 1, count), np.float32)
    for_slopes = np.zeros((bands, patch_rank, count), np.float32)
    variances = np.zeros((bands, count), np.float32)
    for group in range(count):
        members, closeness = groups.most_similar(distances[group], wanted)
        near = np.searchsorted(members, slopes.shape[1])
        if near > 0:
            columns = take(slopes, np.arange(len(slopes)), members[:near])
            for row in columns:
                for i in range(near):
                    row[i] *= np.sqrt(closeness[i])
            fitted = complete(np.dot(columns, columns.T), np.full(patch_rank, slope_ridge), np.zeros((bands, patch_rank)))
            for band in range(bands):
                for k in range(patch_rank):
                    for_slopes[band, k, group] = fitted[band, k]

        total = 0.0
        for i in range(len(members)):
            closeness[i] *= weights[members[i]]
            total += closeness[i]
        columns = take(values, np.arange(len(values)), members)
        means = centre_and_weigh(columns, closeness, columns)
        gram = np.dot(columns, columns.T)
        fitted = complete(gram, np.full(rank, ridge * total + ridge_n), np.zeros((bands, rank)))
        for band in range(bands):
            intercept, variance = means[rank + band] * total / (total + shrink), gram[rank + band, rank + band]
            for k in range(rank):
                for_values[band, k, group] = fitted[band, k]
                intercept -= fitted[band, k] * means[k]
                variance -= fitted[band, k] * gram[rank + band, k]
            for_values[band, rank, group], variances[band, group] = intercept, max(variance, 0.0) / (total + 1e-6)
    return for_values, for_slopes, variances
