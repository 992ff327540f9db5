"""From the arguments of `plot` to a figure."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xr_nllrtc._cube import read_cube
from xr_nllrtc._evaluate import view as views
from xr_nllrtc._job import plan_job

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_READING_OPTIONS = {"dims", "bands", "nodata", "valid_range"}


def plot(
    obj: xr.DataArray | xr.Dataset,
    mask: Any,
    time: Any,
    y: float | slice | None,
    x: float | slice | None,
    rgb: Sequence[Hashable] | None,
    options: dict[str, Any],
) -> Figure:
    if find_spec("matplotlib") is None:
        raise ImportError("plot() needs matplotlib. Install it: pip install matplotlib.")
    from xr_nllrtc._evaluate.figures import draw_date, draw_series

    points = [value is not None and not isinstance(value, slice) for value in (y, x)]
    if any(points) and not (all(points) and time is None):
        raise ValueError(
            "Pass both x= and y= as numbers, and no time=, for one pixel's series; or pass them as slices "
            "for a part of one date."
        )
    finished = views.has_quality(obj) and mask is None and options.keys() <= _READING_OPTIONS
    job = None if finished else plan_job(obj, mask, quality=True, **options)
    cube = job.cube if job else read_cube(obj, **options)
    window = views.pick_pixels(cube, cube.dims.y, y), views.pick_pixels(cube, cube.dims.x, x)
    date = None if time is None else views.pick_date(cube, time)
    bands = list(range(cube.shape[1])) if all(points) and rgb is None else views.pick_colours(cube, rgb)

    view = views.view_new_fill(job, window) if job else views.view_finished_fill(cube, window)
    names = [str(cube.band_names[band]) for band in bands]
    down, across = (
        views.positions(cube, cube.dims.y)[window[0]],
        views.positions(cube, cube.dims.x)[window[1]],
    )
    labels = views.time_labels(cube)
    if all(points):
        times = labels if labels.dtype.kind in "iufM" else cube.timeline.values
        place = f"{cube.dims.x} = {across[0]:.10g}, {cube.dims.y} = {down[0]:.10g}"
        return draw_series(view.load(slice(None), bands), times, place, names)
    if date is None and job:  # every date is filled anyway, so fill once and choose afterwards
        view, bands = view.load(slice(None), bands), list(range(len(bands)))
    if date is None:
        date = views.most_telling_date(np.asarray(view.source[:, bands[0]]))
    label = np.datetime_as_string(labels[date], "D") if labels.dtype.kind == "M" else labels[date]
    return draw_date(view.load([date], bands), down, across, f"{cube.dims.time} = {label}", names)
