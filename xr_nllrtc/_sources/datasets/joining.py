"""Several NetCDF files or Zarr stores, which hold other dates or other variables, as one Dataset."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
import xarray as xr

from xr_nllrtc._messages import option, warn
from xr_nllrtc._schema.dims import holds_dates
from xr_nllrtc._schema.encodings import nodata_in
from xr_nllrtc._schema.georef import read_crs
from xr_nllrtc._schema.providers import is_quality
from xr_nllrtc._sources.datasets.opening import open_dataset, roles_of, without_excluded_days
from xr_nllrtc._sources.names.filenames import FileName, common_folder, date_names, name_bands, no_date_error
from xr_nllrtc._sources.names.pattern import Pattern
from xr_nllrtc._sources.names.sensors import known_fill
from xr_nllrtc._sources.options import ReadOptions, exclusion, listed
from xr_nllrtc._sources.rasters.stacks import date_in_tags

_TOLERANCE = 0.01  # pixels
_PACKING = ("scale_factor", "add_offset", "valid_range", "valid_min", "valid_max")
# What GDAL, rioxarray and xarray call a variable that has no name of its own.
_NAMELESS = re.compile("Band1|band_data|data|layer|__xarray_dataarray_variable__")

Parts = dict[Path, xr.Dataset]


def join_datasets(paths: Sequence[Path], is_zarr: bool, options: ReadOptions) -> xr.Dataset:
    """Join the files, by the dates in them or else in their names."""
    parts = {path: open_dataset(str(path), is_zarr, options, ndim=2) for path in paths}
    pattern, root = Pattern(options.pattern) if options.pattern else None, common_folder(paths)
    timeless = [path for path, part in parts.items() if not has_dates(part)]
    names = {name.path: name for name in date_names(timeless, pattern, root)} if timeless else {}
    dates = {path: name.time or date_in_tags(parts[path].attrs) for path, name in names.items()}
    if undated := [path for path, date in dates.items() if date is None and not _has_time_steps(parts[path])]:
        if 2 * len(undated) > len(paths) or any(re.search(r"\d{4}", path.stem) for path in undated):
            raise no_date_error(undated, len(paths))
        warn(f"{listed(undated)}: left out, for want of a date.")
    parts = {
        path: without_excluded_days(with_time(part, path, dates.get(path)), options)
        for path, part in parts.items()
        if path not in undated
    }
    parts = {path: part for path, part in parts.items() if all(part.sizes.values())}
    if not parts:
        raise ValueError(f"No date is left. Check the files, and {option('exclude')}.")
    return join_parts(_named_by_file(parts, names, pattern, root), options)


def has_dates(part: xr.Dataset) -> bool:
    coord = part.variables.get("time")
    is_scalar = coord is not None and not coord.dims and holds_dates(coord.set_dims("time"))
    return is_scalar or roles_of(part).get("time") in part.coords


def _has_time_steps(part: xr.Dataset) -> bool:
    return part.sizes.get(roles_of(part).get("time"), 1) > 1


def with_time(part: xr.Dataset, path: Path, date: datetime | None) -> xr.Dataset:
    """Give a file of one date a time dim, from its scalar coordinate or else from `date`."""
    if (time := roles_of(part).get("time")) is not None and time in part.coords:
        return part
    if _has_time_steps(part):
        raise ValueError(
            f"{path.name} has no dates along {time!r}, so it cannot be joined to other files. Fill it on its "
            f"own, or pass {exclusion([path])}."
        )
    part = part if time is None else part.squeeze(time)
    moment = part.variables["time"].values if date is None else np.datetime64(date, "ns")
    images = {name: part.variables[name] for name in part if part[name].ndim >= 2}
    dated = {name: image.set_dims(("time", *image.dims)) for name, image in images.items()}
    return (
        part.drop_vars(["time", *images], errors="ignore")
        .assign(dated)
        .assign_coords(time=np.atleast_1d(np.asarray(moment)))
    )


def _named_by_file(
    parts: Parts, names: Mapping[Path, FileName], pattern: Pattern | None, root: Path
) -> Parts:
    """Where each file is one band under the same stock name, the files' names give the bands'."""
    images = [[name for name in part if part[name].ndim >= 3] for part in parts.values()]
    if any(len(held) != 1 or held != images[0] for held in images):
        return parts
    (image,) = images[0]
    if not (_NAMELESS.fullmatch(str(image)) or (pattern and "{band}" in pattern.text)):
        return parts
    starts = [part[roles_of(part)["time"]].values[0] for part in parts.values()]
    ranks = {
        start: np.datetime64(rank, "D").astype("M8[s]").item()
        for rank, start in enumerate(dict.fromkeys(starts))
    }
    try:
        read = date_names(list(parts), pattern, root)
    except ValueError:  # the dates are known, however the names spell them
        read = [names.get(path, FileName(path, None, "", path.stem)) for path in parts]
    bands = [
        name.band
        for name in name_bands([replace(n, time=ranks[s]) for n, s in zip(read, starts, strict=True)])
    ]
    if len(set(bands)) < 2:
        return parts
    return {
        path: part.rename({image: band or image})
        for (path, part), band in zip(parts.items(), bands, strict=True)
    }


def join_parts(parts: Parts, options: ReadOptions) -> xr.Dataset:
    """Join files that each have a time dim."""
    time = roles_of(next(iter(parts.values())))["time"]
    parts = {
        path: part if time in part.dims else part.rename({roles_of(part)["time"]: time})
        for path, part in parts.items()
    }
    parts = _on_one_grid(parts, time, options)
    holders: dict[Hashable, list[Path]] = defaultdict(list)
    for path, part in parts.items():
        for name in (name for name in part if time in part[name].dims):
            holders[name].append(path)
    series: dict[tuple[Path, ...], list[Hashable]] = defaultdict(list)
    for name, paths in holders.items():
        series[tuple(paths)].append(name)
    joined = []
    for group, names in series.items():
        others = [name for name in holders if name not in names]
        joined.append(
            _concatenate({path: parts[path].drop_vars(others, errors="ignore") for path in group}, time)
        )
    if not joined:
        raise ValueError(
            f"{listed(parts)}: there is no variable along {time!r}. Pass files that hold images."
        )
    return xr.merge(
        _on_the_same_dates(joined, time, options),
        compat="override",
        join="override",
        combine_attrs="override",
    )


def _on_the_same_dates(series: list[xr.Dataset], time: Hashable, options: ReadOptions) -> list[xr.Dataset]:
    """Leave out the variables that some files lack, unless they are needed."""

    def is_needed(part: xr.Dataset) -> bool:
        images = [str(name) for name in part if time in part[name].dims and part[name].ndim >= 3]
        if {name.casefold() for name in images} & {name.casefold() for name in options.wanted}:
            return True
        return not options.bands and not all(map(is_quality, images))

    needed = [part for part in series if is_needed(part)] or series
    longest = max(needed, key=lambda part: part.sizes[time])
    for part in needed:
        if not part.variables[time].equals(longest.variables[time]):
            dates, usual = (set(held[time].values) for held in (part, longest))
            days = sorted({str(date)[:10] for date in dates ^ usual})
            names = [str(name) for name in part if time in part[name].dims]
            raise ValueError(
                f"The files do not hold the same variables for every date: {listed(names)} has "
                f"{part.sizes[time]} dates, and others have {longest.sizes[time]}. Add the missing files, or "
                + (
                    f"pass {exclusion(days)}."
                    if days
                    else f"leave out the repeated ones with {option('exclude')}."
                )
            )
    kept = [part for part in series if part.variables[time].equals(longest.variables[time])]
    if left := [str(name) for part in series for name in part if not any(name in other for other in kept)]:
        warn(f"{listed(left)}: left out, since only some of the files hold that.")
    return kept


def _on_one_grid(parts: Parts, time: Hashable, options: ReadOptions) -> Parts:
    """Pad the files to the extent of them all, if their pixels line up."""
    model, first = next(iter(parts.items()))
    roles, crs = roles_of(first), read_crs(first)
    if odd := [path for path, part in parts.items() if read_crs(part) != crs]:
        raise _other_grid(odd, model, "their CRS differ")
    for dim in dict.fromkeys(dim for part in parts.values() for dim in part.dims if dim != time):
        holding = {path: part for path, part in parts.items() if dim in part.dims or dim in roles.values()}
        usual = next(iter(holding.values()))[dim].variable
        odd = [path for path, part in holding.items() if dim not in part.dims or not usual.equals(part[dim])]
        if not odd:
            continue
        places = {path: steps for path in holding if (steps := _places(parts[path], dim, usual)) is not None}
        if dim not in roles.values() or len(places) < len(holding):
            odd = [path for path in odd if path not in places] or odd
            raise _other_grid(odd, model, f"they differ along {dim!r}")
        every = np.arange(min(map(np.min, places.values())), max(map(np.max, places.values())) + 1)
        if len(every) > usual.size:
            usual = xr.Variable((dim,), float(usual.values[0]) + _step(usual) * every, usual.attrs)
        parts = {
            path: _padded(part.assign_coords({dim: places[path]}), dim, every, options).assign_coords(
                {dim: usual}
            )
            for path, part in parts.items()
        }
    return parts


def _other_grid(odd: list[Path], model: Path, how: str) -> ValueError:
    return ValueError(
        f"{odd[0].name} is on a different grid from {model.name}: {how}. Bring them to one grid, such as "
        f"with gdalwarp or cdo remapnn, or pass {exclusion(odd)}."
    )


def _step(coord: xr.Variable) -> float:
    return (float(coord.values[-1]) - float(coord.values[0])) / (coord.size - 1)


def _places(part: xr.Dataset, dim: Hashable, usual: xr.Variable) -> np.ndarray | None:
    """A file's pixels as positions on the usual axis, if both are evenly spaced alike."""
    if dim not in part.coords or usual.size < 2 or {usual.dtype.kind, part[dim].dtype.kind} - set("iuf"):
        return None
    centres, step = part[dim].values, _step(usual) or np.nan
    places = (centres.astype(float) - float(usual.values[0])) / step
    rounding = max(float(np.spacing(np.abs(axis).max())) for axis in (centres, usual.values)) / abs(step)
    whole = np.rint(places)
    is_near = np.abs(places - whole).max() <= _TOLERANCE + 2 * rounding
    return whole.astype(int) if is_near and set(np.diff(whole)) in (set(), {1}, {-1}) else None


