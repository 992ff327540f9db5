"""The shares of `part=` in a store that has no `id`.

Some of its jobs may have ended under the release that began it, so the rest must keep their shares.
"""

from __future__ import annotations

import numpy as np

_STRIP_HEIGHT = 2048


def strip_share(places: np.ndarray, window: tuple[int, int], index: int, count: int) -> np.ndarray:
    down, across = (max(_STRIP_HEIGHT // side, 1) for side in window)
    order = np.lexsort((places[:, 1] // across, places[:, 0] // down))
    return places[np.array_split(order, count)[index]]
