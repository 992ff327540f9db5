"""A user's cube tied to a plan for filling it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import xarray as xr

from xr_nllrtc._blocks.mapping import fill_in_memory, fill_lazily
from xr_nllrtc._blocks.plan import LARGEST_BLOCK, Plan, make_plan
from xr_nllrtc._cube import Cube
from xr_nllrtc._cube.checks import check, report
from xr_nllrtc._cube.checks.sample import Kind, Sample
from xr_nllrtc._cube.hook import TaskHook
from xr_nllrtc._schema.infer import Arguments, infer_schema, recall_schema


@dataclass(frozen=True)
class Job:
    """A fill whose input and options have been checked, and which has computed nothing yet."""

    cube: Cube
    plan: Plan
    is_quiet: bool = False  # its tasks check nothing
    reported: set[Kind] = field(default_factory=set)  # the problems that the user has been warned of

    @cached_property
    def hook(self) -> TaskHook:
        return TaskHook(Sample.describe(self.cube), self.cube.is_lazy and not self.is_quiet, self.reported)

    @property
    def margin(self) -> int:
        """How far from a pixel the bands, or the masks' own values, can change its fill."""
        return max(self.plan.margin, self.plan.kernel.search_radius + self.hook.reach)

    @property
    def is_doubtful(self) -> bool:
        """Whether a long run should read a sample first, since the cube may be misread."""
        return self.cube.schema.is_doubtful or len(set(self.hook.described.offset_groups)) > 1

    def check(self, read: bool) -> None:
        """Warn, once for each kind, of what a sample shows. Only with `read` is a lazy layer computed."""
        if self.cube.is_lazy or not read:  # any other cube has shown all that it can
            report(check(self.cube, read), self.reported)

    def run(self) -> Any:
        """Fill the whole cube: lazily if it is backed by dask, or else now."""
        cube = self.cube.north_up()
        if cube.is_lazy:
            return cube.restore(*fill_lazily(cube.stack(self.hook), self.plan).layers)
        stack = cube.stack(self.hook, joined=False)
        return cube.restore(*fill_in_memory(stack, self.plan).layers)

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
    options |= {
        "on_other_dates": times is not None,
        "trusts_mask": method_options.get("missed_clouds") == "trust",
    }
    cube = _read(obj, mask, options, manifest).at(times)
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
    job = Job(cube, plan)
    job.check(read=False)
    return job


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
