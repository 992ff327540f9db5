"""A call of `fill_to_zarr`, checked and compared with what is in the store, before anything is written."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Integral
from typing import Any

import xarray as xr
from dask.utils import format_bytes

from xr_nllrtc._blocks.graphs import needed_tasks
from xr_nllrtc._blocks.plan import shrink
from xr_nllrtc._job import Job, plan_job
from xr_nllrtc._messages import option, passed, phrase, warn
from xr_nllrtc._store.format.layout import check_selection, choose_layout, size_blocks
from xr_nllrtc._store.format.ledger import GROUP, Ledger, read_ledger
from xr_nllrtc._store.format.manifest import (
    Manifest,
    adopt,
    append_differences,
    describe,
    differences,
    in_stored_order,
)
from xr_nllrtc._store.format.skeleton import ROOT_KEYS, images_of, outline
from xr_nllrtc._store.run.runners import Runner
from xr_nllrtc._store.storage.location import Location, locate
from xr_nllrtc._store.storage.origins import reads_from

_OTHER_FORMATS = re.compile(
    r"(\.(?:nc4?|netcdf|cdf|g?tiff?|geotiff?|cog|jp2|vrt|img|hdf[45]?|h[e]?5|gri?b2?|png|jpe?g|zip))/*$",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Request:
    """The arguments of `fill_to_zarr`. A layout option of None follows an existing store."""

    location: Location
    given: Collection[str]  # the options of `fill` that the user passed
    sources: Collection[Any] = ()  # what must never be overwritten, beside the cube
    zarr_format: int | None = None
    chunks: Mapping[Any, int] | None = None
    shards: Mapping[Any, int] | bool | None = None
    region: Mapping[Any, slice] | None = None
    part: tuple[int, int] | None = None
    scratch: Location | None = None
    overwrite: bool = False
    append: bool = False
    times: Any = None  # as it was given: an append reads a step from the store's last date
    retries: int = 4
    progress: bool = True
    is_forecast: bool = False  # no store was named, and `location` is an empty stand-in

    @property
    def is_shared(self) -> bool:
        """Whether other jobs may be writing to the store."""
        return self.region is not None or self.part is not None


@dataclass(frozen=True)
class StoreSpec:
    """What a request would write."""

    job: Job
    dataset: xr.Dataset  # its outline
    manifest: Manifest


def prepare(
    obj: xr.DataArray | xr.Dataset,
    store: Any,
    mask: Any = None,
    *,
    sources: Collection[Any] = (),
    quality: bool = False,
    scratch: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> tuple[Job, Request]:
    """Check a call. `store` may be None for a forecast, and `sources` are more paths never to erase."""
    options = {name: value for name, value in options.items() if value is not None}
    settings = {field.name: options.pop(field.name) for field in fields(Request) if field.name in options}
    options |= {"times": settings["times"]} if "times" in settings else {}
    location = None if store is None else locate(store, storage_options)
    if scratch is not None:
        if scratch == "" or (isinstance(scratch, str | os.PathLike) and os.path.isfile(scratch)):
            raise ValueError(f"{passed('scratch', str(scratch))} is not a folder. Pass one, or leave it out.")
        alike = str(scratch).partition("://")[:2] == (str(store).partition("://")[0], "://")
        settings["scratch"] = locate(scratch, storage_options if alike else None)
    # The manifest comes first: today's reading of a cube may refuse what an older store was begun with.
    ledger = None if location is None or settings.get("overwrite") else read_ledger(location)
    job = plan_job(obj, mask, quality=bool(quality), manifest=ledger.manifest if ledger else None, **options)
    return job, Request(
        location or locate({}),
        given=set(options),
        sources=[mask, *sources],
        is_forecast=not location,
        **settings,
    )


def store_spec(job: Job, request: Request, runner: Runner) -> StoreSpec:
    """Check the request, and lay out a new store for it."""
    dims = job.cube.dims
    plane = (str(dims.y), str(dims.x))
    _check_options(request, runner)
    if request.append and job.cube.timeline.coord is None:
        raise ValueError(
            f"{option('append', True)} tells new images by their dates, and {dims.time!r} has no coordinate. "
            "Give it dates or numbers."
        )
    check_selection(request.region, request.part, plane, job.cube.shape[2:])
    plan = job.plan
    if runner.memory_per_thread and "memory_budget" not in request.given:
        plan = replace(plan, budget=min(plan.budget, runner.memory_per_thread))
        plan = plan if plan.fixed or plan.is_divisible else shrink(plan, plan.budget)
    job = replace(job, plan=size_blocks(plan, runner.threads))

    dataset = outline(job)
    images = images_of(dataset, (dims.y, dims.x)).values()
    sizes = {str(dim): size for image in images for dim, size in image.sizes.items()}
    layout = choose_layout(sizes, plane, str(dims.time), job.plan, request.chunks, request.shards)
    return StoreSpec(job, dataset, describe(job, dataset, layout, request.zarr_format or 3, request.given))


def existing_ledger(job: Job, request: Request) -> Ledger | None:
    """The store to carry on, or None if the place is free or is to be overwritten."""
    location = request.location
    # Listed first: a job that races with this one writes its manifest before anything else.
    names = set(location.children())
    if not names:
        _refuse_name_of_another_format(location)
        return None
    is_zarr = bool(names & {GROUP, ".zarray", *ROOT_KEYS[2], *ROOT_KEYS[3]})
    if reads_from(_sources(job, request), location, request.overwrite and is_zarr):
        raise ValueError(
            f"{location} holds the source, or cannot be told from it, and the source is never overwritten. "
            "Choose another store."
        )
    if request.overwrite and is_zarr:
        return None
    if (ledger := read_ledger(location)) or names == {GROUP}:
        return ledger
    if is_zarr:
        raise FileExistsError(
            f"{location} is a Zarr store that no fill can resume. Choose another, or pass "
            f"{option('overwrite', True)}."
        )
    raise FileExistsError(f"{location} holds files and is not a Zarr store. Choose a new or empty folder.")


def resumed_spec(new: StoreSpec, request: Request, ledger: Ledger, any_dates: bool = False) -> StoreSpec:
    """The spec that continues a store, on `any_dates` or on its own, or an error that says why it cannot."""
    if (job := in_stored_order(new.job, ledger.manifest)) is not new.job:
        dataset = outline(job)
        new = StoreSpec(
            job, dataset, describe(job, dataset, ledger.layout, ledger.zarr_format, request.given)
        )
    block_size = new.job.plan.block_size if "block_size" in request.given else None
    asked = {name: getattr(request, name) for name in ("zarr_format", "chunks", "shards")}
    compared = ledger.manifest, new.manifest, {**asked, "block_size": block_size}
    if (
        found := append_differences(*compared, str(job.cube.dims.time))
        if any_dates
        else differences(*compared)
    ):
        if request.append and not any_dates:
            raise ValueError(
                f"Cannot append to {ledger.location}, which is unfinished and was begun with "
                f"{'; '.join(found)}. Repeat the first {phrase('call', 'command')} to finish it."
            )
        raise refusal(ledger, "; ".join(found), any_dates)
    job = adopt(new.job, ledger.manifest)
    plan = job.plan
    if (needed := plan.window_bytes) > plan.budget and not plan.fixed:
        warn(
            f"Each thread may need {format_bytes(needed)}, and has room for {format_bytes(plan.budget)}. "
            "Give each thread more memory, or begin a store with smaller chunks or shards in y and x."
        )
    return StoreSpec(job, new.dataset, ledger.manifest)


def _refuse_name_of_another_format(location: Location) -> None:
    """Only a new store is refused, so that one which was begun under such a name resumes."""
    if suffix := _OTHER_FORMATS.search(str(location)):
        store = f"{str(location)[: suffix.start()]}.zarr"
        raise ValueError(
            f"{location} would be a Zarr folder, which no reader of {suffix[1]} files opens. Write to "
            f"{store}, and convert that. For NetCDF: xr_nllrtc.open_cube({store!r}).to_netcdf(...). For "
            "cloud-optimised GeoTIFFs: image.rio.to_raster(..., driver='COG') for each date. The page "
            '"Export to COGs or NetCDF" (docs/export.md) has both recipes.'
        )


def refusal(ledger: Ledger, difference: str, any_dates: bool = False) -> ValueError:
    """Why a call cannot carry a store or an append on, or cannot add `any_dates` to a finished store."""
    location, call = ledger.location, phrase("call", "command")
    if any_dates:
        return ValueError(
            f"Cannot append to {location}, which was written with {difference}. Load the cube and pass the "
            "options as for the store, or choose another store."
        )
    if ledger.append:
        return ValueError(
            f"Another append to {location} is unfinished, and was begun with {difference}. Repeat its {call} "
            f"to finish it, or {ledger.how_to_give_up}."
        )
    return ValueError(
        f"{location} was begun with {difference}. Repeat the first {call} to resume it, choose another "
        f"store, or pass {option('overwrite', True)}. To add later dates, pass {option('append', True)}."
    )


def _sources(job: Job, request: Request) -> list[Any]:
    """Everything if a store is to be erased. Otherwise one pixel's tasks, since a graph can be vast."""
    if request.overwrite:
        return [job.cube.scene, *(mask.variable for mask in job.cube.masks), *request.sources]
    corner = job.cube.crop(slice(0, 1), slice(0, 1)).chunked().stack()
    return [needed_tasks([corner.values]), job.cube.scene.encoding]


