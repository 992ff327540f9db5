"""Algorithm 2: tensor completion by ADMM, under the logDet surrogate or the nuclear norm.

Each mode keeps Z = X + Λ/β, and what thresholding removes from it, R. The paper's variables follow
from these two: M = Z − R, and the next Λ is βR.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xr_nllrtc._kernels.jit import compiled
from xr_nllrtc._kernels.paper.threshold import take_away

MODES = 4
BYTES_PER_ENTRY = (2 * MODES + 1) * 8 + 1

# While no singular value passes its threshold, the M are zero, a whole X away, and the gaps hold no fill.
_STALLED = 0.9


@dataclass(frozen=True)
class Solver:
    """The settings of Algorithm 2."""

    mode_weights: tuple[float, ...]  # α
    penalty: float  # β
    penalty_growth: float
    epsilon: float | None  # ε; None weighs all singular values alike, which is the nuclear norm
    tolerance: float
    max_iterations: int  # K

    def complete(self, tensor: np.ndarray, gaps: np.ndarray) -> bool:
        """Fill the gaps of a C-ordered 4-order float64 tensor in place, starting from what they hold.

        Returns False if it stopped before it had begun to fit the observations.
        """
        unrest = _iterate(
            tensor.reshape(-1),
            gaps.ravel(),
            np.array(tensor.shape),
            np.array(self.mode_weights, float) / sum(self.mode_weights),
            float(self.penalty),
            float(self.penalty_growth),
            float(self.epsilon or 0),
            float(self.tolerance),
            int(self.max_iterations),
        )
        return bool(unrest < _STALLED)


@compiled
def _iterate(
    x: np.ndarray,
    gaps: np.ndarray,
    shape: np.ndarray,
    alpha: np.ndarray,
    beta: float,
    growth: float,
    epsilon: float,
    tolerance: float,
    iterations: int,
) -> float:
    z, removed = np.empty((MODES, x.size)), np.empty((MODES, x.size))
    for mode in range(MODES):
        for entry in range(x.size):
            z[mode, entry] = x[entry]
    longest = max(shape[0], shape[1], shape[2], shape[3])
    sigma, cuts = np.zeros((MODES, longest)), np.empty(longest)
    unrest = np.inf
    for _ in range(iterations):
        before = 1
        for mode in range(MODES):
            length = shape[mode]
            for rank in range(min(length, x.size // length)):
                weight = 1 / (sigma[mode, rank] + epsilon) if epsilon > 0 else 1.0  # equation (2)
                cuts[rank] = alpha[mode] / beta * weight
            view = (before, length, x.size // (before * length))
            take_away(z[mode].reshape(view), removed[mode].reshape(view), cuts, sigma[mode])
            before *= length
        beta *= growth
        unrest = _update(x, gaps, z, removed, 1 / growth)
        if unrest < tolerance:
            break
    return unrest


@compiled
def _update(x: np.ndarray, gaps: np.ndarray, z: np.ndarray, removed: np.ndarray, decay: float) -> float:
    """Update the multipliers and X, equation (6), in one pass. Returns how far it is from converged.

    The paper looks only at the change in X, which is nil until a singular value first passes its
    threshold. So the distance from X to the mean of the M counts too.
    """
    z0, z1, z2, z3 = z[0], z[1], z[2], z[3]
    r0, r1, r2, r3 = removed[0], removed[1], removed[2], removed[3]
    size = change = distance = 0.0
    for e in range(x.size):
        mean_removed = (r0[e] + r1[e] + r2[e] + r3[e]) / MODES
        mean_m = (z0[e] + z1[e] + z2[e] + z3[e]) / MODES - mean_removed
        old = x[e]
        new = mean_m - decay * mean_removed if gaps[e] else old
        size += old * old
        change += (new - old) * (new - old)
        distance += (mean_m - old) * (mean_m - old)
        x[e] = new
        z0[e] = new + decay * r0[e]
        z1[e] = new + decay * r1[e]
        z2[e] = new + decay * r2[e]
        z3[e] = new + decay * r3[e]
    return np.sqrt(max(change, distance) / size) if size > 0 else 0.0
