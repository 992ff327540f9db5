"""`times=`: the dates that a user asks for, in place of the cube's own."""

from __future__ import annotations

import datetime
import math
import re
import warnings
from collections.abc import Hashable, Iterable, Set
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_nllrtc._kernels.interface import Wanted
from xr_nllrtc._messages import option, passed
from xr_nllrtc._schema.dates import Timeline

_DAY = datetime.timedelta(days=1)
_MOST_DATES = 100_000
_SLACK = 1e-9  # of a day, or of the span of a numeric axis: the rounding of floats
_DURATIONS = (datetime.timedelta, np.timedelta64)


@dataclass(frozen=True, eq=False)
class Series:
    """The dates of a result."""

    name: Hashable  # of their coordinate
    coord: xr.Variable
    wanted: Wanted

    def take(self, positions: np.ndarray) -> Series:
        wanted = Wanted(*(values[positions] for values in vars(self.wanted).values()))
        return Series(self.name, self.coord[positions], wanted)


def read_series(
    obj: xr.DataArray | xr.Dataset, dim: Hashable, timeline: Timeline, times: Any, origin: Any = None
) -> Series:
    """Check `times`, and express it in the cube's own kind of time.

    A step or a frequency is counted from the date `origin`, if that is given. The result may then be empty.
    """
    times, name = _unwrapped(times), timeline.coord
    coord = xr.Variable(dim, timeline.values) if name is None else obj.coords.variables[name]
    labels, wanted = (
        _dates(timeline, times, origin) if timeline.dated else _numbers(timeline, times, coord, origin)
    )
    if origin is None and not len(labels):
        raise ValueError(
            f"{passed('times', times)} gives no date within the cube's span. Pass a shorter step, or a list "
            "of dates."
        )
    inside = (wanted.stops > timeline.values.min()) & (wanted.starts <= timeline.values.max())
    if origin is None and not inside.any():
        raise ValueError(
            f"Every date in {option('times')} lies outside the cube's span, {coord.values.min()} to "
            f"{coord.values.max()}. Pass dates within it, or load more images."
        )
    if isinstance(coord.dtype, pd.DatetimeTZDtype):
        labels = pd.DatetimeIndex(labels).tz_localize("UTC").tz_convert(coord.dtype.tz)
    attrs = {key: value for key, value in coord.attrs.items() if key not in ("bounds", "actual_range")}
    return Series(dim if name is None else name, xr.Variable(dim, labels, attrs), wanted)


def step_length(timeline: Timeline, times: Any) -> float | None:
    """In the timeline's unit. None if `times` is a list or a calendar frequency."""
    if not timeline.dated and (number := _number(_unwrapped(times))) is not None:
        return number
    step = _step(_unwrapped(times))
    return step / _DAY / timeline.days_per_unit if step and timeline.days_per_unit else None


def _unwrapped(times: Any) -> Any:
    is_scalar = isinstance(times, xr.DataArray | np.ndarray) and not times.shape
    return np.asarray(times)[()] if is_scalar else times


def _dates(timeline: Timeline, times: Any, origin: Any) -> tuple[Any, Wanted]:
    """For an axis of dates, in any calendar, or of durations."""
    first = timeline.first
    last = first + datetime.timedelta(days=float(timeline.values.max()))
    slot, start = _DAY, _midnight(first) if origin is None else origin
    if (step := _step(times)) is not None:
        slot = min(step, _DAY)  # a step under a day merges the images of each step, not of each day
        count = ((_midnight(last) if slot == _DAY else last) - start) / step
        skipped = max(math.ceil((_midnight(first) - start) / step), 0)
        labels = [start + step * (skipped + index) for index in range(_counted(count - skipped, times))]
    elif isinstance(times, pd.DateOffset) or (
        isinstance(times, str) and not re.match(r"\s*\d{4}(\D|\d{4})", times)
    ):
        labels = [date for date in _calendar_dates(start, last, times) if date >= _midnight(first)]
    else:
        labels = [_date_like(first, item) for item in _items(times)]
    starts = [label if slot < _DAY else _midnight(label) for label in labels]
    days, opening = (np.array([(date - first) / _DAY for date in dates], float) for dates in (labels, starts))
    wanted = Wanted(days, opening - _SLACK, opening + slot / _DAY - _SLACK)
    if isinstance(first, pd.Timestamp | pd.Timedelta):
        return np.array([label.as_unit("ns").to_numpy() for label in labels]), wanted
    return np.array(labels, object), wanted


def _numbers(timeline: Timeline, times: Any, coord: xr.Variable, origin: Any) -> tuple[np.ndarray, Wanted]:
    """For an axis of plain numbers. Its days are known only if its `units` tell."""
    low, high = timeline.values.min(), timeline.values.max()
    day = 1 / timeline.days_per_unit if timeline.days_per_unit else 0.0
    slack = _SLACK * max(high - low, 1)
    if coord.dtype == np.float32:
        slack = max(slack, float(np.spacing(np.float32(max(-low, high)))))
    clock = day * _clock_of_epoch(str(coord.attrs.get("units")))

    def midnight(time: Any) -> Any:
        return np.floor((time + clock + slack) / day) * day - clock

    step, slot = _number(times), day  # a wanted time takes the images of its slot, or else those at that time
    if step is not None:
        slot = day if step >= day else 0.0
    elif day and (duration := _step(times)) is not None:
        step = duration / _DAY * day
        slot = min(step, day)
    if step is not None:
        if not 0 < step < np.inf:
            raise ValueError(f"{passed('times', times)} is not a step forwards. Pass a positive one.")
        if slot:
            low, high = midnight(low), midnight(high) if slot == day else high
        if origin is not None:
            low = origin + step * max(math.ceil((low - slack - origin) / step), 0)
        labels = low + step * np.arange(_counted((high + slack - low) / step, times))
    else:
        items = [_number(item) for item in _items(times)]
        if None in items or not np.isfinite(labels := np.array(items, float)).all():
            raise ValueError(
                f"{passed('times', times):.66} does not suit a cube without dates, whose times are plain "
                "numbers. Pass a numeric step or a list of numbers in their unit, or give the time dim "
                "real dates."
            )
    starts = midnight(labels) if day and slot == day else labels
    wanted = Wanted(labels, starts - slack, starts + (slot - slack if slot else slack))
    return labels.astype(np.int64) if np.all(labels == np.rint(labels)) else labels, wanted


