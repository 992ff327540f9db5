"""How a layer is held in the cube, when its files may each hold it in their own way."""

from __future__ import annotations

import re
import warnings
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from xr_nllrtc._cube.names import is_quality
from xr_nllrtc._sources import offsets
from xr_nllrtc._sources.choices import Choices, exclusion, listed
from xr_nllrtc._sources.names.sensors import SENTINEL_2, is_numbered, known_fill
from xr_nllrtc._sources.offsets import Scaling
from xr_nllrtc._sources.rasters.planes import Plane
from xr_nllrtc._sources.rasters.series import Piece

# ESA's and the USGS's own files use 0 as nodata, and do not always declare it.
SENTINEL_2_GRANULE = re.compile(r"T\d\d[A-Z]{3}_\d{8}T\d{6}_B")
_LANDSAT_BAND = re.compile(r"L[COTEM]0\d_L[12]\w\w_\d{6}_\d{8}_\d{8}_\d\d_\w\w_(S[RT]_)?B\d")
_KEPT_TAGS = re.compile(
    "valid_(range|min|max)|flag_(values|masks|meanings)|units|standard_name", re.IGNORECASE
)


@dataclass(frozen=True)
class Storage:
    """A layer's dtype, its gaps and its attrs."""

    dtype: np.dtype
    blank: float | None  # what stands where no file has a value
    usual_nodata: float | None  # of a file that declares none
    attrs: dict[str, Any]
    shifts: dict[Scaling, int]
    overruled: bool = False  # by `--nodata`, so that what the files declare is no gap

    def piece(self, plane: Plane) -> Piece:
        nodata = self.usual_nodata if plane.band.nodata is None else plane.band.nodata
        nodata = None if self.overruled else nodata
        shift = self.shifts.get(_scaling(plane), 0) if self.shifts else 0
        return Piece(plane.path, plane.band.index, plane.header.grid, nodata, plane.header.has_mask, shift)


def fill_of(layer: str, planes: list[Plane]) -> float | None:
    """What a quality layer holds where there is no image, if that is known."""
    fill = known_fill(layer)
    declared = next((plane.band.nodata for plane in planes if plane.band.nodata is not None), None)
    return next((value for value in (declared, fill) if _fits(value, np.dtype(planes[0].band.dtype))), None)


def choose_storage(
    layer: str, planes: list[Plane], has_holes: bool, is_flags: bool, choices: Choices
) -> Storage:
    """`has_holes` says that the files leave part of the cube uncovered."""
    dtype = _common_dtype(layer, planes)
    declared = Counter(plane.band.nodata for plane in planes if plane.band.nodata is not None)
    usual = declared.most_common(1)[0][0] if declared else _undeclared_nodata(planes)
    # Of several, the furthest from zero is the least likely to be a measurement in the other files.
    nodata = max(declared, key=abs, default=usual)
    nodata = nodata if _fits(nodata, dtype) else None
    attrs: dict[str, Any] = dict(sorted(set.intersection(*map(_kept_tags, planes))))

    marks_gaps, overruled = has_holes or any(plane.header.has_mask for plane in planes), False
    if marks_gaps and nodata is not None and not is_flags:
        instead = choices.nodata_in_place_of(layer, nodata, dtype)
        nodata, overruled = (nodata, False) if instead is None else (instead, True)
    blank = np.nan if nodata is None and dtype.kind == "f" else nodata
    if blank is None and marks_gaps:
        if is_flags or planes[0].band.is_alpha:
            blank = fill_of(layer, planes) or 0
        elif _fits(given := choices.nodata_of(layer), dtype):
            blank = given
        else:
            dtype, blank = _spare_value(layer, dtype, attrs)
            nodata = blank
    if nodata is not None:
        attrs["nodata"] = dtype.type(nodata).item()
    scaling, shifts = _common_scaling(layer, planes, choices)
    if shifts:
        attrs = {key: value for key, value in attrs.items() if not key.startswith("valid_")}
    if scaling != Scaling():
        attrs |= {"scale_factor": scaling.scale, "add_offset": scaling.offset}
        attrs |= {} if nodata is None else {"_FillValue": attrs["nodata"]}
    return Storage(dtype, blank, usual, attrs, shifts, overruled)


def _kept_tags(plane: Plane) -> set[tuple[str, str]]:
    """The tags that say what the values mean. A file's own tags may describe only one of several bands."""
    is_one_layer = len(plane.header.bands) == 1
    tags = {**(plane.header.tags if is_one_layer else {}), **plane.band.tags}
    return {(key.lower(), value) for key, value in tags.items() if _KEPT_TAGS.fullmatch(key)}


