"""A mask that lies in files of its own, brought to a cube's grid and dates."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import pandas as pd
import xarray as xr
from odc.geo.geobox import GeoBox

from xr_nllrtc._messages import option
from xr_nllrtc._schema.dims import Dims
from xr_nllrtc._schema.georef import read_crs, read_transform
from xr_nllrtc._schema.providers import is_quality, known_rule
from xr_nllrtc._sources.datasets.opening import roles_of
from xr_nllrtc._sources.names.pattern import Pattern
from xr_nllrtc._sources.names.sensors import find_mask
from xr_nllrtc._sources.opening import open_source
from xr_nllrtc._sources.options import ReadOptions, exclusion, listed
from xr_nllrtc._sources.paths import NETCDF, ZARR, find_files


def open_mask(text: str, layer: str | None, cube: xr.Dataset, options: ReadOptions) -> xr.DataArray:
    """The `layer` of a file or glob, or else its only layer that can be a mask."""
    days = tuple(day for day in options.exclude if day[:1].isdecimal())
    mask_options = ReadOptions(
        prefers_clear=False,
        exclude=days,
        band_dates=options.band_dates,
        is_mask=True,
        like=_grid(cube),
        outputs=options.outputs,
    )
    if layer and find_files(text, mask_options)[0] in (NETCDF, ZARR):  # so that its group is found
        mask_options = replace(mask_options, masks=(layer,))
    if options.pattern and all(map(Pattern(options.pattern).match, find_files(text, mask_options)[1])):
        mask_options = replace(mask_options, pattern=options.pattern)
    layers = {
        str(name): array
        for name, array in open_source(text, mask_options).cube.data_vars.items()
        if array.ndim > 1
    }
    if layer is None:
        fitting = (list(layers), list(filter(known_rule, layers)), list(filter(is_quality, layers)))
        name = next((names[0] for names in fitting if len(names) == 1), None)
    else:
        name = find_mask(layer, layers)
    if not layers:
        raise ValueError(f"{text} holds no image. Pass {option('mask')} a file that does.")
    if name is None:
        example = next(filter(known_rule, layers), None) or next(
            filter(is_quality, layers), next(iter(layers))
        )
        raise ValueError(
            f"{text} holds the images {listed(layers)}. Say which is the mask, such as with "
            f"{option('mask', f'{text}:layer={example}')}."
        )
    return _on_dates_of(cube, layers[name], text)


def _grid(cube: xr.Dataset) -> GeoBox | None:
    roles = roles_of(cube)
    if not {"y", "x"} <= roles.keys():
        return None
    transform, crs = read_transform(cube, Dims(roles["y"], roles["x"], roles.get("time"))), read_crs(cube)
    shape = (cube.sizes[roles["y"]], cube.sizes[roles["x"]])
    return (
        None if transform is None or transform.is_identity else GeoBox(shape, transform, crs and crs.to_wkt())
    )


def _on_dates_of(cube: xr.Dataset, mask: xr.DataArray, text: str) -> xr.DataArray:
    """Match by the moment, or else by the day: the names of masks often leave out the time."""
    time, mask_time = roles_of(cube).get("time"), roles_of(mask.to_dataset(name="mask")).get("time")
    wanted, held = cube.indexes.get(time), mask.indexes.get(mask_time)
    if not (isinstance(wanted, pd.DatetimeIndex) and isinstance(held, pd.DatetimeIndex)) or wanted.equals(
        held
    ):
        return mask
    places: dict[int, int] = {}
    for key in (lambda date: date, lambda date: date.normalize()):
        offered: dict[pd.Timestamp, list[int]] = defaultdict(list)
        asking: dict[pd.Timestamp, list[int]] = defaultdict(list)
        for dates, groups in ((held, offered), (wanted, asking)):
            for at in dates.argsort(kind="stable"):
                groups[key(dates[at])].append(at)
        for moment, steps in asking.items():
            if len(steps) == len(offered[moment]):
                places = dict(zip(steps, offered[moment], strict=True)) | places
    if missing := [f"{date:%Y-%m-%d}" for at, date in enumerate(wanted) if at not in places]:
        if len(held) == 1:
            raise ValueError(
                f"The mask {text} is of one date, {held[0]:%Y-%m-%d}. Pass a quoted glob of every date's "
                "mask. If it holds for all dates, take the date out of its name."
            )
        raise ValueError(
            f"The mask {text} does not have one image for each scene of {listed(missing)}, so the clouds "
            f"there are unknown. Add the missing files, or pass {exclusion(missing)}."
        )
    return mask.isel({mask_time: [places[at] for at in range(len(wanted))]}).assign_coords(
        {mask_time: wanted.values}
    )
