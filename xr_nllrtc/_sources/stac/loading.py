"""A saved STAC search as a lazy Dataset, loaded by odc-stac in its native integers."""

from __future__ import annotations

import logging
import math
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from datetime import UTC
from pathlib import Path
from typing import Any

import numpy as np
import odc.stac
import pystac
import rasterio
from odc.geo import geom
from odc.geo.geobox import GeoBox
from odc.loader import RasterBandMetadata, RasterGroupMetadata, RasterSource, RioDriver, RioReader

from xr_nllrtc._cube.names import is_quality
from xr_nllrtc._cube.quality import find_scheme
from xr_nllrtc._sources import grids
from xr_nllrtc._sources.choices import Choices, Input, listed
from xr_nllrtc._sources.names.sensors import SENTINEL_2, known_fill
from xr_nllrtc._sources.offsets import Scaling, common_scaling, shift_counts
from xr_nllrtc._sources.stac.assets import Band, choose_bands, unreadable, usual
from xr_nllrtc._sources.stac.baselines import scalings_of
from xr_nllrtc._sources.stac.items import Item, leave_out, read_items

_PROJECTION = "https://stac-extensions.github.io/projection/v2.0.0/schema.json"
_HOW = "xr_nllrtc:how"
_CHUNK_SIDES = (1024, 2048, 4096, 8192)
_MOST_CHUNKS = 200_000
_HEADER_THREADS = 8

# It logs each failed read with the whole address, which may hold a token. The error reports it.
logging.getLogger("odc.loader").addHandler(logging.NullHandler())


@dataclass(frozen=True)
class _How:
    """How to read one band of one asset."""

    index: int
    nodata: float | None
    shift: int
    is_flags: bool


def open_stac(paths: Sequence[Path], choices: Choices) -> Input:
    """One date for each solar day, and one variable for each band."""
    found = read_items(paths, choices)
    layers = choose_bands(found, choices)
    flags = [
        name for name in layers if name in choices.masks or (is_quality(name) and name not in choices.bands)
    ]
    if len(flags) == len(layers) and not choices.is_mask:
        raise ValueError(
            f"The items hold only {listed(flags)}, which are not measurements. Name some with --bands."
        )
    used = {band.item for name, own in layers.items() if name not in flags or choices.is_mask for band in own}
    if unused := [item.id for item in found if item not in used]:
        warnings.warn(f"{listed(unused)}: left out, for want of any of the bands.", stacklevel=1)
    places = _grids_of([band for own in layers.values() for band in own])
    grid = choices.like or _choose_grid(
        {name: own for name, own in layers.items() if name not in flags} or layers, places, choices
    )
    inside = {place: grids.overlaps(grid, place) for place in set(places.values())} if choices.bbox else {}
    layers = {name: [band for band in own if inside.get(places[band], True)] for name, own in layers.items()}
    layers = _complete(layers, flags, choices)

    scalings = scalings_of({name: own for name, own in layers.items() if name not in flags})
    described, hows = {}, {}
    for name, own in layers.items():
        known = _by_name({band.item: scalings[band] for band in own if band in scalings})
        target = common_scaling(name, known, choices.harmonise) if known else None
        meta = described[name, 1] = _describe(name, own, name in flags, target, choices)
        if name not in flags and meta.nodata is not None:
            instead = choices.nodata_in_place_of(name, meta.nodata, dtype := np.dtype(meta.data_type))
            if instead is not None:  # the items' own nodata is read as this, since no image lies there
                described[name, 1] = replace(meta, nodata=dtype.type(instead).item())
        for band in own:
            shift = (scalings[band].shift_to(target) or 0) if target and band in scalings else 0
            nodata = _number(band.field("nodata"))
            hows[name, band] = _How(
                band.index, meta.nodata if nodata is None else nodata, shift, name in flags
            )

    items = _plain_items(hows, places)
    cube = odc.stac.load(
        items,
        list(layers),
        geobox=grid,
        groupby="solar_day",
        chunks=_chunks(grid, len({item.datetime.date() for item in items if item.datetime}) * len(layers)),
        fail_on_error=True,
        driver=_Driver(_Parser(RasterGroupMetadata(described))),
    )
    if cube.sizes["time"] < 2 and not choices.is_mask:
        raise ValueError(
            "The items are of one day, and gaps are filled from other days. Search a longer period."
        )
    return Input(cube)


