"""Scoring a fill on clear pixels that were hidden from it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Integral

import dask
import dask.array as da
import numpy as np
import xarray as xr
from scipy import ndimage

from xr_nllrtc._blocks.areas import grown, inside
from xr_nllrtc._blocks.mapping import fill_lazily
from xr_nllrtc._blocks.plan import Plan
from xr_nllrtc._blocks.stack import Filled
from xr_nllrtc._cube import Cube
from xr_nllrtc._encoding import find_gaps
from xr_nllrtc._evaluate.hiding import Shape, choose_shapes, draw_round, group_into_passes
from xr_nllrtc._evaluate.scores import Scores
from xr_nllrtc._evaluate.suspects import lazy_gaps, unbelieved
from xr_nllrtc._job import Job
from xr_nllrtc._kernels.interface import Area
from xr_nllrtc._kernels.linear import LinearKernel

_WINDOW_SIDE = 256
# In a mostly empty or cloudless scene, look at this many windows for each one wanted.
_LOOKS = 8


def validate(job: Job, windows: int, seed: int) -> xr.Dataset:
    """Score the job's method and linear interpolation on up to `windows` windows of its cube."""
    if not isinstance(windows, Integral) or windows < 1:
        raise ValueError(f"windows={windows!r} is not a count. Pass how many windows to score, such as 8.")
    cube, rng = job.cube.north_up(), np.random.default_rng(seed)
    plans = {job.plan.method: job.plan}
    plans.setdefault("linear", replace(job.plan, method="linear", kernel=LinearKernel()))
    scores = Scores(list(plans), *cube.shape[:2])
    scored = looked = 0
    for window in _draw_windows(cube, job.plan, windows * _LOOKS, rng):
        looked += 1
        scored += _score_window(cube, list(plans.values()), window, scores, rng)
        if scored == windows:
            break
    if not scores.count.any():
        raise ValueError(
            f"There is nothing to score in the {looked} window{'s' * (looked > 1)} read. validate() needs "
            "gaps, whose shapes it borrows, and pixels seen on two dates or more. Pass the mask= or "
            "nodata= that marks the clouds, select a part of the cube that has some, or raise max_gap."
        )
    return scores.report(cube).assign_attrs(windows=scored, seed=seed)


def _draw_windows(cube: Cube, plan: Plan, count: int, rng: np.random.Generator) -> Iterator[Area]:
    """Squares of the scene, in random order."""
    side = min(plan.block_size, -(-_WINDOW_SIDE // plan.kernel.cell) * plan.kernel.cell)
    height, width = cube.shape[2:]
    down, across = -(-height // side), -(-width // side)
    for square in rng.choice(down * across, min(count, down * across), replace=False).tolist():
        top, left = square // across * side, square % across * side
        yield slice(top, min(top + side, height)), slice(left, min(left + side, width))


def _score_window(
    cube: Cube, plans: Sequence[Plan], window: Area, scores: Scores, rng: np.random.Generator
) -> bool:
    """Add one window's errors to `scores`. False if it has nothing to hide."""
    radius = plans[0].kernel.search_radius
    scene = slice(0, cube.shape[2]), slice(0, cube.shape[3])
    near = grown(window, radius, scene)
    stack = cube.crop(*near).stack()
    values, mask = dask.compute(stack.values, stack.mask)
    stack = replace(stack, values=values, mask=mask)
    gaps = find_gaps(values, mask, stack.encodings)
    # A band that a date lacks altogether must not make all of that date look cloudy.
    lacking = gaps.all((2, 3)) & ~gaps.all((1, 2, 3), keepdims=True).reshape(-1, 1)
    clouds = (gaps & ~lacking[..., None, None]).any(1)
    is_part = values.shape != cube.shape
    passes = group_into_passes(stack.times, cube.timeline.days_per_unit)
    rounds = choose_shapes(clouds, passes, near, window, is_part, rng)

    far = grown(window, plans[0].margin, scene)
    if far != near and _lies_deep(rounds, clouds, near, window, radius):
        area, stack = far, cube.crop(*far).chunked().stack()
        clouds = (lazy_gaps(stack) & ~lacking[..., None, None]).any(1)
    else:
        area = near
    inner = inside(window, area)
    work = []
    for shapes in rounds:
        hidden = draw_round(shapes, clouds, area, window)
        masked = replace(stack, mask=hidden if stack.mask is None else stack.mask | hidden)
        fills = [fill_lazily(masked, plan, inner) for plan in plans]
        for date in shapes:
            layers = [_layers_of(fill, date) for fill in fills]
            work.append((date, hidden[date, :, *inner], layers))

    before, core = scores.count.sum(), (slice(None), *inside(window, near))
    # A window that is in memory here is not worth sending back to a cluster.
    local = area == near and dask.config.get("scheduler", None) == "dask.distributed"
    suspects = unbelieved(stack, plans[0], inner)
    suspects, *done = dask.compute(suspects, *work, scheduler="threads" if local else None)
    scores.add_observations(~gaps[:, *core], suspects)
    for date, hidden, layers in done:
        fills = [Filled(*arrays) for arrays in layers]
        scores.add(date, values[date][core], hidden & ~gaps[date][core], fills)
    return bool(scores.count.sum() > before)


def _layers_of(fill: Filled, date: int) -> list[da.Array]:
    return [layer[date] for layer in (fill.values, fill.source, fill.uncertainty) if layer is not None]


def _lies_deep(
    rounds: list[dict[int, Shape]], clouds: np.ndarray, near: Area, window: Area, radius: int
) -> bool:
    """Whether a hidden pixel is so far from clear ground that the distant surroundings must be read."""
    inner = inside(window, near)
    for date, shape in (item for shapes in rounds for item in shapes.items()):
        hidden = shape.draw(clouds, near, window)
        covered = ndimage.minimum_filter(hidden | clouds[date], size=radius + 1, mode="nearest")
        if (covered & ~clouds[date])[inner].any():
            return True
    return False
