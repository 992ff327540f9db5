"""The step of 1000 counts that Sentinel-2 took at processing baseline 04.00, and offsets like it."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

from xr_nllrtc._encoding import Encoding
from xr_nllrtc._messages import option
from xr_nllrtc._sources.options import listed

STEP = 1000
SCALE = 1e-4
_FIRST_WITH_STEP = 4.0
_BASELINE_IN_NAME = re.compile(r"_N(0\d)\.?(\d\d)(?!\d)")
_BASELINE_IN_XML = re.compile(rb"<PROCESSING_BASELINE>\s*([\d.]+)")


PLAIN, STEPPED = Encoding(scale=SCALE), Encoding(scale=SCALE, offset=-STEP * SCALE)

Scalings = Sequence[tuple[str, Encoding]]
"""The scale and offset of each image of a layer, with the name of its file or item."""


def shift_between(old: Encoding, new: Encoding) -> int | None:
    """What to add to counts so that `new` describes them, if a whole number will do."""
    counts = (old.offset - new.offset) / old.scale
    is_whole = math.isclose(old.scale, new.scale, rel_tol=1e-6) and abs(counts - round(counts)) < 0.01
    return round(counts) if is_whole else None


def has_step(baseline: float) -> bool:
    return baseline >= _FIRST_WITH_STEP


def baseline_in(name: str) -> float | None:
    """The baseline in the name of a product, such as the N0400 of S2A_MSIL2A_..._N0400_R122_..."""
    matches = _BASELINE_IN_NAME.findall(name)
    return float(".".join(matches[-1])) if matches else None


def baseline_of_file(path: Path) -> float | None:
    """From the names in the path, or else from the metadata of a product that was renamed."""
    return baseline_in(path.as_posix()) or next(
        filter(None, map(_baseline_of_folder, path.parents[:5])), None
    )


@lru_cache(maxsize=64)
def _baseline_of_folder(folder: Path) -> float | None:
    for name in ("MTD_MSIL2A.xml", "MTD_MSIL1C.xml"):
        if (folder / name).is_file() and (match := _BASELINE_IN_XML.search((folder / name).read_bytes())):
            return float(match[1])
    return None


def common_scaling(layer: str, scalings: Scalings, harmonise: bool) -> Encoding:
    """The scaling that a layer's images share, or are to be brought to."""
    target = min((scaling for _, scaling in scalings), key=lambda scaling: abs(scaling.offset))
    if harmonise and shift_between(target, STEPPED) == 0:
        target = PLAIN  # so that runs over different years agree
    shifts = {shift_between(scaling, target) for _, scaling in scalings}
    if None in shifts or (any(shifts) and not harmonise):
        raise ValueError(_describe_difference(layer, scalings))
    return target


def _describe_difference(layer: str, scalings: Scalings) -> str:
    ordered = sorted(scalings, key=lambda pair: abs(pair[1].offset))
    model_name, model = ordered[0]
    odd = [pair for pair in ordered if shift_between(pair[1], model) is None]
    advice = (
        "Such counts cannot be mixed: fill each kind on its own, and leave out the other with "
        f"{option('exclude')}."
    )
    if not odd:
        odd = [pair for pair in ordered if shift_between(pair[1], model)]
        advice = f"Pass {option('harmonise', True)} to bring them to one offset."
        if shift_between(odd[0][1], model) == -STEP:
            advice = f"Sentinel-2 counts step by {STEP} at processing baseline 04.00. {advice}"
    names = listed(name for name, _ in odd[:3]) + (f" and {len(odd) - 3} more" if odd[3:] else "")
    return (
        f"The images of {layer} are not stored alike: there is {_spell(odd[0][1])} in {names}, but "
        f"{_spell(model)} in {model_name}. An estimate in time across that step would be wrong. {advice}"
    )


def _spell(scaling: Encoding) -> str:
    return f"a scale of {scaling.scale:g} and an offset of {scaling.offset / scaling.scale + 0:g} counts"


def shift_counts(counts: np.ndarray, shift: int, nodata: float | None) -> None:
    """Add to the valid counts in place. They stay within their dtype, and never become nodata."""
    limits = np.iinfo(counts.dtype) if counts.dtype.kind in "iu" else np.finfo(counts.dtype)
    low, high = limits.min + (nodata == limits.min), limits.max - (nodata == limits.max)
    moved = np.clip(counts.astype(float) + shift, low, high)
    moved[moved == nodata] += 1
    np.copyto(counts, moved, casting="unsafe", where=counts != nodata)
