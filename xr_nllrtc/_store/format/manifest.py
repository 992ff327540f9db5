"""What a store records of the call that made it, and whether another call may carry it on."""

from __future__ import annotations

import copy
import dataclasses
import hashlib
import json
import uuid
from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xr_nllrtc._blocks.plan import resize
from xr_nllrtc._messages import option, passed
from xr_nllrtc._release import __version__
from xr_nllrtc._schema.dims import labels_of
from xr_nllrtc._schema.schema import differences as schema_differences
from xr_nllrtc._store.format.layout import Layout, checked_sizes
from xr_nllrtc._store.format.plain import plain_value
from xr_nllrtc._store.format.skeleton import images_of

if TYPE_CHECKING:
    from xr_nllrtc._job import Job

FORMAT_VERSION = 1
READING = 3  # from 3 on, a store records its schema
_GRID_TOLERANCE = 0.01  # pixels

Manifest = dict[str, Any]
"""The JSON that docs/store-format.md describes."""


def describe(
    job: Job, dataset: xr.Dataset, layout: Layout, zarr_format: int, given: Collection[str]
) -> Manifest:
    """The manifest of a new store. `given` names the options that the user passed."""
    options = job.plan.options
    if job.cube.series:
        options["times"] = _labels(labels_of(job.cube.series.coord))
    manifest = {
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "id": uuid.uuid4().hex,
        "reading": READING,
        "zarr_format": zarr_format,
        "layout": dataclasses.asdict(layout),
        "options": options,
        "given": sorted(set(given) & set(options)),
        "source": _describe_source(job, dataset),
        "schema": job.cube.schema.to_json(),
    }
    return json.loads(json.dumps(plain_value(manifest)))


def layout_of(manifest: Manifest) -> Layout:
    held = {field.name: manifest["layout"][field.name] for field in dataclasses.fields(Layout)}
    held.update({name: tuple(held[name]) for name in ("plane", "shape", "window")})
    return Layout(**held)


def differences(stored: Manifest, ours: Manifest, asked: Mapping[str, Any]) -> list[str]:
    """How a call differs from the one that made the store. `asked` holds the layout that it insists on."""
    same_times = stored["options"].get("times") == ours["options"].get("times")
    found = list(_source_differences(stored["source"], ours["source"], same_times))
    if not found and "schema" in stored:
        found += schema_differences(stored["schema"], ours["schema"])
    same_method = stored["options"]["method"] == ours["options"]["method"]
    # A default that neither call chose is the store's to keep: another release may have changed it.
    chosen = {"max_gap", "quality", "times", *stored["given"], *ours["given"]} if same_method else {"method"}
    for name in sorted(chosen):
        if (then := _options_of(stored).get(name)) != (now := ours["options"].get(name)):
            if name == "times":
                then, now = (dates or ["the cube's own"] for dates in (then, now))
                both = len(then) == len(now) or all(
                    manifest["options"].get(name) for manifest in (stored, ours)
                )
                how = (
                    _first_difference(then, now) if both else f"only one of the two passes {option('times')}"
                )
                found.append(f"other dates for the result ({how})")
            else:
                found.append(f"other options ({passed(name, then)} in the store, {now!r} now)")
    return found or list(_layout_differences(stored, ours, asked))


def append_differences(stored: Manifest, ours: Manifest, asked: Mapping[str, Any], dim: str) -> list[str]:
    """How a call differs from the one that made the store in anything but its dates along `dim`."""
    ours = copy.deepcopy(ours)
    ours["source"]["dates"] = _dates_of(stored["source"])
    if ours["options"].get("times") and stored["options"].get("times"):
        ours["options"]["times"] = stored["options"]["times"]
    for name, now in ours["source"]["variables"].items():
        then = stored["source"]["variables"].get(name, now)
        if dim in now["dims"] and then["dims"] == now["dims"]:
            axis = now["dims"].index(dim)
            now["shape"][axis] = then["shape"][axis]
    found = differences(stored, ours, asked)
    # A resume tells these by the pixels' checksums, which other dates do not share.
    return found or (
        list(_meaning_differences(stored["schema"], ours["schema"])) if "schema" in stored else []
    )


def adopt(job: Job, stored: Manifest) -> Job:
    """The job with the store's block size and the method's options that the store was begun with."""
    kernel: Any = job.plan.kernel
    options = _options_of(stored)
    kept = {
        field.name: tuple(value) if isinstance(value := options[field.name], list) else value
        for field in dataclasses.fields(kernel)
        if field.init and field.name in options
    }
    plan = dataclasses.replace(
        job.plan, kernel=dataclasses.replace(kernel, **kept), held=layout_of(stored).stored
    )
    return dataclasses.replace(job, plan=resize(plan, stored["layout"]["block_size"]))


def in_stored_order(job: Job, stored: Manifest) -> Job:
    """The job with a Dataset's variables stacked as they first were: `open_zarr` lists them in any order."""
    cube = job.cube.in_order(stored["source"]["bands"] or [])
    return job if cube is job.cube else dataclasses.replace(job, cube=cube)


def _options_of(manifest: Manifest) -> dict[str, Any]:
    """Release 0.1 had no `missed_clouds`, and always trusted the mask."""
    options = manifest["options"]
    return {"missed_clouds": "trust", **options} if options["method"] == "fast" else options


