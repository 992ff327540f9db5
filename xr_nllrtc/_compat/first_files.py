"""How the first release read a folder. It is kept, unchanged, to resume the stores that it began.

A store's dates, variables and checksums rest on the reading that it was begun with, right or wrong.
"""

from __future__ import annotations

import datetime
import os
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr

from xr_nllrtc._compat.cubes import is_quality
from xr_nllrtc._encoding import Encoding
from xr_nllrtc._sources.composite import SourceLayer
from xr_nllrtc._sources.datasets.joining import has_dates, join_parts, with_time
from xr_nllrtc._sources.datasets.opening import open_dataset
from xr_nllrtc._sources.files import FileReader
from xr_nllrtc._sources.grids import covers
from xr_nllrtc._sources.opening import open_source
from xr_nllrtc._sources.options import ReadOptions
from xr_nllrtc._sources.paths import NETCDF, RASTER, find_files
from xr_nllrtc._sources.rasters.bands import RasterBand
from xr_nllrtc._sources.rasters.headers import BandHeader, Header, read_headers
from xr_nllrtc._sources.rasters.layers import SENTINEL_2_GRANULE, FileBands, file_band
from xr_nllrtc._sources.rasters.opening import stack
from xr_nllrtc._sources.rasters.scenes import Scene

_YEAR = r"(?P<year>19[7-9]\d|20\d\d)"
_CLOCK = r"(?:[T_ -]?(?P<hour>[01]\d|2[0-3])[:-]?(?P<minute>[0-5]\d)[:-]?(?P<second>[0-5]\d))?"
_DATES = [
    re.compile(pattern)
    for pattern in (
        rf"^L[COETM]\d{{7}}{_YEAR}(?P<doy>\d{{3}})[A-Z]{{3}}",  # Landsat scene ids
        rf"(?<!\d){_YEAR}(?P<gap>[-_./]?)(?P<month>\d\d)(?P=gap)(?P<day>\d\d){_CLOCK}(?!\d)",
        rf"(?<!\d){_YEAR}(?P<gap>[-_./])(?P<month>\d\d?)(?P=gap)(?P<day>\d\d?)(?![\dm])",
        rf"(?<!\d){_YEAR}[-_.]?(?P<doy>\d{{3}}){_CLOCK}(?!\d)",  # HLS and MODIS
        rf"(?<!\d)(?<!\d\d[-_.]){_YEAR}[-_](?P<month>\d\d)(?![-_.]?\d)",  # monthly composites
    )
]
_BAND = re.compile(
    r"(?<![a-z0-9])("
    r"qa_(?:pixel|radsat)|sr_(?:cloud_qa|qa_aerosol|atmos_opacity)|st_(?:qa|[a-z]{4,5})|(?:s[rt]_)?b\d\d?a?"
    r"|band_?\d\d?|scl|fmask|qa60|udm2?|msk_[a-z]+|aot|wvp|tci|visual|[sv][az]a|coastal|blue|green|red"
    r"|rededge\d?|nir\d*|swir\d*|ndvi|evi|cloud_?mask|mask"
    r")(?![a-z0-9])",
    re.IGNORECASE,
)
_SENSOR = re.compile(r"[ls]30|s2[a-d]|l[coet]0\d|l[4-9]|m[oy]d\w*", re.IGNORECASE)

# One number means different wavelengths on these sensors. In a mixed folder, the first kind of file
# takes the second's numbers.
_RENUMBERED = [
    (
        r"^HLS\.L30",
        r"^HLS\.S30",
        {"B05": "B8A", "B06": "B11", "B07": "B12", "B09": "B10", "B10": "TIRS1", "B11": "TIRS2"},
    ),
    (
        r"^L[TE]0[457]_",
        r"^L[CO]0[89]_",
        {"ST_B6": "ST_B10", "B6": "B10"}
        | {f"{level}B{n}": f"{level}B{n + 1}" for n in range(1, 6) for level in ("", "SR_")},
    ),
]


@dataclass(frozen=True)
class _FileName:
    """What a file's name says."""

    path: Path
    time: datetime.datetime
    band: str | None
    rest: tuple[str, ...]  # the path's other words, which tell apart the scenes of one day


def read_as_first(text: str, is_mask: bool = False) -> xr.Dataset:
    """Open an input as the first release did. Raises ValueError for some that it refused."""
    kind, paths = find_files(text, ReadOptions())
    if kind == RASTER:
        return _open_rasters(paths)
    if kind != NETCDF or len(paths) < 2:
        return open_source(text, ReadOptions(is_mask=is_mask)).cube
    parts = {path: open_dataset(str(path), False, ReadOptions(), ndim=2) for path in paths}
    dated = {
        path: with_time(part, path, None if has_dates(part) else _read_names([path])[0].time)
        for path, part in parts.items()
    }
    return join_parts(dated, ReadOptions())


