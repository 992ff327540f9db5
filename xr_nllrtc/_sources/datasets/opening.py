"""One Zarr store or NetCDF file, opened with its integers as they are stored."""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection, Hashable
from contextlib import suppress
from importlib.util import find_spec
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_nllrtc._cube.arrays import to_dask
from xr_nllrtc._messages import option
from xr_nllrtc._schema.dims import match_roles
from xr_nllrtc._schema.providers import is_quality
from xr_nllrtc._sources.options import ReadOptions, listed

_UNREADABLE = (OSError, ValueError, KeyError, TypeError)


def open_dataset(source: str, is_zarr: bool, options: ReadOptions, ndim: int = 3) -> xr.Dataset:
    """Open the images, which may lie in groups. The file should have a variable of `ndim` dims."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated metadata")
        engine = "zarr" if is_zarr else None
        cube = _open(source, engine, None)
        if options.group or _most_dims(cube) < ndim:
            cube = _from_groups(source, engine, cube, options)
    if is_zarr:
        # Unless consolidated, a store lists its arrays in any order, and that of the bands moves the fill.
        cube = cube[sorted(cube.data_vars, key=lambda name: str(name).casefold())].assign_coords(cube.coords)
    roles = roles_of(cube)
    for name in cube:
        variable = cube.variables[name]
        if variable.ndim >= 2 and variable.dtype != object:
            variable.data = to_dask(variable, (roles.get("y"), roles.get("x"))).data
        if variable.encoding.pop("_Unsigned", None) and variable.dtype.kind == "u":
            variable.encoding["dtype"] = variable.dtype
    return without_excluded_days(cube, options)


def without_excluded_days(cube: xr.Dataset, options: ReadOptions) -> xr.Dataset:
    time = roles_of(cube).get("time")
    dates = cube.indexes.get(time)
    if not (options.exclude and isinstance(dates, pd.DatetimeIndex | xr.CFTimeIndex)):
        return cube
    return cube.isel({time: [at for at, date in enumerate(dates) if not options.excludes_day(date)]})


def roles_of(cube: xr.Dataset) -> dict[str, Hashable]:
    try:
        return match_roles(cube, list(cube.dims), {}, ("time", "y", "x"))
    except ValueError:  # the user may still name the dims
        return {}


def _open(source: str, engine: str | None, group: str | None) -> xr.Dataset:
    settings: dict[str, Any] = {"engine": engine, "chunks": None, "cache": False, "decode_timedelta": False}
    settings |= {"group": group} if group else {}
    try:
        try:
            cube = xr.open_dataset(source, **settings)
        except ValueError as error:
            if "decode time" not in str(error):
                raise
            settings["decode_times"] = False  # such as "months since 2000": the numbers still give the order
            cube = xr.open_dataset(source, **settings)
        if packed := {str(name): False for name in cube if _was_unpacked(cube.variables[name])}:
            cube.close()
            cube = xr.open_dataset(source, mask_and_scale=packed, **settings)
    except _UNREADABLE as error:
        if engine is None and not (find_spec("netCDF4") or find_spec("h5netcdf")):
            raise ImportError(f"Reading {source} needs a NetCDF library: pip install netCDF4.") from None
        reason = str(error).strip().splitlines()[0] if str(error).strip() else type(error).__name__
        raise OSError(
            f"{source} cannot be read as {'Zarr' if engine else 'NetCDF'} ({reason}). Check the path, and "
            "that the download is complete."
        ) from None
    return cube


def _was_unpacked(variable: xr.Variable) -> bool:
    """Whether xarray made floats of an image's integers, which would double its size."""
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    is_image = variable.ndim >= 2 and "_Unsigned" not in variable.encoding
    return is_image and variable.dtype.kind == "f" and stored.kind in "iu"


def _most_dims(cube: xr.Dataset) -> int:
    return max((cube.variables[name].ndim for name in cube), default=0)


def _from_groups(source: str, engine: str | None, root: xr.Dataset, options: ReadOptions) -> xr.Dataset:
    """The group that was asked for; or else all the groups of images, if together they make one cube."""
    outlines: dict[str, xr.Dataset] = {}
    with suppress(*_UNREADABLE):  # a store at a URL may not be listed
        outlines = xr.open_groups(source, engine=engine, decode_cf=False)
    depths = {name: _most_dims(group) for name, group in sorted(outlines.items())}
    for group in outlines.values():
        group.close()
    if asked := options.group:
        names = ["/" + asked.strip("/")]
        if depths and names[0] not in depths:
            offered = [name.strip("/") for name, depth in depths.items() if depth > 1 and name != "/"]
            advice = f"Choose from {listed(offered)}." if offered else f"Leave out {option('group')}."
            raise ValueError(f"{source} has no group {asked!r}. {advice}")
    elif options.is_mask and (holders := [n for n in depths if _holds(outlines[n], options.masks)]):
        names = [max(holders, key=lambda name: math.prod(outlines[name].sizes.values()))]
    else:
        needed = min(max(depths.values(), default=0), 3)
        names = [name for name, depth in depths.items() if depth >= needed]
        if needed < 2 or "/" in names:
            return root
    groups = [_with_ancestors(source, engine, name, root) for name in names]
    images = [name for group in groups for name in group if group.variables[name].ndim >= 2]
    if len(set(images)) == len(images):
        with suppress(ValueError):
            cube = xr.merge(groups, join="exact", compat="override", combine_attrs="override")
            if any(cube.sizes == group.sizes for group in groups):
                return cube
    names.sort(key=lambda name: (is_quality(name), -math.prod(outlines[name].sizes.values())))
    names = [name.strip("/") for name in names]
    raise ValueError(
        f"{source} has images in the groups {listed(names)}. Choose one, such as {option('group', names[0])}."
    )


def _holds(group: xr.Dataset, layers: Collection[str]) -> bool:
    return any(str(name).casefold() == layer.casefold() for name in group for layer in layers)


def _with_ancestors(source: str, engine: str | None, name: str, root: xr.Dataset) -> xr.Dataset:
    """A group takes its coordinates, CRS and attrs from the groups above it."""
    cube = _open(source, engine, name)
    for parent in map(str, PurePosixPath(name).parents):
        above = root if parent == "/" else _open(source, engine, parent)
        inherited = {
            key: variable
            for key, variable in above.variables.items()
            if key not in cube.variables
            and variable.sizes.items() <= cube.sizes.items()
            and (key in above.coords or variable.ndim < 2)
        }
        cube = cube.assign_coords(inherited).assign_attrs(above.attrs | cube.attrs)
    return cube
