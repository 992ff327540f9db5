"""Dates and bands from the names that providers and people give their files.

What a name says is settled by the whole folder. A word that tells apart the files of a scene, on most dates,
is part of a band's name. Any other word tells apart the scenes of a day.
"""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

from xr_nllrtc._messages import option
from xr_nllrtc._schema.providers import LAYER_PATTERN, Sensor, find_sensor, is_quality
from xr_nllrtc._sources.names.dates import AmbiguousDatesError, Dated, Name, read_dates
from xr_nllrtc._sources.names.pattern import Pattern
from xr_nllrtc._sources.names.sensors import RESOLUTION, is_numbered, match_bands, sensor_of
from xr_nllrtc._sources.options import exclusion, listed

_BAND = re.compile(
    r"(?<![a-z0-9])("
    r"qa_(?:pixel|radsat)|sr_(?:cloud_qa|qa_aerosol|atmos_opacity)|st_(?:qa|[a-z]{4,5})|(?:s[rt]_)?b\d\d?a?"
    r"|band_?\d\d?|udm2?|msk_[a-z]+|aot|wvp|tci|visual|[sv][az]a|coastal|blue|green|red_?edge(?:_?\d)?|red"
    rf"|nir\d*|swir\d*|ndvi|evi|cloud_?mask|mask|{LAYER_PATTERN}"
    r")(?![a-z0-9])",
    re.IGNORECASE,
)
# Tiles, orbits, baselines, Landsat's tiers and levels, and time stamps belong to a scene, and name no band.
_SCENE_WORD = re.compile(
    r"T?\d\d[C-X][A-Z]{2}|h\d\dv\d\d|[RN]\d{3,4}|[XY]\d{4}|A\d{6,}|\d{5,}(?:T\d+Z?)?"
    r"|L[12](?:TP|GT|GS|SP|SR)|RT|(?i:terra|aqua)"
)


@dataclass(frozen=True)
class FileName:
    """What the name of a file says, or that of one dated band in it."""

    path: Path
    time: datetime | None
    folder: str  # below the one that all the files share, less the date
    stem: str  # less the date
    band: str | None = None
    sensor: Sensor | None = None
    rest: tuple[str, ...] = ()  # the other words, which tell apart the scenes of one day
    place: Hashable = None  # the same for files of the same ground


def common_folder(paths: Sequence[Path]) -> Path:
    return Path(os.path.commonpath([path.parent for path in paths]))


def date_names(paths: Sequence[Path], pattern: Pattern | None, root: Path) -> list[FileName]:
    """The names with their dates, if they have any, and with the bands that a pattern gives."""
    matches = [pattern.match(path) if pattern else None for path in paths]
    texts = []
    for path, matched in zip(paths, matches, strict=True):
        text = (matched.rest if matched else path.as_posix())[: -len(path.suffix) or None]
        unshared = len(path.as_posix()) - len(path.relative_to(root).as_posix())
        texts.append(Name(text, len(path.as_posix()) - len(path.name), unshared))
    is_dated = any(matched and matched.time for matched in matches)
    dates = [None] * len(paths) if is_dated else _dates_of_files(texts, paths)

    names = []
    for path, matched, name, dated in zip(paths, matches, texts, dates, strict=True):
        text = name.text
        if dated:
            text = text[: dated.start].ljust(dated.end, "_") + text[dated.end :]
        time = dated.time if dated else matched.time if matched else None
        sensor = sensor_of(*reversed(path.relative_to(root).parts))
        band = matched.band if matched else None
        names.append(FileName(path, time, text[name.unshared : name.stem], text[name.stem :], band, sensor))
    return names


