"""What the user said about how to read a source, and naming its files in messages."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from xr_nllrtc._messages import option

if TYPE_CHECKING:
    import datetime

    import xarray as xr
    from odc.geo.geobox import GeoBox

_LISTED = 8

Box = tuple[float, float, float, float]


@dataclass(frozen=True)
class ReadOptions:
    """The options of `open_cube`, checked, and then what a caller knows besides."""

    bands: tuple[str, ...] = ()
    masks: tuple[str, ...] = ()  # the layers that serve as masks
    rules: Mapping[str, str] = field(default_factory=dict)  # for some of those
    nodata: float | Set[float] | Mapping[str, float | Set[float]] | None = None
    pattern: str | None = None
    exclude: tuple[str, ...] = ()
    skip_unreadable: bool | tuple[str, ...] = False
    band_dates: str | None = None
    group: str | None = None
    crs: str | None = None
    resolution: float | None = None
    bbox: Box | None = None
    harmonise: bool = False
    patch_url: Callable[[str], str] | None = None
    chunks: int | Mapping[str, int] | None = None

    is_mask: bool = False  # these are a mask's own files, which need no dates
    like: GeoBox | None = None  # the grid to read them on
    outputs: tuple[Path, ...] = ()  # what this run writes, which is no input wherever it lies
    interpolates: bool = False  # every result is estimated in time
    prefers_clear: bool = True  # where scenes overlap. Otherwise the first one wins, in each layer
    checks_grids: bool = True  # that items declare, where there is reason to doubt them

    @property
    def wanted(self) -> tuple[str, ...]:
        return (*self.bands, *self.masks)

    @property
    def warps(self) -> bool:
        """Whether the user has allowed pixels to move."""
        return self.crs is not None or self.resolution is not None

    def excludes_name(self, name: str) -> bool:
        return matches_any(name, self.exclude)

    def excludes_day(self, time: datetime.date) -> bool:
        return str(time)[:10] in self.exclude  # which is "NaT" where a time is missing

    def nodata_of(self, layer: str) -> float | None:
        """One value that `nodata` gives for a layer."""
        return min(self._gap_values(layer), default=None)

    def nodata_in_place_of(self, layer: str, declared: float, dtype: np.dtype) -> float | None:
        """What must mark where a band has no image, if `nodata` stops `declared` from being a gap."""
        given = self._gap_values(layer)
        if declared in given or math.isnan(declared):
            return None
        return min((value for value in given if fits(value, dtype)), default=None)

    def _gap_values(self, layer: str) -> Set[float]:
        given = self.nodata.get(layer) if isinstance(self.nodata, Mapping) else self.nodata
        return given if isinstance(given, Set) else set() if given is None else {given}


@dataclass(frozen=True)
class OpenedCube:
    """A lazy cube, and the variable that each name from the user means, where the reader knows better."""

    cube: xr.Dataset
    aliases: Mapping[str, str] = field(default_factory=dict)


def checked_box(edges: Iterable[float]) -> Box | None:
    """West, south, east and north, unless they enclose nothing."""
    west, south, east, north = map(float, edges)
    if east < 0 < west <= 180:  # across the antimeridian, as STAC writes it
        east += 360
    is_box = west < east and south < north and math.isfinite(west + south + east + north)
    return (west, south, east, north) if is_box else None


def fits(value: float | None, dtype: np.dtype) -> bool:
    if value is None or dtype.kind not in "iu":
        return value is not None
    return float(value).is_integer() and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max


def matches_any(name: str, globs: Iterable[str]) -> bool:
    """Whether a glob matches a name or a path, or any folder's name in that path."""
    parts = name.casefold().split("/")
    runs = [
        "/".join(parts[first:stop])
        for first in range(len(parts))
        for stop in range(first + 1, len(parts) + 1)
    ]
    globs = [glob.casefold().replace("\\", "/").strip("/") for glob in globs]
    return any(run == glob or fnmatchcase(run, glob) for glob in globs for run in runs)


def listed(things: Iterable[Path | str]) -> str:
    """The first few of some names, for a message."""
    names = _names(things)
    return ", ".join(names[:_LISTED]) + (f" and {len(names) - _LISTED} more" if names[_LISTED:] else "")


def exclusion(things: Iterable[Path | str]) -> str:
    """The option that leaves out the first few of some files, items or days."""
    names = _names(things)
    return option("exclude", names[:_LISTED]) + " and so on" * (len(names) > _LISTED)


def _names(things: Iterable[Path | str]) -> list[str]:
    return list(dict.fromkeys(thing.name if isinstance(thing, Path) else str(thing) for thing in things))
