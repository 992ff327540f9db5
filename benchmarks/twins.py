"""Real cloudy dates with known answers.

The truth for a cloudy date is its twin: a clear date a few days away, which is taken out of the cube first.
The mask is the provider's own, with all that it misses.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

import xr_nllrtc
from benchmarks.cases import named_scenes

Method = Callable[[xr.DataArray], xr.DataArray]

# The most days from a cloudy date to its twin.
SCENES = {
    "s2_romania": 10,
    "s2_belgium_fields": 10,
    "s2_flanders": 10,
    "s2_italy": 25,
    "hls_missouri": 5,
    "l7_provence_coast": 16,
}
_USUAL_DAYS = 16
_ROUNDS = 3  # each takes out a third of the twins, so that the cube stays nearly as clear as it is
_LEAST_CLOUD = 0.05


@dataclass(frozen=True)
class Scene:
    name: str
    cube: xr.DataArray  # (time, band, y, x) reflectance, NaN under the mask
    cloud: np.ndarray  # (time,): the masked share
    clear: np.ndarray  # (time,): whether a date is fit to be the truth

    def trials(self) -> Iterator[tuple[xr.DataArray, dict[int, np.ndarray]]]:
        """The cube without some twins, and those twins by the position of their cloudy dates."""
        times, clear = self.cube.time.values, np.flatnonzero(self.clear)
        lags = np.abs(times[:, None] - times[clear]) / np.timedelta64(1, "D")
        has_twin = lags.min(1) <= SCENES.get(self.name, _USUAL_DAYS)
        cloudy = np.flatnonzero((self.cloud > _LEAST_CLOUD) & (self.cloud < 1) & ~self.clear & has_twin)
        twin_of = {date: clear[lags[date].argmin()] for date in cloudy}
        twins = sorted(set(twin_of.values()))
        for taken in filter(None, (twins[start::_ROUNDS] for start in range(_ROUNDS))):
            kept = np.setdiff1d(np.arange(len(times)), taken)
            pairs = [(date, twin) for date, twin in twin_of.items() if twin in taken]
            yield (
                self.cube[kept],
                {int(kept.searchsorted(date)): self.cube[twin].values for date, twin in pairs},
            )

    def psnr_by_date(self, method: Method, whole: bool = False) -> np.ndarray:
        """Over each cloudy date's masked pixels, or over its whole image, with a peak of 1."""
        scores = []
        for cube, twins in self.trials():
            filled, gaps = method(cube).values, np.isnan(cube.values)
            for date, twin in twins.items():
                error = (filled[date] - twin)[np.isfinite(twin) & (whole | gaps[date]) & ~gaps.all(0)]
                scores.append(-10 * np.log10(np.mean(error.astype("f8") ** 2)))
        return np.array(scores)

    def without_some_days(self) -> tuple[xr.DataArray, xr.DataArray]:
        """The cube without the day of every fourth clear date, and the images of those days."""
        days = self.cube.time.dt.floor("D")
        wanted = np.unique(days[np.flatnonzero(self.clear)[1:-1:4]])
        truth = self.cube.assign_coords(time=days)[self.clear].drop_duplicates("time").sel(time=wanted)
        return self.cube[~days.isin(wanted).values], truth


def load_scenes(data: Path | None) -> list[Scene]:
    return [as_scene(name, scene) for name, scene in named_scenes(data, SCENES)]


def as_scene(name: str, scene: xr.Dataset, dilation: int = 4) -> Scene:
    if "SCL" in scene:  # spelled out, so that the benchmark outlives a change of the defaults
        mask = xr_nllrtc.masks.from_scl(scene.SCL, [0, 1, 3, 8, 9, 10], dilation=dilation)
    else:
        mask = scene.cloud > 0
    cube = (
        (scene.reflectance.astype("f4") * np.float32(1e-4)).where(~mask).transpose("time", "band", "y", "x")
    )
    cloud = mask.mean(("y", "x")).values
    return Scene(name, cube.reset_coords(drop=True).drop_attrs(), cloud, scene.clear.values > 0)