def _describe_source(job: Job, dataset: xr.Dataset) -> dict[str, Any]:
    cube = job.cube
    plane = (cube.dims.y, cube.dims.x)
    crs, transform = cube.crs, cube.transform
    dated_by = (cube.series and cube.timeline.coord) or cube.dims.time
    variables = {
        name: {
            "dims": [str(dim) for dim in image.dims],
            "shape": image.shape,
            "dtype": image.dtype.name,
            **{key: image.attrs[key] for key in ("scale_factor", "add_offset") if key in image.attrs},
        }
        for name, image in images_of(dataset, plane).items()
    }
    return {
        "shape": cube.shape[2:],
        "crs": None if crs is None else crs.to_wkt(),
        "transform": None if transform is None else tuple(transform)[:6],
        "coords": None if transform is not None else [_digest(_labels(dataset[dim].values)) for dim in plane],
        "dates": _labels(labels_of(cube.scene[dated_by].variable)),
        "bands": [str(name) for name in cube.band_names] if len(cube.bands) > 1 else None,
        "nodata": [sorted(form.nodata) for form in cube.encodings],
        "variables": variables,
    }


def _labels(values: np.ndarray) -> list[Any]:
    """Coordinates in a form that does not depend on their dtype."""
    if values.dtype.kind == "M":
        return [text.rstrip("0").rstrip(".") for text in np.datetime_as_string(values, "ns").tolist()]
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "s")
    return values.astype(float).tolist() if values.dtype.kind in "iuf" else [str(value) for value in values]


def _digest(labels: list[Any]) -> str:
    return hashlib.sha256(json.dumps(labels).encode()).hexdigest()[:16]


def _source_differences(then: dict[str, Any], now: dict[str, Any], same_times: bool) -> Iterator[str]:
    if then["shape"] != now["shape"]:
        yield "another grid ({} × {} px in the store, {} × {} now)".format(*then["shape"], *now["shape"])
    elif not _same_transform(then["transform"], now["transform"], now["shape"]):
        yield f"another grid (transform {then['transform']} in the store, {now['transform']} now)"
    elif then["coords"] != now["coords"]:
        yield "another grid (other y or x coordinates)"
    if then["crs"] != now["crs"]:
        from rasterio.crs import CRS

        old, new = (source["crs"] and CRS.from_wkt(source["crs"]) for source in (then, now))
        if old != new:
            yield f"another grid (CRS {old!s:.60} in the store, {new!s:.60} now)"
    then, alike = {**then, "dates": _dates_of(then)}, True
    for key in ("dates", "bands"):
        if then[key] != now[key]:
            alike = False
            yield f"other {key} ({_first_difference(then[key] or [None], now[key] or [None])})"
    if not alike:
        return
    if then["nodata"] != now["nodata"]:
        yield f"other nodata ({_first_difference(then['nodata'], now['nodata'])})"
    if not same_times:  # the variables and their shapes follow from that
        return
    if set(then["variables"]) != set(now["variables"]):
        yield f"other variables ({sorted(then['variables'])} in the store, {sorted(now['variables'])} now)"
    elif then["shape"] == now["shape"]:
        for name, old in then["variables"].items():
            for key in {**old, **(new := now["variables"][name])}:
                if old.get(key) != new.get(key):
                    yield f"another {key} of {name} ({old.get(key)} in the store, {new.get(key)} now)"


def _dates_of(source: dict[str, Any]) -> list[Any]:
    """Release 0.1 recorded dates that had a time zone as nanoseconds."""
    dates = source["dates"]
    if all(isinstance(date, str) and date.isdecimal() and len(date) > 16 for date in dates):
        return _labels(np.array(dates, np.int64).view("M8[ns]"))
    return dates


def _meaning_differences(then: dict[str, Any], now: dict[str, Any]) -> Iterator[str]:
    for band, old, new in zip(then["bands"], then["encodings"], now["encodings"], strict=True):
        for key in ("scale", "offset"):
            if old[key] != new[key]:
                yield f"another {key} of {band['names'][0]} ({old[key]} in the store, {new[key]} now)"
                return
    counts = [len(schema["masks"]) for schema in (then, now)]
    if counts[0] != counts[1]:
        yield "another mask ({} given to {} in the store, {} now)".format(
            counts[0], option("mask"), counts[1]
        )
    elif [_hidden_by(mask) for mask in then["masks"]] != [_hidden_by(mask) for mask in now["masks"]]:
        yield "another mask (it hides other values, or is dilated by another distance)"


def _hidden_by(mask: dict[str, Any]) -> Any:
    return mask["rule"] and [mask["rule"][key] for key in ("bad", "dilation")]


def _same_transform(then: list[float] | None, now: list[float] | None, shape: list[int]) -> bool:
    if then is None or now is None:
        return then is now
    old, new = np.reshape(then, (2, 3)), np.reshape(now, (2, 3))
    corners = np.array([[0, 0, 1], [shape[1], 0, 1], [0, shape[0], 1]]).T
    return bool(np.abs((old - new) @ corners).max() <= _GRID_TOLERANCE * np.abs(old[:, :2]).max())


def _first_difference(then: list[Any], now: list[Any]) -> str:
    if len(then) != len(now):
        return f"{len(then)} in the store, {len(now)} now"
    return next(f"{old} in the store, {new} now" for old, new in zip(then, now, strict=True) if old != new)


def _layout_differences(stored: Manifest, ours: Manifest, asked: Mapping[str, Any]) -> Iterator[str]:
    then = {**stored["layout"], "zarr_format": stored["zarr_format"]}
    variables = ours["source"]["variables"].values()
    sizes = {dim: size for held in variables for dim, size in zip(held["dims"], held["shape"], strict=True)}
    for name, now in asked.items():
        if now is None:
            continue
        if isinstance(now, Mapping):
            held = checked_sizes(name, then[name] or {}, sizes)
            same = checked_sizes(name, now, sizes).items() <= held.items()
        else:
            same = now == (bool(then[name]) if name == "shards" else then[name])
        if not same:
            yield f"another layout ({passed(name, then[name])} in the store, {now} now)"
