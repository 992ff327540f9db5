"""Finding which of a cube's dims are y, x, time and band."""

from __future__ import annotations

import datetime
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xr_nllrtc._messages import option, passed, phrase

ROLES = ("time", "y", "x", "band")

_NAMES = {
    "y": "y lat latitude rlat northing north row rows line lines ydim yc ny nj south_north height",
    "x": "x lon long longitude rlon easting east col cols column columns xdim xc nx ni west_east width",
    "time": "time times t date dates datetime day days doy month year week solar_day valid_time timestamp "
    "acquisition acquisition_time acquisition_date stdtime",
    "band": "band bands variable variables channel channels wavelength wavelengths wl spectral asset",
}
_STANDARD_NAMES = {
    "y": ("projection_y_coordinate", "latitude", "grid_latitude"),
    "x": ("projection_x_coordinate", "longitude", "grid_longitude"),
    "time": ("time",),
    "band": ("radiation_wavelength", "sensor_band_identifier"),
}
_UNITS = {"y": ("degrees_north", "degree_north"), "x": ("degrees_east", "degree_east")}

# Kinds of evidence for a role, weakest first.
_NONE, _HINT, _USUAL_NAME, _OWN_NAME, _METADATA = range(5)


@dataclass(frozen=True)
class Dims:
    """A cube's own names for its dims."""

    y: Hashable
    x: Hashable
    time: Hashable
    band: Hashable | None = None


def find_dims(
    obj: xr.DataArray | xr.Dataset, among: Sequence[Hashable], given: Mapping[str, Hashable] | None
) -> Dims:
    """Give each role to one of the dims `among`. The band is whichever dim is then left."""
    found = match_roles(obj, among, check_given(obj, given), ROLES[:3])
    left = [dim for dim in among if dim not in found.values() and obj.sizes[dim] > 1]
    if "time" not in found and {"y", "x"} <= found.keys() and len(left) == 2:
        others = [dim for dim in left if dim != found.get("band") and not _evidence(obj, dim, "band")]
        if len(others) == 1:
            found["time"] = others[0]
    if missing := [role for role in ROLES[:3] if role not in found]:
        raise ValueError(_explain_missing(obj, among, found, missing))
    return Dims(**found)


def find_spatial_dims(
    array: xr.DataArray, given: Mapping[str, Hashable] | None = None
) -> tuple[Hashable, Hashable]:
    """The y and x of a layer that may have no time."""
    found = match_roles(array, array.dims, check_given(array, given), ("y", "x"))
    if missing := [role for role in ("y", "x") if role not in found]:
        if array.ndim == 2 and not match_roles(array, array.dims, {}, ("time", "band")):
            return array.dims[0], array.dims[1]
        raise ValueError(_explain_missing(array, array.dims, found, missing))
    return found["y"], found["x"]


def check_given(obj: xr.DataArray | xr.Dataset, given: Mapping[str, Hashable] | None) -> dict[str, Hashable]:
    """The user's `dims=`, checked."""
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not set(given) <= set(ROLES):
        raise ValueError(
            f"{passed('dims', given)} is not understood. Pass a mapping from any of 'y', 'x', 'time' and "
            f"'band' to the cube's own names, such as {option('dims', {'y': 'row', 'x': 'col'})}."
        )
    named = {role: dim for role, dim in given.items() if dim is not None}
    for role, dim in named.items():
        if dim not in obj.dims:
            raise ValueError(
                f"{phrase('dims', option('dims'))} names {dim!r} as {role}, but the cube has no such dim. "
                f"Pass one of {tuple(obj.dims)}."
            )
    if len(set(named.values())) < len(named):
        raise ValueError(f"{passed('dims', given)} gives one dim two roles. Pass a different dim for each.")
    return named


def match_roles(
    obj: xr.DataArray | xr.Dataset,
    among: Sequence[Hashable],
    given: Mapping[str, Hashable],
    roles: Sequence[str],
) -> dict[str, Hashable]:
    """Add to `given` each role for which one dim has the best evidence."""
    found = dict(given)
    for role in (role for role in roles if role not in given):
        ranks = {
            dim: (obj.sizes[dim] > 1, evidence)
            for dim in among
            if dim not in found.values() and (evidence := _evidence(obj, dim, role))
        }
        best = [dim for dim, rank in ranks.items() if rank == max(ranks.values())]
        if len(best) > 1:
            raise ValueError(
                f"The dims {' and '.join(map(repr, best))} could each be {role}. "
                f"Say which, such as {option('dims', {role: best[0]})}."
            )
        if best:
            found[role] = best[0]
    return found


