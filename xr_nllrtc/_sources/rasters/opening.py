"""Raster files, such as GeoTIFFs, as a Dataset of (time, y, x) variables."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import rioxarray  # noqa: F401
import xarray as xr
from odc.geo.geobox import GeoBox

from xr_nllrtc._cube.arrays import tile
from xr_nllrtc._messages import option, warn
from xr_nllrtc._schema.providers import is_quality
from xr_nllrtc._sources import grids
from xr_nllrtc._sources.composite import Composite, SceneMask, SourceLayer, choose_masks
from xr_nllrtc._sources.files import FileReader
from xr_nllrtc._sources.lazy import lazy_layers
from xr_nllrtc._sources.names.sensors import find_layer, find_mask
from xr_nllrtc._sources.options import OpenedCube, ReadOptions, exclusion, listed
from xr_nllrtc._sources.rasters.bands import (
    UNDATED,
    list_bands,
    undated_stack_error,
    warn_of_other_units,
)
from xr_nllrtc._sources.rasters.headers import read_headers
from xr_nllrtc._sources.rasters.layers import FileBands, describe_layer, fill_of
from xr_nllrtc._sources.rasters.scenes import (
    Scene,
    at_best_resolution,
    by_layer,
    group_into_scenes,
    join_tiles,
    place,
)

_COPY = re.compile(r"( ?\(\d+\)|( -)? [Cc]opy( ?\(?\d+\)?)?)$")
_WIDEST_CHUNK = 2048


def open_rasters(paths: Sequence[Path], options: ReadOptions) -> OpenedCube:
    """Stack the files by date, lazily."""
    rasters = list_bands(read_headers(_without_extras(paths, options), FileReader.of(options)), options)
    rasters = [raster for raster in rasters if not options.excludes_day(raster.time)]
    if not rasters:
        raise ValueError(f"{option('exclude')} leaves no date. Pass fewer days to it.")
    layers = by_layer(rasters)
    sensor = Counter(raster.sensor for raster in rasters).most_common(1)[0][0]
    aliases = {name: found for name in options.bands if (found := find_layer(name, layers, sensor))}
    aliases |= {name: found for name in options.masks if (found := find_mask(name, layers, sensor))}
    bands, masks = (
        [aliases[name] for name in names if name in aliases] for names in (options.bands, options.masks)
    )

    size = options.resolution or (None if options.like is None else grids.pixel_size(options.like))
    if size is None and bands:
        size = min(grids.pixel_size(raster.header.grid) for name in bands for raster in layers[name])
    grid, rasters = place(at_best_resolution(rasters, size), bands, masks, options)
    warn_of_other_units(rasters)
    layers = by_layer(rasters)
    flags = [name for name in layers if options.is_mask or name in masks or is_quality(name)]
    # Where tiles overlap, a mask must come from the tile that the bands come from.
    masking = flags if options.is_mask else [name for name in masks if name in layers]
    may_overlap = all(fill_of(name, layers[name]) is not None for name in masking)
    scenes = join_tiles(group_into_scenes(rasters), may_overlap)
    if len(scenes) < 2 and not options.is_mask:
        raise _one_date_error(scenes[0])
    _report_missing(scenes, layers, masks, flags)

    described: dict[str, SourceLayer] = {}
    files: FileBands = {}
    for name, held in layers.items():
        is_short = any(not grids.covers(part, grid) for part in {raster.header.grid for raster in held})
        has_holes = is_short or any(name not in scene.layers for scene in scenes)
        described[name], to_read = describe_layer(name, held, has_holes, name in flags, options)
        files |= to_read
        if is_short and name in masking and fill_of(name, held) is None:
            _warn_if_mask_is_short(name, scenes, grid, options)
    rules = {aliases[name]: options.rules.get(name, "") for name in options.masks if name in aliases}
    rules = {name: rule for name, rule in rules.items() if name in described}
    cube = stack(scenes, described, files, grid, options, choose_masks(described, rules, options))
    return OpenedCube(cube.isel(time=0, drop=True) if scenes[0].time == UNDATED else cube, aliases)


def _without_extras(paths: Sequence[Path], options: ReadOptions) -> list[Path]:
    """Leave out second downloads, and the previews and detector masks inside Sentinel-2 products."""
    asked = [re.sub(r"_\d$", "", name).casefold() for name in options.wanted if is_quality(name)]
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
        warn(f"{listed(copies)}: left out, as copies of files of the same name.")
    return [path for path in paths if path not in copies]


def _one_date_error(scene: Scene) -> ValueError:
    paths = [raster.path for raster in scene.rasters]
    if len(set(paths)) == 1 < len(paths) and not scene.rasters[0].band.description:
        return undated_stack_error(paths[0], scene.rasters[0].header)
    return ValueError(
        f"{listed(paths)}: there is one date, {scene.time:%Y-%m-%d}, and gaps are filled from other dates. "
        "Pass a folder or a quoted glob with the files of two dates or more. If the names do hold several "
        f"dates, say where with {option('pattern')}."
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
        warn(f"There is no {' or '.join(names)} file for {listed(days)}, so {outcome} there.")


def _warn_if_mask_is_short(name: str, scenes: list[Scene], grid: GeoBox, options: ReadOptions) -> None:
    for scene in scenes:
        masks = scene.layers.get(name, [])
        images = [grid] if options.is_mask else [raster.header.grid for raster in scene.rasters]
        slack = grids.pixel_size(grid)
        reach = [
            raster.header.grid.extent.buffer(slack) for raster in masks if raster.header.grid.crs == grid.crs
        ]
        if len(reach) == len(masks) == 1 and any(
            image.crs == grid.crs and not reach[0].contains(image.extent) for image in images
        ):
            warn(
                f"The mask {masks[0].path.name} does not cover all of the images. It is read as 0 beyond "
                "its edge."
            )
            return


def stack(
    scenes: Sequence[Scene],
    layers: Mapping[str, SourceLayer],
    files: FileBands,
    grid: GeoBox,
    options: ReadOptions,
    masks: Sequence[SceneMask] = (),
) -> xr.Dataset:
    """The lazy cube. Layers that lie in the same files are read together."""
    together: dict[Hashable, list[SourceLayer]] = defaultdict(list)
    for name, layer in layers.items():
        paths = tuple(tuple(raster.path for raster in scene.layers.get(name, ())) for scene in scenes)
        together[paths, layer.encoding.dtype, str(layer.encoding.blank), layer.is_quality].append(layer)
    dates = [
        [
            {name: files[raster.key] for name, raster in zip(scene.layers, rasters, strict=True)}
            for rasters in zip(*scene.layers.values(), strict=True)
        ]
        for scene in scenes
    ]
    composite, variables = Composite.of(dates, grid, masks, FileReader.of(options)), {}
    for group in together.values():
        example = next(scene.layers[group[0].name][0] for scene in scenes if group[0].name in scene.layers)
        sizes: dict[Any, int] = {"time": len(scenes), "band": len(group), "y": grid.height, "x": grid.width}
        rows, columns = example.header.block
        stored = {"band": len(group), "y": min(rows, _WIDEST_CHUNK), "x": min(columns, _WIDEST_CHUNK)}
        chunks = tile(sizes, ("y", "x"), np.dtype(group[0].encoding.dtype).itemsize, stored)
        usual = [chunks[dim] for dim in ("time", "y", "x")]
        arrays = lazy_layers(composite.of_layers(group), usual, options.chunks, ("y", "x"))
        for layer, data in zip(group, arrays, strict=True):
            variables[layer.name] = xr.Variable(("time", "y", "x"), data, layer.attrs)
    times = np.array([scene.time for scene in scenes], "datetime64[us]").astype("datetime64[ns]")
    return _georeference(xr.Dataset({name: variables[name] for name in layers}, {"time": times}), grid)


def _georeference(cube: xr.Dataset, grid: GeoBox) -> xr.Dataset:
    transform = grid.transform
    if transform.b == transform.d == 0:
        rows, columns = (np.arange(length) + 0.5 for length in grid.shape.yx)
        cube = cube.assign_coords(y=transform.f + transform.e * rows, x=transform.c + transform.a * columns)
    if grid.crs:
        cube = cube.rio.write_crs(grid.crs.to_wkt())
    return cube.rio.write_transform(transform)
