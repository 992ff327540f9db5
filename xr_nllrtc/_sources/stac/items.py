"""The items of a STAC search, saved or in memory, as plain dictionaries."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any
from urllib.parse import urljoin
from urllib.request import url2pathname

import pandas as pd
from odc.geo.geom import Geometry

from xr_nllrtc._messages import option, warn
from xr_nllrtc._schema.providers import Sensor
from xr_nllrtc._sources.files import read_text
from xr_nllrtc._sources.names.sensors import SENTINEL_2, sensor_of
from xr_nllrtc._sources.options import Box, ReadOptions, checked_box, exclusion

Json = dict[str, Any]

_SENTINEL_2_KEYS = ("s2:", "earthsearch:boa", "sentinel:boa", "sentinel:processing_baseline")
_BETWEEN = re.compile(r"[\s\x1e,]*")  # GeoJSON sequences put a control character before each item


@dataclass(frozen=True, eq=False)
class Item:
    """One scene of a catalogue."""

    id: str
    collection: str
    time: datetime
    properties: Json
    assets: dict[str, Json]
    sensor: Sensor | None
    base: str  # the address that its relative links start from
    centre: tuple[float, float] | None  # of its footprint, in degrees

    def href(self, asset: str) -> str:
        """An address that GDAL can open from any folder."""
        href = _without_file_scheme(self.assets[asset]["href"])
        if "://" in href or href.startswith("/vsi") or os.path.isabs(href):
            return href
        if "://" in self.base:
            scheme, _, rest = self.base.partition("://")  # urljoin knows nothing of s3://
            return scheme + urljoin(f"https://{rest}", href).removeprefix("https")
        beside = os.path.normpath(os.path.join(os.path.dirname(self.base), href))
        return beside if os.path.exists(beside) or not os.path.exists(href) else os.path.abspath(href)


def items_in_files(paths: Sequence[Path], options: ReadOptions) -> list[Item]:
    """From files of ItemCollections, of lists or of single items."""
    found, goes_on = [], []
    for path in paths:
        for document in _documents(path):
            found += [_item(feature, path) for feature in _features(document)]
            goes_on += [_link(document, "next") is not None] if "features" in document else []
    if not found:
        raise ValueError(
            f"{paths[0].name} holds no STAC items. Save a search that finds some, such as with "
            "stac-client search URL --collections NAME --bbox W S E N --save items.json."
        )
    if goes_on and all(goes_on):
        warn(
            f"{paths[-1].name} links to a next page, so its search may have found more than these "
            f"{len(found)} items. Save every page, and pass them all with a glob."
        )
    return _in_order(found, options)


def items_in_memory(source: Any, options: ReadOptions) -> list[Item]:
    """From a pystac-client search, an ItemCollection, Items, or the dicts of any of those."""
    found = [_item(feature, None) for feature in _features_in_memory(source)]
    if not found:
        raise ValueError(
            "There are no STAC items. Check the collection, the area and the dates of the search."
        )
    if isinstance(source, Mapping) and _link(source, "next") is not None:
        warn(
            f"The items link to a next page, so their search may have found more than these {len(found)}. "
            "Pass the search itself, or a list of all its pages."
        )
    return _in_order(found, options)


def searched_box(source: Any) -> Box | None:
    """The area that a pystac-client search asks for. Its items reach far beyond that."""
    asked = source.get_parameters() if hasattr(source, "get_parameters") else {}
    edges = asked.get("bbox") or _bounds(asked.get("intersects"))
    edges = [float(edge) for edge in edges.split(",")] if isinstance(edges, str) else edges
    return checked_box(_flat(edges)) if edges else None


def _in_order(found: Iterable[Item], options: ReadOptions) -> list[Item]:
    """Each once and in order of time, less the excluded."""
    items: dict[tuple[Any, ...], Item] = {}
    for item in found:
        items.setdefault((item.collection, item.id, item.time), item)
    kept = [
        item
        for item in items.values()
        if not (options.excludes_name(item.id) or options.excludes_day(item.time))
    ]
    if not kept:
        raise ValueError(f"{option('exclude')} leaves no item. Leave out fewer.")
    return sorted(kept, key=lambda item: (item.time, item.id))


def _features_in_memory(source: Any) -> Iterator[Json]:
    if hasattr(source, "items_as_dicts"):
        yield from source.items_as_dicts()
    elif hasattr(source, "get_children"):
        raise TypeError(
            "A whole STAC catalogue or collection may hold millions of items. Pass a search of it, or "
            "catalogue.get_items(recursive=True) if you want them all."
        )
    elif hasattr(source, "assets") and hasattr(source, "to_dict"):
        yield source.to_dict(transform_hrefs=False)  # which would fetch the catalogue's root
    elif isinstance(source, Mapping) and ("features" in source or "assets" in source):
        yield from _features(dict(source))
    elif (
        isinstance(source, Iterable)
        and not isinstance(source, str | bytes | Mapping)
        and not hasattr(source, "dims")
    ):
        for entry in source:
            yield from _features_in_memory(entry)
    else:
        raise TypeError(
            f"A source of type {type(source).__name__} is not understood. Pass a path, a glob, a "
            "pystac-client search, or STAC items. A cube that is open already can be filled as it is."
        )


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


def _link(document: Mapping[str, Any], rel: str) -> str | None:
    return next(
        (link.get("href", "") for link in document.get("links") or () if link.get("rel") == rel), None
    )


def _item(feature: Json, path: Path | None) -> Item:
    where = f" in {path.name}" if path else ""
    name, properties = str(feature.get("id", "")), feature.get("properties") or {}
    stamp = properties.get("datetime") or properties.get("start_datetime")
    try:
        if not re.match(r"\s*\d{4}\D?\d\d?\D?\d", str(stamp)):
            raise ValueError(stamp)
        time = pd.to_datetime(str(stamp).strip(), utc=True).tz_localize(None).floor("us").to_pydatetime()
    except ValueError:
        raise ValueError(
            f"The item {name}{where} has the datetime {stamp!r}. Write it as STAC does, such as "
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
    self_link = _link(feature, "self") or ""
    is_beside = path is not None and any(
        (path.parent / asset["href"]).exists() for asset in assets.values() if "://" not in asset["href"]
    )
    base = (
        self_link
        if not is_beside and ("://" in self_link or os.path.isabs(self_link))
        else str(path or Path.cwd() / "items")
    )
    collection = str(feature.get("collection"))
    return Item(
        name, collection, time, properties, assets, sensor, _without_file_scheme(base), _centre(feature)
    )


def _centre(feature: Json) -> tuple[float, float] | None:
    with suppress(TypeError, ValueError):
        if box := checked_box(_flat(feature.get("bbox") or _bounds(feature.get("geometry")))):
            return (box[0] + box[2]) / 2, (box[1] + box[3]) / 2
    return None


def _flat(box: Sequence[float]) -> Sequence[float]:
    """A box less its heights."""
    return (*box[:2], *box[3:5]) if len(box) == 6 else box


def _bounds(geometry: Json | None) -> tuple[float, ...]:
    return tuple(Geometry(geometry).boundingbox) if geometry else ()


def _without_file_scheme(href: str) -> str:
    return url2pathname(href.removeprefix("file://")) if href.startswith("file://") else href


def leave_out(items: Sequence[Item]) -> str:
    return exclusion(item.id for item in items)
