"""A cube's dates as plain numbers."""

from __future__ import annotations

import datetime
import re
from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_nllrtc._messages import passed, phrase
from xr_nllrtc._schema.dims import dates_along, labels_of

_DAY = pd.Timedelta(days=1)
_BASELINE_KEY = re.compile(r"(\w+:)?processing[_:](baseline|version)", re.IGNORECASE)
_FIRST_WITH_STEP = 4
_DAYS_IN = {"day": 1.0, "hour": 1 / 24, "minute": 1 / 1440, "second": 1 / 86400}


@dataclass(frozen=True)
class Timeline:
    """When each image was taken, in the cube's own order."""

    coord: Hashable | None  # that says so; None if the steps are only counted
    values: np.ndarray  # float64
    days_per_unit: float | None  # None if the unit is not known
    dated: bool  # the values are days since the first date, not the coordinate's own numbers
    first: Any = None  # that date: a pandas Timestamp in UTC, a Timedelta, or a cftime date

    def duration(self, max_gap: Any) -> float | None:
        """`max_gap` in the unit of `values`."""
        if max_gap is None:
            return None
        if isinstance(max_gap, str | datetime.timedelta | np.timedelta64):
            if self.days_per_unit is None:
                raise ValueError(
                    f"{passed('max_gap', max_gap)} is a duration, but the cube's times are plain numbers. "
                    "Pass a number in their unit, or give the time dim real dates."
                )
            length = _days(max_gap) / self.days_per_unit
        elif isinstance(max_gap, Real) and not isinstance(max_gap, bool):
            if self.dated:
                raise ValueError(
                    f"{passed('max_gap', max_gap)} has no unit, and the cube's times are dates. "
                    f"Pass a duration, such as '{max_gap}D' for days."
                )
            length = float(max_gap)
        else:
            length = np.nan
        if not length >= 0:
            raise ValueError(
                f"{passed('max_gap', max_gap)} is not a length of time. Pass a duration that is not "
                "negative, such as '30D', or a number if the cube's times are numbers."
            )
        return None if np.isinf(length) else length


def read_times(obj: xr.DataArray | xr.Dataset, dim: Hashable, name: Hashable | None) -> Timeline:
    """Read the dates or the numbers in the coord of this name; or with no coord, count the dim's steps."""
    if obj.sizes[dim] < 2:
        raise ValueError(
            f"The cube has one date along {dim!r}, and gaps are filled from other dates. "
            "Load two dates or more."
        )
    if name is None:
        return Timeline(None, np.arange(obj.sizes[dim], dtype=np.float64), None, dated=False)
    coord = obj.coords.variables[name]
    labels = labels_of(coord)
    absent = ~np.isfinite(labels) if labels.dtype.kind == "f" else pd.isna(labels)
    if absent.any():
        where = np.flatnonzero(absent).tolist()
        raise ValueError(
            f"{name!r} has no time (NaT or NaN) at position{'s' * (len(where) > 1)} {where[:20]}"
            f"{' and more' * (len(where) > 20)}. Give those images a date, or drop them"
            + phrase(f": cube.isel({{{dim!r}: cube[{name!r}].notnull()}}).", " with --exclude NaT.")
        )
    if labels.dtype.kind in "iuf" and not _are_dates(labels, coord.attrs):
        unit = re.match(r"(day|hour|minute|second)s?\b", str(coord.attrs.get("units", "")).lower())
        return Timeline(name, labels.astype(np.float64), _DAYS_IN[unit[1]] if unit else None, dated=False)
    days, first = _days_since_first(labels, name)
    return Timeline(name, days, 1.0, dated=True, first=first)


def time_coord(obj: xr.DataArray | xr.Dataset, dim: Hashable) -> Hashable | None:
    """The coordinate that says when each image was taken."""
    dated = dates_along(obj, dim)
    for name in (dim, "time"):
        if name in dated:
            return name
    index = obj.coords.variables.get(dim)
    is_measured = index is not None and (
        index.dtype.kind == "m" or (index.dtype.kind in "iuf" and bool(np.any(np.diff(index.values) != 1)))
    )
    if len(dated) == 1 and not is_measured:
        return dated[0]
    return None if index is None else dim


def spell_date(label: object) -> str:
    """A date without its time of day, or another label as it is."""
    return str(label)[:10] if isinstance(label, np.datetime64) or hasattr(label, "year") else str(label)


def offset_groups(obj: xr.DataArray | xr.Dataset, dim: Hashable) -> np.ndarray:
    """A number for each date, which is the same where Sentinel-2 items declare the same offset.

    Stackstac keeps the items' properties as coords. Counts step at processing baseline 04.00, and some
    catalogues take that step off again.
    """
    groups = np.zeros(obj.sizes[dim], int)
    for name, coord in obj.coords.variables.items():
        if coord.dims == (dim,) and _BASELINE_KEY.fullmatch(str(name)):
            majors = (re.match(r"N?(\d\d?)(?:[.,]|\d\d$|$)", str(value)) for value in coord.values)
            groups |= [major is not None and int(major[1]) >= _FIRST_WITH_STEP for major in majors]
        elif coord.dims == (dim,) and str(name).endswith(":boa_offset_applied"):
            groups |= [2 * (str(value).lower() == "true") for value in coord.values]
    return groups


def _are_dates(labels: np.ndarray, attrs: dict[Any, Any]) -> bool:
    """Whether numbers are dates such as 20240131, which as numbers would be unevenly spaced."""
    if (
        labels.dtype.kind == "f"
        or "units" in attrs
        or not 19700101 <= labels.min() <= labels.max() < 21000000
    ):
        return False
    return not pd.to_datetime(labels.astype(str), format="%Y%m%d", errors="coerce").hasnans


def _days_since_first(labels: np.ndarray, name: Hashable) -> tuple[np.ndarray, Any]:
    if labels.dtype.kind in "mM":
        return (labels - labels.min()) / np.timedelta64(1, "D"), pd.Index(labels).min()
    if hasattr(labels[0], "calendar"):
        first = labels.min()
        return np.array([(label - first) / datetime.timedelta(days=1) for label in labels]), first
    if isinstance(labels[0], pd.Period):
        labels = np.array([period.start_time for period in labels])
    texts = [label.decode() if isinstance(label, bytes) else str(label) for label in labels]
    try:
        # ISO only, since 01/02/2024 reads two ways.
        dates = pd.to_datetime(texts, format="ISO8601", utc=True)
    except ValueError:
        raise ValueError(
            f"The labels of {name!r}, such as {texts[0]!r}, are not ISO dates. Convert them with "
            f"pandas.to_datetime, or drop them with drop_vars({name!r}) to space the images evenly."
        ) from None
    return np.asarray((dates - dates.min()) / _DAY, np.float64), dates.min().tz_localize(None)


def _days(duration: str | datetime.timedelta | np.timedelta64) -> float:
    """NaN if it is not a fixed length. Pandas would read "30" as nanoseconds and "1m" as a minute."""
    if isinstance(duration, str) and re.fullmatch(r"[\d.\s]*[mM]?", duration):
        return np.nan
    try:
        return pd.Timedelta(duration) / _DAY
    except ValueError:
        return np.nan
