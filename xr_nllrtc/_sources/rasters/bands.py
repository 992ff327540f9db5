"""Which date and which layer each band of each raster file holds."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

from xr_nllrtc._messages import option, warn
from xr_nllrtc._schema.providers import Sensor, is_quality
from xr_nllrtc._sources.grids import corner
from xr_nllrtc._sources.names.filenames import (
    FileName,
    are_numbered,
    common_folder,
    date_names,
    name_bands,
    no_date_error,
)
from xr_nllrtc._sources.names.pattern import Pattern
from xr_nllrtc._sources.names.sensors import RESOLUTION, match_bands, provider, sensor_of
from xr_nllrtc._sources.options import ReadOptions, exclusion, listed
from xr_nllrtc._sources.rasters.headers import BandHeader, Header
from xr_nllrtc._sources.rasters.stacks import date_in_header, dates_of_bands, given_dates

UNDATED = datetime(1678, 1, 1)  # before any image, and within the range of datetime64[ns]
"""The time of a mask that holds for every date."""


@dataclass(frozen=True)
class RasterBand:
    """One band of one file."""

    path: Path
    header: Header
    band: BandHeader
    time: datetime
    layer: str
    scene: tuple[str, ...]  # what tells apart the scenes of one day
    sensor: Sensor | None = None

    @property
    def key(self) -> tuple[Path, int]:
        return self.path, self.band.index


def list_bands(headers: Mapping[Path, Header], options: ReadOptions) -> list[RasterBand]:
    """Every band of every file, in the order of the files."""
    paths, root = list(headers), common_folder(list(headers))
    pattern = Pattern(options.pattern) if options.pattern else None
    stacks = _stacks(headers, root, options)
    singles = _dated([path for path in paths if path not in stacks], headers, pattern, root, options, stacks)

    names, bands = [], []
    for path in paths:
        header = headers[path]
        images = [(singles[path], header.bands)] if path in singles else stacks.get(path, [])
        given = pattern and (matched := pattern.match(path)) and matched.band
        names += [replace(name, place=corner(header.grid), band=given or None) for name, _ in images]
        bands += [held for _, held in images]
    return _raster_bands(name_bands(names), bands, headers)


def _stacks(
    headers: Mapping[Path, Header], root: Path, options: ReadOptions
) -> dict[Path, list[tuple[FileName, tuple[BandHeader, ...]]]]:
    """The files whose bands are dates, each as the names and bands of its images."""
    stacks = {}
    for path, header in headers.items():
        dated = (
            given_dates(options.band_dates, path, header)
            if options.band_dates
            else dates_of_bands(path, header)
        )
        folder = path.relative_to(root).with_suffix("").as_posix()
        if dated:
            stacks[path] = [
                (
                    FileName(path, time, folder, text, sensor=sensor_of(bands[0].description or "", folder)),
                    bands,
                )
                for time, text, bands in dated
            ]
    return stacks


def _dated(
    paths: list[Path],
    headers: Mapping[Path, Header],
    pattern: Pattern | None,
    root: Path,
    options: ReadOptions,
    stacks: Mapping[Path, object],
) -> dict[Path, FileName]:
    names = {name.path: name for name in date_names(paths, pattern, root)} if paths else {}
    names = {
        path: replace(name, time=name.time or date_in_header(headers[path])) for path, name in names.items()
    }
    undated = [path for path, name in names.items() if name.time is None]
    if not undated:
        return names
    if len(undated) == len(headers):
        if options.is_mask and len(undated) == 1:
            return {undated[0]: replace(names[undated[0]], time=UNDATED)}
        if len(headers[undated[0]].bands) > 1 and not are_numbered(undated):
            raise undated_stack_error(undated[0], headers[undated[0]])
    elif not any(re.search(r"\d{4}|\d\D\d\d\D\d", path.stem) for path in undated) and (
        stacks or 2 * len(undated) <= len(headers)
    ):
        warn(f"{listed(undated)}: left out, for want of a date in the name.")
        return {path: name for path, name in names.items() if name.time}
    raise no_date_error(undated, len(headers))


def undated_stack_error(path: Path, header: Header) -> ValueError:
    return ValueError(
        f"{path.name} has {len(header.bands)} bands, whose descriptions hold no dates. If the bands are "
        f"dates, give the first and the step, as in {option('band_dates', '2020-01-01/16D')}, or pass "
        f"{option('band_dates')} the name of a text file that lists them. If this is one image, pass a "
        "folder with the images of two dates or more."
    )


def _raster_bands(
    names: list[FileName], bands: list[tuple[BandHeader, ...]], headers: Mapping[Path, Header]
) -> list[RasterBand]:
    _check_undescribed(names, bands)
    sizes = Counter(band for band, _ in {_kind(name) for name in names})
    labels = [
        _variable_names(name, held, sizes[name.band] > 1) for name, held in zip(names, bands, strict=True)
    ]
    # Two kinds of file may describe their bands alike, as top and bottom of atmosphere do.
    owners: dict[str, str | None] = {}
    rasters: list[RasterBand] = []
    described = []
    for name, held, file_labels in zip(names, bands, labels, strict=True):
        for band, label in zip(held, file_labels, strict=True):
            if owners.setdefault(label, name.band) != name.band:
                label = f"{name.band or 'band'}_{label}"
            assert name.time is not None
            if len(held) > 1 and band.description == label:
                described.append(len(rasters))
            rasters.append(
                RasterBand(name.path, headers[name.path], band, name.time, label, name.rest, name.sensor)
            )
    matched = match_bands([rasters[at].layer for at in described], [rasters[at].sensor for at in described])
    for at, label in zip(described, matched, strict=True):
        rasters[at] = replace(rasters[at], layer=label)
    return rasters


def _variable_names(name: FileName, held: Sequence[BandHeader], several_sizes: bool) -> list[str]:
    if len(held) == 1:
        return [name.band or "band_1"]
    held = [replace(band, description="alpha") if band.is_alpha else band for band in held]
    descriptions = [band.description for band in held]
    if len({text for text in descriptions if text}) == len(held):
        texts = [str(text).replace("/", "_") for text in descriptions]
        return [f"{name.band}_{text}" if is_quality(name.band) else text for text in texts]
    kind = name.band or "band"
    # The second band of a 10 m file is not the second band of a 20 m file.
    if several_sizes and (size := RESOLUTION.search(name.stem)):
        kind += f"_{size[0]}"
    repeats = Counter(descriptions)
    return [
        f"{kind}_{text if text and repeats[text] == 1 else number}"
        for number, text in enumerate(descriptions, 1)
    ]


def _kind(name: FileName) -> tuple[str | None, str | None]:
    size = RESOLUTION.search(name.stem)
    return name.band, size[0] if size else None


def _check_undescribed(names: list[FileName], bands: list[tuple[BandHeader, ...]]) -> None:
    """Bands without descriptions are matched by position, which needs files of one kind."""
    kinds = defaultdict(list)
    for name, held in zip(names, bands, strict=True):
        kinds[_kind(name)].append((name, len(held), len(held) > 1 and all(band.description for band in held)))
    for files in kinds.values():
        forms = Counter((count, described) for _, count, described in files)
        if all(described for _, described in forms):
            continue
        usual = forms.most_common(1)[0][0]
        if odd := [file for file in files if file[1:] != usual]:
            form, others = (
                f"{count} band{'s' * (count > 1)} with{'' if described else 'out'} descriptions"
                for count, described in (odd[0][1:], usual)
            )
            paths = [name.path for name, _, _ in odd]
            raise ValueError(
                f"{listed(paths)}: not stored like the other dates. {paths[0].name} has {form}, and the "
                f"others have {others}, so they cannot be matched. Pass {exclusion(paths)}."
            )
        sensors = list(dict.fromkeys(name.sensor for name, _, _ in files if name.sensor))
        if usual[0] > 1 and any(sensor.bands != sensors[0].bands for sensor in sensors):
            warn(
                f"The files come from {' and '.join(sensor.name for sensor in sensors)}, and their bands "
                "have no descriptions, so they are matched by position. Check that both have the same "
                "order."
            )


def warn_of_other_units(rasters: Sequence[RasterBand]) -> None:
    """Providers scale reflectance differently, and their files seldom say how."""
    providers = defaultdict(set)
    for raster in rasters:
        if raster.sensor and re.search(r"\d", raster.layer) and not is_quality(raster.layer):
            providers[raster.layer].add(provider(raster.sensor))
    if mixed := next((sorted(found) for found in providers.values() if len(found) > 1), None):
        warn(
            f"The files come from {' and '.join(mixed)}. Their bands are matched by wavelength, but their "
            "values are used as they are stored. Check that they are in the same units."
        )
