"""Dates in the names of files and of bands.

A spelling that can mean only one thing is read from each name alone. One that could mean several, such as
01-02-2024, is read from all the names together, and is refused if more than one meaning fits them all.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

_MONTH_NAMES = "january|february|march|april|may|june|july|august|september|october|november|december"
_MONTHS = [name[:3] for name in _MONTH_NAMES.split("|")]
_PARTS = {
    "YEAR": r"(?P<year>19[7-9]\d|20\d\d)",
    "NAME": rf"(?<![a-z])(?P<name>{_MONTH_NAMES}|sept|{'|'.join(_MONTHS)})(?![a-z])",
    "GAP": r"[-_./ ]",
}


def _compile(spelling: str) -> re.Pattern[str]:
    return re.compile(re.sub("|".join(_PARTS), lambda part: _PARTS[part[0]], spelling), re.IGNORECASE)


# A date may run straight on into a time of day, or into the end of its period.
_YEAR_FIRST = (
    r"(?<=_G\d\d_s)YEAR(?P<doy>\d{3})(?P<hour>\d\d)(?P<minute>\d\d)\d{3}",  # GOES
    r"(?<!\d)YEAR(?P<gap>[-_./]?)(?P<month>\d\d)(?P=gap)(?P<day>\d\d)(?=(?:\d\d){0,4}(?!\d))",
    r"(?<![a-z0-9])L[COETM]\d{7}YEAR(?P<doy>\d{3})(?=[a-z]{3})",  # Landsat scene ids
    r"(?<![a-z0-9])L[COETM]0\d{7}YEAR(?P<month>\d\d)(?P<day>\d\d)\d*",  # Landsat orders from ESPA
    r"(?<![a-z])(?:a|doy)YEAR(?P<doy>\d{3})(?=(?:\d{4}|\d{6,7})?(?!\d))",  # MODIS and AppEEARS
    r"(?<!\d)YEARGAP?(?:doy|day|jd)[-_=]?(?P<doy>\d{1,3})(?!\d)",
    r"(?<!\d)YEARGAP?(?:m|month=?|年)(?P<month>\d\d?)GAP?(?:d|day=?|月)(?P<day>\d\d?)(?!\d)",
    r"(?<!\d)YEARGAP?NAMEGAP?(?P<day>\d\d?)(?![\da-z])",
    r"(?<![\da-z])(?P<day>\d\d?)GAP?NAMEGAP?YEAR(?!\d)",
    r"NAMEGAP?(?P<day>\d\d?),?GAPYEAR(?!\d)",
)
_LESS_SURE = (
    r"(?<!\d)YEAR(?P<gap>[-_./ ])(?P<month>\d\d?)(?P=gap)(?P<day>\d\d?)(?![\da-su-y])",
    r"(?<!\d)YEAR(?P<doy>\d{3})(?=(?:\d{6,7})?(?!\d))",
    r"(?<!\d)YEARGAP(?P<month>\d\d)(?P<day>\d\d)(?![\da-su-y])",
    r"(?<!\d)YEARGAP?(?P<month>\d\d)GAP?(?:d|dek|dekad)GAP?(?P<dekad>[123])(?!\d)",
)
_PLAIN = [[_compile(spelling) for spelling in rank] for rank in (_YEAR_FIRST, _LESS_SURE)]

_CLOCK = re.compile(
    r"(?P<lead>[T_ .-]?)(?P<hour>\d\d)"
    r"(?:(?P<gap>[-:_.]?)(?P<minute>\d\d)(?:(?P=gap)(?P<second>\d\d))?)?(?(second)(?:\d{3})?)(?![\d])"
)
_LONGEST_PERIOD = 93  # days
_LANDSAT = re.compile(r"(?<![a-z0-9])(L[COETM]?0?[4-9](?![a-z0-9])|landsat)", re.IGNORECASE)
_BAND_NUMBER = re.compile(r"(?<![a-z])b(and_?)?\d+", re.IGNORECASE)


@dataclass(frozen=True)
class Name:
    """A path less its suffix, or a band's description."""

    text: str
    stem: int = 0  # where its last part starts
    unshared: int = 0  # where it stops being the folder that all the names share

    def __str__(self) -> str:
        return self.text[self.stem :]


