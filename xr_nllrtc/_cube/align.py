"""Matching a mask's labels to a cube's, one dim at a time."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xr_nllrtc._cube.dims import labels_of

# In pixels. Coordinates kept as float32, or computed another way, differ by less.
_TOLERANCE = 0.05


def align(
    mask: xr.DataArray, cube: xr.DataArray | xr.Dataset, own: Hashable, dim: Hashable, *, spatial: bool
) -> np.ndarray | None:
    """For each step of the cube's `dim`, its place along the mask's dim `own`. None if they are the same."""
    if own not in mask.coords or dim not in cube.coords:
        if mask.sizes[own] == cube.sizes[dim]:
            return None
        raise ValueError(
            f"The mask does not align with the cube: it has {mask.sizes[own]} steps along {own!r} and the "
            f"cube has {cube.sizes[dim]}, with no coords to match them by. Give both their coords, or bring "
            "the mask to the cube's shape."
        )
    have, want = labels_of(mask.coords.variables[own]), labels_of(cube.coords.variables[dim])
    if pd.Index(have).equals(pd.Index(want)):
        return None
    on_a_line = spatial and have.dtype.kind in "iuf" and want.dtype.kind in "iuf"
    places = _by_position(have.astype(float), want.astype(float)) if on_a_line else _by_label(have, want)
    if places is None:
        cure = (
            "Put it on the cube's grid, such as with mask.rio.reproject_match(cube)"
            if spatial
            else f"Give it each of the cube's labels once, such as with mask.reindex({{{own!r}: ...}})"
        )
        raise ValueError(
            f"The mask does not align with the cube along {dim!r}: it has {_describe(have)}, and the cube "
            f"has {_describe(want)}. {cure}; or, if they do match step for step, use mask.drop_vars({own!r})."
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
