"""Dates from inside a raster file: its bands' descriptions and its tags. Or else from `band_dates`."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import pandas as pd
import xarray as xr

from xr_nllrtc._messages import option, warn
from xr_nllrtc._sources.files import read_text
from xr_nllrtc._sources.names.dates import AmbiguousDatesError, Name, read_dates
from xr_nllrtc._sources.rasters.headers import BandHeader, Header

# TIFFTAG_DATETIME is not among these: it says when the file was written.
_DATE_TAG = re.compile(
    "date|time|date_?time|acquisition_?(date|time|date_?time)|date_acquired|sensing_time|product_start_time"
    "|time_coverage_start|start_date|rangebeginningdate|system.time_start",
    re.IGNORECASE,
)
_COMMENT = re.compile(r"#(?![A-Z]+[/!?]).*")  # but not a spreadsheet's #N/A
_STEPPED = re.compile(r"(?P<first>\d{4}-\d\d-\d\d)/(?P<step>\w+)(?P<yearly>/yearly)?")

DatedBand = tuple[datetime, str, tuple[BandHeader, ...]]
"""A date, what else its description says, and its bands."""


def date_in_tags(tags: Mapping[str, object]) -> datetime | None:
    for key, value in tags.items():
        text = str(value)
        if not _DATE_TAG.fullmatch(key.rpartition("#")[2]):
            continue
        if key.lower().startswith("system") and text.isdecimal():  # Earth Engine's milliseconds
            return pd.Timestamp(int(text), unit="ms").to_pydatetime()
        if date := _date_in(text):
            return date
    return None


def date_in_header(header: Header) -> datetime | None:
    """The date of a file that holds one."""
    band = header.bands[0]
    return _date_in(band.description or "") or _band_date(band, header) or date_in_tags(header.tags)


def _date_in(text: str) -> datetime | None:
    try:
        (dated,) = read_dates([Name(text)])
    except AmbiguousDatesError:
        return None
    return dated.time if dated else None


def _band_date(band: BandHeader, header: Header) -> datetime | None:
    for key, value in band.tags.items():  # as GDAL leaves a NetCDF file's time axis
        units = header.tags.get(f"{key.removeprefix('NETCDF_DIM_')}#units", "")
        if key.startswith("NETCDF_DIM_") and " since " in units:
            time = xr.decode_cf(xr.Dataset({"time": ((), float(value), {"units": units})})).time
            return pd.Timestamp(time.values[()]).round("s").to_pydatetime()
    return date_in_tags(band.tags)


def dates_of_bands(path: Path, header: Header) -> list[DatedBand]:
    """The images in a file whose bands are all dated, or else nothing."""
    if len(header.bands) < 2:
        return []
    texts = [band.description or "" for band in header.bands]
    try:
        dates = read_dates([Name(text) for text in texts])
    except AmbiguousDatesError as error:
        raise ValueError(
            f"{path.name} has a band described as {texts[error.index]!r}, a date that reads in several ways. "
            "Write the dates in a text file, with the year first, and pass its name to "
            f"{option('band_dates')}."
        ) from None
    if all(dates):
        return [
            (dated.time, f"{text[: dated.start]}_{text[dated.end :]}", (band,))
            for dated, text, band in zip(dates, texts, header.bands, strict=True)
            if dated
        ]
    by_time: dict[datetime | None, list[BandHeader]] = {}
    for band in header.bands:
        by_time.setdefault(_band_date(band, header), []).append(band)
    if None in by_time or len(by_time) < 2:
        return []
    return [(time, "", _unnumbered(bands)) for time, bands in by_time.items() if time]


def given_dates(text: str, path: Path, header: Header) -> list[DatedBand]:
    """The images in a file, by `band_dates`. A date may have several bands in a row."""
    count = len(header.bands)
    if count == 1:
        return []
    stepped = None if os.path.isfile(text) else _STEPPED.fullmatch(text)
    dates = _stepped_dates(stepped, count) if stepped else read_date_list(text, option("band_dates"))
    if count % len(dates):
        raise ValueError(
            f"{option('band_dates')} lists {len(dates)} dates, but {path.name} has {count} bands. List one "
            "date for each band, or for each run of bands."
        )
    each = count // len(dates)
    return [
        (date, "", _unnumbered(list(header.bands[at * each : (at + 1) * each])))
        for at, date in enumerate(dates)
    ]


def _stepped_dates(given: re.Match[str], count: int) -> list[datetime]:
    """Dates at a step, which may start afresh in each year, as MODIS composites do."""
    try:
        dates = pd.date_range(given["first"], periods=count, freq=given["step"])
        days = int(given["step"].removesuffix("D")) if given["yearly"] else 0
    except ValueError:
        raise ValueError(
            f"{given[0]} is not a first date and a step. Write it as "
            f"{option('band_dates', '2020-01-01/16D')}."
        ) from None
    first = dates[0].day_of_year
    if days:
        every = pd.date_range(dates[0], dates[-1])
        dates = every[(every.day_of_year - first) % days == 0][:count]
    elif given["step"] in ("8D", "16D") and first % 8 == 1 and dates[0].year != dates[-1].year:
        warn(
            f"The dates run on at {given['step']} across the new year. If they start afresh in each year, as "
            f"MODIS and VIIRS composites do, pass {option('band_dates', given[0] + '/yearly')}."
        )
    return list(dates.to_pydatetime())


def _unnumbered(bands: list[BandHeader]) -> tuple[BandHeader, ...]:
    """Descriptions such as "0_red" and "1_red" count the dates, and must not make more layers."""
    return tuple(
        replace(band, description=band.description and re.sub(r"^\d+_|[_.]\d+$", "", band.description))
        for band in bands
    )


def read_date_list(text: str, flag: str) -> list[datetime]:
    """Dates with commas between them, or those in a text file: one on each line, in any column."""
    if os.path.isfile(text):
        lines = [
            line for line in _COMMENT.sub("", read_text(Path(text))).splitlines() if re.search(r"\d", line)
        ]
    elif re.search(r"\.[a-z]{3}$", text, re.IGNORECASE):
        raise FileNotFoundError(f"There is no file {text}. Check the path that follows {flag}.")
    else:
        lines = [text]
    lines = re.split(r"[,;\t]|(?<=\d) (?=\d{4})", lines[0]) if len(lines) == 1 else lines
    lines = [line for line in lines if line.strip()]
    try:
        dates = read_dates([Name(line) for line in lines])
    except AmbiguousDatesError as error:
        raise ValueError(
            f"{flag} has the date {error.spelled}, which reads in several ways. Write the dates with the "
            "year first, such as 2020-01-31."
        ) from None
    if len(lines) > 2 and dates[0] is None and re.search("[a-z]{3}", lines[0], re.IGNORECASE):  # a heading
        lines, dates = lines[1:], dates[1:]
    if not dates or None in dates:
        what = f"has {lines[dates.index(None)].strip()!r}, which is not a date" if dates else "lists no date"
        raise ValueError(f"{flag} {what}. Write the dates with the year first, such as 2020-01-31.")
    return [dated.time for dated in dates if dated]