def _padded(part: xr.Dataset, dim: Hashable, every: np.ndarray, options: ReadOptions) -> xr.Dataset:
    along = [name for name in part if dim in part[name].dims and len(every) > part.sizes[dim]]
    blanks = {name: _blank(part[name], options) for name in along if part[name].dtype.kind in "biu"}
    return part.reindex({dim: every}, fill_value=blanks)


def _blank(array: xr.DataArray, options: ReadOptions) -> np.generic:
    """What marks the area that a file does not cover."""
    name = str(array.name)
    is_flags = is_quality(name) or name in options.masks or array.dtype == bool or array.ndim < 3
    blanks = [*nodata_in(array.attrs), (known_fill(name) or 0) if is_flags else options.nodata_of(name)]
    if blanks[0] is None:
        raise ValueError(
            f"The files cover different areas, and {name} declares no nodata to mark the rest. Pass a value "
            f"that is never measured, such as {option('nodata', 0)}."
        )
    instead = None if is_flags else options.nodata_in_place_of(name, blanks[0], array.dtype)
    return array.dtype.type(blanks[0] if instead is None else instead)


def _concatenate(parts: Parts, time: Hashable) -> xr.Dataset:
    """Join dates, which xarray would do under the first file's scaling whatever the others' is."""
    model, first = next(iter(parts.items()))
    for name in [name for name in first if time in first[name].dims]:
        arrays = {path: part[name] for path, part in parts.items()}
        if len({_spell_encoding(array) for array in arrays.values()}) == 1:
            continue
        is_counts = {
            path: array.dtype.kind in "iu" and _scaling(array) == (1, 0) for path, array in arrays.items()
        }
        has_floats = any(array.dtype.kind == "f" for array in arrays.values())
        if has_floats and any(is_counts.values()) and not is_quality(name):
            odd = [path for path in arrays if is_counts[path] != is_counts[model]]
            raise ValueError(
                f"{odd[0].name} stores {name!r} as {_spell_encoding(arrays[odd[0]])}, but {model.name} as "
                f"{_spell_encoding(first[name])}, so their units may differ. Convert them, or pass "
                f"{exclusion(odd)}."
            )
        parts = {path: part.assign({name: _unpacked(arrays[path].variable)}) for path, part in parts.items()}
    ordered = sorted(parts.values(), key=lambda part: part[time].values.min())
    return xr.concat(ordered, time, data_vars="minimal", coords="minimal", compat="override", join="override")


