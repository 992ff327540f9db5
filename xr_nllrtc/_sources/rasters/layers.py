"""How a layer is held in the cube, when its files may each hold it in their own way."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from xr_nllrtc._encoding import Encoding
from xr_nllrtc._messages import option, warn
from xr_nllrtc._schema.providers import is_quality
from xr_nllrtc._sources import offsets
from xr_nllrtc._sources.composite import SourceLayer
from xr_nllrtc._sources.names.sensors import SENTINEL_2, is_numbered, known_fill
from xr_nllrtc._sources.options import ReadOptions, exclusion, fits, listed
from xr_nllrtc._sources.rasters.bands import RasterBand
from xr_nllrtc._sources.warping import FileBand

# ESA's and the USGS's own files use 0 as nodata, and do not always declare it.
SENTINEL_2_GRANULE = re.compile(r"T\d\d[A-Z]{3}_\d{8}T\d{6}_B")
_LANDSAT_BAND = re.compile(r"L[COTEM]0\d_L[12]\w\w_\d{6}_\d{8}_\d{8}_\d\d_\w\w_(S[RT]_)?B\d")
_KEPT_TAGS = re.compile(
    "valid_(range|min|max)|flag_(values|masks|meanings)|units|standard_name", re.IGNORECASE
)


FileBands = dict[tuple[Path, int], FileBand]
"""How to read each band of a layer, by its key."""


def file_band(raster: RasterBand, nodata: float | None, shift: int = 0) -> FileBand:
    path, header = raster.path, raster.header
    return FileBand(
        str(path), path.as_posix(), raster.band.index, header.grid, nodata, header.has_mask, shift
    )


def fill_of(layer: str, rasters: list[RasterBand]) -> float | None:
    """What a quality layer holds where there is no image, if that is known."""
    fill = known_fill(layer)
    declared = next((raster.band.nodata for raster in rasters if raster.band.nodata is not None), None)
    return next((value for value in (declared, fill) if fits(value, np.dtype(rasters[0].band.dtype))), None)


def describe_layer(
    layer: str, rasters: list[RasterBand], has_holes: bool, is_flags: bool, options: ReadOptions
) -> tuple[SourceLayer, FileBands]:
    """`has_holes` says that the files leave part of the cube uncovered."""
    dtype = _common_dtype(layer, rasters)
    declared = Counter(raster.band.nodata for raster in rasters if raster.band.nodata is not None)
    usual = declared.most_common(1)[0][0] if declared else _undeclared_nodata(rasters)
    # Of several, the furthest from zero is the least likely to be a measurement in the other files.
    nodata = max(declared, key=abs, default=usual)
    nodata = nodata if fits(nodata, dtype) else None
    attrs: dict[str, Any] = dict(sorted(set.intersection(*map(_kept_tags, rasters))))

    marks_gaps, overruled = has_holes or any(raster.header.has_mask for raster in rasters), False
    if marks_gaps and nodata is not None and not is_flags:
        instead = options.nodata_in_place_of(layer, nodata, dtype)
        nodata, overruled = (nodata, False) if instead is None else (instead, True)
    blank = np.nan if nodata is None and dtype.kind == "f" else nodata
    if blank is None and marks_gaps:
        if is_flags or rasters[0].band.is_alpha:
            blank = fill_of(layer, rasters) or 0
        elif fits(given := options.nodata_of(layer), dtype):
            blank = given
        else:
            dtype, blank = _spare_value(layer, dtype, attrs)
            nodata = blank
    if nodata is not None:
        attrs["nodata"] = dtype.type(nodata).item()
    scaling, shifts = _common_scaling(layer, rasters, options)
    if shifts:
        attrs = {key: value for key, value in attrs.items() if not key.startswith("valid_")}
    if scaling.is_scaled:
        attrs |= {"scale_factor": scaling.scale, "add_offset": scaling.offset}
        attrs |= {} if nodata is None else {"_FillValue": attrs["nodata"]}
    bands = {}
    for raster in rasters:
        gap = usual if raster.band.nodata is None else raster.band.nodata
        shift = shifts.get(_scaling(raster), 0) if shifts else 0
        bands[raster.key] = file_band(raster, None if overruled else gap, shift)
    encoding = replace(scaling, dtype=dtype.name, nodata=() if nodata is None else (nodata,), blank=blank)
    return SourceLayer(layer, encoding, attrs, is_flags), bands


def _kept_tags(raster: RasterBand) -> set[tuple[str, str]]:
    """The tags that say what the values mean. A file's own tags may describe only one of several bands."""
    is_one_layer = len(raster.header.bands) == 1
    tags = {**(raster.header.tags if is_one_layer else {}), **raster.band.tags}
    return {(key.lower(), value) for key, value in tags.items() if _KEPT_TAGS.fullmatch(key)}