def _fits(value: float | None, dtype: np.dtype) -> bool:
    if value is None or dtype.kind == "f":
        return value is not None
    return float(value).is_integer() and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max


def _undeclared_nodata(planes: list[Plane]) -> float | None:
    name, dtype = planes[0].path.name, planes[0].band.dtype
    is_granule = dtype == "uint16" and SENTINEL_2_GRANULE.match(name)
    return 0 if is_granule or (dtype in ("uint8", "uint16") and _LANDSAT_BAND.match(name)) else None


def _spare_value(layer: str, dtype: np.dtype, attrs: dict[str, Any]) -> tuple[np.dtype, float]:
    """A nodata for integers that declare none. Bytes use all their values, so they are widened."""
    limits = np.iinfo(dtype)
    if dtype.itemsize == 1:
        attrs.setdefault("valid_range", [limits.min, limits.max])
        dtype = np.dtype("int16")
    value = np.iinfo(dtype).min or np.iinfo(dtype).max
    warnings.warn(
        f"The files of {layer} declare no nodata, so {value} marks where they have no image. If another "
        "value marks their gaps, such as 0, pass --nodata 0.",
        stacklevel=1,
    )
    return dtype, value


def _common_dtype(layer: str, planes: list[Plane]) -> np.dtype:
    counts = Counter(np.dtype(plane.band.dtype) for plane in planes)
    usual = counts.most_common(1)[0][0]

    def has_same_units(dtype: np.dtype) -> bool:
        """Floats beside integers, or bytes beside wider integers, have probably been scaled."""
        if "f" in (dtype.kind, usual.kind):
            return dtype.kind == usual.kind
        return (dtype.itemsize == 1) == (usual.itemsize == 1)

    odd = [plane for plane in planes if not has_same_units(np.dtype(plane.band.dtype))]
    if odd and not is_quality(layer):
        paths = [plane.path for plane in odd]
        raise ValueError(
            f"{listed(paths)}: not stored like the other dates. {paths[0].name} has the dtype "
            f"{odd[0].band.dtype}, and the others have {usual}, so their units may differ. Convert them, "
            f"such as with gdal_translate -ot, or pass {exclusion(paths)}."
        )
    return np.result_type(*counts)


def _declared(plane: Plane) -> Scaling:
    return Scaling(plane.band.scale, plane.band.offset)


def _scaling(plane: Plane) -> Scaling:
    """What a file declares; or else, for Sentinel-2, what its baseline implies."""
    is_counts = (
        plane.sensor == SENTINEL_2 and is_numbered(plane.layer) and plane.band.dtype in ("uint16", "int16")
    )
    if _declared(plane) != Scaling() or not is_counts or is_quality(plane.layer):
        return _declared(plane)
    if (baseline := offsets.baseline_of_file(plane.path)) is None:
        return Scaling()
    return offsets.STEPPED if offsets.has_step(baseline) else offsets.PLAIN


def _common_scaling(layer: str, planes: list[Plane], choices: Choices) -> tuple[Scaling, dict[Scaling, int]]:
    """The scaling to declare, and what to add to the counts of each scaling that the files have."""
    is_declared = any(_declared(plane) != Scaling() for plane in planes)
    scalings = {plane.path.name: _scaling(plane) for plane in planes}
    if len(scalings) < len({plane.path for plane in planes}):
        scalings = {plane.path.as_posix(): _scaling(plane) for plane in planes}
    if not is_declared:
        scalings = {name: scaling for name, scaling in scalings.items() if scaling != Scaling()}
        # A name is weaker evidence than a tag, and a fill from the same date is hardly moved by the step.
        if not (choices.harmonise or choices.interpolates) and len(set(scalings.values())) > 1:
            warnings.warn(
                "The products are from before and after Sentinel-2's processing baseline 04.00, where "
                f"counts step by {offsets.STEP}. Estimates in time across that step are wrong. Pass "
                "--harmonise to take the offset off, unless that was done already.",
                stacklevel=1,
            )
            return Scaling(), {}
    if not scalings:
        return Scaling(), {}
    target = offsets.common_scaling(layer, scalings, choices.harmonise)
    shifts = {scaling: shift for scaling in scalings.values() if (shift := scaling.shift_to(target))}
    return target if is_declared else Scaling(), shifts
