"""The four benchmarks of accuracy, with each scene scored by a judge that was trained without it.

It trains three judges, and takes about a quarter of an hour.
"""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import cloud_left, made_clouds
from benchmarks.cases import GROUPS, RECIPES, argument_parser, load_cases, named_scenes
from benchmarks.real_clouds import RUINED, filling
from benchmarks.tables import print_table
from benchmarks.train_judge import train
from benchmarks.twins import load_scenes
from xr_nllrtc._kernels.fast.judge import network

# Neighbouring scenes go together. The Portuguese ones are in no training.
FOLDS = [
    ["s2_thurgau", "s2_belgium_fields", "s2_flanders", "s2_belgium", "s2_portugal_hills"],
    ["s2_okavango", "s2_romania", "hls_missouri", "s2_portugal_fields"],
    ["s2_california", "s2_italy", "s2_sweden_forest", "l7_provence_coast"],
]
Scores = dict[str, list]


def add_scores(scores: Scores, data: Path, names: Collection[str]) -> None:
    for name, trial in made_clouds.load_trials(data, 0).items():
        if name in names:
            scores.setdefault("made", []).append(trial.psnr(missed_clouds="replace"))
    for name, scene in named_scenes(data, cloud_left.SCENES):
        if name in names:
            filled = cloud_left.filled(scene, missed_clouds="replace")
            scores.setdefault("left", []).append(cloud_left.score(scene, filled))
    for scene in (scene for scene in load_scenes(data) if scene.name in names):
        for choice, whole in (("keep", False), ("replace", True)):
            ours, linear = filling(missed_clouds=choice), filling(method="linear")
            gains = scene.psnr_by_date(ours, whole) - scene.psnr_by_date(linear, whole)
            scores.setdefault(choice, []).extend(gains)
    for case in load_cases(data):
        if RECIPES[case.group][case.name].scene in names:
            scores.setdefault(case.group, []).append(case.psnr(case.cube.nllrtc.fill().values))


def as_column(scores: Scores) -> list[str]:
    gains = [np.array(scores[choice]) for choice in ("keep", "replace")]
    return [
        f"{np.mean(scores['made']):.1f}",
        "; ".join(cloud_left.as_cells(np.nanmean(scores["left"], 0))),
        "; ".join(f"{gain.mean():+.1f} ({np.sum(gain < -RUINED)})" for gain in gains),
        "; ".join(f"{np.mean(scores[group]):.1f}" for group in GROUPS),
    ]


def main() -> None:
    options = argument_parser(__doc__).parse_args()
    shipped: Scores = {}
    held_out: Scores = {}
    with threadpool_limits(1):
        for fold in FOLDS:
            add_scores(shipped, options.data, fold)
            networks = train(options.data, options.seed, without=fold)
            with patch.object(network, "trained_networks", networks.copy):
                add_scores(held_out, options.data, fold)
    names = ["Made clouds, dB", "; ".join(cloud_left.HEADER), "Real clouds; whole, dB", "; ".join(GROUPS)]
    rows = zip(names, as_column(shipped), as_column(held_out), strict=True)
    print_table(["Benchmark", "The shipped judge", "Trained without the scene"], rows)


if __name__ == "__main__":
    main()
