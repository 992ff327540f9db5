"""A user's cube tied to a plan for filling it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import xarray as xr

from xr_nllrtc._blocks.mapping import fill_in_memory, fill_lazily
from xr_nllrtc._blocks.plan import LARGEST_BLOCK, Plan, make_plan
from xr_nllrtc._cube import Cube, warn_if_gapless
from xr_nllrtc._cube.checks.watching import watch_quality_layers
from xr_nllrtc._schema.infer import Arguments, infer_schema, recall_schema


@dataclass(frozen=True)
class Job:
    """A fill whose input and options have been checked, and which has computed nothing yet."""

    cube: Cube
    plan: Plan

    def run(self) -> Any:
        """Fill the whole cube: lazily if it is backed by dask, or else now."""
        cube = self.cube.north_up()
        if cube.is_lazy:
            return cube.restore(*fill_lazily(watch_quality_layers(cube, cube.stack()), self.plan).layers)
        return cube.restore(*fill_in_memory(cube.stack(), self.plan).layers)

    def preview(self) -> Any:
        """The lazy result of the first pixel, for its form."""
        corner = self.cube.crop(slice(0, 1), slice(0, 1)).chunked()
        return corner.restore(*fill_lazily(corner.stack(), self.plan).layers)


def plan_job(
    obj: xr.DataArray | xr.Dataset,
    mask: Any = None,
    *,
    quality: bool = False,
    method: str = "fast",
    times: Any = None,
    search_radius: int | None = None,
    nodata: Any = None,
    valid_range: Any = None,
    max_gap: Any = None,
    dims: Mapping[str, Hashable] | None = None,
    bands: Iterable[Hashable] | None = None,
    block_size: int | None = None,
    memory_budget: int | str = "2GB",
    manifest: Mapping[str, Any] | None = None,
    **method_options: Any,
) -> Job:
    """Check a cube and the options of `fill`. `manifest` is that of a store to carry on."""
    options = {"nodata": nodata, "valid_range": valid_range, "dims": dims, "bands": bands}
    cube = _read(obj, mask, options | {"on_other_dates": times is not None}, manifest).at(times)
    warn_if_gapless(cube)
    if times is not None and method == "fast" and method_options.get("missed_clouds") is None:
        method_options["missed_clouds"] = "replace"
    plan = make_plan(
        cube.shape,
        cube.dtype,
        method=method,
        search_radius=search_radius,
        method_options=method_options,
        max_gap=cube.timeline.duration(max_gap),
        quality=quality,
        block_size=block_size,
        memory_budget=memory_budget,
        chunk_side=_chunk_side(cube),
        wanted=cube.series.wanted if cube.series else None,
    )
    return Job(cube, plan)


def _read(
    obj: xr.DataArray | xr.Dataset, mask: Any, options: dict[str, Any], manifest: Mapping[str, Any] | None
) -> Cube:
    """The cube under the store's schema if there is one, so that all parts of a store agree."""
    if manifest and "schema" not in manifest:
        from xr_nllrtc._compat.cubes import earlier_schema

        obj, arguments, schema = earlier_schema(obj, mask, options, manifest)
    else:
        arguments = Arguments.of(obj, mask, **options)
        recalled = recall_schema(obj, arguments, manifest["schema"]) if manifest else None
        schema = recalled or infer_schema(obj, arguments)
    return Cube.of(obj, schema, arguments.masks)


def _chunk_side(cube: Cube) -> int | None:
    """The longest side of the source's chunks in y and x, if it has chunks."""
    obj = cube.obj
    variables = [obj.variable] if isinstance(obj, xr.DataArray) else obj.variables.values()
    sides = [
        max(variable.chunksizes[dim])
        for variable in variables
        for dim in (cube.dims.y, cube.dims.x)
        if dim in variable.chunksizes
    ]
    return max(sides, default=LARGEST_BLOCK if cube.is_lazy else None)
