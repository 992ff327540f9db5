"""From a provider's quality layer to True where a pixel is bad."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from xr_nllrtc._cube.names import words

# How near to a cloud, in dilations, a doubtful class counts as cloud.
_DOUBT = 3
_LARGE_IMAGE = 128 * 128


@dataclass(frozen=True)
class Scheme:
    """What the numbers in a quality layer mean, and which of them to mask."""

    title: str
    meanings: Mapping[str, int] = field(hash=False)
    bitwise: bool  # `meanings` and `bad` number bits, not classes
    largest: int
    bad: tuple[int, ...]
    dilation: int
    nodata: tuple[float, ...] = ()  # always bad, but not dilated: a swath's edge has no haze around it
    sharp: tuple[int, ...] = ()  # those of `bad` that are not dilated either
    doubtful: tuple[int, ...] = ()  # bad only near what is bad, and then dilated in turn
    nan_is_bad: bool = True

    @property
    def reach(self) -> int:
        """How far one pixel's class can affect the mask."""
        return self.dilation * (_DOUBT + 1 if self.doubtful else 1)

    def with_nodata(self, declared: Iterable[float]) -> Scheme:
        """Add a layer's own nodata, but not 0: files often declare that for all their bands at once."""
        return replace(self, nodata=(*self.nodata, *(value for value in declared if value != 0)))


def _numbered(names: str) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split())}


SCL = Scheme(
    "Sentinel-2 SCL",
    _numbered(
        "nodata defective dark shadow vegetation bare water unclassified cloud_medium cloud_high cirrus snow"
    ),
    bitwise=False,
    largest=11,
    bad=(0, 1, 3, 8, 9, 10),
    dilation=4,
    sharp=(0, 1),
    # "Unclassified" is a cloud's rim beside a cloud, but elsewhere it may be a town, on every date.
    doubtful=(7,),
)
QA_PIXEL = Scheme(
    "Landsat QA_PIXEL",
    _numbered("fill dilated_cloud cirrus cloud shadow snow clear water"),
    bitwise=True,
    largest=65535,
    bad=(0, 1, 2, 3, 4),
    dilation=1,
    sharp=(0,),
)
FMASK = Scheme(
    "HLS Fmask",
    _numbered("cirrus cloud adjacent shadow snow water"),
    bitwise=True,
    largest=255,
    bad=(1, 2, 3),
    dilation=1,
    nodata=(255,),
)
# Clear land has no bit set in these two, and exports often turn that zero into NaN.
_SR_CLOUD_QA = Scheme("Landsat SR_CLOUD_QA", {}, True, 255, bad=(1, 2, 3), dilation=1, nan_is_bad=False)
_QA60 = Scheme("Sentinel-2 QA60", {}, True, 4095, bad=(10, 11), dilation=2, nan_is_bad=False)
BINARY = Scheme("a mask of 0 and 1", {}, bitwise=False, largest=1, bad=(1,), dilation=0)

_BY_NAME = {
    "scl": SCL,
    "scene_classification": SCL,
    "qa_pixel": QA_PIXEL,
    "fmask": FMASK,
    "sr_cloud_qa": _SR_CLOUD_QA,
    "cloud_qa": _SR_CLOUD_QA,
    "qa60": _QA60,
}


def find_scheme(name: Hashable) -> Scheme | None:
    """The scheme of a layer named like "SCL", "SCL_20m" or "S2-L2A-SCL"."""
    parts = [word for word in words(name) if word not in ("10m", "20m", "30m", "60m", "jp2")]
    if parts[:1] == ["oa"]:  # Digital Earth Australia's oa_fmask holds classes, not HLS's bits
        return None
    joined = "_" + "_".join(parts)
    return next((scheme for key, scheme in _BY_NAME.items() if joined.endswith(f"_{key}")), None)


