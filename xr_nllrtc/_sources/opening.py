"""From a source and the options of `open_cube` to the reader for its kind."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping, Set
from dataclasses import replace
from datetime import date
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_nllrtc._messages import option, passed
from xr_nllrtc._schema.providers import is_quality
from xr_nllrtc._schema.rules import split_rule
from xr_nllrtc._sources.datasets.joining import join_datasets
from xr_nllrtc._sources.datasets.opening import open_dataset, roles_of
from xr_nllrtc._sources.lazy import asked_chunks
from xr_nllrtc._sources.names.sensors import find_layer
from xr_nllrtc._sources.options import OpenedCube, ReadOptions, checked_box, listed
from xr_nllrtc._sources.paths import NETCDF, RASTER, STAC, ZARR, find_files, find_listed_files
from xr_nllrtc._sources.rasters.opening import open_rasters
from xr_nllrtc._sources.stac.items import items_in_files, items_in_memory, searched_box
from xr_nllrtc._sources.stac.opening import open_stac
from xr_nllrtc._store.format.georef import CONVENTIONS, GDAL_CRS

_OF_IMAGES = ("exclude", "skip_unreadable", "crs", "resolution", "bbox", "harmonise")
_OPTIONS_OF = {
    RASTER: ("pattern", "band_dates", *_OF_IMAGES),
    STAC: (*_OF_IMAGES, "patch_url"),
    **dict.fromkeys((NETCDF, ZARR), ("pattern", "exclude", "group")),
}


def open_source(source: Any, options: ReadOptions) -> OpenedCube:
    """Open whatever `open_cube` takes. The command line comes in here too."""
    if isinstance(source, str | os.PathLike):
        kind, paths = find_files(os.fspath(source), options)
    elif (
        isinstance(source, list | tuple) and source and all(isinstance(p, str | os.PathLike) for p in source)
    ):
        kind, paths = find_listed_files([os.fspath(path) for path in source], options)
    else:
        _refuse_idle_options(STAC, options)
        box = options.bbox or searched_box(source)
        return open_stac(items_in_memory(source, options), replace(options, bbox=box))
    if not options.is_mask:
        _refuse_idle_options(kind, options)
    if kind == RASTER:
        return open_rasters(paths, options)
    if kind == STAC:
        return open_stac(items_in_files(paths, options), options)
    if len(paths) > 1:
        cube = join_datasets(paths, kind == ZARR, options)
    else:
        url = source[0] if isinstance(source, list | tuple) else source
        cube = open_dataset(str(paths[0] if paths else url), kind == ZARR, options)
    plane = [dim for role, dim in sorted(roles_of(cube).items(), reverse=True) if role != "time"]
    sizes = asked_chunks(options.chunks, list(cube.dims), plane or list(cube.dims)[-2:])
    return OpenedCube(cube.chunk(sizes) if sizes else cube)


def _refuse_idle_options(kind: str, options: ReadOptions) -> None:
    every = dict.fromkeys(name for names in _OPTIONS_OF.values() for name in names)
    if idle := [name for name in every if getattr(options, name) and name not in _OPTIONS_OF[kind]]:
        advice = f"Leave {'them' if idle[1:] else 'it'} out."
        if "bbox" in idle:
            region = option("region", {"y": slice(0, 1024), "x": slice(0, 1024)})
            advice += f" To fill only some pixels, pass {region}."
        raise ValueError(f"{' and '.join(map(option, idle))} cannot be applied to a {kind} input. {advice}")


def open_named_layers(source: Any, bands: Any, mask: Any, **others: Any) -> xr.Dataset:
    """`open_cube`: with `bands`, the cube holds just those and the masks, under the user's names for them."""
    names = _texts("bands", bands)
    rules = dict(map(split_rule, _texts("mask", mask)))
    if paths := [name for name in rules if "/" in name or "\\" in name]:
        raise ValueError(
            f"mask= names a layer of the source, and {paths[0]} is a path. Open those files with a second "
            "open_cube, and pass their layer as the mask of the fill."
        )
    masks = tuple(rules) or tuple(filter(is_quality, names))
    measured = tuple(name for name in names if name not in masks)
    if names and not measured:  # quality layers alone are opened as any band is
        measured, masks = names, ()
    opened = open_source(source, ReadOptions(measured, masks, rules, **_checked(**others)))
    cube, wanted = _without_nested_attrs(opened.cube), list(dict.fromkeys((*names, *rules)))
    layers = list(map(str, cube.data_vars))
    found = {name: opened.aliases.get(name) or find_layer(name, layers) for name in wanted}
    if not names:
        return cube.rename({layer: name for name, layer in found.items() if layer})
    labels = [name for name in wanted if found[name] is None]
    images = {name: cube[layer] for name, layer in found.items() if layer}
    if labels:  # they may lie along a dim of one variable
        dim = next((dim for dim, index in cube.indexes.items() if set(labels) <= set(index)), None)
        if dim is None:
            offered = [
                *layers,
                *(i for index in cube.indexes.values() if index.dtype == object for i in index),
            ]
            raise ValueError(
                f"{option('bands')} names {labels[0]!r}, which the source lacks. Choose from "
                f"{listed(offered)}."
            )
        cube = cube.sel({dim: labels})
        images = {name: cube[name] for name in layers if dim in cube[name].dims} | images
    small = {name: array for name, array in cube.data_vars.items() if not array.dims}  # such as the CRS
    return cube.drop_vars(list(cube.data_vars)).assign(small | images)


