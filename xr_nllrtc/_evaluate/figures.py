"""Drawing one date, or one pixel's series."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from xr_nllrtc._evaluate.view import Preview
from xr_nllrtc._kernels.interface import Source

_SOURCES = {
    Source.OBSERVED: ("observed", "#dddddd"),
    Source.NLLRTC: ("NL-LRTC", "#0072b2"),
    Source.COARSE_LEVEL: ("coarse level", "#009e73"),
    Source.INTERPOLATED: ("interpolated in time", "#e69f00"),
    Source.UNFILLED: ("unfilled", "#000000"),
}
_SUSPECT, _SUSPECT_LABEL = "#d7191c", "suspect: missed cloud or shadow"
_NO_VALUE = (0.8, 0.25, 0.65)
_GAMMA = 0.75


def draw_date(view: Preview, y: np.ndarray, x: np.ndarray, date: str, bands: Sequence[str]) -> Figure:
    """Before, after, source and uncertainty, of a view with one date and one or three bands."""
    before, after, source, uncertainty = (
        layer[0] for layer in (view.before, view.after, view.source, view.uncertainty)
    )
    tall = len(y) / len(x)
    rows, columns = (2, 2) if tall < 0.6 else (1, 4)
    height = rows * min(11 / columns * tall, 6) + 1.1
    figure, axes = plt.subplots(
        rows, columns, figsize=(12, height), sharex=True, sharey=True, layout="constrained"
    )
    axes = axes.ravel()
    placing: dict[str, Any] = {"extent": (*_edges(x), *_edges(y)[::-1]), "interpolation": "nearest"}

    known = after[np.isfinite(after)]
    low, high = np.percentile(known, (1, 99)) if known.size else (0, 1)
    for panel, image in zip(axes, (before, after), strict=False):
        panel.imshow(_stretch(image, low, high), **placing)
    least_direct = source.max(0)
    colours = ListedColormap([colour for _, colour in _SOURCES.values()])
    axes[2].imshow(least_direct, cmap=colours, vmin=-0.5, vmax=len(_SOURCES) - 0.5, **placing)
    suspect = view.suspect[0].any(0)
    kept = suspect & (least_direct == Source.OBSERVED)
    if kept.any():
        axes[2].imshow(np.where(kept, 1, np.nan), cmap=ListedColormap([_SUSPECT]), **placing)
    replaced = suspect & ~kept
    if replaced.any():  # an outline, so that the source shows
        across, down = (np.pad(centres, 1, "edge") for centres in (x, y))
        axes[2].contour(across, down, np.pad(replaced, 1), [0.5], colors=_SUSPECT, linewidths=1.5)
    spread = np.sqrt(np.mean(np.square(uncertainty), axis=0))
    top = np.percentile(spread[spread > 0], 99) if (spread > 0).any() else 1
    shown = axes[3].imshow(spread, cmap="magma", vmin=0, vmax=top, **placing)
    figure.colorbar(shown, cax=axes[3].inset_axes((1.03, 0, 0.04, 1)), label="one standard deviation")

    for panel, title in zip(axes, ("before", "after", "source", "uncertainty"), strict=True):
        panel.set_title(title)
        panel.ticklabel_format(useOffset=False, style="plain")
        panel.locator_params(nbins=3)
        panel.tick_params(labelsize=7)
    if y.dtype.kind == "f" and y[0] < y[-1]:  # north up
        axes[0].invert_yaxis()
    keys = [
        Patch(color=colour, label=label) for code, (label, colour) in _SOURCES.items() if code in least_direct
    ]
    if kept.any():
        keys.append(Patch(color=_SUSPECT, label=_SUSPECT_LABEL))
    if replaced.any():
        keys.append(Patch(edgecolor=_SUSPECT, fill=False, label="suspect, and replaced"))
    if np.isnan(before).any():
        keys.insert(0, Patch(color=_NO_VALUE, label="no value"))
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    figure.suptitle(f"{date}  ({', '.join(bands)})")
    return figure


def draw_series(view: Preview, times: np.ndarray, place: str, bands: Sequence[str]) -> Figure:
    """One panel for each band, of a view with one pixel."""
    figure, axes = plt.subplots(
        len(bands), figsize=(10, 1.2 + 1.4 * len(bands)), sharex=True, squeeze=False, layout="constrained"
    )
    order = np.argsort(times, kind="stable")
    when, keys = times[order], {}
    for band, panel in enumerate(axes[:, 0]):
        layers = (view.before, view.after, view.source, view.uncertainty, view.suspect)
        before, after, source, uncertainty, suspect = (layer[order, band, 0, 0] for layer in layers)
        panel.plot(when, after, color="#bbbbbb", linewidth=1)
        for code, (label, colour) in _SOURCES.items():
            at = source == code
            if not at.any():
                continue
            if code == Source.OBSERVED:
                (keys[label],) = panel.plot(when[at], after[at], "o", color="#444444", markersize=4)
            elif code == Source.UNFILLED:
                floor = panel.get_xaxis_transform()
                (keys[label],) = panel.plot(
                    when[at], np.full(at.sum(), 0.04), "x", color=colour, transform=floor
                )
            else:
                bars = panel.errorbar(
                    when[at], after[at], 1.96 * uncertainty[at], fmt="s", color=colour, markersize=4
                )
                keys[f"{label}, ±1.96 σ"] = bars
        if suspect.any():
            (keys[_SUSPECT_LABEL],) = panel.plot(
                when[suspect], before[suspect], "o", color=_SUSPECT, fillstyle="none", markersize=8
            )
        panel.set_ylabel(bands[band])
    figure.legend(keys.values(), keys.keys(), loc="outside lower center", ncols=len(keys), frameon=False)
    figure.suptitle(place)
    return figure


def _edges(centres: np.ndarray) -> tuple[float, float]:
    first, last = float(centres[0]), float(centres[-1])
    half = (last - first) / (len(centres) - 1) / 2 if len(centres) > 1 else 0.5
    return first - half, last + half


def _stretch(image: np.ndarray, low: float, high: float) -> np.ndarray:
    """One stretch for all bands and both panels, so that colours compare."""
    scaled = np.clip((image - low) / (high - low or 1), 0, 1) ** _GAMMA
    rgb = np.moveaxis(np.broadcast_to(scaled, (3, *image.shape[1:])), 0, -1).copy()
    rgb[np.isnan(rgb).any(-1)] = _NO_VALUE
    return rgb
