"""Signs that codes or classes are taken for measurements."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from xr_nllrtc._cube.checks.sample import Sample
from xr_nllrtc._encoding import Encoding, find_gaps
from xr_nllrtc._schema.encodings import declared_nodata
from xr_nllrtc._schema.ranges import explain_misfit, fits
from xr_nllrtc._schema.sample import is_in_memory

_USUAL_NODATA = (-9999.0, -32768.0, 65535.0)
_HUGE = 1e30
_RESCALINGS = (1e-4, 1e-3, 1e-2)
_FEW_VALUES = 8
_LOWEST_CODE = 200
_FEWEST_VALUES = 1000


def _unmarked_gaps(sample: Sample, sees_bands: bool) -> Iterator[str]:
    """A fill would take a forgotten nodata for a measurement, or silently do nothing."""
    cube = sample.cube
    unmarked = not cube.masks and not any(form.nodata or form.valid for form in cube.encodings)
    count = len(cube.bands) if is_in_memory(cube.bands[0].holder(cube.scene)) else int(sees_bands)
    for place, form in enumerate(cube.encodings[: count * sees_bands]):
        values = sample.band(place) if place else sample.first_band
        kept = values[~find_gaps(values[:, None], None, [form])[:, 0]]
        for extreme in (kept.min().item(), kept.max().item()) if kept.size else ():
            overruled = extreme and extreme in declared_nodata(cube.scene, cube.dims, cube.bands[place])
            if overruled or _looks_like_nodata(extreme, form, unmarked):
                wanted = {*form.nodata, extreme} if form.nodata else extreme
                yield (
                    f"{cube.bands[place].name!r} holds {extreme:.7g}, which looks like a nodata but is not "
                    f"read as one, so it counts as a measurement. Pass nodata={wanted!r}."
                )
                return
    if unmarked and all(form.is_integer for form in cube.encodings):
        yield (
            "Nothing marks a gap in this cube: it holds integers, declares no nodata and has no mask. "
            "Give the value that marks a gap, as in nodata=0, or a mask."
        )


def _likely_codes(sample: Sample) -> Iterator[str]:
    """A few values at the top of a byte, far above all others, as MODIS marks cloud and water."""
    cube, form = sample.cube, sample.cube.encodings[0]
    if cube.masks or form.valid or sample.first_band.dtype != np.uint8:
        return
    found = np.unique(sample.first_band[sample.observed]).tolist()
    codes, others = (
        [own for own in found if own >= _LOWEST_CODE],
        [own for own in found if own < _LOWEST_CODE],
    )
    if codes and len(codes) <= _FEW_VALUES < len(others) and others[-1] <= _LOWEST_CODE // 2:
        yield (
            f"{cube.bands[0].name!r} holds {', '.join(map(str, codes))}, and otherwise nothing above "
            f"{others[-1]}. If those are codes, pass valid_range=(0, 100), or they count as measurements."
        )


def _likely_classes(sample: Sample) -> Iterator[str]:
    """A band of a few whole numbers, whose name and attrs did not give it away."""
    cube = sample.cube
    few = {place: found for place in range(len(cube.bands)) if (found := _few_values(sample, place))}
    others = [band.name for place, band in enumerate(cube.bands) if place not in few]
    for place, found in few.items():
        form, listed = cube.encodings[place], ", ".join(f"{value:g}" for value in found)
        problem = f"{cube.bands[place].name!r} holds only {listed}, which look like classes"
        if form.is_integer and others:
            yield f"{problem}. To leave it unfilled, pass bands={others}."
        elif found == [0, 1] and not (form.is_integer or form.valid):
            yield f"{problem}. Its fills will be fractions. To keep them in range, pass valid_range=(0, 1)."


def _few_values(sample: Sample, place: int) -> list[float]:
    values = sample.band(place)
    kept = values[~find_gaps(values[:, None], None, [sample.cube.encodings[place]])[:, 0]]
    if kept.size < _FEWEST_VALUES or len(np.unique(kept[:: kept.size // _FEWEST_VALUES])) > _FEW_VALUES:
        return []
    found = np.unique(kept).tolist()
    return found if 1 < len(found) <= _FEW_VALUES else []


def _looks_like_nodata(value: float, form: Encoding, unmarked: bool) -> bool:
    """A usual nodata, or the declared one after rescaling. 65535 may well be a saturated pixel."""
    if abs(value) > _HUGE or (value in _USUAL_NODATA and (unmarked or value < 0)):
        return True
    scaled = (nodata * scale for nodata in form.nodata if abs(nodata) > 1000 for scale in _RESCALINGS)
    return not form.is_integer and any(math.isclose(value, nodata, rel_tol=1e-6) for nodata in scaled)


def _misfit_range(sample: Sample) -> Iterator[str]:
    cube = sample.cube
    for place, form in enumerate(cube.encodings):
        if form.valid:
            values = sample.band(place) if place else sample.first_band
            if not fits(values[np.isfinite(values) & ~np.isin(values, form.nodata)], form.valid):
                problem = "makes gaps of many values that look like measurements"
                yield explain_misfit(cube.bands[place].name, (form.low, form.high), problem)
            return


def value_problems(sample: Sample, may_compute: bool) -> Iterator[str]:
    """What a sample shows to be wrong with the bands' nodata, ranges and roles."""
    bands = [band.holder(sample.cube.scene) for band in sample.cube.bands]
    yield from _unmarked_gaps(sample, sample.sees_bands(may_compute))
    if sample.sees_bands(may_compute):
        yield from _likely_codes(sample)
    if all(map(is_in_memory, bands)):
        yield from _likely_classes(sample)
    elif may_compute:
        yield from _misfit_range(sample)
