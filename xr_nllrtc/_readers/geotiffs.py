"""GeoTIFFs, one for each date or for each date and band, as a Dataset of (time, y, x) variables."""

from __future__ import annotations

import dataclasses
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import rioxarray  # noqa: F401
import xarray as xr
from dask.base import tokenize

from xr_nllrtc._cube.arrays import tile
from xr_nllrtc._cube.names import is_quality
from xr_nllrtc._readers.filenames import FileName, read_names
from xr_nllrtc._readers.raster import Grid, Header, Layout, RasterSeries, read_header

# ESA's own files use 0 as nodata without declaring it.
_SENTINEL_2_GRANULE = re.compile(r"T\d\d[A-Z]{3}_\d{8}T\d{6}_B")

Scene = dict[str | None, Path]
"""The files of one acquisition, by the band in their names."""


def open_geotiffs(paths: Sequence[Path]) -> xr.Dataset:
    """Stack the files in order of date, lazily. They must share one grid; a quality band may be coarser."""
    names = read_names(paths)
    headers = {path: read_header(path) for path in paths}
    grid = _common_grid(names, headers)
    times, scenes = _group_into_scenes(names)
    if len(scenes) < 2:
        raise ValueError(
            f"{_list(paths)}: there is one date, {times[0]}, and gaps are filled from other dates. "
            "Pass a folder or a quoted glob with the files of two dates or more."
        )
    variables: dict[str, xr.Variable] = {}
    for band in dict.fromkeys(name.band for name in names):
        files = [scene.get(band) for scene in scenes]
        for name, variable in _read_band(band, files, times, headers, grid).items():
            variables[f"{band}_{name}" if name in variables else name] = variable
    return _georeference(xr.Dataset(variables, {"time": times}), grid)


def _common_grid(names: list[FileName], headers: Mapping[Path, Header]) -> Grid:
    measured = [name.path for name in names if not is_quality(name.band)] or list(headers)
    texts = {path: str(headers[path].grid) for path in measured}
    usual = Counter(texts.values()).most_common()[0][0]
    model = next(path for path in measured if texts[path] == usual)
    grid = headers[model].grid
    factors = {path: header.grid.coarseness(grid) for path, header in headers.items()}
    if odd := [path for path, factor in factors.items() if not factor or (factor > 1 and path in texts)]:
        raise ValueError(
            f"{_list(odd)}: on a different grid from the other files. {odd[0].name} has "
            f"{headers[odd[0]].grid}, but {model.name} has {grid}. Warp them to one grid, such as with "
            "gdalwarp, or leave them out with a glob."
        )
    return grid


def _group_into_scenes(names: list[FileName]) -> tuple[np.ndarray, list[Scene]]:
    repeated = {time for (time, _), count in Counter((n.time, n.band) for n in names).items() if count > 1}
    scenes: dict[tuple[Any, tuple[str, ...]], Scene] = defaultdict(dict)
    for name in names:
        scene = scenes[name.time, name.rest if name.time in repeated else ()]
        if name.band in scene:
            raise ValueError(
                f"{scene[name.band].name} and {name.path.name} seem to be the same band of the same scene. "
                "Leave one out with a glob."
            )
        scene[name.band] = name.path
    order = sorted(scenes)
    return np.array([time for time, _ in order], "datetime64[ns]"), [scenes[key] for key in order]