def _clock_of_epoch(units: str) -> float:
    """How far into its day, in days, lies the epoch of units such as "days since 2000-01-01 12:00"."""
    clock = re.search(r"since\s+[\d-]+[\sT]+(\d+):(\d+)(?::(\d+))?", units)
    return (int(clock[1]) * 3600 + int(clock[2]) * 60 + int(clock[3] or 0)) / 86400 if clock else 0.0


def _step(times: Any) -> datetime.timedelta | None:
    """The length of a step such as "10D". None for anything else, such as a calendar frequency."""
    if isinstance(times, pd.offsets.Day):
        times = datetime.timedelta(days=times.n)
    if isinstance(times, str) and re.fullmatch(r"P\d+[DW]", times):  # ISO 8601, as STAC and openEO write it
        times = pd.Timedelta(times)
    # Pandas would read "10" as nanoseconds, "1M" as a minute, and "1MS" as a millisecond.
    text = isinstance(times, str) and re.fullmatch(
        r"\s*(-?\d{1,5}(?:\.\d*)?|\.\d+)?\s*(d|days?|h|hours?|min|weeks?)\s*", times, re.I
    )
    if text:
        unit = {"d": "days", "h": "hours", "m": "minutes", "w": "weeks"}[text[2][0].lower()]
        times = datetime.timedelta(**{unit: float(text[1] or 1)})
    elif not isinstance(times, (*_DURATIONS, pd.offsets.Tick)):
        return None
    if not (step := pd.Timedelta(times)) > pd.Timedelta(0):
        raise ValueError(
            f"{option('times')} gives the step {step}, which does not lead forwards. Pass one such as '10D'."
        )
    return step.to_pytimedelta()


def _calendar_dates(first: Any, last: Any, frequency: Any) -> list[Any]:
    calendar = {"calendar": first.calendar, "use_cftime": True} if hasattr(first, "calendar") else {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # the old spellings, such as "M", which means a month's end
            if isinstance(first, pd.Timedelta) or isinstance(
                pd.tseries.frequencies.to_offset(frequency), pd.offsets.Tick
            ):
                raise ValueError(frequency)
            return list(xr.date_range(_midnight(first), _midnight(last), freq=frequency, **calendar))
    except (ValueError, TypeError, OverflowError, Warning):
        raise ValueError(
            f"{passed('times', frequency)} is not a step or a frequency that suits the cube's times. Pass a "
            "step with its unit, such as '10D', a calendar frequency, such as 'MS' for the first of each "
            "month, or a list of dates."
        ) from None


def _date_like(first: Any, item: Any) -> Any:
    """One date of a list, in the type and the calendar of the cube's first."""
    try:
        if isinstance(item, Real) and not isinstance(item, np.timedelta64):
            item = datetime.datetime.strptime(f"{item:08d}", "%Y%m%d")
        if isinstance(first, pd.Timedelta):
            date = pd.Timedelta(item)
        elif hasattr(first, "calendar"):
            text = item.isoformat() if hasattr(item, "isoformat") else str(item)
            date = xr.date_range(text[:19], periods=1, calendar=first.calendar, use_cftime=True)[0]
        else:
            item = item.start_time if isinstance(item, pd.Period) else item
            text = item.isoformat() if hasattr(item, "isoformat") else str(item)
            # ISO only, since 01/02/2024 reads two ways.
            date = pd.to_datetime(text, format="ISO8601", utc=True).tz_localize(None)
    except (ValueError, TypeError, AttributeError):
        date = pd.NaT
    if date is pd.NaT:
        raise ValueError(
            f"{option('times')} holds {item!r}, which is not a date in the cube's calendar. Pass ISO dates, "
            "such as ['2024-06-01', '2024-06-11'], or a step with its unit, such as '10D'."
        )
    return date


def _items(times: Any) -> list[Any]:
    if isinstance(times, str) or not isinstance(times, Iterable):
        return [times]
    times = times.values if isinstance(times, xr.DataArray | xr.Variable) else times
    if not (items := sorted(times) if isinstance(times, Set) else list(times)):
        raise ValueError(
            f"{option('times')} is empty. Pass at least one date, or leave it out to keep the cube's own."
        )
    return items


def _number(item: Any) -> float | None:
    """Text counts too, since the command line passes text."""
    try:
        return (
            float(item)
            if isinstance(item, str | Real) and not isinstance(item, (bool, *_DURATIONS))
            else None
        )
    except ValueError:
        return None


def _counted(steps: float, times: Any) -> int:
    if steps >= _MOST_DATES:
        raise ValueError(f"{passed('times', times)} gives {steps:,.0f} dates. Pass a longer step.")
    return math.floor(steps + _SLACK) + 1


def _midnight(date: Any) -> Any:
    if isinstance(date, pd.Timestamp | pd.Timedelta):
        return date.floor("D")
    return date.replace(hour=0, minute=0, second=0, microsecond=0)
