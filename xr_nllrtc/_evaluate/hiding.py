"""Choosing clear pixels to hide, in the shapes of the cube's own gaps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xr_nllrtc._blocks.areas import inside
from xr_nllrtc._blocks.stack import Array
from xr_nllrtc._kernels.interface import Area

# A round hides pixels on every fourth date. Hiding on all at once would score a much cloudier cube.
_ROUNDS = 4
_TRIES = 8
# Shapes that cover less of a window than this are specks, used only if there is nothing larger.
_SMALLEST_SHARE = 0.02
# Scenes are of one pass if they lie within this share of the mean step, and within half a day.
_ONE_PASS = 0.2


@dataclass(frozen=True)
class Shape:
    """The gaps of one date, mirrored and moved so that they fall on other ground."""

    donor: int
    signs: tuple[int, int]
    shifts: tuple[int, int]

    def draw(self, gaps: Array, area: Area, window: Area) -> Array:
        """The shape over an `area` around the `window`, given that area's (time, y, x) gaps."""
        shape = gaps[self.donor]
        for axis, inner in enumerate(inside(window, area)):
            length = shape.shape[axis]
            steps = np.arange(length)
            steps = (steps if self.signs[axis] > 0 else inner.start + inner.stop - 1 - steps) + self.shifts[
                axis
            ]
            steps %= 2 * length
            shape = shape[(slice(None),) * axis + (np.minimum(steps, 2 * length - 1 - steps),)]
        return shape


def group_into_passes(times: np.ndarray, days_per_unit: float | None) -> list[list[int]]:
    """The dates in order of time, with those together that show the same moment.

    Loaders give a time of its own to each overlapping tile and each reprocessed product. A pixel that is
    hidden in one of them must be hidden in all, or its copy gives it away.
    """
    near = 0.0
    if days_per_unit:
        near = min(_ONE_PASS * np.ptp(times) / (len(times) - 1), 0.5 / days_per_unit)
    passes: list[list[int]] = []
    for date in np.argsort(times, kind="stable").tolist():
        if not passes or times[date] - times[passes[-1][0]] > near:
            passes.append([])
        passes[-1].append(date)
    return passes


def choose_shapes(
    gaps: np.ndarray,
    passes: list[list[int]],
    area: Area,
    window: Area,
    whole_dates: bool,
    rng: np.random.Generator,
) -> list[dict[int, Shape]]:
    """For each round, the shape to lay over each of its dates.

    `gaps` are (time, y, x) over `area`. A date with no clear pixel serves as a shape only with
    `whole_dates`: in a small scene it is an empty date, but in a large one it is deep cloud.
    """
    inner = inside(window, area)
    clear = ~gaps[:, *inner]
    seen = [clear[dates].any(0) for dates in passes]
    sightings = np.sum(seen, 0)
    if not sightings.any():
        return []
    shares = (~clear)[:, sightings > 0].mean(1)
    usable = (shares > 0) & (whole_dates | (shares < 1))
    choices = (usable & (shares >= _SMALLEST_SHARE), usable, shares > 0)
    donors = next((np.flatnonzero(choice) for choice in choices if choice.any()), None)
    if donors is None:
        return []

    rounds: list[dict[int, Shape]] = [{} for _ in range(_ROUNDS)]
    shown = [(dates, pixels) for dates, pixels in zip(passes, seen, strict=True) if pixels.any()]
    for place, (dates, pixels) in enumerate(shown):
        for _ in range(_TRIES):
            signs = rng.choice([-1, 1], 2)
            shifts = [int(rng.integers(-(side // 4), side // 4 + 1)) for side in sightings.shape]
            shape = Shape(int(rng.choice(donors)), (int(signs[0]), int(signs[1])), (shifts[0], shifts[1]))
            if (shape.draw(gaps, area, window)[inner] & pixels & (sightings > 1)).any():
                rounds[place % _ROUNDS] |= {date: shape for date in dates if clear[date].any()}
                break
    return [shapes for shapes in rounds if shapes]


def draw_round(shapes: dict[int, Shape], gaps: Array, area: Area, window: Area) -> Array:
    """One round's shapes as (time, 1, y, x), lazy if the `gaps` are."""
    nothing = np.zeros_like(gaps[0])
    layers = [
        shapes[date].draw(gaps, area, window) if date in shapes else nothing for date in range(len(gaps))
    ]
    if not isinstance(gaps, np.ndarray):
        layers = [layer.rechunk(nothing.chunks, method="tasks") for layer in layers]
    return np.stack(layers)[:, None]
