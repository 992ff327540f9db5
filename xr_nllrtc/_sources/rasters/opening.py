"""Raster files, such as GeoTIFFs, as a Dataset of (time, y, x) variables."""

from __future__ import annotations

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import rioxarray  # noqa: F401
import xarray as xr
from dask.base import tokenize
from odc.geo.geobox import GeoBox

from xr_nllrtc._cube.arrays import tile
from xr_nllrtc._cube.names import is_quality
from xr_nllrtc._sources import grids
from xr_nllrtc._sources.choices import Choices, Input, exclusion, listed
from xr_nllrtc._sources.names.sensors import find_layer, find_mask
from xr_nllrtc._sources.rasters.headers import read_headers
from xr_nllrtc._sources.rasters.planes import (
    UNDATED,
    Plane,
    list_planes,
    undated_stack_error,
    warn_of_other_units,
)
from xr_nllrtc._sources.rasters.scenes import (
    Scene,
    at_best_resolution,
    by_layer,
    group_into_scenes,
    join_tiles,
    place,
)
from xr_nllrtc._sources.rasters.series import RasterSeries
from xr_nllrtc._sources.rasters.storage import Storage, choose_storage, fill_of

_COPY = re.compile(r"( ?\(\d+\)|( -)? [Cc]opy( ?\(?\d+\)?)?)$")
_WIDEST_CHUNK = 2048


def open_rasters(paths: Sequence[Path], choices: Choices) -> Input:
    """Stack the files by date, lazily."""
    planes = list_planes(read_headers(_without_extras(paths, choices)), choices)
    planes = [plane for plane in planes if not choices.excludes_day(plane.time)]
    if not planes:
        raise ValueError("--exclude leaves no date. Pass fewer days to it.")
    layers = by_layer(planes)
    sensor = Counter(plane.sensor for plane in planes).most_common(1)[0][0]
    meant = {name: found for name in choices.bands if (found := find_layer(name, layers, sensor))}
    meant |= {name: found for name in choices.masks if (found := find_mask(name, layers, sensor))}
    bands, masks = (
        [meant[name] for name in names if name in meant] for names in (choices.bands, choices.masks)
    )

    size = choices.resolution or (None if choices.like is None else grids.pixel_size(choices.like))
    if size is None and bands:
        size = min(grids.pixel_size(plane.header.grid) for name in bands for plane in layers[name])
    grid, planes = place(at_best_resolution(planes, size), bands, masks, choices)
    warn_of_other_units(planes)
    layers = by_layer(planes)
    flags = [name for name in layers if choices.is_mask or name in masks or is_quality(name)]
    # Where tiles overlap, a mask must come from the tile that the bands come from.
    masking = flags if choices.is_mask else [name for name in masks if name in layers]
    may_overlap = all(fill_of(name, layers[name]) is not None for name in masking)
    scenes = join_tiles(group_into_scenes(planes), may_overlap)
    if len(scenes) < 2 and not choices.is_mask:
        raise _one_date_error(scenes[0])
    _report_missing(scenes, layers, masks, flags)

    storages = {}
    for name, own in layers.items():
        is_short = any(not grids.covers(part, grid) for part in {plane.header.grid for plane in own})
        has_holes = is_short or any(name not in scene.layers for scene in scenes)
        storages[name] = choose_storage(name, own, has_holes, name in flags, choices)
        if is_short and name in masking and fill_of(name, own) is None:
            _warn_if_mask_is_short(name, scenes, grid, choices)
    cube = stack(scenes, storages, grid)
    return Input(cube.isel(time=0, drop=True) if scenes[0].time == UNDATED else cube, meant)


def _without_extras(paths: Sequence[Path], choices: Choices) -> list[Path]:
    """Leave out second downloads, and the previews and detector masks inside Sentinel-2 products."""
    asked = [re.sub(r"_\d$", "", name).casefold() for name in choices.wanted if is_quality(name)]
    has_finest = any("_TCI_10m" in path.name for path in paths)

    def is_extra(path: Path) -> bool:
        if "QI_DATA" in path.parts:
            return not any(name in path.stem.casefold() for name in asked)
        return has_finest and bool(re.search("_TCI_[26]0m", path.name))

    paths = [path for path in paths if not is_extra(path)] or paths
    known = set(paths)
    copies = [
        path
        for path in paths
        if (stem := _COPY.sub("", path.stem)) not in ("", path.stem) and path.with_stem(stem) in known
    ]
    if copies:
        warnings.warn(f"{listed(copies)}: left out, as copies of files of the same name.", stacklevel=1)
    return [path for path in paths if path not in copies]


