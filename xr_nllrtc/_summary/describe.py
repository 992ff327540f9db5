"""A job's cube in words."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xr_nllrtc._blocks.mapping import mask_as_filled
from xr_nllrtc._cube import Cube
from xr_nllrtc._cube.checks import check
from xr_nllrtc._cube.mask.layers import MaskLayer
from xr_nllrtc._encoding import Encoding
from xr_nllrtc._messages import option
from xr_nllrtc._schema.dates import spell_date
from xr_nllrtc._schema.dims import labels_of
from xr_nllrtc._schema.layers import layer_names, list_layers
from xr_nllrtc._schema.rules import Condition, spell
from xr_nllrtc._schema.sample import patches
from xr_nllrtc._store.run.forecast import forecast
from xr_nllrtc._summary.report import Summary, format_rows, to_ascii

if TYPE_CHECKING:
    from xr_nllrtc._job import Job
    from xr_nllrtc._store.request import Request

_LISTED_NAMES = 14


def brief(job: Job) -> str:
    """A few lines for the start of a run. No pixel is read."""
    cube = job.cube
    others = [row[0] for row in _layers(cube) if row[2] != "filled"]
    by_gaps: dict[str, list[Hashable]] = {}
    for name, encoding in zip(cube.band_names, cube.encodings, strict=True):
        by_gaps.setdefault(_gaps(encoding), []).append(name)
    gaps = [text if len(by_gaps) == 1 else f"{text} in {_listed(names)}" for text, names in by_gaps.items()]
    rows = {
        "Cube": f"{_size(cube)}, {_dates(cube)}",
        "Filling": _listed(cube.band_names) + (f"; not filling {_listed(others)}" if others else ""),
        "Nodata": "; ".join(gaps),
        "Mask": _mask(cube),
    }
    return to_ascii(format_rows(rows))


def summarise(job: Job, request: Request) -> Summary:
    """The whole plan. It reads samples of the source, and times the fill of a few."""
    job, cube = replace(job, is_quiet=True), job.cube
    problems = [problem.message for problem in check(cube, read=True)]
    dims = {role: dim for role in ("time", "y", "x", "band") if (dim := getattr(cube.dims, role)) is not None}
    count = len(cube.bands)
    rows = {
        "Cube": f"{_size(cube)}, {cube.shape[0]} dates, {count} band{'s' * (count > 1)} of {cube.dtype}",
        "Dims": ", ".join(f"{role} is {dim!r}" for role, dim in dims.items()),
        "Dates": _dates(cube) + _rhythm(cube),
        "Grid": _grid(cube),
        "Mask": _mask(cube),
    }
    if cube.masks:
        rows["Masked"] = _masked_share(job)
    cost = forecast(job, request)
    if cube.series and not cost.append:
        wanted = labels_of(cube.series.coord)
        rows["Result"] = (
            f"{len(wanted)} date{'s' * (len(wanted) > 1)}, from {spell_date(wanted.min())} to "
            f"{spell_date(wanted.max())}, as {option('times')} asks"
        )
    rows["Options"] = ", ".join(f"{name}={_short(value)}" for name, value in job.plan.options.items())
    layers = list(_layers(cube))
    return Summary(rows, layers, cost.rows(), problems)


def _short(value: object) -> str:
    return f"{len(value)} values" if isinstance(value, list | tuple) and len(value) > 4 else str(value)


def _listed(names: Iterable[Hashable]) -> str:
    texts = list(map(str, names))
    more = len(texts) - _LISTED_NAMES
    return ", ".join(texts[:_LISTED_NAMES]) + (f" and {more} more" if more > 0 else "")


def _size(cube: Cube) -> str:
    return "{} x {} px".format(*cube.shape[2:])


def _dates(cube: Cube) -> str:
    labels, times = cube.date_labels, cube.timeline.values
    first, last = (spell_date(labels[place]) for place in (times.argmin(), times.argmax()))
    return f"{len(labels)} {'dates' if cube.timeline.dated else 'undated steps'} from {first} to {last}"


def _rhythm(cube: Cube) -> str:
    times = cube.timeline.values
    steps, unit = np.diff(np.unique(times)), " days" if cube.timeline.dated else ""
    notes = (
        [f"usually {np.median(steps):.3g}{unit} apart, and at most {steps.max():.3g}"] if steps.size else []
    )
    if repeats := len(times) - len(steps) - 1:
        notes.append(f"{repeats} repeated")
    if (np.diff(times) < 0).any():
        notes.append("not in order")
    return "".join(f"; {note}" for note in notes)


def _grid(cube: Cube) -> str:
    crs, transform = cube.crs, cube.transform
    system = "no CRS" if crs is None else ":".join(crs.to_authority() or ()) or crs.to_proj4()
    if transform is None:
        return f"{system}, with no regular grid of coords"
    size = f"{abs(transform.e):g} x {abs(transform.a):g}"
    return f"{system}, pixels of {size}, first corner at x={transform.c:.10g}, y={transform.f:.10g}"


def _gaps(encoding: Encoding) -> str:
    marks = [f"{value:.7g}" for value in encoding.nodata] + ([] if encoding.is_integer else ["NaN"])
    if encoding.valid:
        marks.append(f"outside {encoding.low:.6g} to {encoding.high:.6g}")
    return ", ".join(marks) or "none"


def _layers(cube: Cube) -> Iterator[tuple[str, ...]]:
    """Each layer's name, dtype, role, gaps, and the reason for its role."""
    obj, schema = cube.scene, cube.schema
    layers, named = list_layers(obj, schema.dims), f"{option('mask')} names it"
    encodings = {
        (band.variable, band.index): found for band, found in zip(schema.bands, schema.encodings, strict=True)
    }
    masks = [
        mask for mask, entry in zip(schema.masks, cube.mask_entries, strict=True) if isinstance(entry, str)
    ]
    masking = {(mask.variable, mask.pick and mask.pick[1]) for mask in masks}
    for layer, name in zip(layers, map(str, layer_names(layers)), strict=True):
        dtype, why = str(layer.holder(obj).dtype), schema.reasons.get(name, "")
        if encoding := encodings.get((layer.variable, layer.index)):
            yield (
                name,
                dtype,
                "filled",
                _gaps(encoding),
                why or "nothing marks it as other than a measurement",
            )
        elif (layer.variable, layer.index) in masking:
            yield name, dtype, "mask", "", named
        else:
            yield name, dtype, _fate(cube, [schema.dims.time]), "", why
    listed = {layer.variable for layer in layers}
    for key, variable in obj.data_vars.items() if isinstance(obj, xr.Dataset) else ():
        if key in listed or not variable.ndim:
            continue
        if any(mask.variable == key for mask in masks):
            yield str(key), str(variable.dtype), "mask", "", named
        else:
            yield (
                str(key),
                str(variable.dtype),
                _fate(cube, variable.dims),
                "",
                f"its dims are {variable.dims}",
            )


