"""Fitting one date: all donors' patches as one low-rank matrix, then each group's departure from it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xr_nllrtc._kernels.fast import tuned
from xr_nllrtc._kernels.fast.completion import centre_and_weigh, complete, regress
from xr_nllrtc._kernels.fast.donors import Donors
from xr_nllrtc._kernels.fast.groups import Groups, most_similar
from xr_nllrtc._kernels.fast.patches import Stencil, gather_pairs, stencil_for, take, taken
from xr_nllrtc._kernels.fast.subspace import Subspace
from xr_nllrtc._kernels.fast.tile import Tile
from xr_nllrtc._kernels.jit import compiled


@dataclass(frozen=True)
class Evidence:
    """A date's donors, as columns of their components and then their values on that date."""

    donors: Donors
    columns: np.ndarray
    weights: np.ndarray

    @property
    def ridge(self) -> float:
        return tuned.RIDGE * (float(self.weights.sum()) + tuned.FEW_DONORS)


def gather_evidence(
    tile: Tile, target: np.ndarray, subspace: Subspace, donors: Donors, weights: np.ndarray
) -> Evidence:
    """Read the donors, given the belief in each. Far ones fade out where the coarse level's reach ends."""
    weights = weights / (weights + (1 - weights) * np.float32(tuned.DONOR_CAUTION)) + np.float32(1e-3)
    weights[donors.near :] *= tile.far.presence[tile.far_samples[donors.pixels[donors.near :] - tile.area]]
    columns = np.concatenate([taken(subspace.planes, donors.pixels), taken(target, donors.pixels)])
    return Evidence(donors, columns, weights)


class Model(NamedTuple):
    """Maps patches to a date's values, and differences of patches to its slopes between neighbours."""

    stencil: Stencil
    shared: np.ndarray  # (2 × band, patch row): for values, then for slopes
    centres: np.ndarray  # (group, key row)
    # (row, group). The rows: 1; each band's coefficients and intercept for values; each band's
    # coefficients for slopes; each band's variance.
    by_group: np.ndarray
    misfits: np.ndarray  # (band, donor), of the shared part


def fit_model(
    target: np.ndarray, subspace: Subspace, known: np.ndarray, evidence: Evidence, groups: Groups, pitch: int
) -> Model:
    """Fit the slopes, then the values, then the groups."""
    rank, donors = len(subspace.planes), evidence.donors
    stencil = stencil_for(rank, pitch)
    neighbours, slopes = gather_pairs(
        subspace.planes, target, known, donors.pixels[: donors.near], stencil, pitch
    )
    caution = 1 + tuned.SCARCE_SLOPE * groups.scarcity * float(abs(groups.distances.min(1)).mean())
    caution += (tuned.FEW_PAIRS / (donors.near + 10)) ** 2  # far samples show no slopes
    for_slopes, slope_misfits, roughness = _fit_slopes(
        slopes, stencil.leading, evidence, subspace.prior, caution
    )
    for_values, intercept, misfits = _fit_values(for_slopes[:, rank:], neighbours, evidence, subspace.prior)
    by_group = _fit_groups(
        groups.distances,
        groups.members,
        evidence.weights,
        np.concatenate([evidence.columns[:rank], misfits]),
        np.concatenate([slopes[: stencil.leading], slope_misfits]),
        intercept,
        evidence.columns[rank:].var(1),
        roughness,
        tuned.SCARCE_GROUP * groups.scarcity,
    )
    return Model(stencil, np.concatenate([for_values, for_slopes]), groups.centres, by_group, misfits)


