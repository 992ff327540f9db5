"""The types of the options that the accessor's methods share."""

from __future__ import annotations

import datetime
import os
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Literal, Protocol, TypeAlias, TypedDict

import numpy as np
import pandas as pd
import xarray as xr


class BareArray(Protocol):
    """A NumPy or dask array."""

    @property
    def shape(self) -> tuple[int, ...]: ...


class Date(Protocol):
    """A date of Python, pandas or cftime."""

    @property
    def year(self) -> int: ...


OneMask: TypeAlias = str | xr.DataArray | xr.Dataset | BareArray
Mask: TypeAlias = OneMask | Sequence[OneMask]
Method: TypeAlias = Literal["fast", "paper", "halrtc", "linear"]
MissedClouds: TypeAlias = Literal["keep", "replace", "trust"]
Duration: TypeAlias = str | datetime.timedelta | np.timedelta64 | float
Times: TypeAlias = (
    Duration | Sequence[str | float | Date | np.datetime64] | np.ndarray | pd.Index | xr.DataArray
)
Codes: TypeAlias = float | np.number | Collection[float]
Nodata: TypeAlias = Codes | Mapping[str, Codes | None] | Mapping[int, Codes | None] | xr.DataArray
Range: TypeAlias = Sequence[float | None] | np.ndarray
ValidRange: TypeAlias = Range | Mapping[str, Range] | Mapping[int, Range]
DimNames: TypeAlias = Mapping[str, Hashable]
Bands: TypeAlias = Iterable[Hashable]


class MethodOptions(TypedDict, total=False):
    """The parameters of the methods "paper" and "halrtc"."""

    patch_size: int
    min_similarity: float
    search_step: int
    align_dates: bool
    stack_dates: int
    mode_weights: Sequence[float]
    penalty: float
    penalty_growth: float
    epsilon: float
    start: Literal["mean", "zero"]
    tolerance: float
    max_iterations: int


class FillOptions(MethodOptions, total=False):
    """The keyword arguments of `fill`."""

    method: Method
    missed_clouds: MissedClouds | None
    times: Times | None
    search_radius: int | None
    nodata: Nodata | None
    valid_range: ValidRange | None
    max_gap: Duration | None
    dims: DimNames | None
    bands: Bands | None
    block_size: int | None
    memory_budget: int | str


class StoreOptions(TypedDict, total=False):
    """The keyword arguments that `fill_to_zarr` adds to those of `fill`."""

    quality: bool
    zarr_format: Literal[2, 3] | None
    chunks: Mapping[Hashable, int] | None
    shards: Mapping[Hashable, int] | bool | None
    region: Mapping[Hashable, slice] | None
    part: tuple[int, int] | None
    scratch: str | os.PathLike[str] | None
    overwrite: bool
    append: bool
    retries: int
    progress: bool
    storage_options: Mapping[str, object] | None


class PlanOptions(FillOptions, StoreOptions, total=False):
    """The keyword arguments of `plan`, which are those of `fill_to_zarr`."""
