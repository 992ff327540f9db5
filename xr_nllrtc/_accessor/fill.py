"""Filling a cube."""

from __future__ import annotations

from typing import Any, Unpack

import xarray as xr

from xr_nllrtc._accessor.base import AccessorBase, CubeT
from xr_nllrtc._accessor.options import (
    Bands,
    DimNames,
    Duration,
    FillOptions,
    Mask,
    Method,
    MethodOptions,
    MissedClouds,
    Nodata,
    Times,
    ValidRange,
)


class FillMethods(AccessorBase[CubeT]):
    """Filling a cube."""

    def fill(
        self,
        mask: Mask | None = None,
        *,
        method: Method = "fast",
        missed_clouds: MissedClouds | None = None,
        times: Times | None = None,
        search_radius: int | None = None,
        nodata: Nodata | None = None,
        valid_range: ValidRange | None = None,
        max_gap: Duration | None = None,
        dims: DimNames | None = None,
        bands: Bands | None = None,
        block_size: int | None = None,
        memory_budget: int | str = "2GB",
        **method_options: Unpack[MethodOptions],
    ) -> CubeT:
        """Fill the cube's gaps: NaN, ±inf, nodata and whatever `mask` marks.

        Parameters
        ----------
        mask : xarray.DataArray, str or list, optional
            An array that is True where a value is bad, and broadcasts by dimension name. Or the name
            of a quality layer in the cube, such as ``"SCL"``. The name may be followed by what is bad
            in the layer, as in ``"QA:classes=2,3"``, ``"QA:good=0"``, ``"QA:bits=1,3"``,
            ``"probability:above=50"`` or ``"SCL:dilation=8"``. A list hides what any of its masks hides.
            Where a quality layer with no rule of yours flags a place on most fair days, as SCL does white
            roofs, that place is taken for ground, unless `missed_clouds` is ``"trust"``.
        method : {"fast", "paper", "halrtc", "linear"}, default "fast"
            ``"fast"`` is derived from NL-LRTC, and ``"paper"`` is NL-LRTC as published. ``"halrtc"`` is
            nuclear-norm tensor completion, and ``"linear"`` is linear interpolation in time.
        missed_clouds : {"keep", "replace", "trust"}, optional
            What to do with observations that look like cloud, haze or shadow that the mask missed.
            With ``"keep"``, the default, they are not used to fill gaps, and come back unchanged. With
            ``"replace"``, the default when `times` is given, they are filled like gaps. With
            ``"trust"``, the mask is taken as exact, which suits stripes, curated masks and events such
            as a one-day flood. Methods other than ``"fast"`` look for no missed cloud, and refuse
            ``"replace"``.
        times : str or sequence of dates, optional
            The dates of the result, which by default are the cube's own. A step such as ``"10D"`` runs
            from the cube's first day up to its last. A calendar frequency such as ``"MS"`` gives the
            dates that lie within the cube's span. A sequence gives exactly those dates, in that order.
            A place that was not imaged on one of these days is estimated from the other dates. Layers
            that vary in time and are not filled, such as SCL, are left out.
        search_radius : int, optional
            How far to look for similar patches at full resolution, in pixels. Each task also reads this
            many pixels around its block. The default is 96 for ``"fast"``, 100 for ``"paper"`` and 32
            for ``"halrtc"``.
        nodata : number, set or mapping, optional
            The value that marks a gap, a set of such values, or a mapping from band to either. By
            default it is read from the metadata.
        valid_range : (low, high) or mapping, optional
            Values outside this range are gaps, and fills stay inside it. It is in the units of the
            cube's values, and a mapping gives one for each band. By default it is read from the
            metadata; pass ``(-inf, inf)`` to ignore the metadata's range.
        max_gap : str, timedelta or number, optional
            Do not interpolate between observations further apart than this, such as ``"30D"``, nor
            further than this before the first observation or after the last. Values that are filled
            from clear ground on their own date are not limited.
        dims : mapping, optional
            The cube's names for any of ``"y"``, ``"x"``, ``"band"`` and ``"time"``, if they cannot be
            found from its metadata.
        bands : list, optional
            The variables or band labels to fill. The rest pass through. By default, all that seem to
            hold measurements; `plan` says which those are.
        block_size : int, optional
            The side, in pixels, of the square that one task fills. It must be a multiple of 128. A
            multiple of 64 will do if the method is not ``"fast"``, or if `search_radius` is under 96.
            It overrides `memory_budget`.
        memory_budget : int or str, default "2GB"
            Memory that each thread may use. Blocks are sized to fit.
        **method_options
            Parameters of ``"paper"`` and ``"halrtc"``.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            The filled cube, with the input's type, dims, dtype, coords and attrs. Observed values are
            unchanged, bit for bit, unless `missed_clouds` or `times` asks otherwise. A pixel that is
            never observed stays a gap. The result is lazy for dask input and eager otherwise.

        Examples
        --------
        >>> filled = xr_nllrtc.load_sample().nllrtc.fill(mask="SCL")
        """
        return self._fill(
            mask,
            quality=False,
            method=method,
            missed_clouds=missed_clouds,
            times=times,
            search_radius=search_radius,
            nodata=nodata,
            valid_range=valid_range,
            max_gap=max_gap,
            dims=dims,
            bands=bands,
            block_size=block_size,
            memory_budget=memory_budget,
            **method_options,
        )

    def fill_with_quality(self, mask: Mask | None = None, **options: Unpack[FillOptions]) -> xr.Dataset:
        """Fill the cube, and say where each value came from and how far to trust it, in one pass.

        Parameters
        ----------
        mask, **options
            As for `fill`.

        Returns
        -------
        xarray.Dataset
            The filled cube, and two more variables. A DataArray becomes the variable ``filled``, and a
            Dataset keeps its own variables.

            - ``fill_source`` is a CF flag variable: 0 observed, 1 NL-LRTC (from clear ground nearby),
              2 coarse level (from distant clear ground), 3 interpolated in time, 4 unfilled.
            - ``fill_uncertainty`` is one standard deviation, in the data's units. It is 0 where observed
              and NaN where unfilled.
        """
        return self._fill(mask, quality=True, **options)

    def _fill(self, mask: Mask | None, **options: Any) -> Any:
        from xr_nllrtc._job import plan_job

        if options.get("missed_clouds") is None:
            options.pop("missed_clouds", None)
        return plan_job(self._obj, mask, **options).run()