def _dates_of_files(texts: list[Name], paths: Sequence[Path]) -> list[Dated | None]:
    try:
        return read_dates(texts)
    except AmbiguousDatesError as error:
        tail = "*" if error.spelled in str(texts[error.index]) else "**"
        advice = " or ".join(option("pattern", f"*{{date:{spelling}}}{tail}") for spelling in error.formats)
        raise ValueError(
            f"{paths[error.index].name} has no date that reads only one way: {error.spelled} is ambiguous, "
            f"since it is not written in full with the year first. Say which is meant, with {advice}."
        ) from None


def no_date_error(undated: Sequence[Path], total: int) -> ValueError:
    numbered = ""
    if len(undated) == total and are_numbered(undated):
        spelled = re.sub(r"\d+(?!.*\d)", "{date:%j}", undated[0].stem)
        numbered = (
            f" If they are numbered from 1 to 366 at most, {option('pattern', spelled)} makes each a day."
        )
    others = f", nor have {listed(undated[1:])}" if undated[1:] else ""
    leave = (
        f" To leave {'them' if others else 'it'} out, pass {exclusion(undated)}."
        if len(undated) < total
        else ""
    )
    return ValueError(
        f"{undated[0].name} has no date in its name or its folder's{others}. A date is found most easily "
        f"with the year first, as in 20240131_B04.tif. Say where it stands with {option('pattern')}, in "
        f"which {{date:%Y%j}} is a year and a day, and * is anything.{leave}{numbered}"
    )


def are_numbered(paths: Sequence[Path]) -> bool:
    """Whether the files of one folder differ only in a last, small number."""
    stems = {path.parent / re.sub(r"(?<!\d)\d{1,3}(?!.*\d)", "#", path.stem) for path in paths}
    return len(stems) == 1 < len(paths)


def name_bands(names: list[FileName]) -> list[FileName]:
    """Give each name its band, so that one band means one wavelength of one product."""
    if any(name.band for name in names):
        named = [replace(name, rest=_words(name.folder, name.stem)) for name in names]
    else:
        named = _guess_bands(names)
    labelled = [name for name in named if name.band]
    labels = iter(match_bands([name.band or "" for name in labelled], [name.sensor for name in labelled]))
    return [replace(name, band=next(labels)) if name.band else name for name in named]


def _guess_bands(names: list[FileName]) -> list[FileName]:
    offered = [
        [match[1] for text in (name.folder, name.stem) for match in _BAND.finditer(text)] for name in names
    ]
    # A "band" that every file names may be part of something else, such as "red_river".
    everywhere = set.intersection(*({band.lower() for band in bands} for bands in offered))
    known = []
    for name, bands in zip(names, offered, strict=True):
        band = next((band for band in reversed(bands) if band.lower() not in everywhere), None)
        text = f"{name.folder}/{name.stem}"
        known.append(replace(name, band=band, rest=_words("_".join(text.rsplit(band, 1)) if band else text)))

    telling = _band_words(known)
    extras = [tuple(word for word in name.rest if word in telling) for name in known]
    extras = _name_strays(known, extras)
    variants = defaultdict(set)
    for name, extra in zip(known, extras, strict=True):
        variants[name.sensor, (name.band or "").lower()].add(extra)
    # NDVI beside NDVI_QA, and FRE_B4 beside SRE_B4, keep the band that they share.
    keep_shared = any(name.band is None and not extra for name, extra in zip(known, extras, strict=True))

    named = []
    for name, extra, bands in zip(known, extras, offered, strict=True):
        band = name.band
        if band is None and bands and (keep_shared or is_numbered(bands[-1])):
            band = next((band for band in reversed(bands) if not is_quality(band)), bands[-1])
        is_needed = name.band is None or len(variants[name.sensor, name.band.lower()]) > 1
        is_flag = (
            band and not is_quality(band) and any(is_quality(word) for word in extra if word in name.stem)
        )
        label = _label(name, band, extra) if is_needed or is_flag else band
        taken = {*extra, *_words(band or "")} if name.band is None else set(extra)
        named.append(replace(name, band=label, rest=tuple(word for word in name.rest if word not in taken)))
    return _drop_needless_folders(named)