def _undeclared_nodata(rasters: list[RasterBand]) -> float | None:
    name, dtype = rasters[0].path.name, rasters[0].band.dtype
    is_granule = dtype == "uint16" and SENTINEL_2_GRANULE.match(name)
    return 0 if is_granule or (dtype in ("uint8", "uint16") and _LANDSAT_BAND.match(name)) else None


def _spare_value(layer: str, dtype: np.dtype, attrs: dict[str, Any]) -> tuple[np.dtype, float]:
    """A nodata for integers that declare none. Bytes use all their values, so they are widened."""
    limits = np.iinfo(dtype)
    if dtype.itemsize == 1:
        attrs.setdefault("valid_range", [limits.min, limits.max])
        dtype = np.dtype("int16")
    value = np.iinfo(dtype).min or np.iinfo(dtype).max
    warn(
        f"The files of {layer} declare no nodata, so {value} marks where they have no image. If another "
        f"value marks their gaps, such as 0, pass {option('nodata', 0)}."
    )
    return dtype, value


def _common_dtype(layer: str, rasters: list[RasterBand]) -> np.dtype:
    counts = Counter(np.dtype(raster.band.dtype) for raster in rasters)
    usual = counts.most_common(1)[0][0]

    def has_same_units(dtype: np.dtype) -> bool:
        """Floats beside integers, or bytes beside wider integers, have probably been scaled."""
        if "f" in (dtype.kind, usual.kind):
            return dtype.kind == usual.kind
        return (dtype.itemsize == 1) == (usual.itemsize == 1)

    odd = [raster for raster in rasters if not has_same_units(np.dtype(raster.band.dtype))]
    if odd and not is_quality(layer):
        paths = [raster.path for raster in odd]
        raise ValueError(
            f"{listed(paths)}: not stored like the other dates. {paths[0].name} has the dtype "
            f"{odd[0].band.dtype}, and the others have {usual}, so their units may differ. Convert them, "
            f"such as with gdal_translate -ot, or pass {exclusion(paths)}."
        )
    return np.result_type(*counts)


def _declared(raster: RasterBand) -> Encoding:
    return Encoding(scale=raster.band.scale, offset=raster.band.offset)


def _scaling(raster: RasterBand) -> Encoding:
    """What a file declares; or else, for Sentinel-2, what its baseline implies."""
    is_counts = (
        raster.sensor == SENTINEL_2 and is_numbered(raster.layer) and raster.band.dtype in ("uint16", "int16")
    )
    if _declared(raster).is_scaled or not is_counts or is_quality(raster.layer):
        return _declared(raster)
    if (baseline := offsets.baseline_of_file(raster.path)) is None:
        return Encoding()
    return offsets.STEPPED if offsets.has_step(baseline) else offsets.PLAIN


def _common_scaling(
    layer: str, rasters: list[RasterBand], options: ReadOptions
) -> tuple[Encoding, dict[Encoding, int]]:
    """The scaling to declare, and what to add to the counts of each scaling that the files have."""
    is_declared = any(_declared(raster).is_scaled for raster in rasters)
    has_twins = len({raster.path.name for raster in rasters}) < len({raster.path for raster in rasters})
    scalings = [
        (raster.path.as_posix() if has_twins else raster.path.name, _scaling(raster)) for raster in rasters
    ]
    if not is_declared:
        scalings = [(name, scaling) for name, scaling in scalings if scaling.is_scaled]
        # A name is weaker evidence than a tag, and a fill from the same date is hardly moved by the step.
        if not (options.harmonise or options.interpolates) and len({scaling for _, scaling in scalings}) > 1:
            warn(
                "The products are from before and after Sentinel-2's processing baseline 04.00, where "
                f"counts step by {offsets.STEP}. Estimates in time across that step are wrong. Pass "
                f"{option('harmonise', True)} to take the offset off, unless that was done already."
            )
            return Encoding(), {}
    if not scalings:
        return Encoding(), {}
    target = offsets.common_scaling(layer, scalings, options.harmonise)
    shifts = {scaling: shift for _, scaling in scalings if (shift := offsets.shift_between(scaling, target))}
    return target if is_declared else Encoding(), shifts