@dataclass(frozen=True)
class Dated:
    """A date, and where in a name it stands."""

    time: datetime
    start: int
    end: int


class AmbiguousDatesError(ValueError):
    """The names can be read as dates in several ways."""

    def __init__(self, index: int, spelled: str, formats: list[str]) -> None:
        super().__init__(spelled)
        self.index, self.spelled, self.formats = index, spelled, formats


Found = dict[int, Dated]
"""Dates by the position of their name."""


def read_dates(names: Sequence[Name]) -> list[Dated | None]:
    """The date of acquisition in each name, from its last part or else from its folders."""
    steps: list[tuple[Callable[[dict[int, Name], dict[int, int]], Found], str]] = [
        (_plain_dates, "stem"),
        (_dates_in_common, "stem"),
        (_plain_dates, "unshared"),
        (_dates_in_common, "unshared"),
        (_short_dates, "stem"),
        (_short_dates, "unshared"),
    ]
    found: Found = {}
    everywhere: Found = {}  # a date that every name holds is an export's or a period's, if there is another
    for step, part in steps:
        left = {index: name for index, name in enumerate(names) if index not in found}
        if everywhere:
            left = {index: _without(name, everywhere.get(index)) for index, name in left.items()}
        new = step(left, {index: getattr(name, part) for index, name in left.items()})
        if len(new) == len(names) > 1 and len({dated.time for dated in new.values()}) == 1:
            everywhere = everywhere or new
        else:
            found |= new
    if everywhere and len(found) < len(names):
        found = everywhere
    return [found.get(index) for index in range(len(names))]


def _without(name: Name, dated: Dated | None) -> Name:
    if dated is None:
        return name
    return replace(name, text=name.text[: dated.start].ljust(dated.end, "~") + name.text[dated.end :])


def _plain_dates(names: dict[int, Name], starts: dict[int, int]) -> Found:
    """The first date in each name, which providers make the acquisition's."""
    offered = {index: list(_candidates(name.text, starts[index])) for index, name in names.items()}
    offered = {index: dates for index, dates in offered.items() if dates}
    chosen = {index: dates[0] for index, dates in offered.items()}
    if len({dated.time for dated in chosen.values()}) == 1 < len(chosen):
        timed = _with_clocks(chosen, names)
        if len({dated.time for dated in timed.values()}) > 1:
            return timed
        shared = set.intersection(*({dated.time for dated in dates} for dates in offered.values()))
        others = {index: [d for d in dates if d.time not in shared] for index, dates in offered.items()}
        if all(others.values()):
            chosen = {index: dates[0] for index, dates in others.items()}
    return _with_clocks(chosen, names)


def _candidates(text: str, start: int) -> Iterator[Dated]:
    for rank in _PLAIN:
        matches = [match for spelling in rank for match in spelling.finditer(text) if match.end() > start]
        for match in sorted(matches, key=re.Match.start):
            if time := _time(match.groupdict()):
                yield Dated(time, *match.span())


def _time(fields: dict[str, str | None]) -> datetime | None:
    """The date that these fields give, if there is such a date."""
    given = {key: int(text) for key, text in fields.items() if text and text.isdecimal()}
    month, day = given.get("month", 3 * given.get("quarter", 1) - 2), given.get("day", 1)
    if name := fields.get("name"):
        month = _MONTHS.index(name[:3].lower()) + 1
    if "dekad" in given:
        day = 10 * given["dekad"] - 9
    year = given["year"] if given["year"] > 99 else given["year"] + (1900 if given["year"] > 69 else 2000)
    try:
        if "week" in given:
            return datetime.fromisocalendar(year, given["week"], 1)
        time = datetime(year, month, day, given.get("hour", 0), given.get("minute", 0))
        time += timedelta(given.get("doy", 1) - 1)
    except ValueError:
        return None
    return time if time.year == year else None


