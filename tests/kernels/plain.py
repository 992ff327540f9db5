"""The core of "fast" in plain NumPy, to be read beside docs/method.md.

It fills one date of a small image from whole reference dates. The compiled method adds tiles, sampling, wider
patches, the rim's slopes and the judge. Images are (band, pixel), and columns are pixels.
"""

import numpy as np

from xr_nllrtc._kernels.fast import tuned


def complete(gram, ridge, prior):
    """The coefficients B = (G_mk + P E) (G_kk + E)⁻¹ that give missing rows from known ones."""
    known = len(ridge)
    return np.linalg.solve(gram[:known, :known] + np.diag(ridge), (gram[known:, :known] + prior * ridge).T).T


def regress(columns, weights, ridge, prior):
    """Complete the last rows of weighted columns from the first. Returns coefficients and intercepts."""
    means = np.average(columns, 1, weights)
    centred = (columns - means[:, None]) * np.sqrt(weights)
    coefficients = complete(centred @ centred.T, ridge, prior)
    return coefficients, means[len(ridge) :] - coefficients @ means[: len(ridge)]


def leading_axes(covariance, rank):
    return np.linalg.eigh(covariance)[1][:, ::-1][:, :rank].T


def truncate(references):
    """Reduce (date, band, pixel) references to components with a total variance of 1.

    Also returns the prior: the coefficients that give most of the references' mean.
    """
    dates, bands, _ = references.shape
    planes = references.reshape(dates * bands, -1)
    planes = planes - planes.mean(1, keepdims=True)
    size = np.sqrt(planes.var(1).sum())
    axes = leading_axes(np.cov(planes), tuned.RANK)
    mean = size * axes.reshape(-1, dates, bands).mean(1).T
    return axes @ planes / size, tuned.PRIOR_STRENGTH * mean


def square_distances(centres, keys):
    return ((centres[:, :, None] - keys) ** 2).sum(1)


def shares_in(centres, keys):
    """How much each patch belongs to each group, as (group, patch)."""
    closeness = (square_distances(centres, keys) + tuned.SOFTNESS) ** -3.0
    return closeness / closeness.sum(0)


def cluster(keys, centres, rounds=3):
    """Soft k-means."""
    for _ in range(rounds):
        weights = shares_in(centres, keys) ** 2
        centres = weights @ keys.T / weights.sum(1, keepdims=True)
    return centres


def likeness(distances, members):
    """Weights of the donors in one group, which fall to 0 at the least similar member."""
    limit = np.sort(distances)[min(members, len(distances) - 1)]
    return np.clip((limit - distances) / (limit - distances.min()), 0, None) ** 2


def fill(target, gap, references, groups=40, members=200):
    """The (band, pixel) target with its gap filled."""
    # 1. Truncate the band and time modes, in units of each band's spread.
    scales = references.std(2).mean(0)[:, None]
    components, prior = truncate(references / scales)
    rank, donors, damaged = len(components), components[:, ~gap], components[:, gap]
    observed = target[:, ~gap] / scales

    # 2. Complete all donors as one matrix.
    ridge = np.full(rank, tuned.RIDGE * (donors.shape[1] + tuned.FEW_DONORS))
    slopes, level = regress(np.vstack([donors, observed]), np.ones(donors.shape[1]), ridge, prior)
    misfits = observed - slopes @ donors - level[:, None]
    estimate = slopes @ damaged + level[:, None]

    # 3. Group the damaged patches, and complete each group's departure from its most similar donors.
    keys, donor_keys = damaged[: tuned.KEY_RANK], donors[: tuned.KEY_RANK]
    centres = cluster(keys, keys.T[:: -(-keys.shape[1] // groups)])
    for share, distances in zip(shares_in(centres, keys), square_distances(centres, donor_keys), strict=True):
        weights = likeness(distances, members)
        ridge = np.full(rank, tuned.GROUP_RIDGE * weights.sum() + tuned.GROUP_RIDGE_FLOOR)
        slopes, level = regress(np.vstack([donors, misfits]), weights, ridge, 0 * prior)
        # 4. Mix the groups' answers.
        estimate += share * (slopes @ damaged + level[:, None])

    filled = target.copy()
    filled[:, gap] = estimate * scales
    return filled


def krige(times, noises, wanted):
    """The weights that estimate a wanted time from noisy dates, and that estimate's variance."""

    def variogram(lags):
        return (np.hypot(lags, tuned.SMOOTH_SPAN) - tuned.SMOOTH_SPAN) / 2

    within, ones = np.clip(wanted, times.min(), times.max()), np.ones((len(times), 1))
    system = np.block([[np.diag(noises) - variogram(times[:, None] - times), ones], [ones.T, 0]])
    links = np.append(-variogram(times - within), 1)
    solution = np.linalg.solve(system, links)
    return solution[:-1], abs(wanted - within) - solution @ links
