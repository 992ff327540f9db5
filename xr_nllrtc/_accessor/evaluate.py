"""Scoring and plotting a fill."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Unpack

import numpy as np
import xarray as xr

from xr_nllrtc._accessor.base import AccessorBase, CubeT
from xr_nllrtc._accessor.options import Date, FillOptions, Mask

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class EvaluateMethods(AccessorBase[CubeT]):
    """Scoring and plotting a fill."""

    def validate(
        self, mask: Mask | None = None, *, windows: int = 8, seed: int = 0, **options: Unpack[FillOptions]
    ) -> xr.Dataset:
        """Hide clear pixels under the cube's own cloud shapes, fill them, and score the fill.

        Call it on the cube with its gaps, not on the result. It computes at once, even on a lazy cube.

        Parameters
        ----------
        mask, **options
            As for `fill`, but without ``times``.
        windows : int, default 8
            How many squares of up to 256 × 256 pixels to score, drawn at random. A cube with no more
            squares than this is scored whole. They have nothing to do with the windows of a store.
        seed : int, default 0
            The seed for the random choice of squares and cloud shapes.

        Returns
        -------
        xarray.Dataset
            Scores along a ``fill_method`` dim, which holds the chosen method and ``"linear"``:

            - ``rmse``, ``bias`` and ``coverage`` by date and band, NaN where nothing was hidden; and each
              as ``*_by_band`` and ``*_overall``. Errors are in the data's units. Coverage is the share
              of true values within ±1.96 × ``fill_uncertainty``, and should be near 0.95.
            - ``doubted`` by date, and ``doubted_overall``: the share of observed values that are taken for
              missed cloud or shadow, which ``missed_clouds="replace"`` would fill. The larger it is, the
              more the other scores flatter the fill, since the hidden shapes have no haze around them, as
              real clouds do. It is 0 where the mask is taken as exact.
            - ``hidden``: the number of values scored, by date and band.
            - ``rmse_by_source``, ``coverage_by_source`` and ``share_by_source``, by ``fill_source``.
            - ``rmse_by_decile`` and ``uncertainty_by_decile``, from the most certain tenth of the values
              to the least.

        Examples
        --------
        >>> scores = xr_nllrtc.load_sample().nllrtc.validate(mask="SCL")
        >>> table = scores.rmse_by_band.to_pandas()
        """
        from xr_nllrtc._evaluate.validation import validate
        from xr_nllrtc._job import plan_job

        _refuse_times(options)
        return validate(plan_job(self._obj, mask, quality=True, **options), windows, seed)

    def plot(
        self,
        mask: Mask | None = None,
        *,
        time: str | float | Date | np.datetime64 | xr.DataArray | None = None,
        y: float | slice | None = None,
        x: float | slice | None = None,
        rgb: Sequence[Hashable] | None = None,
        **options: Unpack[FillOptions],
    ) -> Figure:
        """Show one date before and after filling, with source and uncertainty; or one pixel's series.

        Observations that are taken for missed cloud or shadow are marked in red.
        Only the pixels shown are filled. On a Dataset that holds ``fill_source`` and
        ``fill_uncertainty``, such as a store, the finished fill is shown instead. Needs matplotlib.

        Parameters
        ----------
        mask, **options
            As for `fill`, but without ``times``.
        time : date, str or int, optional
            Show the image nearest to this date, or the one at this position. By default, the image
            in which the share of filled pixels is nearest to a half.
        y, x : number or slice, optional
            In the cube's coordinates, or in pixels if it has none. Two numbers show the series of the
            nearest pixel. Slices choose the area; by default it is the central 512 × 512 pixels.
        rgb : list, optional
            The bands to show as red, green and blue, or one to show in grey. By default they are found
            from their names, or else are the third, second and first.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> cube = xr_nllrtc.load_sample()
        >>> date = cube.nllrtc.plot(mask="SCL", time="2018-02-16")
        >>> series = cube.nllrtc.plot(mask="SCL", x=5272500, y=2532500)
        """
        from xr_nllrtc._evaluate.plotting import plot

        _refuse_times(options)
        return plot(self._obj, mask, time, y, x, rgb, dict(options))


def _refuse_times(options: FillOptions) -> None:
    if options.get("times") is not None:
        raise ValueError(
            "validate() and plot() compare a fill with the cube's own dates, so leave out times=. To see a "
            "result on other dates, call fill_with_quality(times=...).nllrtc.plot()."
        )
