"""Looking at a sample of a cube for signs that it was misread."""

from __future__ import annotations

from contextlib import suppress

from xr_nllrtc._cube.checks.masks import HIDES_EVERYTHING, mask_problems
from xr_nllrtc._cube.checks.sample import Sample
from xr_nllrtc._cube.checks.values import value_problems
from xr_nllrtc._cube.cube import Cube
from xr_nllrtc._messages import warn
from xr_nllrtc._schema.sample import is_in_memory, patches, spread


def check_in_memory(cube: Cube) -> None:
    """Make the checks that compute nothing. Each warns, or refuses a mask that cannot be read."""
    for problem in _find_problems(cube, may_compute=False):
        warn(problem)


def check_guesses(cube: Cube) -> None:
    """Before a long run, read a sample of a lazy cube if its mask or its valid range could be misread."""
    schemes = [part.rule for mask in cube.masks for part in mask.parts]
    if any(rule and rule.ambiguous for rule in schemes) or any(form.valid for form in cube.encodings):
        with suppress(OSError, RuntimeError):  # the run repeats a read that fails, and reports it
            check_sample(cube)


def check_sample(cube: Cube) -> None:
    """Make the checks that `check_in_memory` had to leave out, on a sample that is read now."""
    known = set(_find_problems(cube, may_compute=False))
    for problem in find_problems(cube) if cube.is_lazy else ():
        if problem not in known:
            warn(problem)


def find_problems(cube: Cube) -> list[str]:
    """What a sample shows to be wrong with the way that a cube is read."""
    return list(_find_problems(cube, may_compute=True))


def _find_problems(cube: Cube, may_compute: bool) -> list[str]:
    shape = (cube.scene.sizes[cube.dims.y], cube.scene.sizes[cube.dims.x])
    variables = [band.holder(cube.scene) for band in cube.bands]
    variables += [part.variable for mask in cube.masks for part in mask.parts]
    if all(is_in_memory(variable) for variable in variables if may_compute or variable.chunks is None):
        places = [(spread(shape[0]), spread(shape[1]))]
    else:
        places = patches(shape)

    # One patch may be empty, or lie wholly under a mask of the land. Only then is the next one read.
    problems: list[str] = []
    for place in places:
        sample = Sample(cube, *place)
        found = [*value_problems(sample, may_compute), *mask_problems(sample, may_compute)]
        is_empty = sample.sees_bands(may_compute) and not sample.observed.any()
        if not is_empty and not any(HIDES_EVERYTHING in problem for problem in found):
            return found
        problems = problems or found
    return problems