def _fate(cube: Cube, dims: Iterable[Hashable]) -> str:
    """What becomes of a layer that is not filled."""
    return "left out" if cube.series and cube.dims.time in dims else "passes through"


def _mask(cube: Cube) -> str:
    if not cube.masks:
        return "none, so clouds are filled only where they are nodata"
    by_band = ", which differs by band" if any(mask.band for mask in cube.masks) else ""
    return ". And ".join(_part_of_mask(mask) for mask in cube.masks if not mask.band) + by_band


def _part_of_mask(part: MaskLayer) -> str:
    name, rule = str(part.name) if part.is_named else "an array", part.rule
    if rule is None:
        return f"{name} hides the values where it is True"
    meanings = {number: meaning for meaning, number in rule.meanings.items()}
    hidden = [_condition(condition, meanings) for condition in rule.bad]
    if rule.doubtful:
        hidden.append(f"class {spell(rule.doubtful)} near a cloud")
    grown = f", grown by {rule.dilation} px" if rule.dilation else ""
    grown += ", but not ground that it flags on most fair days" if rule.spares_ground else ""
    why = f". It is read as {rule.title}, because {rule.reason}" if rule.reason else ", as you asked"
    return f"{name} hides {' and '.join(hidden)}{grown}{why}"


def _condition(condition: Condition, meanings: dict[int, str]) -> str:
    """In the words of a rule, so that a user can copy it and change it."""
    if not condition.bits:
        numbers = [] if condition.negated else list(condition.values)
    else:
        is_field = ":" in str(condition)
        numbers = [] if is_field else [bit for bit in sorted(meanings) if condition.bits >> bit & 1]
    named = [meanings[number] for number in numbers if number in meanings]
    text = f"all but {condition}" if "good=" in str(condition) else str(condition)
    return f"{text} ({', '.join(named)})" if named else text


def _masked_share(job: Job) -> str:
    cube = job.cube
    stacks = (cube.crop(*place).chunked().stack(job.hook) for place in patches(cube.shape[2:]))
    hidden = [mask_as_filled(stack) for stack in stacks]
    pixels = sum(part[0, 0].size for part in hidden)
    by_date = np.sum([part.mean(1).sum((1, 2)) for part in hidden], 0) / pixels
    never = sum(int(part.all((0, 1)).sum()) for part in hidden) / pixels
    whole = pixels == cube.shape[2] * cube.shape[3]
    return (
        f"{by_date.mean():.1%} of the values in {'the cube' if whole else f'a sample of {pixels:,} pixels'}. "
        f"Dates hidden whole: {(by_date == 1).sum()}. Dates not hidden at all: {(by_date == 0).sum()}. "
        f"Pixels hidden on every date: {never:.1%}"
    )
