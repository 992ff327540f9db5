"""What each step of "fast" is worth: the decibels that are lost without it, and the time that it takes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from benchmarks import made_clouds, other_sensors
from benchmarks.cases import Case, argument_parser, gap_shape, load_cases
from benchmarks.real_clouds import filling
from benchmarks.steps import STEPS
from benchmarks.stress import missed_cloud, missed_cloud_edge
from benchmarks.tables import print_table, timed
from benchmarks.twins import load_scenes

_LARGEST_CASE = 7_000_000  # values; larger series add little but time
_PAIRS = 9


def striped(case: Case, lag: int, data: Path | None, rng: np.random.Generator) -> Case:
    """Stripes on the second date. They lie `lag` pixels further on in each band, as Landsat 7's can."""
    rows, columns, bands, _ = case.truth.shape
    stripes = gap_shape("slc-off" if data else "columns", rows, columns, data, rng)
    hidden = np.zeros_like(case.hidden)
    hidden[..., 1] = np.stack([np.roll(stripes, lag * band, (0, 1)) for band in range(bands)], axis=-1)
    hidden &= np.isfinite(case.truth)
    return replace(case, cube=case.cube.copy(data=np.where(hidden, np.nan, case.truth)), hidden=hidden)


def trials(data: Path | None, seed: int) -> dict[str, Callable[[], float]]:
    """Each gives a mean in dB, of which only differences matter."""
    rng = np.random.default_rng(seed)
    cases = [case for case in load_cases(data, seed=seed) if case.truth.size < _LARGEST_CASE]
    short = [case for case in cases if case.group == "four-date"]
    scenes, sensors = load_scenes(data), dict(other_sensors.load_trials(data)).values()
    made = made_clouds.load_trials(data, seed).values()

    def drawn(some: list[Case]) -> Callable[[], float]:
        return lambda: float(np.mean([case.psnr(case.cube.nllrtc.fill().values) for case in some]))

    def real(missed_clouds: str) -> Callable[[], float]:
        fill, whole = filling(missed_clouds=missed_clouds), missed_clouds == "replace"
        return lambda: float(np.hstack([scene.psnr_by_date(fill, whole) for scene in scenes]).mean())

    def other() -> float:
        return float(-20 * np.log10([other_sensors.rmse(sensor) for sensor in sensors]).mean())

    return {
        "Clean rims": drawn(cases),
        "Hazy rims": drawn([missed_cloud_edge(case, rng) for case in short]),
        "Cloud nearby": drawn([missed_cloud(case, np.random.default_rng(seed)) for case in cases]),
        "Made clouds": lambda: float(np.mean([trial.psnr(missed_clouds="replace") for trial in made])),
        "Real clouds": real("keep"),
        '"replace"': real("replace"),
        '"trust"': real("trust"),
        "Stripes": drawn([striped(case, 0, data, rng) for case in short]),
        "Stripes by band": drawn([striped(case, 2, data, rng) for case in short]),
    } | ({"Other sensors": other} if sensors else {})


def time_share(step: str, cube: xr.DataArray) -> float:
    """The share of a fill's time that goes without a step: the median over pairs, since speed drifts."""
    shares = []
    for _ in range(_PAIRS):
        _, whole = timed(cube.nllrtc.fill)
        with STEPS[step]():
            shares.append(1 - timed(cube.nllrtc.fill)[1] / whole)
    return float(np.median(shares))


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument(
        "--steps", nargs="+", default=[""], help="only the steps whose names hold one of these"
    )
    options = parser.parse_args()
    measures = trials(options.data, options.seed)
    whole = {name: measure() for name, measure in measures.items()}
    timed_cube = next(load_cases(options.data, ["series"], options.seed)).cube[:256, :256]

    def row(step: str) -> list[str]:
        with STEPS[step]():
            losses = [f"{round(whole[name] - measure(), 2) + 0:.2f}" for name, measure in measures.items()]
        return [step, *losses, f"{round(100 * time_share(step, timed_cube))}%"]

    steps = [step for step in STEPS if any(part in step for part in options.steps)]
    print_table(["Step", *measures, "Time"], map(row, steps))


if __name__ == "__main__":
    main()
