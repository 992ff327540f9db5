"""STAC items as a lazy Dataset, in their native integers."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from typing import Any

import numpy as np
import xarray as xr
from odc.geo import geom
from odc.geo.geobox import GeoBox
from odc.geo.xr import xr_coords

from xr_nllrtc._encoding import Encoding
from xr_nllrtc._gdal import UnreadableError
from xr_nllrtc._messages import option, warn
from xr_nllrtc._schema.providers import is_quality, known_rule
from xr_nllrtc._sources import grids
from xr_nllrtc._sources.composite import Composite, SourceLayer, choose_masks
from xr_nllrtc._sources.files import FileReader
from xr_nllrtc._sources.lazy import lazy_layers
from xr_nllrtc._sources.names.sensors import SENTINEL_2, known_fill
from xr_nllrtc._sources.offsets import common_scaling, shift_between
from xr_nllrtc._sources.options import OpenedCube, ReadOptions, fits, listed
from xr_nllrtc._sources.rasters.headers import BandHeader
from xr_nllrtc._sources.stac.assets import AssetBand, choose_bands, usual
from xr_nllrtc._sources.stac.baselines import scalings_of
from xr_nllrtc._sources.stac.items import Item, leave_out
from xr_nllrtc._sources.stac.places import grids_of
from xr_nllrtc._sources.warping import FileBand

_CHUNKS = (1, 1024, 1024)
_HEADERS_TO_TRY = 3

Assets = Mapping[str, list[AssetBand]]
"""For each layer, its band in each item that has it."""


def open_stac(items: Sequence[Item], options: ReadOptions) -> OpenedCube:
    """One date for each solar day, and one variable for each band. The items come in order of time."""
    reader, assets = FileReader.of(options), choose_bands(items, options)
    flags = [
        name for name in assets if name in options.masks or (is_quality(name) and name not in options.bands)
    ]
    measured = {name: bands for name, bands in assets.items() if name not in flags}
    if not measured and not options.is_mask:
        raise ValueError(
            f"The items hold only {listed(flags)}, which are not measurements. Name some with "
            f"{option('bands')}."
        )
    used = {band.item for bands in (assets if options.is_mask else measured).values() for band in bands}
    if unused := [item.id for item in items if item not in used]:
        warn(f"{listed(unused)}: left out, for want of any of the bands.")
    places = grids_of([band for bands in assets.values() for band in bands], reader, options)
    if skipped := [band.item.id for bands in assets.values() for band in bands if band not in places]:
        warn(f"{listed(skipped)}: some files are left out, as unreadable.")
        assets = {name: [band for band in bands if band in places] for name, bands in assets.items()}
        measured = {name: assets[name] for name in measured if assets[name]}
    grid = options.like or _choose_grid(measured or assets, places, options)
    inside = {place: grids.overlaps(grid, place) for place in set(places.values())} if options.bbox else {}
    assets = {
        name: [band for band in bands if inside.get(places[band], True)] for name, bands in assets.items()
    }
    assets = _complete(assets, flags, options)

    scalings = scalings_of({name: bands for name, bands in assets.items() if name not in flags}, reader)
    layers = {}
    scenes: dict[Item, dict[str, FileBand]] = defaultdict(dict)
    for name, bands in assets.items():
        known = [(band.item.id, scalings[band]) for band in bands if band in scalings]
        target = common_scaling(name, known, options.harmonise) if known else None
        layers[name], usual_nodata = _describe(name, bands, name in flags, target, reader, options)
        for band in bands:
            nodata = _number(band.field("nodata"))
            scenes[band.item][name] = FileBand(
                band.href,
                band.item.id,
                band.index,
                places[band],
                usual_nodata if nodata is None else nodata,
                shift=(shift_between(scalings[band], target) or 0) if target and band in scalings else 0,
                is_from_item=True,
                may_use_overviews=not (name in flags or is_quality(name)),  # which may have averaged classes
            )

    days = _by_solar_day([item for item in items if item in scenes], grid)
    if len(days) < 2 and not options.is_mask:
        raise ValueError(
            "The items are of one day, and gaps are filled from other days. Search a longer period."
        )
    masks = choose_masks(layers, {name: options.rules.get(name, "") for name in options.masks}, options)
    composite = Composite.of([[scenes[item] for item in day] for day in days], grid, masks, reader)
    variables = {}
    for name, layer in layers.items():
        (data,) = lazy_layers(composite.of_layers([layer]), _CHUNKS, options.chunks, grid.dimensions)
        variables[name] = xr.Variable(
            ("time", *grid.dimensions), data, layer.attrs, {"grid_mapping": "spatial_ref"}
        )
    times = np.array([day[0].time for day in days], "datetime64[us]").astype("datetime64[ns]")
    return OpenedCube(xr.Dataset(variables, {**xr_coords(grid), "time": times}))


def _by_solar_day(items: Sequence[Item], grid: GeoBox) -> list[list[Item]]:
    """A pass may run across midnight UTC, so days are told by the hour at the middle of the grid."""
    ((longitude, _),) = grid.extent.centroid.to_crs("EPSG:4326").points
    days: dict[date, list[Item]] = defaultdict(list)
    for item in items:
        days[(item.time + timedelta(hours=int(longitude / 15))).date()].append(item)
    return list(days.values())


def _choose_grid(assets: Assets, places: Mapping[AssetBand, GeoBox], options: ReadOptions) -> GeoBox:
    by_layer = {name: [places[band] for band in bands] for name, bands in assets.items()}
    if options.bbox and grids.is_in_degrees(options.bbox):
        box = geom.box(*options.bbox, "EPSG:4326")
        near = {place for place in set(places.values()) if place.geographic_extent.intersects(box)}
        kept = {name: [place for place in held if place in near] for name, held in by_layer.items()}
        by_layer = {name: held for name, held in kept.items() if held} or by_layer
    every = [place for held in by_layer.values() for place in held]
    systems = Counter(place.crs for place in every)
    if len(systems) > 1 and not options.crs:
        names = [grids.crs_name(crs) for crs in systems]
        zones = "UTM zones" if all(crs and crs.proj.utm_zone for crs in systems) else "CRSs"
        raise ValueError(
            f"The items lie in several {zones}: {listed(names)}. Choose the cube's with {option('crs')}, "
            f"such as {option('crs', grids.crs_name(systems.most_common(1)[0][0]))}."
        )
    return grids.choose_grid(grids.finest_lattice(by_layer), every, options)


def _complete(assets: Assets, flags: list[str], options: ReadOptions) -> dict[str, list[AssetBand]]:
    """Report the items that lack a layer, and drop those that have no band at all."""
    items = dict.fromkeys(
        band.item for name, bands in assets.items() if name not in flags or options.is_mask for band in bands
    )
    for name, bands in assets.items():
        having = {band.item for band in bands}
        if lacking := [item for item in items if item not in having]:
            problem = f"There is no {name} in {listed(item.id for item in lacking)}"
            if name in options.masks:
                raise ValueError(f"{problem}, so the clouds there are unknown. Pass {leave_out(lacking)}.")
            if name not in flags:
                warn(f"{problem}, so that band is one whole gap there.")
    kept = {name: [band for band in bands if band.item in items] for name, bands in assets.items()}
    return {name: bands for name, bands in kept.items() if bands}


def _number(value: Any) -> float | None:
    return None if value is None else float(value)


def _describe(
    name: str,
    bands: list[AssetBand],
    is_flags: bool,
    scaling: Encoding | None,
    reader: FileReader,
    options: ReadOptions,
) -> tuple[SourceLayer, float | None]:
    """A variable, and the nodata of an item that declares none. What items leave out comes from a file."""
    dtypes = {band.field("data_type") for band in bands} - {None, "other"}
    nodata = usual([_number(band.field("nodata")) for band in bands])
    undeclared = [band for band in bands if band.field("data_type") in (None, "other")]
    if undeclared or nodata is None:
        stored = _first_header(undeclared or bands, reader)
        dtypes.add(stored.dtype)
        nodata = stored.nodata if nodata is None else nodata
    dtype = np.result_type(*dtypes)
    if not is_flags and scaling is None and len({np.dtype(held).kind == "f" for held in dtypes}) > 1:
        odd = [band.item for band in bands if band.field("data_type") != bands[0].field("data_type")]
        raise ValueError(
            f"The items store {name} as {' and as '.join(sorted(dtypes))}, so their units may differ. Pass "
            f"{leave_out(odd)}."
        )
    if nodata is None or (math.isnan(nodata) and dtype.kind != "f"):
        nodata = _missing_nodata(name, dtype, bands[0].item, is_flags, options)
    blank = nodata = None if nodata is None else dtype.type(nodata).item()
    if not is_flags and nodata is not None:
        instead = options.nodata_in_place_of(name, nodata, dtype)
        # The items' own nodata is then read as this, since no image lies there.
        blank = nodata if instead is None else dtype.type(instead).item()

    attrs: dict[str, Any] = (
        {"raster:scale": scaling.scale, "raster:offset": scaling.offset} if scaling else {}
    )
    attrs |= _legend(name, bands[0]) if is_flags else {}
    attrs |= {} if blank is None else {"nodata": blank}
    encoding = Encoding(dtype.name, nodata=() if blank is None else (blank,), blank=blank)
    return SourceLayer(name, encoding, attrs, is_flags), nodata


def _first_header(bands: Sequence[AssetBand], reader: FileReader) -> BandHeader:
    """Any item can tell how a layer is stored. One whose file is damaged is reported when it is read."""
    failures = []
    for band in bands[:_HEADERS_TO_TRY]:
        try:
            return band.read_header(reader).bands[band.index - 1]
        except UnreadableError as error:
            failures.append(error)
    raise failures[0]


def _legend(name: str, band: AssetBand) -> dict[str, Any]:
    classes = band.field("classification:classes")
    if not classes or (known_rule(name) and "fmask" not in name.lower()):
        return {}
    names = (str(entry.get("name") or entry.get("description") or entry["value"]) for entry in classes)
    return {
        "flag_values": [entry["value"] for entry in classes],
        "flag_meanings": " ".join("_".join(text.split()) for text in names),
    }


def _missing_nodata(
    name: str, dtype: np.dtype, item: Item, is_flags: bool, options: ReadOptions
) -> float | None:
    if dtype.kind == "f":
        return math.nan
    if is_flags:
        return fill if fits(fill := known_fill(name), dtype) else None
    if fits(given := options.nodata_of(name), dtype):
        return given
    if item.sensor != SENTINEL_2:
        warn(f"{name} declares no nodata, so 0 is taken for it. Pass {option('nodata')} for another.")
    return 0
