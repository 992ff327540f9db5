"""Accuracy, CPU time and seams of `fill()` at its defaults, beside xarray's `interpolate_na`."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.cases import GROUPS, Case, argument_parser, load_cases
from benchmarks.peer_methods import interpolate_na
from benchmarks.tables import print_table, timed

BORDERS = 32  # cells, blocks and the ends of the tiles' feathering all lie on multiples of this


def seam_ratio(case: Case, filled: np.ndarray) -> float:
    """The mean step of the error across borders, over that between other hidden pixels."""
    error = np.where(case.hidden, filled - case.truth, np.nan)
    on_borders, elsewhere = [], []
    for axis in (0, 1):
        steps = np.moveaxis(np.abs(np.diff(error, axis=axis)), axis, 0)
        border = np.arange(1, len(steps) + 1) % BORDERS == 0
        on_borders.append(steps[border].ravel())
        elsewhere.append(steps[~border].ravel())
    return float(np.nanmean(np.concatenate(on_borders)) / np.nanmean(np.concatenate(elsewhere)))


def measure(case: Case) -> list[float]:
    filled, seconds = timed(lambda: case.cube.nllrtc.fill().values)
    interpolated, peer_seconds = timed(lambda: interpolate_na(case))
    gap_pixels = case.cube.isnull().any("band").sum().item()
    return [
        case.psnr(filled),
        case.psnr(interpolated),
        seconds,
        peer_seconds,
        gap_pixels,
        seam_ratio(case, filled),
        seam_ratio(case, interpolated),
    ]


def row(name: str, measures: list[list[float]]) -> list[object]:
    """Means of the PSNRs and the seam ratios, and totals of the times."""
    psnr, peer_psnr, seconds, peer_seconds, gap_pixels, *seams = np.array(measures).T
    ratio, rate = peer_seconds.sum() / seconds.sum(), gap_pixels.sum() / seconds.sum() / 1000
    times = [seconds.sum(), peer_seconds.sum(), f"{ratio:.1f}×", f"{rate:.0f}"]
    return [name, psnr.mean(), peer_psnr.mean(), *times, *np.mean(seams, axis=1)]


def rows(data: Path | None, seed: int) -> Iterator[list[object]]:
    everything = []
    for group in GROUPS:
        measures = []
        for case in load_cases(data, [group], seed):
            if not everything and not measures:
                case.cube.nllrtc.fill()  # compile outside the timings
            measures.append(measure(case))
            yield row(case.name, measures[-1:])
        if measures:
            yield row(f"**{group}**", measures)
        everything += measures
    yield row("**all**", everything)


def main() -> None:
    options = argument_parser(__doc__).parse_args()
    header = [
        "Case",
        "dB",
        "Interpolation, dB",
        "s",
        "Interpolation, s",
        "Speed-up",
        "1000 gap px/s",
        "Seams",
        "Interpolation, seams",
    ]
    print_table(header, rows(options.data, options.seed))


if __name__ == "__main__":
    main()
