"""Signs that codes or classes are taken for measurements, or that the bands' numbers change meaning."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from xr_nllrtc._cube.checks.sample import Kind, Problem, Sample
from xr_nllrtc._encoding import Encoding
from xr_nllrtc._messages import option
from xr_nllrtc._schema.ranges import explain_misfit, fits

_USUAL_NODATA = (-9999.0, -32768.0, 65535.0)
_HUGE = 1e30
_RESCALINGS = (1e-4, 1e-3, 1e-2)
_FEW_VALUES = 8
_LOWEST_CODE = 200
_FEWEST_VALUES = 1000
_MOSTLY = 0.9
_STEP_IN_COUNTS, _STEP_IN_REFLECTANCE, _BRIGHTEST_REFLECTANCE = 1000, 0.1, 10


def value_problems(sample: Sample) -> Iterator[Problem]:
    """What a sample shows to be wrong with the bands' nodata, ranges, roles and offsets."""
    is_unmarked = not sample.masks and not any(held.nodata or held.valid for held in sample.encodings)
    values = [band[sample.observed_in(place)] for place, band in enumerate(sample.bands)]
    if problem := _undeclared_nodata(sample, values, is_unmarked):
        yield problem
    elif is_unmarked and all(encoding.is_integer for encoding in sample.encodings):
        yield Problem(
            Kind.NOTHING_MARKS_GAPS,
            "Nothing marks a gap in this cube: it holds integers, declares no nodata and has no mask. "
            f"Give the value that marks a gap, as in {option('nodata', 0)}, or a mask.",
        )
    if sample.bands:
        yield from _undeclared_codes(sample, values[0])
        yield from _misfit_range(sample)
        yield from _step_in_offset(sample)
    if len(values) == len(sample.names) and not sample.is_local:
        yield from _classes(sample, values)


def _undeclared_nodata(sample: Sample, values: list[np.ndarray], is_unmarked: bool) -> Problem | None:
    """A fill would take a forgotten nodata for a measurement."""
    for band, (found, encoding) in enumerate(zip(values, sample.encodings, strict=False)):
        for extreme in (found.min().item(), found.max().item()) if found.size else ():
            is_overruled = extreme and extreme in sample.declared_nodata[band]
            if is_overruled or _looks_like_nodata(extreme, encoding, is_unmarked):
                wanted = {*encoding.nodata, extreme} if encoding.nodata else extreme
                return Problem(
                    Kind.UNDECLARED_NODATA,
                    f"{sample.names[band]!r} holds {extreme:.7g}, which looks like a nodata but is not read "
                    f"as one, so it counts as a measurement. Pass {option('nodata', wanted)}.",
                )
    return None


def _looks_like_nodata(value: float, encoding: Encoding, is_unmarked: bool) -> bool:
    """A usual nodata, or the declared one after rescaling. 65535 may well be a saturated pixel."""
    if abs(value) > _HUGE or (value in _USUAL_NODATA and (is_unmarked or value < 0)):
        return True
    scaled = (nodata * scale for nodata in encoding.nodata if abs(nodata) > 1000 for scale in _RESCALINGS)
    return not encoding.is_integer and any(math.isclose(value, nodata, rel_tol=1e-6) for nodata in scaled)


def _undeclared_codes(sample: Sample, values: np.ndarray) -> Iterator[Problem]:
    """A few values at the top of a byte, far above all others, as MODIS marks cloud and water."""
    if sample.masks or sample.encodings[0].valid or sample.encodings[0].dtype != "uint8":
        return
    found = np.unique(values).astype(int)
    codes, others = found[found >= _LOWEST_CODE], found[found < _LOWEST_CODE]
    if 0 < len(codes) <= _FEW_VALUES < len(others) and others[-1] <= _LOWEST_CODE // 2:
        yield Problem(
            Kind.UNDECLARED_CODES,
            f"{sample.names[0]!r} holds {', '.join(map(str, codes))}, and otherwise nothing above "
            f"{others[-1]}. If those are codes, pass {option('valid_range', (0, 100))}, or they count as "
            "measurements.",
        )


def _misfit_range(sample: Sample) -> Iterator[Problem]:
    for name, band, encoding in zip(sample.names, sample.bands, sample.encodings, strict=False):
        if encoding.valid:
            values = band[np.isfinite(band) & ~np.isin(band, encoding.nodata)]
            if not fits(values, encoding.valid, most_outside=_MOSTLY):
                ends = encoding.low, encoding.high
                yield Problem(Kind.RANGE_MISFITS, explain_misfit(name, ends, "makes gaps of most values"))
            return


def _step_in_offset(sample: Sample) -> Iterator[Problem]:
    """Coords say where Sentinel-2's offset changes, but only the values say whether a loader undid that."""
    groups = sample.offset_groups
    for early, late in combinations(np.unique(groups), 2):
        steps = []
        for place, band in enumerate(sample.bands):
            is_clear = sample.observed_in(place) & ~(False if sample.hidden is None else sample.hidden)
            # The darkest value of each pixel, which neither missed cloud nor snow can raise.
            before, after = (np.where(is_clear, band, np.inf)[groups == key].min(0) for key in (early, late))
            if (both := np.isfinite(before) & np.isfinite(after)).any():
                is_counts = np.abs(before[both]).max() > _BRIGHTEST_REFLECTANCE
                unit = _STEP_IN_COUNTS if is_counts else _STEP_IN_REFLECTANCE
                steps.append(np.median(after[both] - before[both]) / unit)
        if steps and abs(step := np.median(steps)) > 0.5:
            how = (
                "rise by 1000 counts, the offset that came with processing baseline 04.00"
                if step > 0
                else "fall by 1000 counts, as when an offset that the catalogue has applied is applied again"
            )
            yield Problem(
                Kind.OFFSET_STEPS,
                f"The cube's coords show that its images were processed differently, and its values seem to "
                f"{how}. An estimate in time across that step is wrong. Load the items with "
                "xr_nllrtc.open_cube(items, harmonise=True), or bring all dates to one offset first.",
            )
            return


def _classes(sample: Sample, values: list[np.ndarray]) -> Iterator[Problem]:
    """A band of a few whole numbers, whose name and attrs did not give it away."""
    few = {band: found for band, observed in enumerate(values) if (found := _few_values(observed))}
    others = [name for band, name in enumerate(sample.names) if band not in few]
    for band, found in few.items():
        encoding, listed = sample.encodings[band], ", ".join(f"{value:g}" for value in found)
        if encoding.is_integer and others:
            advice = f"To leave it unfilled, pass {option('bands', others)}."
        elif found == [0, 1] and not (encoding.is_integer or encoding.valid):
            advice = (
                f"Its fills will be fractions. To keep them in range, pass {option('valid_range', (0, 1))}."
            )
        else:
            continue
        message = f"{sample.names[band]!r} holds only {listed}, which look like classes. {advice}"
        yield Problem(Kind.CLASSES_FILLED, message)


def _few_values(values: np.ndarray) -> list[float]:
    if values.size < _FEWEST_VALUES or len(np.unique(values[:: values.size // _FEWEST_VALUES])) > _FEW_VALUES:
        return []
    found = np.unique(values).tolist()
    return found if 1 < len(found) <= _FEW_VALUES else []
