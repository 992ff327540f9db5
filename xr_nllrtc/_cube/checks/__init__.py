"""Looking at a sample of a cube for signs that it was misread."""

from __future__ import annotations

from collections.abc import Iterable

from xr_nllrtc._cube.checks.masks import mask_problems
from xr_nllrtc._cube.checks.sample import Kind, Problem, Sample, draw_samples
from xr_nllrtc._cube.checks.values import value_problems
from xr_nllrtc._cube.cube import Cube
from xr_nllrtc._messages import warn


def check(cube: Cube, read: bool) -> list[Problem]:
    """What a sample shows to be wrong. Layers that are backed by dask are looked at only with `read`."""
    first: list[Problem] = []
    # One patch may be empty, or lie wholly under a mask of the land. Only then is the next one read.
    for sample in draw_samples(cube, read):
        problems = find_problems(sample)
        is_empty = bool(sample.bands) and not sample.observed.any()
        if not is_empty and not any(problem.kind is Kind.ALL_MASKED for problem in problems):
            return problems
        first = first or problems
    return first


def find_problems(sample: Sample) -> list[Problem]:
    """A mask whose numbers cannot be what its rule says is refused, with a ValueError."""
    return [*value_problems(sample), *mask_problems(sample)]


def report(problems: Iterable[Problem], reported: set[Kind]) -> None:
    """Warn of the problems whose kind is not yet among those `reported`, and add it there."""
    new = [problem for problem in problems if problem.kind not in reported]
    reported.update(problem.kind for problem in new)
    for problem in new:
        warn(problem.message)