def _by_name(scalings: Mapping[Item, Scaling]) -> dict[str, Scaling]:
    """Ids are unique only within a collection, and items that share one may differ."""
    named: dict[str, Scaling] = {}
    for item, scaling in scalings.items():
        if named.setdefault(item.id, scaling) != scaling:
            named[f"another {item.id}"] = scaling
    return named


def _grids_of(bands: list[Band]) -> dict[Band, GeoBox]:
    """From the items' projection fields, or else from the files."""
    places = {band: band.declared_grid for band in bands}
    unknown = [band for band, place in places.items() if place is None]
    with ThreadPoolExecutor(_HEADER_THREADS) as pool:
        places |= zip(unknown, (header.grid for header in pool.map(Band.read_header, unknown)), strict=True)
    if lost := [band.item for band, place in places.items() if place is None or place.crs is None]:
        raise ValueError(
            f"{listed(item.id for item in lost)}: the images have no CRS. Pass {leave_out(lost)}."
        )
    return {band: place for band, place in places.items() if place is not None}


def _choose_grid(layers: Mapping[str, list[Band]], places: Mapping[Band, GeoBox], choices: Choices) -> GeoBox:
    own = {name: [places[band] for band in bands] for name, bands in layers.items()}
    if choices.bbox and grids.is_in_degrees(choices.bbox):
        box = geom.box(*choices.bbox, "EPSG:4326")
        near = {place for place in set(places.values()) if place.geographic_extent.intersects(box)}
        own = {
            name: kept for name, held in own.items() if (kept := [place for place in held if place in near])
        } or own
    every = [place for held in own.values() for place in held]
    systems = Counter(grids.crs_name(place.crs) for place in every)
    if len(systems) > 1 and not choices.crs:
        zones = "UTM zones" if all(place.crs and place.crs.proj.utm_zone for place in set(every)) else "CRSs"
        raise ValueError(
            f"The items lie in several {zones}: {listed(systems)}. Choose the result's with --crs, such as "
            f"--crs {systems.most_common(1)[0][0]}."
        )
    return grids.choose_grid(grids.finest_lattice(own), every, choices)


def _complete(layers: dict[str, list[Band]], flags: list[str], choices: Choices) -> dict[str, list[Band]]:
    """Report the items that lack a layer, and drop those that have no band at all."""
    items = dict.fromkeys(
        band.item for name, own in layers.items() if name not in flags or choices.is_mask for band in own
    )
    for name, own in layers.items():
        having = {band.item for band in own}
        if lacking := [item for item in items if item not in having]:
            problem = f"There is no {name} in {listed(item.id for item in lacking)}"
            if name in choices.masks:
                raise ValueError(f"{problem}, so the clouds there are unknown. Pass {leave_out(lacking)}.")
            if name not in flags:
                warnings.warn(f"{problem}, so that band is one whole gap there.", stacklevel=1)
    return {
        name: kept for name, own in layers.items() if (kept := [band for band in own if band.item in items])
    }


def _number(value: Any) -> float | None:
    return None if value is None else float(value)


def _describe(
    name: str, bands: list[Band], is_flags: bool, scaling: Scaling | None, choices: Choices
) -> RasterBandMetadata:
    """A variable's dtype, nodata and attrs. What the items leave out comes from a file."""
    dtypes = {band.field("data_type") for band in bands} - {None, "other"}
    nodata = usual([_number(band.field("nodata")) for band in bands])
    undeclared = [band for band in bands if band.field("data_type") in (None, "other")]
    if undeclared or nodata is None:
        band = (undeclared or bands)[0]
        stored = band.read_header().bands[band.index - 1]
        dtypes.add(stored.dtype)
        nodata = stored.nodata if nodata is None else nodata
    dtype = np.result_type(*dtypes)
    if not is_flags and scaling is None and len({np.dtype(own).kind == "f" for own in dtypes}) > 1:
        odd = [band.item for band in bands if band.field("data_type") != bands[0].field("data_type")]
        raise ValueError(
            f"The items store {name} as {' and as '.join(sorted(dtypes))}, so their units may differ. Pass "
            f"{leave_out(odd)}."
        )
    if nodata is None or (math.isnan(nodata) and dtype.kind != "f"):
        nodata = _missing_nodata(name, dtype, bands[0].item, is_flags, choices)
    attrs: dict[str, Any] = (
        {} if scaling is None else {"raster:scale": scaling.scale, "raster:offset": scaling.offset}
    )
    classes = (
        bands[0].field("classification:classes")
        if find_scheme(name) is None or "fmask" in name.lower()
        else None
    )
    if is_flags and classes:
        meanings = (
            "_".join(str(own.get("name") or own.get("description") or own["value"]).split())
            for own in classes
        )
        attrs |= {"flag_values": [own["value"] for own in classes], "flag_meanings": " ".join(meanings)}
    return RasterBandMetadata(dtype.name, None if nodata is None else dtype.type(nodata).item(), attrs=attrs)


