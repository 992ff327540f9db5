"""Fills under real clouds, with the provider's own mask, beside interpolation and a robust smoother."""

from __future__ import annotations

from functools import partial

import numpy as np
import xarray as xr

from benchmarks.cases import argument_parser, gap_shape
from benchmarks.tables import print_table
from benchmarks.twins import Method, Scene, load_scenes
from benchmarks.whittaker import robust_whittaker

RUINED = 3.0  # dB under linear interpolation


def filling(**options: str) -> Method:
    return lambda cube: cube.nllrtc.fill(**options)


def gains_table(scenes: list[Scene], methods: dict[str, Method], whole: bool) -> None:
    """Each method's gain on linear interpolation, and in brackets the dates that it ruins."""
    linear = [scene.psnr_by_date(filling(method="linear"), whole) for scene in scenes]
    gains = [
        np.array([scene.psnr_by_date(method, whole) - base for method in methods.values()])
        for scene, base in zip(scenes, linear, strict=True)
    ]
    names = [scene.name for scene in scenes]
    rows = (
        [
            name,
            len(base),
            base.mean(),
            *(f"{gain.mean():+.2f} ({np.sum(gain < -RUINED)})" for gain in by_method),
        ]
        for name, base, by_method in zip(
            [*names, "**All**"], [*linear, np.concatenate(linear)], [*gains, np.hstack(gains)], strict=True
        )
    )
    print_table(["Whole images" if whole else "Masked pixels", "Dates", '"linear", dB', *methods], rows)


def unseen_gains(scene: Scene) -> np.ndarray:
    """The gain on linear interpolation, for clear dates that were taken out and then asked for."""
    rest, truth = scene.without_some_days()
    fills = (rest.nllrtc.fill(times=truth.time.values, method=method) for method in ("fast", "linear"))
    ours, theirs = (np.nanmean((filled.values - truth.values) ** 2, (1, 2, 3)) for filled in fills)
    return 10 * np.log10(theirs / ours)


def intervals(scene: Scene) -> np.ndarray:
    """For each cloudy date, the share of its twin's values that lie within 1.96 σ of the fill."""
    shares = []
    for cube, twins in scene.trials():
        result = cube.nllrtc.fill_with_quality()
        for date, twin in twins.items():
            error = np.abs(result.filled.values[date] - twin)
            scored = np.isnan(cube.values[date]) & np.isfinite(error)
            shares.append(np.mean(error[scored] <= 1.96 * result.fill_uncertainty.values[date][scored]))
    return np.array(shares)


def replaced_on_clear_dates(scene: Scene) -> float:
    cube = scene.cube[scene.clear]
    changed = (scene.cube.nllrtc.fill(missed_clouds="replace")[scene.clear] != cube) & cube.notnull()
    return float(changed.sum() / cube.count())


def replaced_in_a_scar(scene: Scene) -> float:
    """From the middle clear date on, a disc has a third of its brightness. The share that is replaced."""
    clear, (rows, columns) = np.flatnonzero(scene.clear), scene.cube.shape[2:]
    later, (y, x) = clear[len(clear) // 2 :], np.indices((rows, columns))
    scar = np.hypot(y - rows / 2, x - columns / 2) < min(rows, columns) / 4
    cube = scene.cube.copy()
    cube.values[later[0] :, :, scar] /= 3
    before, after = (
        series.values[later][..., scar] for series in (cube, cube.nllrtc.fill(missed_clouds="replace"))
    )
    return float(np.mean((before != after)[np.isfinite(before)]))


def cost_on_clean_gaps(scene: Scene, shapes: list[np.ndarray]) -> float:
    """What doubt loses against trust, in dB a date, where cloud shapes are laid over clear dates."""
    dates = np.flatnonzero(scene.clear)[1::3]
    hidden = np.zeros(scene.cube.shape, bool)
    hidden[dates] = np.array(shapes[: len(dates)])[:, None]
    cube = scene.cube.where(~xr.DataArray(hidden, dims=scene.cube.dims))
    fills = (cube.nllrtc.fill(missed_clouds=choice) for choice in ("keep", "trust"))
    keep, trust = (((filled - scene.cube) ** 2).where(hidden)[dates].mean(cube.dims[1:]) for filled in fills)
    return float(10 * np.log10(trust / keep).mean())


def main() -> None:
    options = argument_parser(__doc__).parse_args()
    scenes, rng = load_scenes(options.data), np.random.default_rng(options.seed)
    peers = {"Whittaker": robust_whittaker, '"trust"': filling(missed_clouds="trust"), '"keep"': filling()}
    gains_table(scenes, peers, whole=False)
    peers = {
        "Whittaker": partial(robust_whittaker, whole=True),
        '"keep"': filling(),
        '"replace"': filling(missed_clouds="replace"),
    }
    gains_table(scenes, peers, whole=True)

    def shapes(scene: Scene) -> list[np.ndarray]:
        return [
            gap_shape("cloud", *scene.cube.shape[2:], options.data, rng) for _ in range(scene.clear.sum())
        ]

    columns = [
        (
            unseen_gains(s),
            intervals(s),
            [replaced_on_clear_dates(s)],
            [replaced_in_a_scar(s)],
            [cost_on_clean_gaps(s, shapes(s))],
        )
        for s in scenes
    ]
    columns.append(tuple(map(np.concatenate, zip(*columns, strict=True))))
    forms = ("{:+.2f}", "{:.1%}", "{:.1%}", "{:.1%}", "{:+.2f}")
    rows = (
        [name, *(form.format(np.mean(values)) for form, values in zip(forms, column, strict=True))]
        for name, column in zip([*(scene.name for scene in scenes), "**All**"], columns, strict=True)
    )
    print_table(
        [
            "Scene",
            "Unseen dates, dB",
            "Within ±1.96 σ",
            "Clear ground replaced",
            "Scar replaced",
            "Clean gaps, dB",
        ],
        rows,
    )


if __name__ == "__main__":
    main()