def _scaling(array: xr.DataArray | xr.Variable) -> tuple[float, float]:
    return array.attrs.get("scale_factor", 1), array.attrs.get("add_offset", 0)


def _spell_encoding(array: xr.DataArray) -> str:
    scale, offset = _scaling(array)
    return f"{array.dtype} * {scale} + {offset} with nodata {nodata_in(array.attrs)}"


def _unpacked(variable: xr.Variable) -> xr.Variable:
    """Physical values, with NaN in the gaps: the one form that files of any packing share."""
    attrs, (scale, offset) = variable.attrs, _scaling(variable)
    low, high = np.ravel(
        attrs.get("valid_range", [attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)])
    )
    is_valid = ~np.isin(variable.data, nodata_in(attrs))
    if all(np.asarray(limit).dtype.kind in "iu" or np.isinf(limit) for limit in (low, high)):  # in counts
        is_valid &= (variable.data >= low) & (variable.data <= high)
    dtype = np.result_type(variable.dtype, np.float32)
    values = np.where(is_valid, variable.data.astype(dtype) * scale + offset, np.nan).astype(dtype)
    kept = {key: value for key, value in attrs.items() if key not in _PACKING and not nodata_in({key: value})}
    return xr.Variable(
        variable.dims,
        values,
        kept,
        {key: variable.encoding[key] for key in {"grid_mapping"} & variable.encoding.keys()},
    )
