"""Draw the docs' pictures again. All are of the bundled sample but the first, which needs the scenes."""

from __future__ import annotations

import contextlib
import re
import tempfile
from pathlib import Path
from typing import Any
from unittest.mock import patch

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import xr_nllrtc
from benchmarks import cloud_left
from benchmarks.cases import argument_parser, scene_files
from xr_nllrtc._kernels.fast import date as date_steps
from xr_nllrtc._kernels.fast.groups import _keys, most_similar

DOCS = Path(__file__).parents[1] / "docs"
THURGAU_DATE = 2
DATE, CLOUD = "2017-07-21", 9


def run_tutorial() -> dict[str, Figure]:
    """Run the tutorial's code in this folder. Each picture is named after its variable."""
    text, names = (DOCS / "tutorial.md").read_text("utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)
    shown = re.findall(r"\(pictures/(\w+)\.png\)", text)
    return {name: getattr(names[name], "fig", names[name]) for name in shown}


def tile_figure() -> Figure:
    """The steps for one date, under a drawn gap, with the groups that the kernel itself forms."""
    cube = xr_nllrtc.load_sample().sel(time=slice("2017-04", "2017-10"))
    date = int(np.flatnonzero(cube.time.dt.strftime("%F") == DATE)[0])
    rows, columns = np.indices(cube.SCL.shape[1:])
    cube.SCL.values[date, np.hypot(rows - 36, (columns - 48) / 1.2) < 22] = CLOUD
    seen: dict[str, Any] = {}
    choose, form = date_steps.choose_references, date_steps.form_groups

    def note_references(tile: Any, current: int, *args: Any) -> Any:
        references = choose(tile, current, *args)
        seen["wanted"] = current == date and "groups" not in seen
        return seen.setdefault("references", references) if seen["wanted"] else references

    def note_groups(tile: Any, components: np.ndarray, damaged: np.ndarray, donors: Any, count: int) -> Any:
        groups = form(tile, components, damaged, donors, count)
        if seen["wanted"]:
            labels = np.full(tile.area, np.nan)
            labels[damaged] = (groups.centres @ _keys(tile, components, damaged)).argmin(0)
            largest = np.bincount(labels[damaged].astype(int)).argmax()
            members = np.zeros(components.shape[1], bool)
            members[donors.pixels[most_similar(groups.distances[largest], groups.members)[0]]] = True
            seen.update(groups=tile.image(labels), largest=largest, members=tile.image(members))
            seen["components"] = tile.image(components[:3]).copy()
        return groups

    with patch.multiple(date_steps, choose_references=note_references, form_groups=note_groups):
        filled = cube.nllrtc.fill_with_quality(mask="SCL")

    # The first tile of the scene holds its first 96 rows and columns.
    corner = dict(zip("yx", map(slice, seen["groups"].shape), strict=True))
    rgb = filled[["B04", "B03", "B02"]].isel(corner).to_dataarray("band").transpose("time", "y", "x", "band")
    rgb = np.clip(rgb.values / 1000, 0, 1) ** 0.8
    gap, components = np.isfinite(seen["groups"]), np.moveaxis(seen["components"], 0, -1)
    low, high = np.percentile(components, (2, 98), axis=(0, 1))
    damaged = np.where(gap[..., None], 1, rgb[date])

    figure, axes = plt.subplots(2, 3, figsize=(8.4, 6.1), layout="constrained")
    panels = {
        "1. A date with a gap": damaged,
        "2. Its best reference date": rgb[seen["references"].dates[0]],
        "3. The references' components": np.clip((components - low) / (high - low), 0, 1),
        "4. Groups of similar patches": damaged,
        "5. One group, and its donors": damaged,
        "6. The fill": rgb[date],
    }
    for panel, (title, image) in zip(axes.flat, panels.items(), strict=True):
        panel.imshow(image, interpolation="nearest")
        panel.set(xticks=[], yticks=[])
        panel.set_title(title, fontsize=10)
    axes[1, 0].imshow(seen["groups"], cmap="tab20", interpolation="nearest")
    axes[1, 1].imshow(np.where(seen["groups"] == seen["largest"], 0.75, np.nan), cmap="Blues", vmin=0, vmax=1)
    axes[1, 1].plot(*np.nonzero(seen["members"])[::-1], ".", color="orange", markersize=3)
    return figure


def thurgau_figure(scene: xr.Dataset) -> Figure:
    """One date as it was seen, interpolated in time, and filled."""
    cube = cloud_left.reflectance(scene)
    panels = {
        f"Sentinel-2, {cube.time[THURGAU_DATE].dt.strftime('%-d %B %Y').item()}": cube,
        "SCL mask, interpolated in time": cloud_left.filled(scene, method="linear"),
        'fill(mask="SCL", missed_clouds="replace")': cloud_left.filled(scene, missed_clouds="replace"),
    }
    figure, axes = plt.subplots(1, 3, figsize=(11.4, 4.65), layout="constrained")
    for panel, (title, images) in zip(axes, panels.items(), strict=True):
        colours = images[THURGAU_DATE, [2, 1, 0]].transpose("y", "x", "band").fillna(0)
        panel.imshow((colours / 0.22).clip(0, 1) ** 0.75)
        panel.set_title(title)
        panel.set_axis_off()
    return figure


def main() -> None:
    pictures, scenes = DOCS / "pictures", scene_files(argument_parser(__doc__).parse_args().data)
    if "s2_thurgau" in scenes:
        figure = thurgau_figure(xr.load_dataset(scenes["s2_thurgau"]))
        figure.savefig(pictures / "thurgau.jpg", dpi=105, pil_kwargs={"quality": 88})
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, figure in (run_tutorial() | {"tile": tile_figure()}).items():
            figure.savefig(pictures / f"{name}.png", dpi=80, metadata={"Software": None})


if __name__ == "__main__":
    main()