def _without_nested_attrs(cube: xr.Dataset) -> xr.Dataset:
    """A store repeats its grid mapping for GeoZarr and GDAL, in attrs that NetCDF cannot hold."""
    cube = cube.copy()
    cube.attrs.pop(CONVENTIONS, None)
    for variable in cube.variables.values():
        if variable.attrs.get("grid_mapping") in cube.variables:
            variable.attrs.pop(GDAL_CRS, None)
    return cube


def _texts(name: str, given: Any) -> tuple[str, ...]:
    if given is None:
        return ()
    texts = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if name == "exclude":
        texts = tuple(str(text)[:10] if isinstance(text, date | np.datetime64) else text for text in texts)
    if not all(isinstance(text, str | os.PathLike) for text in texts):
        raise TypeError(f"{option(name)} takes a name, or a list of names. It got {given!r:.80}.")
    return tuple(map(os.fspath, texts))


def _checked(
    nodata: Any,
    bbox: Any,
    crs: Any,
    resolution: Any,
    patch_url: Any,
    exclude: Any,
    skip_unreadable: Any,
    band_dates: Any,
    chunks: Any,
    **others: Any,
) -> dict[str, Any]:
    """The options in the forms that the command line gives them."""
    box = None
    if bbox is not None:
        try:
            box = checked_box(bbox)
        except (TypeError, ValueError):
            box = None
        if box is None:
            raise ValueError(f"{passed('bbox', bbox)} is no box. Pass (west, south, east, north).")
    if resolution is not None and not (isinstance(resolution, Real) and 0 < float(resolution) < math.inf):
        raise ValueError(f"{passed('resolution', resolution)} is not a pixel's size. Pass one such as 20.")
    if patch_url is not None and not callable(patch_url):
        raise TypeError("patch_url= takes a function of an address, such as planetary_computer.sign.")
    if isinstance(chunks, str) and chunks == "auto":
        chunks = None
    sizes = chunks.values() if isinstance(chunks, Mapping) else [] if chunks is None else [chunks]
    if not all(isinstance(size, Integral) and (int(size) > 0 or size == -1) for size in sizes):
        raise ValueError(
            f"{passed('chunks', chunks)} is no size. Pass one such as 1024, or one for each dim."
        )
    if isinstance(band_dates, Iterable) and not isinstance(band_dates, str):
        band_dates = ",".join(pd.Timestamp(day).isoformat() for day in band_dates)
    return others | {
        "nodata": {name: _values(given) for name, given in nodata.items()}
        if isinstance(nodata, Mapping)
        else _values(nodata),
        "bbox": box,
        "crs": None if crs is None else str(crs),
        "resolution": None if resolution is None else float(resolution),
        "patch_url": patch_url,
        "exclude": _texts("exclude", exclude),
        "skip_unreadable": skip_unreadable
        if isinstance(skip_unreadable, bool)
        else _texts("skip_unreadable", skip_unreadable),
        "band_dates": None if band_dates is None else os.fspath(band_dates),
        "chunks": chunks,
    }


def _values(nodata: Any) -> float | Set[float] | None:
    if nodata is None:
        return None
    try:
        return (
            set(map(float, nodata))
            if isinstance(nodata, Iterable) and not isinstance(nodata, str)
            else float(nodata)
        )
    except (TypeError, ValueError):
        raise TypeError(f"{passed('nodata', nodata)} is not a number. Pass one, or a set of them.") from None
