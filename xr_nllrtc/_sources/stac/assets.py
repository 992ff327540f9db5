"""Which asset of each STAC item holds each band, and how."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import rasterio
from affine import Affine
from odc.geo.crs import CRSError
from odc.geo.geobox import GeoBox

from xr_nllrtc._messages import option
from xr_nllrtc._schema.providers import SENSORS, Sensor, common_name, is_ancillary, is_quality, known_rule
from xr_nllrtc._sources.files import FileReader
from xr_nllrtc._sources.grids import parse_crs
from xr_nllrtc._sources.names.sensors import find_layer, find_mask, is_numbered, match_bands
from xr_nllrtc._sources.options import ReadOptions, listed
from xr_nllrtc._sources.rasters.headers import Header, describe
from xr_nllrtc._sources.stac.items import Item, Json, leave_out

_PICTURE_ROLES = {"thumbnail", "overview", "visual", "browse"}
_PICTURE_NAME = re.compile("thumb|preview|browse|overview|quicklook|^visual|^tci|^pvi|^rgb", re.IGNORECASE)
_RASTER_TYPE = re.compile("image/(tiff|jp2|vnd.stac.geotiff|x.geotiff)|application/geotiff", re.IGNORECASE)
_RASTER_SUFFIX = re.compile(r"\.(tiff?|jp2|vrt|img)(\?|$)", re.IGNORECASE)
_INDEX = re.compile(r"(?<![a-z])([a-z]{1,4}vi|nd[a-z]+|nbr)2?$", re.IGNORECASE)
_VERSION = re.compile(r"(?:[-_](?P<metres>[1236]0)m)?(?P<jp2>[-_]jp2)?$")


@dataclass(frozen=True)
class AssetBand:
    """One band of one asset."""

    item: Item
    asset: str
    index: int  # from 1
    label: str

    @property
    def href(self) -> str:
        return self.item.href(self.asset)

    def field(self, *keys: str) -> Any:
        """The first of these fields that the band has, in STAC 1.0 or 1.1, or else its asset or item."""
        asset = self.item.assets[self.asset]
        lists = (asset.get(key) or () for key in ("raster:bands", "bands", "eo:bands"))
        entries = [bands[self.index - 1] for bands in lists if len(bands) >= self.index]
        holders = [holder for holder in (*entries, asset, self.item.properties) if isinstance(holder, dict)]
        return next((holder[key] for holder in holders for key in keys if holder.get(key) is not None), None)

    @property
    def declared_grid(self) -> GeoBox | None:
        crs = self.field("proj:code", "proj:epsg", "proj:wkt2")
        shape, transform, box = (self.field(f"proj:{key}") for key in ("shape", "transform", "bbox"))
        try:
            transform = transform or (
                (box[2] - box[0]) / shape[1],
                0,
                box[0],
                0,
                (box[1] - box[3]) / shape[0],
                box[3],
            )
            return _grid(crs, tuple(shape), tuple(transform[:6])) if crs else None
        except (TypeError, ValueError, ArithmeticError, CRSError):  # the file itself will tell
            return None

    def read_header(self, reader: FileReader, is_needed: bool = True) -> Header:
        def read(file: rasterio.DatasetReader) -> Header:
            return describe(file, parse_crs(file.crs.to_wkt()) if file.crs else None)

        return (reader.use_patiently if is_needed else reader.use)(self.href, read, self.advice)

    @property
    def advice(self) -> str:
        """For a file that cannot be read while the cube is opened."""
        return f"Check the address, or pass {leave_out([self.item])}."


@lru_cache(maxsize=4096)
def _grid(crs: str | int, shape: tuple[int, int], transform: tuple[float, ...]) -> GeoBox:
    return GeoBox((int(shape[0]), int(shape[1])), Affine(*map(float, transform)), parse_crs(crs))


def choose_bands(items: Sequence[Item], options: ReadOptions) -> dict[str, list[AssetBand]]:
    """For each variable of the cube, its band in each item that has it."""
    offered = [band for item in items for band in _bands_of(item)]
    if not offered:
        raise ValueError(
            f"The item {items[0].id} has no GeoTIFF or JPEG 2000 among its assets, "
            f"{listed(items[0].assets)}. Search a collection of such images."
        )
    sensors = {band.item.sensor for band in offered if is_numbered(band.label)} or {
        item.sensor for item in items
    }
    model = next((sensor for sensor in SENSORS if sensor in sensors), None)
    layers = _by_layer(offered, model)

    chosen = {}
    for name in options.bands or _measurements(layers, model):
        chosen[name] = _find(name, layers, model, offered, "bands")
    for name in options.masks:
        chosen[name] = _find(name, layers, model, offered, "mask")
    if not options.bands:
        taken = {band.asset for name in options.masks for band in chosen[name]}
        chosen = {
            name: bands
            for name, bands in chosen.items()
            if name in options.masks or bands[0].asset not in taken
        }
        chosen |= {
            name: bands for name, bands in layers.items() if known_rule(name) and bands[0].asset not in taken
        }
    elif not options.masks:  # so that the user can be told of it
        chosen |= dict(
            [(name, bands) for name, bands in layers.items() if known_rule(name) and name not in chosen][:1]
        )
    size = options.resolution or min(_metres(band) for name, bands in chosen.items() for band in bands)
    return {name: _one_for_each_item(bands, size) for name, bands in chosen.items()}


def _bands_of(item: Item) -> Iterator[AssetBand]:
    for key, asset in item.assets.items():
        is_raster = _RASTER_TYPE.match(asset.get("type") or "") or _RASTER_SUFFIX.search(asset["href"])
        if not is_raster and (asset.get("type") or "data" not in (asset.get("roles") or ())):
            continue
        label = _VERSION.sub("", key, count=1).replace("/", "_")
        count = max(len(asset.get(field) or ()) for field in ("raster:bands", "bands", "eo:bands"))
        if count < 2 or _is_picture(key, asset):
            yield AssetBand(item, key, 1, label)
            continue
        for index in range(1, count + 1):
            name = AssetBand(item, key, index, label).field("name", "common_name", "eo:common_name")
            is_distinct = name and not is_quality(label) and name not in item.assets
            yield AssetBand(item, key, index, name if is_distinct else f"{label}_{name or index}")


def _is_picture(key: str, asset: Json) -> bool:
    roles = set(asset.get("roles") or ())
    return bool(_PICTURE_NAME.search(key) or (roles & _PICTURE_ROLES and "data" not in roles))


def _common_name(band: AssetBand, label: str, sensor: Sensor | None) -> str | None:
    if is_quality(label) or is_ancillary(label):
        return None
    return common_name(label, sensor) or band.field("common_name", "eo:common_name")


def _by_layer(offered: list[AssetBand], model: Sensor | None) -> dict[str, list[AssetBand]]:
    """Join the bands that catalogues name differently, such as red, B04 and B04_10m, under the first name."""
    offered = [band for band in offered if not _is_picture(band.asset, band.item.assets[band.asset])]
    labels = match_bands([band.label for band in offered], [band.item.sensor for band in offered])
    layers: dict[str, list[AssetBand]] = {}
    for band, label in zip(offered, labels, strict=True):
        layers.setdefault(label, []).append(band)
    first: dict[str, str] = {}
    for label, bands in list(layers.items()):
        twin = first.setdefault(_common_name(bands[0], label, model) or label, label)
        if twin != label and {band.item for band in bands}.isdisjoint(band.item for band in layers[twin]):
            layers[twin] += layers.pop(label)
    return layers


def _measurements(layers: dict[str, list[AssetBand]], model: Sensor | None) -> list[str]:
    """The spectral bands and indices, if the items have any, and not the layers that describe them."""
    names = [name for name in layers if not is_quality(name)]
    spectral = [name for name in names if is_numbered(name) or _common_name(layers[name][0], name, model)]
    if spectral:
        return [name for name in names if name in spectral or _INDEX.search(name)]
    return [name for name in names if not is_ancillary(name)] or names


def _find(
    name: str, layers: dict[str, list[AssetBand]], model: Sensor | None, offered: list[AssetBand], flag: str
) -> list[AssetBand]:
    if _VERSION.sub("", name, count=1) != name and (
        exact := [band for band in offered if band.asset == name]
    ):
        return exact
    found = (find_mask if flag == "mask" else find_layer)(name, layers, model)
    aliased = (
        label
        for label, bands in layers.items()
        for key in ("name", "common_name", "eo:common_name")
        if str(bands[0].field(key)).casefold() == name.casefold()
    )
    if (found := found or next(aliased, None)) is None:
        fitting = [label for label in layers if is_quality(label) == (flag == "mask")] or list(layers)
        raise ValueError(
            f"{option(flag)} names {name!r}, which no item has. Choose from {', '.join(fitting)}."
        )
    return layers[found]


def _metres(band: AssetBand) -> float:
    version = _VERSION.search(band.asset)
    return float(version["metres"]) if version and version["metres"] else float(band.field("gsd") or math.inf)


def _one_for_each_item(bands: list[AssetBand], size: float) -> list[AssetBand]:
    """The coarsest version that is as fine as `size`, and a GeoTIFF in place of its JPEG 2000 twin."""

    def rank(band: AssetBand) -> tuple[bool, bool, float]:
        metres = _metres(band)
        return band.asset.endswith("jp2"), metres > size, metres if metres > size else -metres

    best: dict[Item, AssetBand] = {}
    for band in bands:
        best[band.item] = min(best.get(band.item, band), band, key=rank)
    return list(best.values())


def usual(values: Sequence[Any]) -> Any:
    """The commonest value that is not None, if there is one."""
    return next((value for value, _ in Counter(values).most_common() if value is not None), None)
