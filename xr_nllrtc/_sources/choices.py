"""What the user said about how to read the input, and what comes of reading it."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import datetime

    import xarray as xr
    from odc.geo.geobox import GeoBox

_DAY = re.compile(r"\d{4}-\d\d-\d\d")
_LISTED = 8


@dataclass(frozen=True)
class Choices:
    """The flags that bear on reading. Each field but the last five is named after its flag."""

    bands: tuple[str, ...] = ()
    nodata: float | Set[float] | Mapping[str, float | Set[float]] | None = None
    pattern: str | None = None
    exclude: tuple[str, ...] = ()
    band_dates: str | None = None
    group: str | None = None
    crs: str | None = None
    resolution: float | None = None
    bbox: tuple[float, float, float, float] | None = None
    harmonise: bool = False
    masks: tuple[str, ...] = ()  # the layers that serve as masks
    is_mask: bool = False  # these are a mask's own files, which need no dates
    like: GeoBox | None = None  # the grid to read them on
    outputs: tuple[Path, ...] = ()  # what this run writes, which is no input wherever it lies
    interpolates: bool = False  # every result is estimated in time

    @property
    def wanted(self) -> tuple[str, ...]:
        return (*self.bands, *self.masks)

    @property
    def warps(self) -> bool:
        """Whether the user has allowed pixels to move."""
        return self.crs is not None or self.resolution is not None

    def excludes_name(self, name: str) -> bool:
        """Whether `--exclude` matches a name or a path, or any folder's name in that path."""
        parts = name.casefold().split("/")
        runs = [
            "/".join(parts[first:stop])
            for first in range(len(parts))
            for stop in range(first + 1, len(parts) + 1)
        ]
        globs = [glob.casefold().replace("\\", "/").strip("/") for glob in self.exclude]
        return any(run == glob or fnmatchcase(run, glob) for glob in globs for run in runs)

    def excludes_day(self, time: datetime.date) -> bool:
        return str(time)[:10] in self.exclude  # which is "NaT" where a time is missing

    def nodata_of(self, layer: str) -> float | None:
        """One value that `--nodata` gives for a layer."""
        return min(self._gap_values(layer), default=None)

    def nodata_in_place_of(self, layer: str, declared: float, dtype: np.dtype) -> float | None:
        """What must mark where a band has no image, if `--nodata` stops `declared` from being a gap."""
        given = self._gap_values(layer)
        if declared in given or math.isnan(declared):
            return None
        if dtype.kind in "iu":
            limits = np.iinfo(dtype)
            given = {own for own in given if float(own).is_integer() and limits.min <= own <= limits.max}
        return min(given, default=None)

    def _gap_values(self, layer: str) -> Set[float]:
        given = self.nodata.get(layer) if isinstance(self.nodata, Mapping) else self.nodata
        return given if isinstance(given, Set) else set() if given is None else {given}


@dataclass(frozen=True)
class Input:
    """A lazy cube, and the variable that each name in the flags means, where the reader knows better."""

    cube: xr.Dataset
    meant: Mapping[str, str] = field(default_factory=dict)


def listed(things: Iterable[Path | str]) -> str:
    """The first few of some names, for a message."""
    names = list(dict.fromkeys(thing.name if isinstance(thing, Path) else str(thing) for thing in things))
    return ", ".join(names[:_LISTED]) + (f" and {len(names) - _LISTED} more" if names[_LISTED:] else "")


def exclusion(things: Iterable[Path | str]) -> str:
    """The flags that leave out the first few of some files, items or days."""
    names = dict.fromkeys(thing.name if isinstance(thing, Path) else str(thing) for thing in things)
    quoted = [name if _DAY.fullmatch(name) else f'"{name}"' for name in names]
    return " ".join(f"--exclude {name}" for name in quoted[:_LISTED]) + " and so on" * (len(quoted) > _LISTED)