def _with_clocks(dates: Found, names: dict[int, Name]) -> Found:
    """Add the times of day. Digits that stand apart count only if they are a time in every name."""
    sure: Found = {}
    doubtful: dict[bool, dict[int, Dated | None]] = {True: {}, False: {}}
    for index, dated in dates.items():
        text = names[index].text
        if not (clock := _CLOCK.match(text, dated.end)):
            continue
        hour, minute, second = (int(clock[part] or 0) for part in ("hour", "minute", "second"))
        time = dated.time + timedelta(hours=hour, minutes=minute, seconds=second)
        timed = Dated(time, dated.start, clock.end()) if hour < 24 and max(minute, second) < 60 else None
        if clock["lead"] in ("T", "") or clock["gap"] == ":":
            sure |= {index: timed} if timed else {}
        elif _LANDSAT.search(text, names[index].unshared) or text[clock.end() :][:1].islower():
            continue  # a path and row, or a length such as 1000m
        elif clock["second"] or (clock["minute"] and not clock["gap"] and not _starts_date(text, clock)):
            doubtful[bool(clock["second"])][index] = timed
    for has_seconds, clocks in doubtful.items():
        valid = {index: timed for index, timed in clocks.items() if timed}
        varies = len(valid) == len(dates) and len({timed.time.time() for timed in valid.values()}) > 1
        are_ends = varies and all(_is_end(dates[index].time, timed.time) for index, timed in valid.items())
        if len(valid) == len(clocks) and (has_seconds or varies) and not are_ends:
            sure |= valid
    return dates | sure


def _is_end(day: datetime, clock: datetime) -> bool:
    """Whether the digits of a time of day spell a date soon after, as in 20200101_200116 or _0116."""
    soon = (day + timedelta(days) for days in range(1, _LONGEST_PERIOD))
    return any(f"{clock:%H%M%S}" in (f"{end:%y%m%d}", f"{end:%m%d}00") for end in soon)


def _starts_date(text: str, clock: re.Match[str]) -> bool:
    spellings = (*_PLAIN[0], *_PLAIN[1], _YEAR_AND_DOY)
    return any(spelling.match(text, clock.start("hour")) for spelling in spellings)


_YEAR_LAST = _compile(r"(?<!\d)(?P<a>\d\d?)(?P<gap>[-_./ ])(?P<b>\d\d?)(?P=gap)YEAR(?!\d)")
_YEAR_LAST_RUN_ON = _compile(r"(?<!\d)(?P<a>\d\d)(?P<gap>)(?P<b>\d\d)YEAR(?!\d)")
_YEAR_AND_NUMBER = _compile(
    r"(?<!\d)YEAR(?P<gap>[-_./])(?P<a>\d{1,3})(?![\da-su-z])(?![-_./]\d\d?(?![\da-z]))"
)
_YEAR_AND_DOY = _compile(r"(?<!\d)YEAR[-_./](?P<doy>\d{3})(?![\da-su-z])")
_PERIODS = [
    _compile(spelling)
    for spelling in (
        r"(?<!\d)YEARGAP?NAME",
        r"NAMEGAP?YEAR(?!\d)",
        r"(?<!\d)YEARGAP?(?:m|month[-_=]?|年)(?P<month>\d\d?)(?!\d)",
        r"(?<!\d)YEARGAP?q(?P<quarter>[1-4])(?!\d)",
        r"(?<!\d)YEARGAP?w(?:eek)?_?(?P<week>\d\d?)(?!\d)",
    )
]
_MONTH_AND_YEAR = _compile(r"(?<![\da-z])(?<!\d[-_.])(?P<month>\d\d?)[-_.]YEAR(?![-_.]?\d)")
_SIX_DIGITS = re.compile(r"(?<!\d)(?P<a>\d\d)(?P<gap>[-_.]?)(?P<b>\d\d)(?P=gap)(?P<c>\d\d)(?!\d)")
_YEAR_ALONE = _compile(r"(?<!\d)(?<!\d[-_.])YEAR(?![-_.]?\d)(?![a-z])")
_CODES = {"year": "%y", "month": "%m", "day": "%d"}
_ENOUGH_MONTHS = 4

Matches = dict[int, re.Match[str]]