def flag(layer: xr.Variable, scheme: Scheme, plane: tuple[Hashable, Hashable], name: Hashable) -> xr.Variable:
    """True where `layer` is bad, dilated within its two `plane` dims. Lazy if the layer is."""
    ordered = layer.transpose(..., *plane) if scheme.dilation else layer
    data = ordered.data
    if layer.chunks is None:
        flagged = _flag_block(np.asarray(data), scheme, name)
    else:
        options: dict[str, Any] = {"scheme": scheme, "layer": name, "meta": np.empty((0,) * data.ndim, bool)}
        if scheme.dilation:
            depth = {axis: min(scheme.reach, data.shape[axis]) for axis in (data.ndim - 2, data.ndim - 1)}
            flagged = data.map_overlap(_flag_block, depth, boundary="none", **options)
        else:
            flagged = data.map_blocks(_flag_block, **options)
    return xr.Variable(ordered.dims, flagged).transpose(*layer.dims)


def _check_codes(codes: np.ndarray, scheme: Scheme, name: Hashable) -> None:
    """Refuse numbers that the scheme does not have: the layer was scaled, blended or mistaken."""
    wrong = (codes < 0) | (codes > scheme.largest)
    if codes.dtype.kind == "f":
        wrong |= codes != np.rint(codes)
    if not wrong.any():
        return
    cure = (
        "Pass a boolean mask, such as layer > 50 or layer.isin([...]), or use xr_nllrtc.masks."
        if scheme.largest == 1
        else "Load the layer unscaled and with nearest-neighbour resampling, or pass a boolean mask."
    )
    what = "The mask" if name is None else f"The mask {name!r}"
    raise ValueError(f"{what} holds {codes[wrong].flat[0]:g}, which cannot occur in {scheme.title}. {cure}")


def _flag_block(block: np.ndarray, scheme: Scheme, layer: Hashable) -> np.ndarray:
    if block.ndim < 3 or block.size < _LARGE_IMAGE * len(block):
        return _flag_images(block, scheme, layer)
    flagged = np.empty(block.shape, bool)
    for index, part in enumerate(block):  # temporaries then stay in the cache, and clear dates cost little
        flagged[index] = _flag_block(part, scheme, layer)
    return flagged


def _flag_images(block: np.ndarray, scheme: Scheme, layer: Hashable) -> np.ndarray:
    absent = np.zeros(block.shape, bool)
    for value in scheme.nodata:
        absent |= block == value
    unknown = ~np.isfinite(block) if block.dtype.kind == "f" else absent
    codes = np.where(absent | unknown, 0, block)
    if scheme.bitwise and codes.dtype.kind == "i" and scheme.largest == 2 ** (8 * codes.itemsize) - 1:
        codes = codes.astype(f"u{codes.itemsize}")  # the top bit reads as a sign
    _check_codes(codes, scheme, layer)
    codes = codes.astype(np.uint16)

    def any_of(numbers: set[int]) -> np.ndarray:
        if scheme.bitwise:
            return codes & sum(1 << bit for bit in numbers) != 0
        found = np.zeros(codes.shape, bool)
        for number in numbers:
            found |= codes == number
        return found & ~(absent | unknown)

    bad = any_of(set(scheme.bad) - set(scheme.sharp))
    if scheme.doubtful and (doubtful := any_of(set(scheme.doubtful))).any():
        bad |= doubtful & _dilate(bad, _DOUBT * scheme.dilation)
    bad = _dilate(bad, scheme.dilation)
    bad |= any_of(set(scheme.bad) & set(scheme.sharp))
    return bad | absent | unknown if scheme.nan_is_bad else bad


def _dilate(mask: np.ndarray, radius: int) -> np.ndarray:
    """Grow by a disc in the last two axes, row by row: the cost is linear in the radius."""
    if not radius or not mask.any():
        return mask
    grown, widened, width = mask.copy(), mask.copy(), 0
    for shift in range(radius, -1, -1):
        while width < math.isqrt(radius * (radius + 1) - shift * shift):
            width += 1
            widened[..., width:] |= mask[..., :-width]
            widened[..., :-width] |= mask[..., width:]
        grown[..., shift:, :] |= widened[..., : -shift or None, :]
        grown[..., : -shift or None, :] |= widened[..., shift:, :]
    return grown
