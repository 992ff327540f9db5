"""How a band holds its numbers: which mean "gap", and which a fill may take."""

from __future__ import annotations

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class BandFormat:
    """NaN and ±inf are gaps in every band, whatever else is listed here."""

    nodata: tuple[float, ...] = ()  # read as gaps, and never produced by a fill
    blank: float | None = math.nan  # written where a gap stays; None keeps the input's value
    integer: bool = False  # fills are rounded
    low: float = -math.inf  # fills are clipped to low..high
    high: float = math.inf
