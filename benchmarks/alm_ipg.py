"""ALM-IPG, the paper's second comparator: our implementation of the model, not its authors' code.

The model is that of Wang, Olsen, Conn and Lozano (CVPR 2016, arXiv 1604.03915). For a matrix X with a
row for each pixel of each band and a column for each date, it minimises

    Σ |Y − X| over the observations  +  λ₁ ‖X‖_*  +  λ₂/2 Σ ‖X[:, t] − X[:, t − 1]‖²

by an augmented Lagrangian, with one proximal gradient step on X for each update of the multipliers.
"""

from __future__ import annotations

import numpy as np


def alm_ipg(
    cube: np.ndarray, rank_weight: float = 0.3, smoothness: float = 0.1, steps: int = 150
) -> np.ndarray:
    """Fill the NaN in reflectance with time last. λ₁ is `rank_weight` × √rows, and λ₂ is `smoothness`."""
    observed = np.ascontiguousarray(cube.reshape(-1, cube.shape[-1]).T, np.float64)  # dates first, for speed
    known = ~np.isnan(observed)
    y = np.where(known, observed, 0)
    differences = np.diff(np.eye(len(y)), axis=0)
    roughness = smoothness * differences.T @ differences
    x = np.where(known, y, y.sum(0) / np.maximum(known.sum(0), 1))
    multipliers, penalty = np.zeros(y.shape), 1.0
    for _ in range(steps):
        # Minimising over the sparse errors first leaves a Huber loss, and `pull` is its gradient.
        pull = np.clip(multipliers + penalty * (y - x), -1, 1) * known
        lipschitz = penalty + 4 * smoothness
        stepped = _shrink(
            x + (pull - roughness @ x) / lipschitz, rank_weight * np.sqrt(y.shape[1]) / lipschitz
        )
        multipliers, x = (pull + penalty * (x - stepped)) * known, stepped
        penalty *= 1.02
    return np.where(known, y, x).T.reshape(cube.shape)


def _shrink(matrix: np.ndarray, cut: float) -> np.ndarray:
    """Lower the singular values of a wide matrix."""
    squares, vectors = np.linalg.eigh(matrix @ matrix.T)
    shares = 1 - cut / np.maximum(np.sqrt(np.abs(squares)), cut)
    return (vectors * shares) @ vectors.T @ matrix