def _words(*texts: str) -> tuple[str, ...]:
    found = (word for text in texts for word in re.findall(r"[^\W_]+", text))
    return tuple(dict.fromkeys(word for word in found if not RESOLUTION.fullmatch(word)))


def _by_scene(names: list[FileName]) -> dict[Hashable, list[FileName]]:
    """Files of one moment and place. One that gives only its day joins that day's first moment."""
    first: dict[Hashable, datetime] = {}
    for name in names:
        if name.time and name.time != (day := datetime.combine(name.time, datetime.min.time())):
            first.setdefault((day, name.place), name.time)
    scenes = defaultdict(list)
    for name in names:
        scenes[first.get((name.time, name.place), name.time), name.place, name.sensor].append(name)
    # A mask's name may not say which sensor it belongs to.
    for time, place, sensor in list(scenes):
        if sensor and (strays := scenes.pop((time, place, None), None)):
            scenes[time, place, sensor] += strays
    return dict(scenes.items())


def _band_words(names: list[FileName]) -> set[str]:
    """The words that tell apart the files of a scene, in most of the scenes of some sensor."""
    scenes = _by_scene(names).values()
    totals = Counter(scene[0].sensor for scene in scenes)
    telling: Counter[tuple[Sensor | None, str]] = Counter()
    for scene in scenes:
        sets = [set(name.rest) for name in scene]
        telling.update((scene[0].sensor, word) for word in set.union(*sets) - set.intersection(*sets))
    usual = {word for (sensor, word), count in telling.items() if 2 * count > totals[sensor]}
    everywhere = set.intersection(*(set(name.rest) for name in names))
    return {word for word in usual - everywhere if not _SCENE_WORD.fullmatch(word) and not find_sensor(word)}


def _name_strays(names: list[FileName], extras: list[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """A file of a kind that few dates have is named by what sets it apart in its scene."""
    kinds = Counter(bool(name.band or extra) for name, extra in zip(names, extras, strict=True))
    scenes = _by_scene(names).values()
    if not kinds[True] or 2 * kinds[False] > len(scenes):
        return extras
    shared = {
        id(name): set.intersection(*(set(other.rest) for other in scene))
        for scene in scenes
        for name in scene
    }
    return [
        extra
        if name.band or extra
        else tuple(
            word for word in name.rest if word not in shared[id(name)] and not _SCENE_WORD.fullmatch(word)
        )
        for name, extra in zip(names, extras, strict=True)
    ]


def _label(name: FileName, band: str | None, extra: tuple[str, ...]) -> str | None:
    """The band and the other telling words, in the order of the path. Folders' words end in a slash."""
    text = f"{name.folder}/{name.stem}"
    places = {}
    for word in (*extra, *([band] if band else [])):
        spots = [match.start() for match in re.finditer(rf"(?<![^\W_]){re.escape(word)}(?![^\W_])", text)]
        places[word] = spots[-1] if spots else len(text)
    ordered = sorted(places, key=places.__getitem__)
    outer = [word for word in ordered if places[word] < len(name.folder) and word != band]
    inner = "_".join(word for word in ordered if word not in outer)
    return "/".join(part for part in ("_".join(outer), inner) if part) or None


def _drop_needless_folders(names: list[FileName]) -> list[FileName]:
    """MASKS/CLM_R1 needs no folder, but raw/B04 beside masked/B04 does, and so does gap_mask/GM_B4."""
    labels = {name.band for name in names if name.band}
    inner = Counter(label.rpartition("/")[2].lower() for label in labels)
    short = {}
    for label in labels:
        outer, _, last = label.rpartition("/")
        is_needed = inner[last.lower()] > 1 or (is_quality(outer) and not is_quality(last))
        short[label] = label.replace("/", "_") if is_needed else last
    return [replace(name, band=short[name.band]) if name.band else name for name in names]
