"""Dates and bands from the names that providers give their files."""

from __future__ import annotations

import datetime
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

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
class FileName:
    """What a file's name says."""

    path: Path
    time: datetime.datetime
    band: str | None
    rest: tuple[str, ...]  # the path's other words, which tell apart the scenes of one day


def read_names(paths: Sequence[Path]) -> list[FileName]:
    """Each file's date, and its band if it names one."""
    root = Path(os.path.commonpath([path.parent for path in paths]))
    names = [_read_name(path, root) for path in paths]
    spelling = {name.band.lower(): name.band for name in reversed(names) if name.band}
    names = [replace(name, band=name.band and spelling[name.band.lower()]) for name in names]
    return _name_unusual_bands(_renumber(names))


def find_date(text: str) -> tuple[datetime.datetime, str] | None:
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


def _read_name(path: Path, root: Path) -> FileName:
    folder, stem = path.parent.relative_to(root).as_posix(), path.stem
    if dated := find_date(stem):
        time, stem = dated
    elif dated := find_date(folder):
        time, folder = dated
    else:
        raise ValueError(
            f"{path.name} has no date in its name, nor in its folder's. Rename it with the year first, such "
            "as 20240131_B04.tif, or leave it out with a glob."
        )
    for text in (stem, folder):
        if matches := list(_BAND.finditer(text)):
            band = matches[-1][1]
            return FileName(path, time, band, _words("_".join(f"{folder}/{stem}".rsplit(band, 1))))
    return FileName(path, time, None, _words(f"{folder}/{stem}"))


def _words(text: str) -> tuple[str, ...]:
    """The words of a path, less Sentinel-2's resolutions, which differ within a scene."""
    return tuple(word for word in re.findall(r"[^\W_]+", text) if not re.fullmatch(r"R?[126]0m", word))


def _renumber(names: list[FileName]) -> list[FileName]:
    for old, new, bands in _RENUMBERED:
        if any(re.match(new, name.path.name) for name in names):
            names = [
                replace(name, band=bands.get(name.band.upper(), name.band))
                if name.band and re.match(old, name.path.name)
                else name
                for name in names
            ]
    return names


def _name_unusual_bands(names: list[FileName]) -> list[FileName]:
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
            own = [word for word in name.rest if word not in shared and not _SENSOR.fullmatch(word)]
            rest = tuple(word for word in name.rest if word not in own)
            name = replace(name, band="_".join(own) or None, rest=rest)
        renamed.append(name)
        dates[name.band].add(name.time)
    usual = {band for band, times in dates.items() if 2 * len(times) > len(by_date)}
    named = {name.band for name in names if name.band and not all_alike}
    return renamed if len(usual) > 1 and usual - named else names
