"""Boolean masks from providers' quality layers. They are True where a pixel is bad, and lazy on dask."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING

import xarray as xr

if TYPE_CHECKING:
    from xr_nllrtc._schema.rules import MaskRule

__all__ = ["from_fmask", "from_qa_pixel", "from_scl"]


def from_scl(
    scl: xr.DataArray,
    classes: Iterable[int | str] | None = None,
    *,
    dilation: int | None = None,
    dims: Mapping[str, Hashable] | None = None,
) -> xr.DataArray:
    """Mask a Sentinel-2 scene classification layer.

    Parameters
    ----------
    scl : xarray.DataArray
        The layer, as integers or floats. NaN is always masked.
    classes : list of int or str, optional
        The classes to mask, by number or name: 0 nodata, 1 defective, 2 dark, 3 shadow, 4 vegetation,
        5 bare, 6 water, 7 unclassified, 8 cloud_medium, 9 cloud_high, 10 cirrus, 11 snow. By default
        0, 1, 3, 8, 9 and 10; and 7 where it lies within 3 × `dilation` of a cloud or shadow.
    dilation : int, default 4
        How far to grow the mask, in the layer's pixels. Classes 0 and 1 are not grown.
    dims : mapping, optional
        The layer's names for ``"y"`` and ``"x"``, if they cannot be found.

    Returns
    -------
    xarray.DataArray
        Booleans, with the layer's dims and coords.

    Examples
    --------
    >>> cube = xr_nllrtc.load_sample()
    >>> cloud_or_snow = xr_nllrtc.masks.from_scl(cube.SCL, [0, 1, 3, 8, 9, 10, "snow"], dilation=8)
    >>> filled = cube.nllrtc.fill(mask=cloud_or_snow)
    """
    return _mask(scl, "SCL", classes, dilation, dims)


def from_qa_pixel(
    qa_pixel: xr.DataArray,
    bits: Iterable[int | str] | None = None,
    *,
    dilation: int | None = None,
    dims: Mapping[str, Hashable] | None = None,
) -> xr.DataArray:
    """Mask a Landsat Collection 2 QA_PIXEL layer.

    Parameters
    ----------
    qa_pixel : xarray.DataArray
        The layer, as integers or floats. NaN is always masked.
    bits : list of int or str, default [0, 1, 2, 3, 4]
        A pixel is masked if any of these bits is set. By number or name: 0 fill, 1 dilated_cloud,
        2 cirrus, 3 cloud, 4 shadow, 5 snow, 6 clear, 7 water.
    dilation : int, default 1
        How far to grow the mask, in the layer's pixels. Pixels with the fill bit, which marks nodata
        such as Landsat 7's stripes, are not grown.
    dims : mapping, optional
        The layer's names for ``"y"`` and ``"x"``, if they cannot be found.

    Returns
    -------
    xarray.DataArray
        Booleans, with the layer's dims and coords.
    """
    return _mask(qa_pixel, "QA_PIXEL", bits, dilation, dims)


def from_fmask(
    fmask: xr.DataArray,
    bits: Iterable[int | str] | None = None,
    *,
    dilation: int | None = None,
    dims: Mapping[str, Hashable] | None = None,
) -> xr.DataArray:
    """Mask the Fmask layer of Harmonized Landsat and Sentinel-2 (HLS).

    Parameters
    ----------
    fmask : xarray.DataArray
        The layer, as integers or floats. NaN and the fill value 255 are always masked.
    bits : list of int or str, default [1, 2, 3]
        A pixel is masked if any of these bits is set. By number or name: 0 cirrus, 1 cloud, 2 adjacent,
        3 shadow, 4 snow, 5 water.
    dilation : int, default 1
        How far to grow the mask, in the layer's pixels. Pixels with the fill value are not grown.
    dims : mapping, optional
        The layer's names for ``"y"`` and ``"x"``, if they cannot be found.

    Returns
    -------
    xarray.DataArray
        Booleans, with the layer's dims and coords.
    """
    return _mask(fmask, "Fmask", bits, dilation, dims)


def _mask(
    layer: xr.DataArray,
    name: str,
    bad: Iterable[int | str] | None,
    dilation: int | None,
    dims: Mapping[str, Hashable] | None,
) -> xr.DataArray:
    from xr_nllrtc._cube.mask.flags import flag
    from xr_nllrtc._schema.dims import find_spatial_dims
    from xr_nllrtc._schema.encodings import nodata_in
    from xr_nllrtc._schema.georef import grid_mapping_of
    from xr_nllrtc._schema.meanings import contradicts
    from xr_nllrtc._schema.providers import rules_named
    from xr_nllrtc._schema.rules import Condition

    rule = rules_named(name)[0]
    if not isinstance(layer, xr.DataArray) or layer.dtype.kind not in "iuf":
        given = f"an array of {layer.dtype}" if isinstance(layer, xr.DataArray) else type(layer).__name__
        raise TypeError(
            f"Expected the {rule.title} layer as a DataArray of numbers, not {given}. Select it from the "
            "cube, such as cube[name] or cube.sel(band=name)."
        )
    if contradicts(layer.attrs, rule):
        raise ValueError(
            f"The attrs of {layer.name!r} list other classes or bits than those of {rule.title}. Keep it "
            f"in the cube and pass its name, mask={layer.name!r}, to read it as its attrs say."
        )
    if dilation is not None:
        if not isinstance(dilation, Integral) or dilation < 0:
            raise ValueError(f"dilation={dilation!r} is not a distance. Pass a whole number of pixels, or 0.")
        rule = replace(rule, dilation=int(dilation))
    if bad is not None:
        numbers = _numbers(bad, rule)
        condition = Condition.any_bit(numbers) if rule.bitwise else Condition(numbers)
        rule = replace(rule, bad=(condition if numbers else Condition(),), doubtful=())
    plane = find_spatial_dims(layer, dims) if rule.dilation else (None, None)
    flagged = flag(layer.variable, rule.with_nodata(nodata_in(layer.attrs)), plane, layer.name)
    mask = xr.DataArray(flagged, layer.coords, name="mask")
    mask.attrs, mask.encoding = grid_mapping_of(layer.variable)
    return mask


def _numbers(bad: Iterable[int | str], rule: MaskRule) -> tuple[int, ...]:
    largest = rule.largest or 0
    count = largest.bit_length() if rule.bitwise else largest + 1
    numbers: list[int] = []
    for item in [bad] if isinstance(bad, str) or not isinstance(bad, Iterable) else bad:
        number = rule.meanings.get(item.lower()) if isinstance(item, str) else item
        if not isinstance(number, Integral) or not 0 <= int(number) < count:
            raise ValueError(
                f"{item!r} is not a {'bit' if rule.bitwise else 'class'} of {rule.title}. "
                f"Pass numbers from 0 to {count - 1}, or any of {', '.join(rule.meanings)}."
            )
        numbers.append(int(number))
    return tuple(numbers)