def holds_dates(coord: xr.Variable) -> bool:
    """Whether a 1-D coordinate is datetime64, cftime, periods or Python dates."""
    if coord.dtype.kind == "M" or isinstance(coord.dtype, pd.PeriodDtype):
        return True
    if coord.dtype != object or not coord.size:
        return False
    first = coord.values[0]
    return isinstance(first, datetime.date | pd.Period) or hasattr(first, "calendar")


def labels_of(coord: xr.Variable) -> np.ndarray:
    """A 1-D coordinate's values, with dates that have a time zone in UTC."""
    if isinstance(coord.dtype, pd.DatetimeTZDtype):
        return pd.DatetimeIndex(coord.to_index()).tz_convert(None).to_numpy()
    return coord.values


def dates_along(obj: xr.DataArray | xr.Dataset, dim: Hashable) -> list[Hashable]:
    """The coords that give a date for each step of a dim."""
    coords = obj.coords.variables
    return [name for name, coord in coords.items() if coord.dims == (dim,) and holds_dates(coord)]


def _evidence(obj: xr.DataArray | xr.Dataset, dim: Hashable, role: str) -> int:
    coord = obj.coords.variables.get(dim)
    attrs = {} if coord is None else {key: str(value) for key, value in coord.attrs.items()}
    declared = (
        attrs.get("axis", "").lower() == role[0]
        or attrs.get("standard_name") in _STANDARD_NAMES[role]
        or attrs.get("units") in _UNITS.get(role, ())
    )
    if role == "time":
        declared |= dim in dates_along(obj, dim) or " since " in attrs.get("units", "")
    elif role != "band":
        # Where `rio.set_spatial_dims` leaves its names. Asking `obj.rio` would guess as well.
        declared |= getattr(getattr(obj, "_cache", {}).get("rio"), f"_{role}_dim", None) == dim
    if declared or dim == _geozarr_dims(obj).get(role):
        return _METADATA
    name = str(dim).lower()
    if name in _NAMES[role].split():
        return _OWN_NAME if name == role else _USUAL_NAME
    if re.sub(r"_?\d+m?$", "", name) in _NAMES[role].split():  # such as "x20" or "lat_10m"
        return _HINT
    if role == "time":
        is_offset = coord is not None and coord.dtype.kind == "m"
        return _HINT if is_offset or dates_along(obj, dim) else _NONE
    has_labels = role == "band" and coord is not None and coord.dtype.kind in "OSUT"
    return _HINT if has_labels else _NONE


def _geozarr_dims(obj: xr.DataArray | xr.Dataset) -> dict[str, Hashable]:
    arrays = [] if isinstance(obj, xr.DataArray) else obj.data_vars.variables.values()
    for holder in (obj, *arrays):
        named = holder.attrs.get("spatial:dimensions")
        if isinstance(named, list | tuple) and len(named) >= 2:
            return {"y": named[-2], "x": named[-1]}
    return {}


def _explain_missing(
    obj: xr.DataArray | xr.Dataset,
    among: Sequence[Hashable],
    found: Mapping[str, Hashable],
    missing: list[str],
) -> str:
    free = [dim for dim in among if dim not in found.values()]
    if missing != ["time"]:
        free = [dim for dim in free if _evidence(obj, dim, "band") <= _HINT]
    # An image's sides are likely the longest dims.
    sides = [role for role in missing if role != "time"]
    longest = sorted(free, key=lambda dim: -obj.sizes[dim])[: len(sides)]
    guesses = [dim for dim in free if dim not in longest][: len(missing) - len(sides)]
    example = dict(zip(missing, guesses + [dim for dim in free if dim in longest], strict=False))
    message = f"Cannot tell which of the dims {tuple(among)} is {' or '.join(missing)}."
    if len(free) >= len(missing):
        message += f" Name {'them' if len(missing) > 1 else 'it'}, such as {option('dims', example)}."
    if "time" in missing:
        message += " If this is one image, add other dates." + phrase(" Use xr.concat(images, 'time').")
    elif len(free) < len(missing):
        message += " Filling needs images with both a y and an x dim: unstack or regrid the data first."
    return message