def _read_band(
    band: str | None, files: list[Path | None], times: np.ndarray, headers: Mapping[Path, Header], grid: Grid
) -> dict[str, xr.Variable]:
    """The variables in one kind of file."""
    present = [path for path in files if path]
    layout, header = _common_layout(present, headers), headers[present[0]]
    if len({headers[path].grid.shape for path in present}) > 1:
        raise ValueError(f"{_list(present)}: on different grids. Keep {band} at one resolution.")
    dtype, nodata = np.dtype(layout.dtype), layout.nodata
    if nodata is None and dtype == np.uint16 and _SENTINEL_2_GRANULE.match(present[0].name):
        nodata = 0
    blank = np.nan if nodata is None and dtype.kind == "f" else nodata
    if blank is None and (masked := [path for path in present if headers[path].has_mask]):
        raise ValueError(
            f"{_list(masked)}: gaps are marked by an alpha or mask band, with no nodata value. "
            "Write the files again with one, such as with gdalwarp -dstnodata 0."
        )
    if len(present) < len(files):
        _report_missing(band, times[[path is None for path in files]], can_be_a_gap=blank is not None)

    sizes: dict[Any, int] = {
        "time": len(files),
        "band": len(layout.scales),
        "y": grid.shape[0],
        "x": grid.shape[1],
    }
    series = RasterSeries(
        tuple(files),
        (len(files), sizes["band"], *grid.shape),
        dtype,
        blank,
        header.grid.coarseness(grid) or 1,
    )
    stored = {"band": sizes["band"], "y": header.block[0], "x": min(header.block[1], 2048)}
    token = tokenize([(str(path), path and path.stat().st_mtime_ns) for path in files])
    chunks = tuple(tile(sizes, ("y", "x"), dtype.itemsize, stored).values())
    data = da.from_array(
        series, chunks, f"open_geotiffs-{token}", fancy=False, meta=np.empty((0,) * 4, dtype)
    )

    variables = {}
    for index, name in enumerate(_variable_names(band, layout)):
        attrs: dict[str, Any] = {} if nodata is None else {"nodata": dtype.type(nodata).item()}
        if (layout.scales[index], layout.offsets[index]) != (1, 0):
            attrs |= {"scale_factor": layout.scales[index], "add_offset": layout.offsets[index]}
            attrs |= {} if nodata is None else {"_FillValue": attrs["nodata"]}
        variables[name] = xr.Variable(("time", "y", "x"), data[:, index], attrs)
    return variables


def _common_layout(paths: list[Path], headers: Mapping[Path, Header]) -> Layout:
    layout = Counter(headers[path].layout for path in paths).most_common()[0][0]
    if odd := [path for path in paths if headers[path].layout != layout]:
        own, usual = dataclasses.asdict(headers[odd[0]].layout), dataclasses.asdict(layout)
        field = next(field for field in own if own[field] != usual[field])
        what = "bands" if field == "descriptions" else field
        raise ValueError(
            f"{_list(odd)}: not stored like the other dates. {odd[0].name} has the {what} {own[field]}, and "
            f"the others have {usual[field]}. Convert them, such as with gdal_translate, or leave them out."
        )
    return layout


def _report_missing(band: str | None, times: np.ndarray, can_be_a_gap: bool) -> None:
    problem = f"There is no {band or 'image'} file for {_list(np.datetime_as_string(times, 'D'))}"
    if is_quality(band) or not can_be_a_gap:
        raise ValueError(
            f"{problem}. Add the missing files, or leave out that band or those dates with a glob."
        )
    warnings.warn(f"{problem}, so that band is one whole gap there.", stacklevel=2)


def _variable_names(band: str | None, layout: Layout) -> list[str]:
    described = [text.replace("/", "_") for text in layout.descriptions if text]
    if len(layout.descriptions) == 1:
        return [band or "band_1"]
    if len(set(described)) < len(layout.descriptions):
        return [f"{band or 'band'}_{text or number}" for number, text in enumerate(layout.descriptions, 1)]
    return [f"{band}_{text}" if is_quality(band) else text for text in described]


def _georeference(cube: xr.Dataset, grid: Grid) -> xr.Dataset:
    transform = grid.transform
    if transform.b == transform.d == 0:
        rows, columns = (np.arange(length) + 0.5 for length in grid.shape)
        cube = cube.assign_coords(y=transform.f + transform.e * rows, x=transform.c + transform.a * columns)
    if grid.crs:
        cube = cube.rio.write_crs(grid.crs)
    return cube.rio.write_transform(transform)


def _list(items: Iterable[Path | str]) -> str:
    names = [item.name if isinstance(item, Path) else str(item) for item in items]
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
