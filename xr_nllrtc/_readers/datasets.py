"""Zarr stores and NetCDF files, opened with their integers as they are stored."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Hashable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xr_nllrtc._cube.arrays import to_dask
from xr_nllrtc._cube.dims import holds_dates, match_roles
from xr_nllrtc._cube.georef import read_crs
from xr_nllrtc._cube.nodata import nodata_in
from xr_nllrtc._readers.filenames import read_names


def open_zarr(store: str) -> xr.Dataset:
    """Open a Zarr group that xarray can read."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated metadata")
        cube = _open(store, "zarr")
    # Unless consolidated, a store lists its arrays in any order, and that of the bands moves the fill.
    return cube[sorted(cube.data_vars, key=lambda name: str(name).casefold())].assign_coords(cube.coords)


def open_netcdfs(paths: Sequence[Path]) -> xr.Dataset:
    """Open one file, or join files that hold other dates or other variables on one grid."""
    if len(paths) == 1:
        return _open(str(paths[0]), None)
    parts = {path: _with_time(_open(str(path), None), path) for path in paths}
    first = parts[paths[0]]
    time = _roles(first)["time"]
    series = defaultdict(list)
    for path, part in parts.items():
        _check_grid(part, first, time, path, paths[0])
        series[frozenset(name for name in part if time in part[name].dims)].append(path)
    joined = [_concatenate({path: parts[path] for path in group}, time) for group in series.values()]
    variables = [name for names in series for name in names]
    same_dates = all(part.variables[time].equals(joined[0].variables[time]) for part in joined)
    if len(set(variables)) < len(variables) or not same_dates:
        examples = "; ".join(
            f"{len(group)} like {group[0].name} with {sorted(map(str, names))}"
            for names, group in series.items()
        )
        raise ValueError(
            f"The files do not hold the same variables for every date: {examples}. Add the missing files, or "
            "pass a narrower glob."
        )
    return xr.merge(joined, compat="override", join="override", combine_attrs="override")


def _open(path: str, engine: str | None) -> xr.Dataset:
    options: dict[str, Any] = {"engine": engine, "chunks": None, "cache": False, "decode_timedelta": False}
    try:
        cube = xr.open_dataset(path, **options)
        if packed := {str(name): False for name in cube if _was_unpacked(cube.variables[name])}:
            cube.close()
            cube = xr.open_dataset(path, mask_and_scale=packed, **options)
    except (OSError, ValueError, KeyError, TypeError) as error:
        if engine is None and not (find_spec("netCDF4") or find_spec("h5netcdf")):
            raise ImportError(f"Reading {path} needs a NetCDF library: pip install netCDF4.") from None
        reason = str(error).strip().splitlines()[0] if str(error).strip() else type(error).__name__
        raise OSError(
            f"{path} cannot be read as {'Zarr' if engine else 'NetCDF'} ({reason}). Check the path, and that "
            "xarray can open it."
        ) from None
    roles = _roles(cube)
    for name in cube:
        variable = cube.variables[name]
        if variable.ndim >= 2 and variable.dtype != object:
            variable.data = to_dask(variable, (roles.get("y"), roles.get("x"))).data
        if variable.encoding.pop("_Unsigned", None) and variable.dtype.kind == "u":
            variable.encoding["dtype"] = variable.dtype
    return cube


def _was_unpacked(variable: xr.Variable) -> bool:
    """Whether xarray made floats of an image's integers, which would double its size."""
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    is_image = variable.ndim >= 2 and "_Unsigned" not in variable.encoding
    return is_image and variable.dtype.kind == "f" and stored.kind in "iu"


def _roles(cube: xr.Dataset) -> dict[str, Hashable]:
    try:
        return match_roles(cube, list(cube.dims), {}, ("time", "y", "x"))
    except ValueError:  # the user may still name the dims
        return {}


def _with_time(part: xr.Dataset, path: Path) -> xr.Dataset:
    """Give a file of one date a time dim, from its scalar coordinate or else its name."""
    if (time := _roles(part).get("time")) is not None and time in part.coords:
        return part
    if time is not None:
        if part.sizes[time] > 1:
            raise ValueError(f"{path.name} has no dates along {time!r}, so it cannot be ordered. Add them.")
        part = part.squeeze(time)
    own = part.variables.get("time")
    date = own.values if own is not None and holds_dates(own.set_dims("time")) else read_names([path])[0].time
    images = {name: part.variables[name] for name in part if part[name].ndim >= 2}
    dated = {name: image.set_dims(("time", *image.dims)) for name, image in images.items()}
    return (
        part.drop_vars(["time", *images], errors="ignore")
        .assign(dated)
        .assign_coords(time=np.atleast_1d(np.asarray(date)))
    )


def _check_grid(part: xr.Dataset, first: xr.Dataset, time: Hashable, path: Path, model: Path) -> None:
    for dim in (*first.dims, *part.dims):
        if dim not in part.dims or dim not in first.dims:
            differs = dim in _roles(first).values()
        else:
            differs = dim != time and not part[dim].variable.equals(first[dim].variable)
        if differs or read_crs(part) != read_crs(first):
            raise ValueError(
                f"{path.name} is on a different grid from {model.name}: "
                f"{f'they differ along {dim!r}' if differs else 'their CRS differ'}. "
                "Bring them to one grid, or leave it out with a glob."
            )


def _concatenate(parts: dict[Path, xr.Dataset], time: Hashable) -> xr.Dataset:
    """Join dates, which xarray would do under the first file's scaling whatever the others' is."""
    (model, first), *others = parts.items()
    for path, part in others:
        for name in (name for name in first if time in first[name].dims):
            if _storage(part[name]) != _storage(first[name]):
                raise ValueError(
                    f"{path.name} stores {name!r} as {_storage(part[name])}, but {model.name} as "
                    f"{_storage(first[name])}. Open them with xarray.open_mfdataset and fill from Python."
                )
    ordered = sorted(parts.values(), key=lambda part: part[time].values.min())
    return xr.concat(ordered, time, data_vars="minimal", coords="minimal", compat="override", join="override")


def _storage(array: xr.DataArray) -> str:
    scale, offset = array.attrs.get("scale_factor", 1), array.attrs.get("add_offset", 0)
    return f"{array.dtype} × {scale} + {offset} with nodata {nodata_in(array.attrs)}"