def _fit_slopes(
    slopes: np.ndarray, leading: int, evidence: Evidence, prior: np.ndarray, caution: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Weigh `slopes` in place. Returns coefficients, weighted misfits, and the mean square slope."""
    (bands, rank), count = prior.shape, slopes.shape[1]
    size = len(slopes) - bands
    edges = np.einsum("ij,ij->j", slopes[:leading], slopes[:leading])
    slopes *= np.sqrt(evidence.weights[:count] / (1 + tuned.EDGE_DISCOUNT * edges))
    gram = slopes @ slopes.T
    roughness = float(gram.diagonal()[:rank].sum()) / (count + 1) + 1e-4
    start = np.zeros((bands, size))
    start[:, :rank] = prior
    coefficients = complete(
        gram, np.full(size, tuned.SLOPE_RIDGE * caution * roughness * (count + tuned.FEW_DONORS)), start
    )
    return coefficients, slopes[size:] - coefficients @ slopes[:size], roughness


def _fit_values(
    for_detail: np.ndarray, neighbours: np.ndarray, evidence: Evidence, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns coefficients, intercepts and misfits.

    Neighbours enter as one row a band, combined as for the slopes, which spares a second large Gram matrix.
    """
    (bands, rank), columns = prior.shape, evidence.columns
    detail = np.zeros((bands, columns.shape[1]), np.float32)  # far samples have none
    detail[:, : neighbours.shape[1]] = for_detail @ neighbours
    stacked = np.concatenate([columns[:rank], detail, columns[rank:]])
    ridge = np.full(rank + bands, evidence.ridge)
    ridge[rank:] *= tuned.DETAIL_RIDGE
    start = np.concatenate([prior, tuned.DETAIL_PRIOR * np.eye(bands)], axis=1)
    fitted, intercept = regress(stacked, evidence.weights, ridge, start)
    misfits = columns[rank:] - fitted @ stacked[:-bands] - intercept[:, None]
    return np.concatenate([fitted[:, :rank], fitted[:, rank:] @ for_detail], axis=1), intercept, misfits


@compiled
def _fit_groups(
    distances: np.ndarray,
    wanted: float,
    weights: np.ndarray,
    values: np.ndarray,
    slopes: np.ndarray,
    intercepts: np.ndarray,
    variances: np.ndarray,
    roughness: float,
    caution: float,
) -> np.ndarray:
    """`Model.by_group`. `values` and `slopes` hold the donors' components, then the shared fit's misfits."""
    bands = len(intercepts)
    rank, leading = len(values) - bands, len(slopes) - bands
    first_slope = 1 + bands * (rank + 1)
    first_variance = first_slope + bands * leading
    table = np.empty((first_variance + bands, len(distances)), np.float32)
    rows, ridges = np.empty(len(values), np.int64), np.empty(rank)
    for row in range(len(rows)):
        rows[row] = row
    no_values, no_slopes = np.zeros((bands, rank)), np.zeros((bands, leading))
    for group in range(len(distances)):
        table[0, group] = 1
        members, likeness, nearest = most_similar(distances[group], wanted)

        columns = np.empty((len(slopes), len(members)), np.float32)
        for i in range(len(members)):
            in_square, root = members[i] < slopes.shape[1], np.sqrt(likeness[i])
            for row in range(len(slopes)):
                columns[row, i] = slopes[row, members[i]] * root if in_square else 0
        for k in range(leading):
            ridges[k] = roughness * (
                tuned.GROUP_SLOPE_RIDGE + tuned.REMOTE_GROUP_SLOPE * nearest * len(members)
            )
        fitted = complete(np.dot(columns, columns.T), ridges, no_slopes)
        for band in range(bands):
            for k in range(leading):
                table[first_slope + band * leading + k, group] = fitted[band, k]

        total = 1e-6
        for i in range(len(members)):
            likeness[i] *= weights[members[i]]
            total += likeness[i]
        columns = take(values, rows, members, np.empty((len(rows), len(members)), np.float32))
        means = centre_and_weigh(columns, likeness, columns)
        gram = np.dot(columns, columns.T)
        for k in range(rank):
            ridges[k] = (tuned.GROUP_RIDGE + caution * nearest) * total + tuned.GROUP_RIDGE_FLOOR
        fitted = complete(gram, ridges, no_values)
        believed = total / (total * (1 + tuned.REMOTE_GROUP_LEVEL * nearest) + tuned.GROUP_LEVEL_RIDGE)
        for band in range(bands):
            level = intercepts[band] + means[rank + band] * believed
            schur = gram[rank + band, rank + band]
            for k in range(rank):
                table[1 + band * (rank + 1) + k, group] = fitted[band, k]
                level -= fitted[band, k] * means[k]
                schur -= fitted[band, k] * gram[rank + band, k]
            table[(band + 1) * (rank + 1), group] = level
            misfit, novelty = max(schur, 0.0) / total, nearest * variances[band]
            table[first_variance + band, group] = (
                tuned.MISFIT_FACTOR * misfit + tuned.NOVELTY_FACTOR * novelty
            )
    return table
