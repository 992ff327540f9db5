"""Checking a user's cube, and working out what it holds."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr

from xr_nllrtc._cube import first_reading
from xr_nllrtc._cube.bands import find_bands
from xr_nllrtc._cube.checks.values import check_given_nodata
from xr_nllrtc._cube.cube import Cube
from xr_nllrtc._cube.georef import LATER_KEYS
from xr_nllrtc._cube.mask_forms import by_name, named_layers, read_mask
from xr_nllrtc._cube.meaning import scheme_of
from xr_nllrtc._cube.nodata import given_nodata, read_formats, with_flagged_codes
from xr_nllrtc._cube.ranges import declared_range, given_ranges, within
from xr_nllrtc._cube.roles import find_role
from xr_nllrtc._cube.times import read_times
from xr_nllrtc._messages import warn

READING = 2
"""Numbers the rules by which cubes are read. A store is resumed under the rules that it was begun with."""


def read_cube(
    obj: xr.DataArray | xr.Dataset,
    mask: Any = None,
    *,
    nodata: Any = None,
    valid_range: Any = None,
    dims: Mapping[str, Hashable] | None = None,
    bands: Iterable[Hashable] | None = None,
    reading: int = READING,
) -> Cube:
    """Check a cube and its mask, and work out what they hold. No image is computed."""
    if empty := [dim for dim, size in obj.sizes.items() if not size]:
        raise ValueError(
            f"The cube is empty along {empty[0]!r}. Check the selection that made it: a slice must run the "
            "same way as its coordinate, and y often descends."
        )
    read = partial(_read, obj, mask, nodata, valid_range, dims, bands)
    cube = read(is_first=reading == 1)
    if reading == 1:
        _warn_if_read_differently(cube, partial(read, is_first=False))
    return cube


def _read(
    obj: xr.DataArray | xr.Dataset,
    mask: Any,
    nodata: Any,
    valid_range: Any,
    dims: Mapping[str, Hashable] | None,
    bands: Iterable[Hashable] | None,
    is_first: bool,
) -> Cube:
    judge, interpret = (
        (first_reading.find_role, first_reading.scheme_of) if is_first else (find_role, scheme_of)
    )
    if is_first:
        obj = first_reading.without_later_attrs(obj, LATER_KEYS)
    else:
        mask = by_name(mask, obj)

    found, chosen, layers = find_bands(obj, dims, bands, named_layers(mask), judge)
    if obj.sizes[found.time] < 2:
        raise ValueError(
            f"The cube has one date along {found.time!r}, and gaps are filled from other dates. "
            "Load two dates or more."
        )
    timeline = read_times(obj, found.time)
    encodings = list(read_formats(obj, found, chosen, layers, nodata))
    marks = sorted({value for form in encodings for value in form.nodata})
    masks = read_mask(mask, obj, found, chosen, layers, marks, interpret)
    ranges = given_ranges(valid_range, chosen, layers)
    for place, band in enumerate(chosen):
        form = encodings[place]
        if ends := ranges.get(band) or (None if is_first else declared_range(obj, found, band, form)):
            form = within(form, ends, band.holder(obj))
        encodings[place] = form if is_first else with_flagged_codes(form, obj, found, band)
    if is_first:
        masks = tuple(
            replace(own, scheme=own.scheme and replace(own.scheme, nan_is_zero=False, unused=()))
            for own in masks
        )

    variables = [band.holder(obj) for band in chosen] + [part.variable for own in masks for part in own.parts]
    is_lazy = any(variable.chunks is not None for variable in variables)
    rows, columns = (slice(0, obj.sizes[dim]) for dim in (found.y, found.x))
    cube = Cube(obj, found, tuple(chosen), tuple(encodings), timeline, masks, rows, columns, is_lazy)
    check_given_nodata(cube, given_nodata(nodata, chosen, layers))
    return cube


def _summarise_reading(cube: Cube) -> dict[str, object]:
    schemes = [part.scheme for mask in cube.masks for part in mask.parts]
    return {
        "the layers to fill": cube.band_names,
        "the values that are gaps": [(form.nodata, form.valid) for form in cube.encodings],
        "the mask": [scheme and (scheme.bad, scheme.dilation, scheme.nan_is_zero) for scheme in schemes],
        "the georeferencing": (cube.crs, cube.transform),
    }


def _warn_if_read_differently(old: Cube, read_today: Callable[[], Cube]) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            then, now = _summarise_reading(old), _summarise_reading(read_today())
            changes = [f"reads {name} differently" for name in then if then[name] != now[name]]
        except ValueError as error:
            changes = [f"refuses it ({str(error).rstrip('.')})"]
    if changes:
        warn(
            f"The store was begun by xr-nllrtc 0.1.0, and is resumed as that release read the cube. This "
            f"release {changes[0]}, so the store may hold a misreading. "
            "To fill it afresh, pass overwrite=True."
        )