def _dates_in_common(names: dict[int, Name], starts: dict[int, int]) -> Found:
    """Dates whose order of day and month, or whose unit, only all the names together can settle."""
    for shape in (_YEAR_LAST, _YEAR_LAST_RUN_ON):
        if matches := _matches(shape, names, starts):
            gap = next(iter(matches.values()))["gap"]
            readings = {
                f"%d{gap}%m{gap}%Y": _read_all(matches, day="a", month="b"),
                f"%m{gap}%d{gap}%Y": _read_all(matches, month="a", day="b"),
            }
            if found := _only(readings, matches):
                return _with_clocks(found, names)
    found = {}
    for spelling in _PERIODS:
        found = _read_all(_matches(spelling, names, starts)) | found
    names = {index: name for index, name in names.items() if index not in found}
    days, numbers = (_matches(shape, names, starts) for shape in (_YEAR_AND_DOY, _YEAR_AND_NUMBER))
    if days and numbers.keys() <= days.keys():
        return found | _with_clocks(_read_all(days), names)
    if numbers and not days and 12 < max(int(match["a"]) for match in numbers.values()) <= 53:
        index, last = max(numbers.items(), key=lambda pair: int(pair[1]["a"]))
        raise AmbiguousDatesError(index, last[0], [f"%Y{last['gap']}%j", f"%G{last['gap']}%V"])
    months = {} if days else _read_all(numbers, month="a")
    return found | (
        months or _read_all(numbers, doy="a") or _read_all(_matches(_MONTH_AND_YEAR, names, starts))
    )


def _short_dates(names: dict[int, Name], starts: dict[int, int]) -> Found:
    """Six digits, or a year alone. Other numbers look like these, so most of the names must hold one."""
    matches = _matches(_SIX_DIGITS, names, starts)
    if 2 * len(matches) > len(names) and len(distinct := {match[0] for match in matches.values()}) > 1:
        gap = next(iter(matches.values()))["gap"]
        months = _read_all(_matches(_compile(r"(?<!\d)YEAR(?P<month>\d\d)(?!\d)"), names, starts))
        months = months if months.keys() == matches.keys() else {}
        if months and len(distinct) >= _ENOUGH_MONTHS:
            return months
        readings = {"%Y%m": months}
        for order in (("year", "month", "day"), ("day", "month", "year"), ("month", "day", "year")):
            fields = dict(zip(order, "abc", strict=True))
            readings[gap.join(_CODES[field] for field in order)] = _read_all(matches, **fields)
        return _only(readings, matches)
    years = _read_all(_matches(_YEAR_ALONE, names, starts))
    rests = [_without(names[index], dated).text[names[index].unshared :] for index, dated in years.items()]
    numbers = {tuple(re.findall(r"\d+", _BAND_NUMBER.sub("", rest))) for rest in rests}
    is_annual = len(numbers) == 1 and len({dated.time for dated in years.values()}) > 1
    return years if is_annual and 2 * len(years) > len(names) else {}


def _matches(shape: re.Pattern[str], names: dict[int, Name], starts: dict[int, int]) -> Matches:
    """Each name's first match, passing over any that all the names have."""
    offered = {
        index: found
        for index, name in names.items()
        if (found := [match for match in shape.finditer(name.text) if match.end() > starts[index]])
    }
    texts = [{match[0] for match in found} for found in offered.values()]
    shared = set.intersection(*texts) if texts else set()
    return {
        index: next((match for match in found if match[0] not in shared), found[0])
        for index, found in offered.items()
    }


def _read_all(matches: Matches, **groups: str) -> Found:
    """The dates if each of `groups` is taken for the field that names it, or nothing unless all are dates."""
    found = {}
    for index, match in matches.items():
        time = _time(match.groupdict() | {field: match[group] for field, group in groups.items()})
        if time is None:
            return {}
        found[index] = Dated(time, *match.span())
    return found


def _only(readings: dict[str, Found], matches: Matches) -> Found:
    """The one reading that fits all the names, if any does."""
    fitting = {spelling: found for spelling, found in readings.items() if found}
    first = next(iter(fitting.values()), {})
    for index, dated in first.items():
        if any(found[index] != dated for found in fitting.values()):
            raise AmbiguousDatesError(index, matches[index][0], list(fitting))
    return first
