"""Matching a mask's dims and labels to a cube's."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xr_nllrtc._messages import phrase
from xr_nllrtc._schema.dims import ROLES, Dims, labels_of, match_roles
from xr_nllrtc._schema.georef import read_crs
from xr_nllrtc._schema.layers import Layer, look_up

# In pixels. Coordinates that were computed another way differ by less.
_TOLERANCE = 0.05
# GDAL cannot warp booleans.
_REPROJECT = "mask.astype('float32').rio.reproject_match(cube)"


def pick_bands(
    mask: xr.DataArray, cube: xr.DataArray | xr.Dataset, dims: Dims, bands: Sequence[Layer]
) -> list[dict[Hashable, int]]:
    """Where each band lies along the mask's band dim; or one entry, if the mask is the same for all."""
    dim = dims.band if dims.band in mask.dims else None
    if dim is None:
        free = [dim for dim in mask.dims if dim not in (dims.time, dims.y, dims.x)]
        dim = match_roles(mask, free, {}, ("band",)).get("band")
    if dim is None:
        return [{}]
    labels = list(mask[dim].values)
    if len(labels) == 1 and not (len(bands) > 1 and isinstance(labels[0], str) and look_up(bands, labels[0])):
        return [{dim: 0}]
    unlabelled = dim not in mask.coords or (dims.band is not None and dims.band not in cube.coords)
    if unlabelled or (dims.band is not None and labels == list(cube[dims.band].values)):  # they may repeat
        indices = [band.index for band in bands if band.index is not None]
        if len(indices) == len(bands) and len(labels) == cube.sizes[dims.band]:
            return [{dim: index} for index in indices]
    if unlabelled:
        labels = [band.name for band in bands] if len(labels) == len(bands) else []
    picks = []
    for band in bands:
        name = next((name for name in band.names if name in labels), None)
        if name is None:
            raise ValueError(
                f"The mask does not align with the cube along {dim!r}: it has nothing for the band "
                f"{band.name!r}. Give it every band, or none." + phrase(f" Use mask.any({dim!r}).")
            )
        picks.append({dim: labels.index(name)})
    return picks


def align_grid(
    mask: xr.DataArray, cube: xr.DataArray | xr.Dataset, dims: Dims, among: Sequence[Hashable]
) -> tuple[dict[Hashable, str], dict[str, np.ndarray]]:
    """Which of the mask's dims are time, y and x; and, where they differ, the places of the cube's steps."""
    shared = {role: getattr(dims, role) for role in ROLES[:3] if getattr(dims, role) in among}
    found = match_roles(mask, among, shared, ROLES[:3])
    if foreign := [dim for dim in among if dim not in found.values() and mask.sizes[dim] != 1]:
        raise ValueError(
            f"The mask does not align with the cube: its dims {foreign} are not among the cube's "
            f"{tuple(cube.dims)}. Rename or remove them." + phrase(f" Use mask.any({foreign}).")
        )
    crs, mask_crs = read_crs(cube), read_crs(mask)
    if crs and mask_crs and crs != mask_crs and crs.to_epsg() != mask_crs.to_epsg():
        raise ValueError(
            f"The mask is in {mask_crs} and the cube in {crs}. Reproject it." + phrase(f" Use {_REPROJECT}.")
        )
    # A dim of length 1 with no label broadcasts.
    roles = {
        mask_dim: role
        for role, mask_dim in found.items()
        if mask.sizes[mask_dim] != 1 or mask_dim in mask.coords
    }
    places = {
        role: _align(mask, cube, mask_dim, getattr(dims, role), spatial=role != "time")
        for mask_dim, role in roles.items()
    }
    return roles, {role: steps for role, steps in places.items() if steps is not None}


def _align(
    mask: xr.DataArray, cube: xr.DataArray | xr.Dataset, mask_dim: Hashable, dim: Hashable, *, spatial: bool
) -> np.ndarray | None:
    """For each step of the cube's `dim`, its place along `mask_dim`. None if they are the same."""
    if mask_dim not in mask.coords or dim not in cube.coords:
        if mask.sizes[mask_dim] == cube.sizes[dim]:
            return None
        raise ValueError(
            f"The mask does not align with the cube: it has {mask.sizes[mask_dim]} steps along {mask_dim!r} "
            f"and the cube has {cube.sizes[dim]}, with no coords to match them by. Give both their coords, "
            "or bring the mask to the cube's shape."
        )
    have, want = labels_of(mask.coords.variables[mask_dim]), labels_of(cube.coords.variables[dim])
    precisions_differ = {have.dtype, want.dtype} == {np.dtype("f4"), np.dtype("f8")}
    if precisions_differ and np.array_equal(have.astype("f4"), want.astype("f4")):
        return None
    if pd.Index(have).equals(pd.Index(want)):
        return None
    on_a_line = spatial and have.dtype.kind in "iuf" and want.dtype.kind in "iuf"
    places = _by_position(have.astype(float), want.astype(float)) if on_a_line else _by_label(have, want)
    if places is None:
        if spatial:
            advice = "Put it on the cube's grid" + phrase(f". Use {_REPROJECT}")
        else:
            unique = "" if pd.Index(have).is_unique else f".drop_duplicates({mask_dim!r})"
            advice = "Give it each of the cube's dates once" + phrase(
                ". Hide the dates that it lacks with "
                f"mask{unique}.reindex({{{mask_dim!r}: cube[{dim!r}].values}}, fill_value=True)"
            )
        if len(have) in (1, len(want)):
            advice += phrase(
                f"; or, if it fits the cube whatever its labels say, use mask.drop_vars({mask_dim!r})"
            )
        raise ValueError(
            f"The mask does not align with the cube along {dim!r}: it has {_describe(have)}, and the cube "
            f"has {_describe(want)}. {advice}."
        )
    return None if np.array_equal(places, np.arange(len(have))) else places


def _by_label(have: np.ndarray, want: np.ndarray) -> np.ndarray | None:
    index = pd.Index(have)
    if not index.is_unique:
        return None
    places = index.get_indexer(pd.Index(want))
    return None if (places < 0).any() else places


def _by_position(have: np.ndarray, want: np.ndarray) -> np.ndarray | None:
    """The mask may be larger, flipped, or coarser by a whole factor, but its pixels' edges must match."""
    if len(have) < 2:
        return _by_label(have, want)
    step = (have[-1] - have[0]) / (len(have) - 1)
    if not step or not np.allclose(np.diff(have), step, rtol=0.25, atol=0):
        return _by_label(have, want)
    offsets = (want - have[0]) / step
    factor = 1 if len(want) < 2 or want[0] == want[-1] else (len(want) - 1) / abs(offsets[-1] - offsets[0])
    factor = max(round(factor), 1)
    # Coords mark the pixels' centres, or, as stackstac's do, their first corners.
    for lead in ((factor - 1) / 2, 0):
        fine = offsets * factor + lead
        if np.abs(fine - np.rint(fine)).max() <= _TOLERANCE:
            places = np.rint(fine).astype(np.intp) // factor
            skips = factor == 1 and len(want) > 1 and np.abs(np.diff(places)).min() > 1
            if places.min() >= 0 and places.max() < len(have) and not skips:
                return places
    return None


def _describe(labels: np.ndarray) -> str:
    if not len(labels):
        return "no labels"
    repeats = "" if pd.Index(labels).is_unique else ", some repeated"
    return f"{len(labels)} label{'s' * (len(labels) > 1)} from {labels[0]} to {labels[-1]}{repeats}"
