"""The series cases made harder, beside linear interpolation: empty dates, abrupt change and missed cloud."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

from benchmarks.cases import Case, argument_parser, load_cases
from benchmarks.tables import print_table

CLOUD = 0.5  # reflectance


def whole_dates(case: Case, rng: np.random.Generator) -> Case:
    """Every second damaged date is hidden altogether, and only those are scored."""
    hidden = np.zeros_like(case.hidden)
    hidden[..., _damaged_dates(case)[::2]] = True
    return replace(case, cube=case.cube.where(~hidden), hidden=hidden & np.isfinite(case.truth))


def change_under_cloud(case: Case, rng: np.random.Generator) -> Case:
    """On one date, the inside of the cloud turns to a third of its brightness for good, as in a fire."""
    date = _middle_date(case)
    depth = ndimage.distance_transform_edt(case.hidden[:, :, 0, date])
    return _burn(case, date, depth > depth.max() / 2)


def change_across_rim(case: Case, rng: np.random.Generator) -> Case:
    """The same change, over ground that is partly in view."""
    date = _middle_date(case)
    return _burn(case, date, ndimage.gaussian_filter(rng.normal(size=case.truth.shape[:2]), 12) > 0)


def missed_cloud(case: Case, rng: np.random.Generator) -> Case:
    """Unmasked cloud covers a third of the nearest earlier date that is mostly clear."""
    date = _middle_date(case)
    mostly_clear = np.flatnonzero(np.isfinite(case.cube.values).mean((0, 1, 2)) > 0.5)
    earlier = mostly_clear[mostly_clear < date]
    reference = earlier[-1] if len(earlier) else mostly_clear[mostly_clear > date][0]
    field = ndimage.gaussian_filter(rng.normal(size=case.truth.shape[:2]), 8)
    opacity = np.clip((field - np.quantile(field, 2 / 3)) / field.std(), 0, 1)
    return _only(_veil(case, reference, opacity), date)


def missed_cloud_edge(case: Case, rng: np.random.Generator) -> Case:
    """Haze fades out over a few pixels beyond the mask."""
    date = _middle_date(case)
    outside = ndimage.distance_transform_edt(~case.hidden[:, :, 0, date])
    return _only(_veil(case, date, 0.3 * np.exp(-outside / 4)), date)


def _damaged_dates(case: Case) -> np.ndarray:
    return np.flatnonzero(case.hidden.any((0, 1, 2)))


def _middle_date(case: Case) -> int:
    dates = _damaged_dates(case)
    return int(dates[(len(dates) - 1) // 2])


def _only(case: Case, date: int, where: np.ndarray | bool = True) -> Case:
    scored = np.zeros_like(case.hidden)
    scored[..., date] = np.asarray(where)[..., None]
    return replace(case, hidden=case.hidden & scored)


def _burn(case: Case, date: int, where: np.ndarray) -> Case:
    factor = np.where(where[..., None, None] & (np.arange(case.truth.shape[-1]) >= date), 1 / 3, 1).astype(
        "f4"
    )
    return _only(replace(case, cube=case.cube * factor, truth=case.truth * factor), date, where)


def _veil(case: Case, date: int, opacity: np.ndarray) -> Case:
    values = case.cube.values.copy()
    values[..., date] += opacity[..., None] * (CLOUD - values[..., date])
    return replace(case, cube=case.cube.copy(data=values))


TRIALS = {
    "Whole dates hidden": whole_dates,
    "Abrupt change, wholly under the cloud": change_under_cloud,
    "Abrupt change, partly in view": change_across_rim,
    "Unmasked cloud in a reference date": missed_cloud,
    "Unmasked haze around the cloud": missed_cloud_edge,
}


def main() -> None:
    options = argument_parser(__doc__).parse_args()
    cases = list(load_cases(options.data, ["series"], options.seed))

    def row(name: str) -> list[object]:
        trials = (TRIALS[name](case, np.random.default_rng(options.seed)) for case in cases)
        scores = np.array(
            [
                [trial.psnr(trial.cube.nllrtc.fill(method=method).values) for method in ("fast", "linear")]
                for trial in trials
                if trial.hidden.any()
            ]
        )
        gains = scores[:, 0] - scores[:, 1]
        return [name, *scores.mean(0), f"{gains.min():+.1f} to {gains.max():+.1f}"]

    print_table(["Trial", '"fast", dB', '"linear", dB', "Gain by scene, dB"], map(row, TRIALS))


if __name__ == "__main__":
    main()