def _one_date_error(scene: Scene) -> ValueError:
    paths = [plane.path for plane in scene.planes]
    if len(set(paths)) == 1 < len(paths) and not scene.planes[0].band.description:
        return undated_stack_error(paths[0], scene.planes[0].header)
    return ValueError(
        f"{listed(paths)}: there is one date, {scene.time:%Y-%m-%d}, and gaps are filled from other dates. "
        "Pass a folder or a quoted glob with the files of two dates or more. If the names do hold several "
        "dates, say where with --pattern."
    )


def _report_missing(
    scenes: list[Scene], layers: Collection[str], masks: Collection[str], flags: Collection[str]
) -> None:
    lacking = defaultdict(list)
    for name in layers:
        days = tuple(f"{scene.time:%Y-%m-%d}" for scene in scenes if name not in scene.layers)
        if days and name in masks:
            raise ValueError(
                f"There is no {name} file for {listed(days)}, so the clouds there are unknown. Add the "
                f"missing files, or pass {exclusion(days)}."
            )
        if days:
            lacking[days, name in flags].append(name)
    for (days, is_flags), names in lacking.items():
        outcome = "that layer is blank" if is_flags else "that band is one whole gap"
        warnings.warn(
            f"There is no {' or '.join(names)} file for {listed(days)}, so {outcome} there.", stacklevel=1
        )


def _warn_if_mask_is_short(name: str, scenes: list[Scene], grid: GeoBox, choices: Choices) -> None:
    for scene in scenes:
        masks = scene.layers.get(name, [])
        images = [grid] if choices.is_mask else [plane.header.grid for plane in scene.planes]
        slack = grids.pixel_size(grid)
        reach = [
            plane.header.grid.extent.buffer(slack) for plane in masks if plane.header.grid.crs == grid.crs
        ]
        if len(reach) == len(masks) == 1 and any(
            image.crs == grid.crs and not reach[0].contains(image.extent) for image in images
        ):
            warnings.warn(
                f"The mask {masks[0].path.name} does not cover all of the images. It is read as 0 beyond "
                "its edge.",
                stacklevel=1,
            )
            return


def stack(scenes: Sequence[Scene], storages: Mapping[str, Storage], grid: GeoBox) -> xr.Dataset:
    """The lazy cube. Layers that lie in the same files are read together."""
    together: dict[Hashable, list[str]] = defaultdict(list)
    for name, storage in storages.items():
        files = tuple(tuple(plane.path for plane in scene.layers.get(name, ())) for scene in scenes)
        together[files, storage.dtype, str(storage.blank)].append(name)
    variables = {}
    for names in together.values():
        pieces = tuple(
            tuple(tuple(map(storages[name].piece, scene.layers.get(name, ()))) for name in names)
            for scene in scenes
        )
        first = next(scene.layers[names[0]][0] for scene in scenes if names[0] in scene.layers)
        data = _lazy(RasterSeries(pieces, grid, storages[names[0]].dtype, storages[names[0]].blank), first)
        for index, name in enumerate(names):
            variables[name] = xr.Variable(("time", "y", "x"), data[:, index], storages[name].attrs)
    times = np.array([scene.time for scene in scenes], "datetime64[us]").astype("datetime64[ns]")
    return georeference(xr.Dataset({name: variables[name] for name in storages}, {"time": times}), grid)


def _lazy(series: RasterSeries, example: Plane) -> da.Array:
    sizes: dict[Any, int] = dict(zip(("time", "band", "y", "x"), series.shape, strict=True))
    rows, columns = example.header.block
    stored = {"band": sizes["band"], "y": rows, "x": min(columns, _WIDEST_CHUNK)}
    chunks = tuple(tile(sizes, ("y", "x"), series.dtype.itemsize, stored).values())
    pieces = [
        [[(str(piece.path), piece.index, piece.shift) for piece in band] for band in date]
        for date in series.pieces
    ]
    paths = sorted({piece.path for date in series.pieces for band in date for piece in band})
    changed = [path.stat().st_mtime_ns for path in paths if path.is_file()]
    token = tokenize(repr((pieces, changed, series.grid.transform, series.shape, series.dtype, series.blank)))
    meta = np.empty((0,) * series.ndim, series.dtype)
    return da.from_array(series, chunks, f"open_rasters-{token}", fancy=False, meta=meta)


def georeference(cube: xr.Dataset, grid: GeoBox) -> xr.Dataset:
    transform = grid.transform
    if transform.b == transform.d == 0:
        rows, columns = (np.arange(length) + 0.5 for length in grid.shape.yx)
        cube = cube.assign_coords(y=transform.f + transform.e * rows, x=transform.c + transform.a * columns)
    if grid.crs:
        cube = cube.rio.write_crs(grid.crs.to_wkt())
    return cube.rio.write_transform(transform)
