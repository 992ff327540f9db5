"""The items of a saved STAC search, as plain dictionaries."""

from __future__ import annotations

import json
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any
from urllib.request import url2pathname

import pandas as pd
from pystac.utils import make_absolute_href

from xr_nllrtc._cube.providers import Sensor
from xr_nllrtc._sources.choices import Choices, exclusion
from xr_nllrtc._sources.names.sensors import SENTINEL_2, sensor_of
from xr_nllrtc._sources.text import read_text

Json = dict[str, Any]

_SENTINEL_2_KEYS = ("s2:", "earthsearch:boa", "sentinel:boa", "sentinel:processing_baseline")
_BETWEEN = re.compile(r"[\s\x1e,]*")  # GeoJSON sequences put a control character before each item


@dataclass(frozen=True, eq=False)
class Item:
    """One scene of a catalogue."""

    id: str
    time: datetime
    properties: Json
    assets: dict[str, Json]
    sensor: Sensor | None
    base: str  # the address that its relative links start from

    def href(self, asset: str) -> str:
        """An address that GDAL can open from any folder."""
        href = _without_file_scheme(self.assets[asset]["href"])
        if "://" in href or href.startswith("/vsi") or os.path.isabs(href):
            return href
        if "://" in self.base:
            return make_absolute_href(href, self.base)
        beside = os.path.normpath(os.path.join(os.path.dirname(self.base), href))
        return beside if os.path.exists(beside) or not os.path.exists(href) else os.path.abspath(href)


def read_items(paths: Sequence[Path], choices: Choices) -> list[Item]:
    """The items in order of time, each once, from files of ItemCollections, of lists or of single items."""
    items: dict[tuple[str, str], Item] = {}
    goes_on = []
    for path in paths:
        documents = list(_documents(path))
        for feature in (feature for document in documents for feature in _features(document)):
            item = _item(feature, path)
            items.setdefault((str(feature.get("collection")), f"{item.id} {item.time}"), item)
        goes_on += [_link(document, "next") is not None for document in documents if "features" in document]
    if not items:
        raise ValueError(
            f"{paths[0].name} holds no STAC items. Save a search that finds some, such as with "
            "stac-client search URL --collections NAME --bbox W S E N --save items.json."
        )
    if goes_on and all(goes_on):
        warnings.warn(
            f"{paths[-1].name} links to a next page, so its search may have found more than these "
            f"{len(items)} items. Save every page, and pass them all with a glob.",
            stacklevel=1,
        )
    kept = [
        item
        for item in items.values()
        if not (choices.excludes_name(item.id) or choices.excludes_day(item.time))
    ]
    if not kept:
        raise ValueError("--exclude leaves no item. Leave out fewer.")
    return sorted(kept, key=lambda item: (item.time, item.id))


def _documents(path: Path) -> Iterator[Any]:
    text, decoder, at = read_text(path), json.JSONDecoder(), 0
    while (at := _BETWEEN.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        try:
            document, at = decoder.raw_decode(text, at)
        except json.JSONDecodeError as error:
            raise ValueError(
                f"{path.name} is not JSON at line {error.lineno}, column {error.colno} ({error.msg}). It may "
                "have been cut short. Save the search again."
            ) from None
        if isinstance(document, dict | list):
            yield document


def _features(document: Any) -> Iterator[Json]:
    if isinstance(document, list):
        for entry in document:
            yield from _features(entry)
    elif isinstance(document, dict):
        is_feature = document.get("type") == "Feature" or "properties" in document
        if is_feature and "features" not in document and document.keys() & {"assets", "stac_version"}:
            yield document
        yield from _features(document.get("features"))


def _link(document: Json, rel: str) -> str | None:
    return next(
        (link.get("href", "") for link in document.get("links") or () if link.get("rel") == rel), None
    )


def _item(feature: Json, path: Path) -> Item:
    name, properties = str(feature.get("id", "")), feature.get("properties") or {}
    stamp = properties.get("datetime") or properties.get("start_datetime")
    try:
        if not re.match(r"\s*\d{4}\D?\d\d?\D?\d", str(stamp)):
            raise ValueError(stamp)
        time = pd.to_datetime(str(stamp).strip(), utc=True).tz_localize(None).floor("us").to_pydatetime()
    except ValueError:
        raise ValueError(
            f"The item {name} in {path.name} has the datetime {stamp!r}. Write it as STAC does, such as "
            "2020-01-31T10:15:00Z, or take the item out."
        ) from None
    texts = (name, properties.get("platform"), feature.get("collection"), properties.get("constellation"))
    sensor = sensor_of(*(str(text) for text in texts if text))
    if sensor is None and any(key.startswith(_SENTINEL_2_KEYS) for key in properties):
        sensor = SENTINEL_2
    assets = {
        key: asset
        for key, asset in (feature.get("assets") or {}).items()
        if isinstance(asset, dict) and asset.get("href")
    }
    own = _link(feature, "self") or ""
    is_beside = any(
        (path.parent / asset["href"]).exists() for asset in assets.values() if "://" not in asset["href"]
    )
    base = own if not is_beside and ("://" in own or os.path.isabs(own)) else str(path)
    return Item(name, time, properties, assets, sensor, _without_file_scheme(base))


def _without_file_scheme(href: str) -> str:
    return url2pathname(href.removeprefix("file://")) if href.startswith("file://") else href


def leave_out(items: Sequence[Item]) -> str:
    return exclusion(item.id for item in items)
