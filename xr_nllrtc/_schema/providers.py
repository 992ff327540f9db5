"""What a name says of a layer, a band or a sensor, by the table in providers.toml."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from importlib.resources import files
from typing import Any

from xr_nllrtc._schema.rules import MaskRule, read_rule

Row = Mapping[str, Any]

TABLE = tomllib.loads(files(__package__).joinpath("providers.toml").read_text(encoding="utf-8"))

LAYER_PATTERN = "|".join(row["names"] for row in TABLE["mask"] if "^" not in row["names"])
"""Matches the name of a mask layer inside a file's name, if case is ignored."""

_RESOLUTION = re.compile("[1236]0m|jp2")
_table: ContextVar[Mapping[str, Any]] = ContextVar("table", default=TABLE)


@dataclass(frozen=True)
class Sensor:
    """An instrument, and what its band numbers mean."""

    name: str
    found_by: str
    bands: Mapping[str, str] = field(hash=False)  # from label to common name


SENSORS = tuple(
    Sensor(row["name"], row["found_by"], dict(pair.split("=") for pair in row["bands"].split()))
    for row in TABLE["sensor"]
)
_COMMON_NAMES = {name: name for sensor in SENSORS for name in sensor.bands.values()} | {
    alias: name for name, aliases in TABLE["aliases"].items() for alias in aliases.split()
}


def words(name: Hashable) -> list[str]:
    """The lower-case words of a name such as "SR_CLOUD_QA" or "sunZenithAngles"."""
    return re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", str(name)).lower())


def rows_named(section: str, name: Hashable) -> list[Row]:
    """The rows of a section that describe a layer named like "SCL", "SCL_20m" or "S2-L2A-SCL"."""
    joined = "_".join(word for word in words(name) if not _RESOLUTION.fullmatch(word))
    return [row for row in _table.get()[section] if re.search(rf"(?<![^_])(?:{row['names']})$", joined)]


def rules_named(name: Hashable) -> list[MaskRule]:
    """The table's rules for a layer of this name, the likeliest first."""
    return [rule_of(row) for row in rows_named("mask", name)]


def known_rule(name: Hashable) -> MaskRule | None:
    """The likeliest rule for a layer of this name."""
    return next(iter(rules_named(name)), None)


def suggests(name: Hashable, role: str) -> bool:
    """Whether a name is listed under one of the table's roles."""
    anywhere, whole = ("|".join(_table.get()["roles"][role][key].split()) for key in ("words", "whole"))
    return bool(re.search(f"(?<![^_])({anywhere})(?![^_])|^({whole})$", "_".join(words(name))))


def is_quality(name: Hashable) -> bool:
    """Whether a layer of this name holds classes or flags, which cannot be averaged."""
    return suggests(name, "quality") or suggests(name, "likely_quality") or bool(rows_named("mask", name))


def is_ancillary(name: Hashable) -> bool:
    """Whether a layer of this name rides along with optical bands, as dates, angles or terrain do."""
    return suggests(name, "descriptive") or suggests(name, "companion")


@contextmanager
def using_table(table: Mapping[str, Any]) -> Iterator[None]:
    """Look the names of layers up in another table, such as an earlier release's."""
    token = _table.set(table)
    try:
        yield
    finally:
        _table.reset(token)


def find_sensor(text: str) -> Sensor | None:
    """The sensor that a path, a scene id or a platform names. The longest match wins, then the last."""
    found = [
        ((len(match[0]), match.start()), sensor)
        for sensor in SENSORS
        for match in re.finditer(rf"(?<![a-z0-9])(?:{sensor.found_by})(?![a-z0-9])", text, re.IGNORECASE)
    ]
    return max(found, key=lambda item: item[0])[1] if found else None


def common_name(label: Hashable, sensor: Sensor | None = None) -> str | None:
    """A band's common name, such as "red". Band numbers need their `sensor`."""
    parts = [word for word in words(label) if not _RESOLUTION.fullmatch(word)]
    if name := _COMMON_NAMES.get("_".join(parts)):
        return name
    numbers = {_number(number): name for number, name in sensor.bands.items()} if sensor else {}
    spelled = re.sub(r"band_?(?=\d)", "b", "_".join(parts)).split("_")
    return next((numbers[key] for key in map(_number, reversed(spelled)) if key in numbers), None)


def band_label(common: str, sensor: Sensor) -> str | None:
    """What a sensor calls the band of this common name."""
    return next((label for label, name in sensor.bands.items() if name == common), None)


def _number(label: str) -> str:
    return re.sub(r"(?<=[a-z])0+(?=\d)", "", label.lower())


def rule_of(row: Row) -> MaskRule:
    """The rule that a `[[mask]]` row describes."""
    fields = {key: tuple(value) if isinstance(value, list) else value for key, value in row.items()}
    fields["meanings"] = {name: number for number, name in enumerate(row.get("meanings", "").split())}
    fields["bad"] = tuple(condition for text in row["bad"] for condition in read_rule(text, {})[0])
    fields["outage"] = tuple(map(str, row.get("outage", ())))
    kept: dict[str, Any] = {key: fields[key] for key in fields.keys() - {"names", "checked", "nan"}}
    return MaskRule(**kept, nan_is_bad=row.get("nan") != "clear", spares_ground=True)