def _missing_nodata(name: str, dtype: np.dtype, item: Item, is_flags: bool, choices: Choices) -> float | None:
    if dtype.kind == "f":
        return math.nan
    if is_flags:
        fill = known_fill(name)
        return fill if fill is not None and np.iinfo(dtype).min <= fill <= np.iinfo(dtype).max else None
    if (given := choices.nodata_of(name)) is not None and np.iinfo(dtype).min <= given <= np.iinfo(dtype).max:
        return given
    if item.sensor != SENTINEL_2:
        warnings.warn(
            f"{name} declares no nodata, so 0 is taken for it. Pass --nodata for another.", stacklevel=1
        )
    return 0


def _plain_items(hows: Mapping[tuple[str, Band], _How], places: Mapping[Band, GeoBox]) -> list[pystac.Item]:
    """The items again, in one form whatever their catalogue, with an asset for each variable."""
    items: dict[Item, pystac.Item] = {}
    for (name, band), how in hows.items():
        if band.item not in items:
            time = band.item.time.replace(tzinfo=UTC)
            items[band.item] = pystac.Item(band.item.id, None, None, time, {}, stac_extensions=[_PROJECTION])
        place = places[band]
        crs = (
            {"proj:code": f"EPSG:{place.crs.epsg}"}
            if place.crs and place.crs.epsg
            else {"proj:wkt2": str(place.crs)}
        )
        fields = {
            **crs,
            "proj:shape": list(place.shape.yx),
            "proj:transform": list(place.transform)[:6],
            _HOW: how,
        }
        items[band.item].add_asset(name, pystac.Asset(band.href, extra_fields=fields))
    return list(items.values())


def _chunks(grid: GeoBox, images: int) -> dict[str, Any]:
    """The graph has a task for each chunk, so a larger area takes larger chunks."""
    fits = (side for side in _CHUNK_SIDES if images * grid.width * grid.height / side**2 <= _MOST_CHUNKS)
    return dict.fromkeys("yx", next(fits, _CHUNK_SIDES[-1]))


@dataclass(frozen=True)
class _Parser:
    """Tells odc-stac what was worked out here, in place of its own reading of the items."""

    described: RasterGroupMetadata

    def extract(self, md: pystac.Item) -> RasterGroupMetadata:
        return self.described

    def driver_data(self, md: pystac.Item, band_key: tuple[str, int]) -> _How:
        return md.assets[band_key[0]].extra_fields[_HOW]


class _Driver(RioDriver):
    def open(self, src: RasterSource, ctx: Any) -> _Reader:
        return _Reader(src, ctx)


class _Reader(RioReader):
    """Harmonises each item as it is read, before it is merged with the others of its day."""

    def __init__(self, src: RasterSource, ctx: Any) -> None:
        super().__init__(src.patch(band=src.driver_data.index), ctx)
        self.href, self.how = src.uri, src.driver_data

    def read(self, cfg: Any, dst_geobox: GeoBox, **options: Any) -> tuple[tuple[slice, slice], np.ndarray]:
        # A file's overviews may have averaged its classes.
        cfg = replace(cfg, use_overviews=not self.how.is_flags, src_nodata_fallback=self.how.nodata)
        try:
            place, pixels = super().read(cfg, dst_geobox, **options)
        except (rasterio.errors.RasterioError, rasterio.errors.RasterioIOError) as error:
            raise unreadable(self.href, error) from None
        if self.how.shift:
            shift_counts(pixels, self.how.shift, cfg.fill_value)
        return place, pixels