def _check_options(request: Request, runner: Runner) -> None:
    store = request.location.store
    if request.zarr_format not in (None, 2, 3):
        raise ValueError(
            f"{passed('zarr_format', request.zarr_format)} does not exist. Pass 3, or 2 for GDAL."
        )
    if request.shards and request.zarr_format == 2:
        raise ValueError(
            f"Zarr v2 has no shards. Leave out {phrase('shards', '--shards')}, or {option('zarr_format', 2)}."
        )
    if not isinstance(request.retries, Integral) or request.retries < 0:
        raise ValueError(f"{passed('retries', request.retries)} is not a count. Pass 0 or more.")
    if request.overwrite and request.append:
        raise ValueError(
            f"{option('overwrite', True)} would erase the store that {option('append', True)} adds to. "
            "Pass only one of them."
        )
    if request.overwrite and request.is_shared:
        raise ValueError(
            f"{option('overwrite', True)} would erase what other regions' jobs wrote. "
            "Delete the store before they start."
        )
    if store.read_only or not (store.supports_deletes and store.supports_listing):
        raise ValueError(
            f"{request.location} is read-only, or cannot replace its objects. Pass a path or a URL."
        )
    places = (None if request.is_forecast else request.location, request.scratch)
    if any(place and place.in_memory for place in places) and not runner.shares_memory:
        raise ValueError(
            "Workers in other processes cannot write to a store in memory. Pass a path or a URL."
        )
