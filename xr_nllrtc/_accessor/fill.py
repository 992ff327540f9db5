"""Filling a cube."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import xarray as xr

from xr_nllrtc._accessor.base import AccessorBase


class FillMethods(AccessorBase):
    """Filling a cube."""

    def fill(
        self,
        mask: Any = None,
        *,
        method: str = "fast",
        search_radius: int | None = None,
        nodata: Any = None,
        max_gap: Any = None,
        dims: Mapping[str, Hashable] | None = None,
        bands: Iterable[Hashable] | None = None,
        block_size: int | None = None,
        memory_budget: int | str = "2GB",
        **method_options: Any,
    ) -> Any:
        """Fill the cube's gaps: NaN, ±inf, nodata and whatever `mask` marks.

        Parameters
        ----------
        mask : xarray.DataArray or str, optional
            True where a value is bad, broadcast by dimension name; or the name of a quality band in
            the cube, such as ``"SCL"``.
        method : {"fast", "paper", "halrtc", "linear"}, default "fast"
            NL-LRTC with a direct solver; NL-LRTC as published; nuclear-norm tensor completion; or
            linear interpolation in time.
        search_radius : int, optional
            How far to look for similar patches at full resolution, in pixels. It is also the halo by
            which blocks overlap. Each method has its own default.
        nodata : number or mapping, optional
            The value that marks a gap, or one for each band. By default it is read from the metadata.
        max_gap : str, timedelta or number, optional
            Do not interpolate between observations further apart than this, such as ``"30D"``, nor
            further than this past the first or last. Fills that rest on clear ground of the same date
            are not limited.
        dims : mapping, optional
            The cube's names for any of ``"y"``, ``"x"``, ``"band"`` and ``"time"``, if they cannot be
            found from its metadata.
        bands : list, optional
            The variables or band labels to fill. The rest pass through.
        block_size : int, optional
            Side of the blocks, in pixels: a multiple of 128, or of 64 with other methods than
            "fast" or a `search_radius` under 96. It overrides `memory_budget`.
        memory_budget : int or str, default "2GB"
            Memory that each thread may use. Blocks are sized to fit.
        **method_options
            Parameters of ``"paper"`` and ``"halrtc"``.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            The input's type, dims, dtype, coords and attrs, with observed values bit for bit. A pixel
            that is never observed stays a gap. It is lazy for dask input and eager otherwise.

        Examples
        --------
        >>> filled = xr_nllrtc.load_sample().nllrtc.fill(mask="SCL")
        """
        from xr_nllrtc._job import plan_job

        return plan_job(
            self._obj,
            mask,
            quality=False,
            method=method,
            search_radius=search_radius,
            nodata=nodata,
            max_gap=max_gap,
            dims=dims,
            bands=bands,
            block_size=block_size,
            memory_budget=memory_budget,
            **method_options,
        ).run()

    def fill_with_quality(self, mask: Any = None, **options: Any) -> xr.Dataset:
        """Fill the cube, and say where each value came from and how far to trust it, in one pass.

        Parameters
        ----------
        mask, **options
            As for `fill`.

        Returns
        -------
        xarray.Dataset
            ``filled`` (or a Dataset's own variables, filled); ``fill_source``, a CF flag variable: 0
            observed, 1 NL-LRTC, 2 coarse level, 3 interpolated in time, 4 unfilled; and
            ``fill_uncertainty``, one standard deviation in the data's units, which is 0 where observed
            and NaN where unfilled.
        """
        from xr_nllrtc._job import plan_job

        return plan_job(self._obj, mask, quality=True, **options).run()