def _open_rasters(paths: Sequence[Path]) -> xr.Dataset:
    names, headers = _read_names(paths), read_headers(paths, FileReader())
    grid = max((header.grid for header in headers.values()), key=lambda grid: grid.width)
    if not all(covers(header.grid, grid) for header in headers.values()):
        raise ValueError("The files are on different grids.")
    repeated = {time for (time, _), count in Counter((n.time, n.band) for n in names).items() if count > 1}
    scenes: dict[tuple[datetime.datetime, tuple[str, ...]], Scene] = {}
    described: dict[str, SourceLayer] = {}
    files: FileBands = {}
    for band in dict.fromkeys(name.band for name in names):
        of_band = sorted((name for name in names if name.band == band), key=lambda name: name.time)
        layers = [
            f"{band}_{layer}" if layer in described else layer
            for layer in _layers(band, headers[of_band[0].path])
        ]
        for layer, held in zip(layers, headers[of_band[0].path].bands, strict=True):
            described[layer] = _describe(layer, held, of_band[0].path)
        for name in of_band:
            key = (name.time, name.rest if name.time in repeated else ())
            scene = scenes.setdefault(key, Scene(name.time, {}))
            for layer, held in zip(layers, headers[name.path].bands, strict=True):
                raster = RasterBand(name.path, headers[name.path], held, name.time, layer, name.rest)
                usual = next(iter(described[layer].encoding.nodata), None)
                scene.layers[layer] = [raster]
                files[raster.key] = file_band(raster, usual if held.nodata is None else held.nodata)
    return stack([scenes[key] for key in sorted(scenes)], described, files, grid, ReadOptions())


def _layers(band: str | None, header: Header) -> list[str]:
    descriptions = [held.description for held in header.bands]
    described = [text.replace("/", "_") for text in descriptions if text]
    if len(descriptions) == 1:
        return [band or "band_1"]
    if len(set(described)) < len(descriptions):
        return [f"{band or 'band'}_{text or number}" for number, text in enumerate(descriptions, 1)]
    return [f"{band}_{text}" if is_quality(band) else text for text in described]


def _describe(layer: str, band: BandHeader, path: Path) -> SourceLayer:
    dtype, nodata = np.dtype(band.dtype), band.nodata
    if nodata is None and dtype == np.uint16 and SENTINEL_2_GRANULE.match(path.name):
        nodata = 0
    attrs: dict[str, float] = {} if nodata is None else {"nodata": dtype.type(nodata).item()}
    if (band.scale, band.offset) != (1, 0):
        attrs |= {"scale_factor": band.scale, "add_offset": band.offset}
        attrs |= {} if nodata is None else {"_FillValue": attrs["nodata"]}
    blank = np.nan if nodata is None and dtype.kind == "f" else nodata
    return SourceLayer(
        layer, Encoding(dtype.name, nodata=() if nodata is None else (nodata,), blank=blank), attrs
    )


def _read_names(paths: Sequence[Path]) -> list[_FileName]:
    """Each file's date, and its band if it names one."""
    root = Path(os.path.commonpath([path.parent for path in paths]))
    names = [_read_name(path, root) for path in paths]
    spelling = {name.band.lower(): name.band for name in reversed(names) if name.band}
    names = [replace(name, band=name.band and spelling[name.band.lower()]) for name in names]
    return _name_unusual_bands(_renumber(names))


def _find_date(text: str) -> tuple[datetime.datetime, str] | None:
    """The first date in a name, which is the acquisition's, and the name without it."""
    for pattern in _DATES:
        for match in pattern.finditer(text):
            parts = {key: int(value) for key, value in match.groupdict().items() if value and key != "gap"}
            day_of_year = parts.pop("doy", 1)
            try:
                date = datetime.datetime(**{"month": 1, "day": 1, **parts})  # type: ignore[arg-type]
            except ValueError:
                continue
            date += datetime.timedelta(days=day_of_year - 1)
            if date.year == parts["year"]:
                return date, f"{text[: match.start()]}_{text[match.end() :]}"
    return None


def _read_name(path: Path, root: Path) -> _FileName:
    folder, stem = path.parent.relative_to(root).as_posix(), path.stem
    if dated := _find_date(stem):
        time, stem = dated
    elif dated := _find_date(folder):
        time, folder = dated
    else:
        raise ValueError(f"{path.name} has no date in its name.")
    for text in (stem, folder):
        if matches := list(_BAND.finditer(text)):
            band = matches[-1][1]
            return _FileName(path, time, band, _words("_".join(f"{folder}/{stem}".rsplit(band, 1))))
    return _FileName(path, time, None, _words(f"{folder}/{stem}"))


def _words(text: str) -> tuple[str, ...]:
    """The words of a path, less Sentinel-2's resolutions, which differ within a scene."""
    return tuple(word for word in re.findall(r"[^\W_]+", text) if not re.fullmatch(r"R?[126]0m", word))


def _renumber(names: list[_FileName]) -> list[_FileName]:
    for old, new, bands in _RENUMBERED:
        if any(re.match(new, name.path.name) for name in names):
            names = [
                replace(name, band=bands.get(name.band.upper(), name.band))
                if name.band and re.match(old, name.path.name)
                else name
                for name in names
            ]
    return names


def _name_unusual_bands(names: list[_FileName]) -> list[_FileName]:
    """Where the files of most dates come in the same few kinds, those are bands, not scenes of one day."""
    by_date = defaultdict(list)
    for name in names:
        by_date[name.time].append(set(name.rest))
    everywhere = set.intersection(*(set(name.rest) for name in names))
    # A "band" that every file names is part of something else, such as "red_river".
    all_alike = len({name.band for name in names}) == 1

    renamed, dates = [], defaultdict(set)
    for name in names:
        if name.band is None or all_alike:
            shared = set.intersection(*by_date[name.time]) if len(by_date[name.time]) > 1 else everywhere
            telling = [word for word in name.rest if word not in shared and not _SENSOR.fullmatch(word)]
            rest = tuple(word for word in name.rest if word not in telling)
            name = replace(name, band="_".join(telling) or None, rest=rest)
        renamed.append(name)
        dates[name.band].add(name.time)
    usual = {band for band, times in dates.items() if 2 * len(times) > len(by_date)}
    named = {name.band for name in names if name.band and not all_alike}
    return renamed if len(usual) > 1 and usual - named else names
