"""Adding up the errors on hidden pixels, and reporting them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xr_nllrtc._blocks.stack import Filled
from xr_nllrtc._cube import Cube
from xr_nllrtc._cube.result.restore import SOURCE_NAMES
from xr_nllrtc._kernels.interface import Source

_SOURCES = [Source.NLLRTC, Source.COARSE_LEVEL, Source.INTERPOLATED]
_Z_95 = 1.96
_MOST_SAMPLES = 2_000_000

_DESCRIPTIONS = {
    "rmse": "root mean square error, in the data's units",
    "bias": "mean of the filled less the true value",
    "coverage": "share of true values within 1.96 × fill_uncertainty of the fill",
    "hidden": "number of values scored",
    "doubted": "share of the observed values that are taken for missed cloud or shadow",
    "share": "share of the scored values",
    "uncertainty": "root mean square of fill_uncertainty",
}


class Scores:
    """Running sums for each method. A value counts only if every method filled it."""

    def __init__(self, methods: Sequence[str], dates: int, bands: int) -> None:
        self.methods = list(methods)
        self.count = np.zeros((dates, bands), np.int64)
        self._observations = np.zeros((2, dates), np.int64)  # all, and the suspect ones
        self._sums = np.zeros((3, len(methods), dates, bands))  # error, its square, covered
        self._by_source = np.zeros((3, len(methods), len(Source)))  # count, squared error, covered
        # Deciles need single values: every `_stride`-th (method, error or uncertainty, value) is kept.
        self._samples = np.empty((len(methods), 2, 0), np.float32)
        self._stride = 1

    def add_observations(self, observed: np.ndarray, unbelieved: np.ndarray | None) -> None:
        """Count a window's observed values, and the suspect ones. Arrays are (time, band, y, x)."""
        self._observations[0] += observed.sum((1, 2, 3))
        if unbelieved is not None:
            self._observations[1] += (observed & unbelieved).sum((1, 2, 3))

    def add(self, date: int, truth: np.ndarray, hidden: np.ndarray, fills: Sequence[Filled]) -> None:
        """Score one date. All arrays are (band, y, x)."""
        for fill in fills:
            hidden = hidden & (fill.source != Source.UNFILLED)
        bands = np.nonzero(hidden)[0]
        self.count[date] += np.bincount(bands, minlength=len(truth))
        samples = []
        for method, fill in enumerate(fills):
            assert fill.source is not None
            assert fill.uncertainty is not None
            error = fill.values[hidden].astype(np.float64) - truth[hidden]
            uncertainty, source = fill.uncertainty[hidden], fill.source[hidden]
            covered = np.abs(error) <= _Z_95 * uncertainty
            for term, weights in enumerate((error, error**2, covered)):
                self._sums[term, method, date] += np.bincount(bands, weights, len(truth))
            for term, weights in enumerate((np.ones_like(error), error**2, covered)):
                self._by_source[term, method] += np.bincount(source, weights, len(Source))
            samples.append((error[:: self._stride], uncertainty[:: self._stride]))
        self._samples = np.concatenate([self._samples, np.array(samples, np.float32)], axis=-1)
        if self._samples.shape[-1] > _MOST_SAMPLES:
            self._samples, self._stride = self._samples[..., ::2], self._stride * 2

    def report(self, cube: Cube) -> xr.Dataset:
        """The scores, labelled with the cube's own dates and bands."""
        time = cube.dims.time
        band = "band" if time != "band" else "filled_band"
        variables: dict[str, Any] = {"hidden": ((time, band), self.count)}
        levels = {"": ((time, band), ()), "_by_band": ((band,), (-2,)), "_overall": ((), (-2, -1))}
        with np.errstate(invalid="ignore"):  # where nothing was hidden there is no score
            for suffix, (dims, axes) in levels.items():
                bias, square, coverage = self._sums.sum(axes) / self.count.sum(axes)
                scores = {"rmse": np.sqrt(square), "bias": bias, "coverage": coverage}
                variables |= {
                    name + suffix: (("fill_method", *dims), score) for name, score in scores.items()
                }
            count, squares, covered = self._by_source[..., _SOURCES]
            scores = {
                "share": count / self.count.sum(),
                "rmse": np.sqrt(squares / count),
                "coverage": covered / count,
            }
            variables |= {
                f"{name}_by_source": (("fill_method", "source"), score) for name, score in scores.items()
            }
            observed, suspect = self._observations
            variables["doubted"] = ((time,), suspect / observed)
            variables["doubted_overall"] = ((), suspect.sum() / observed.sum())
            deciles = np.array([_by_decile(*samples) for samples in self._samples])
        variables["rmse_by_decile"] = (("fill_method", "decile"), deciles[:, 0])
        variables["uncertainty_by_decile"] = (("fill_method", "decile"), deciles[:, 1])

        coords: dict[Any, Any] = {
            "fill_method": self.methods,  # `sel` keeps the name "method" for itself
            band: [name if isinstance(name, str | int | float) else str(name) for name in cube.band_names],
            "source": [SOURCE_NAMES[source] for source in _SOURCES],
            "decile": np.arange(1, 11),
        }
        if time in cube.scene.coords:
            coords[time] = cube.scene.coords.variables[time].to_base_variable()
        report = xr.Dataset(variables, coords)
        for name, variable in report.data_vars.items():
            variable.attrs["long_name"] = _DESCRIPTIONS[str(name).partition("_")[0]]
        return report


def _by_decile(error: np.ndarray, uncertainty: np.ndarray) -> list[list[float]]:
    """The root mean squares of both, in ten equal parts from the most certain values to the least."""
    parts = np.array_split(np.argsort(uncertainty, kind="stable"), 10)
    return [
        [np.sqrt(np.square(values[part], dtype=np.float64).sum() / len(part)) for part in parts]
        for values in (error, uncertainty)
    ]
