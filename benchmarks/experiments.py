"""The paper's simulated experiments on our scenes: its table of metrics, its scatter plots, and quality
against the number of dates. Needs the extra `all`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from benchmarks.alm_ipg import alm_ipg
from benchmarks.cases import Case, argument_parser, gap_shape, load_cases
from benchmarks.tables import print_table, timed
from xr_nllrtc import metrics

DAMAGED_DATE = 1  # of the four-date cases
DATE_COUNTS = range(2, 17, 2)
SERIES_SIDE = 128


def _ours(cube: xr.DataArray, **options: object) -> xr.DataArray:
    return cube.nllrtc.fill(**options)


METHODS: dict[str, Callable[[xr.DataArray], xr.DataArray]] = {
    "linear": partial(_ours, method="linear"),
    "halrtc": partial(_ours, method="halrtc"),
    "ALM-IPG": lambda cube: cube.copy(data=alm_ipg(cube.values)),
    "paper": partial(_ours, method="paper"),
    "fast": partial(_ours, method="fast"),
}


def metric_rows(cases: Sequence[Case], fills: dict[tuple[str, str], np.ndarray]) -> Iterator[list[object]]:
    """The paper's Table II, on the damaged date. The hidden values of each fill are put in `fills`."""
    in_gaps: dict[str, list[tuple[float, float]]] = {name: [] for name in METHODS}
    for case in cases:
        truth = case.cube.copy(data=case.truth).isel(time=DAMAGED_DATE)
        yield [case.name, "truth", "", "", "", *_blind_scores(truth), ""]
        for name, method in METHODS.items():
            filled, seconds = timed(partial(method, case.cube))
            fills[case.name, name] = filled.values[case.hidden]
            in_gaps[name].append((case.psnr(filled.values), seconds))
            image = filled.isel(time=DAMAGED_DATE).where(truth.notnull())
            psnr, ssim = _reference_scores(truth, image)
            yield ["", name, in_gaps[name][-1][0], psnr, f"{ssim:.4f}", *_blind_scores(image), seconds]
    for index, (name, scores) in enumerate(in_gaps.items()):
        psnr, seconds = np.transpose(scores)
        yield ["" if index else "Mean dB, total s", name, psnr.mean(), "", "", "", "", "", seconds.sum()]


def _reference_scores(truth: xr.DataArray, image: xr.DataArray) -> list[float]:
    return [float(metric(truth, image).mean()) for metric in (metrics.psnr, metrics.ssim)]


def _blind_scores(image: xr.DataArray) -> list[str]:
    blind = (metrics.metric_q, metrics.average_gradient, metrics.biqa)
    return [f"{float(metric(image).mean()):.4f}" for metric in blind]


def scatter_figure(cases: Sequence[Case], fills: dict[tuple[str, str], np.ndarray]) -> Figure:
    figure = Figure((2.6 * len(METHODS), 2.6 * len(cases)), layout="constrained")
    grid = figure.subplots(len(cases), len(METHODS), sharex="row", sharey="row", squeeze=False)
    for row, case in zip(grid, cases, strict=True):
        truth = case.truth[case.hidden]
        limits = (0, float(np.quantile(truth, 0.999)) * 1.1)
        for axes, name in zip(row, METHODS, strict=True):
            axes.hist2d(truth, fills[case.name, name], bins=120, range=(limits, limits), norm="log", cmin=1)
            axes.axline((0, 0), slope=1, color="red", linewidth=0.6)
            axes.set(title=name, xlabel="true")
        row[0].set_ylabel(f"{case.name}\nfilled")
    return figure


def clear_series(data: Path | None, seed: int) -> tuple[str, xr.DataArray]:
    """A corner of a scene with many clear dates: its middle date first, and the rest by distance."""
    best = None
    for case in load_cases(data, ["series"], seed):
        truth = case.cube.copy(data=case.truth).isel(y=slice(SERIES_SIDE), x=slice(SERIES_SIDE))
        truth = truth.isel(time=truth.isnull().mean(("y", "x", "band")).values < 0.02)
        if best is None or truth.sizes["time"] > best[1].sizes["time"]:
            best = case.name, truth
        if truth.sizes["time"] >= max(DATE_COUNTS):
            break
    name, truth = best
    times = truth.time.values
    return name, truth.isel(time=np.argsort(abs(times - times[len(times) // 2]), kind="stable"))


def date_rows(series: xr.DataArray, cloud: np.ndarray) -> Iterator[list[object]]:
    """The first date under a cloud, filled from more and more of the others."""
    truth = series.isel(time=0).where(series.isel(time=1).notnull())  # two dates can fill no more
    for count in (count for count in DATE_COUNTS if count <= series.sizes["time"]):
        cube = series.isel(time=slice(count)).copy()
        cube.values[cloud, :, 0] = np.nan
        # All dates in one stack, and a window as wide as with four: the paper asks for r / t > 20.
        options = {"stack_dates": count, "search_radius": 25 * max(count, 4), "memory_budget": "4GB"}
        paper = partial(_ours, cube, method="paper", **options)
        row: list[object] = [count]
        for fill in (paper, partial(_ours, cube)):
            filled, seconds = timed(fill)
            psnr, ssim = _reference_scores(truth, filled.isel(time=0))
            row += [psnr, f"{ssim:.4f}", seconds]
        yield row


def dates_figure(rows: list[list[object]]) -> Figure:
    table = np.array(rows, float)
    figure = Figure((8, 3), layout="constrained")
    for axes, column, label in zip(figure.subplots(1, 2), (1, 2), ("PSNR in dB", "SSIM"), strict=True):
        axes.plot(table[:, 0], table[:, [column, column + 3]], "o-", label=["paper", "fast"])
        axes.set(xlabel="dates", ylabel=label)
        axes.legend()
    return figure


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--only", choices=["metrics", "dates"], help="run one of the two experiments")
    parser.add_argument(
        "--figures", type=Path, default=Path("build/experiments"), help="folder for the plots"
    )
    options = parser.parse_args()
    options.figures.mkdir(parents=True, exist_ok=True)
    small = next(load_cases(None, ["four-date"]))
    for method in METHODS.values():  # compile outside the timings
        method(small.cube)

    if options.only != "dates":
        cases, fills = list(load_cases(options.data, ["four-date"], options.seed)), {}
        header = ["Case", "Method", "PSNR in gaps", "PSNR", "SSIM", "Q", "AG", "BIQA", "CPU s"]
        print_table(header, metric_rows(cases, fills))
        scatter_figure(cases, fills).savefig(options.figures / "scatter.png")
    if options.only != "metrics":
        name, series = clear_series(options.data, options.seed)
        cloud = gap_shape("cloud", *series.shape[:2], options.data, np.random.default_rng(options.seed))
        rows = list(date_rows(series, cloud))
        columns = [f"{method}: {what}" for method in ("paper", "fast") for what in ("PSNR", "SSIM", "CPU s")]
        print_table([f"Dates of {name}", *columns], rows)
        dates_figure(rows).savefig(options.figures / "dates.png")
    print(f"Plots are in {options.figures}.")


if __name__ == "__main__":
    main()
