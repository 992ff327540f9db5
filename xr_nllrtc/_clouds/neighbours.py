"""Algorithm 4: a bright pixel among dark ones is white ground, not cloud."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from xr_nllrtc._clouds.threshold import BRIGHT, NO_DATA


def keep_clouds(classes: np.ndarray, radius: int) -> np.ndarray:
    """The bright pixels of (time, y, x) with at least half of the observed pixels around them bright too.

    All pixels are judged on the first guess, so that the order of visits cannot matter.
    """
    clouds = classes == BRIGHT
    window = np.ones(2 * radius + 1)
    for date in np.flatnonzero(clouds.any((1, 2))):
        votes = 2 * clouds[date].astype(np.int32) - (classes[date] != NO_DATA)
        for axis in (0, 1):
            votes = ndimage.correlate1d(votes, window, axis, mode="constant")
        clouds[date] &= votes >= 0
    return clouds
