"""The step of 1000 counts that Sentinel-2 took at processing baseline 04.00, and offsets like it."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from xr_nllrtc._sources.choices import listed

STEP = 1000
SCALE = 1e-4
_FIRST_WITH_STEP = 4.0
_BASELINE_IN_NAME = re.compile(r"_N(0\d)\.?(\d\d)(?!\d)")
_BASELINE_IN_XML = re.compile(rb"<PROCESSING_BASELINE>\s*([\d.]+)")


@dataclass(frozen=True)
class Scaling:
    """A physical value is a count times `scale`, plus `offset`."""

    scale: float = 1.0
    offset: float = 0.0

    def __str__(self) -> str:
        return f"a scale of {self.scale:g} and an offset of {self.offset / self.scale + 0:g} counts"

    def shift_to(self, other: Scaling) -> int | None:
        """What to add to counts so that `other` describes them, if a whole number will do."""
        counts = (self.offset - other.offset) / self.scale
        is_whole = math.isclose(self.scale, other.scale, rel_tol=1e-6) and abs(counts - round(counts)) < 0.01
        return round(counts) if is_whole else None


PLAIN, STEPPED = Scaling(SCALE), Scaling(SCALE, -STEP * SCALE)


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


def common_scaling(layer: str, scalings: Mapping[str, Scaling], harmonise: bool) -> Scaling:
    """The scaling that a layer's images share, or are to be brought to. They come by name."""
    target = min(scalings.values(), key=lambda scaling: abs(scaling.offset))
    if harmonise and target.shift_to(STEPPED) == 0:
        target = PLAIN  # so that runs over different years agree
    shifts = {name: scaling.shift_to(target) for name, scaling in scalings.items()}
    if None in shifts.values() or (any(shifts.values()) and not harmonise):
        raise ValueError(describe_difference(layer, scalings))
    return target


def describe_difference(layer: str, scalings: Mapping[str, Scaling]) -> str:
    names = sorted(scalings, key=lambda name: abs(scalings[name].offset))
    model = scalings[names[0]]
    odd = [name for name in names if scalings[name].shift_to(model) is None]
    cure = "Such counts cannot be mixed: fill each kind on its own, and leave out the other with --exclude."
    if not odd:
        odd = [name for name in names if scalings[name].shift_to(model)]
        cure = "Pass --harmonise to bring them to one offset."
        if scalings[odd[0]].shift_to(model) == -STEP:
            cure = f"Sentinel-2 counts step by {STEP} at processing baseline 04.00. {cure}"
    return (
        f"The images of {layer} are not stored alike: there is {scalings[odd[0]]} in {listed(odd[:3])}"
        f"{f' and {len(odd) - 3} more' if odd[3:] else ''}, but {model} in {names[0]}. An estimate in time "
        f"across that step would be wrong. {cure}"
    )


def shift_counts(counts: np.ndarray, shift: int, nodata: float | None) -> None:
    """Add to the valid counts in place. They stay within their dtype, and never become nodata."""
    limits = np.iinfo(counts.dtype) if counts.dtype.kind in "iu" else np.finfo(counts.dtype)
    low, high = limits.min + (nodata == limits.min), limits.max - (nodata == limits.max)
    moved = np.clip(counts.astype(float) + shift, low, high)
    moved[moved == nodata] += 1
    np.copyto(counts, moved, casting="unsafe", where=counts != nodata)
