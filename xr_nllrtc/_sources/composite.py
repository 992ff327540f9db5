"""Which files lie under a part of the cube, and merging the scenes of one date.

Where scenes overlap, each pixel comes from the first that its own mask calls clear. The masks are merged in
the same order, and a value that its own mask hides, but the merged mask would not, becomes a gap. So a fill
hides what it would have hidden in every scene, and nothing that one of them saw.
"""

from __future__ import annotations

import uuid
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
from odc.geo.geobox import GeoBox

from xr_nllrtc._cube.mask.flags import flag
from xr_nllrtc._encoding import Encoding
from xr_nllrtc._schema.meanings import choose_rule
from xr_nllrtc._schema.providers import known_rule
from xr_nllrtc._schema.rules import MaskRule
from xr_nllrtc._sources import grids
from xr_nllrtc._sources.files import FileReader
from xr_nllrtc._sources.options import ReadOptions
from xr_nllrtc._sources.warping import FileBand, Window

# How well a scene shows a pixel. The lowest wins.
_CLEAR, _NEAR_CLOUD, _CLOUD, _UNKNOWN, _NO_SCENE = np.arange(5, dtype=np.uint8)
_KEPT_RANKINGS = 8

SceneBands = Mapping[str, FileBand]
"""The files of one acquisition, by layer."""


@dataclass(frozen=True)
class SourceLayer:
    """A variable of the cube. Its encoding's blank stands where no file has a value."""

    name: str
    encoding: Encoding
    attrs: dict[str, Any]
    is_quality: bool = False


SceneMask = tuple[SourceLayer, MaskRule]


@dataclass(frozen=True)
class Composite:
    """Layers of one kind that lie in the same files, on some dates and a window. Equal for equal parts."""

    token: str  # of the opened cube
    dates: range
    window: Window
    layers: tuple[SourceLayer, ...] = field(compare=False)
    masks: tuple[SceneMask, ...] = field(compare=False)  # that tell which scene is clear
    reader: FileReader = field(compare=False)
    scenes: tuple[SceneBands, ...] = field(compare=False, repr=False)  # in order of time
    places: np.ndarray = field(compare=False, repr=False)  # each one's date, left, top, right and bottom

    @classmethod
    def of(
        cls,
        dates: Sequence[Sequence[SceneBands]],
        grid: GeoBox,
        masks: Iterable[SceneMask],
        reader: FileReader,
    ) -> Composite:
        """The whole cube, from the scenes of each date. `of_layers` then picks what to read."""
        bounds = lru_cache(maxsize=None)(lambda held: grids.bounds_in(grid, held))
        places = []
        for date, scenes in enumerate(dates):
            for scene in scenes:
                lefts, tops, rights, bottoms = zip(
                    *(bounds(band.grid) for band in scene.values()), strict=True
                )
                places.append((date, min(lefts), min(tops), max(rights), max(bottoms)))
        window = Window(grid, range(grid.height), range(grid.width))
        every = tuple(scene for scenes in dates for scene in scenes)
        return cls(
            uuid.uuid4().hex, range(len(dates)), window, (), tuple(masks), reader, every, np.array(places)
        )

    def of_layers(self, layers: Sequence[SourceLayer]) -> Composite:
        names = [layer.name for layer in (*layers, *(layer for layer, _ in self.masks))]
        scenes = tuple({name: scene[name] for name in names if name in scene} for scene in self.scenes)
        return replace(self, layers=tuple(layers), scenes=scenes)

    @property
    def reach(self) -> int:
        """How far a mask's cloud hides other pixels."""
        return max((scheme.reach for _, scheme in self.masks), default=0)

    def crop(self, dates: slice, rows: slice, columns: slice) -> Composite:
        """A part of it, which keeps only the files that it needs."""
        kept, window = self.dates[dates], self.window
        window = Window(window.grid, window.rows[rows], window.columns[columns])
        date = self.places[:, 0]
        chosen = (date >= kept.start) & (date < kept.stop) & self._touches(window.grown(2 * self.reach))
        scenes = tuple(self.scenes[at] for at in np.flatnonzero(chosen))
        return replace(self, dates=kept, window=window, scenes=scenes, places=self.places[chosen])

    def read(self) -> np.ndarray:
        """Its pixels, as (time, layer, y, x)."""
        encoding = self.layers[0].encoding
        shape = (len(self.dates), len(self.layers), *self.window.shape)
        block = np.full(shape, encoding.blank or 0, encoding.dtype)
        for at in np.unique(self.places[:, 0]) - self.dates.start:
            self.crop(slice(at, at + 1), slice(None), slice(None))._merge_into(block[at])
        return block

    def _touches(self, window: Window) -> np.ndarray:
        _, left, top, right, bottom = self.places.T
        rows, columns = window.rows, window.columns
        return (left < columns.stop) & (right > columns.start) & (top < rows.stop) & (bottom > rows.start)

    def _merge_into(self, images: np.ndarray) -> None:
        """Read the scenes of a composite of one date."""
        first, window = self.layers[0], self.window
        blank = first.encoding.blank
        wanted = np.flatnonzero(self._touches(window) & [first.name in scene for scene in self.scenes])
        bands = {at: [self.scenes[at][layer.name] for layer in self.layers] for at in wanted}
        if not bands or len(self.scenes) == 1:
            for scene in bands.values():
                images[:] = self.reader.read(scene, window, first.encoding)
            return
        ranks, slips = _rank_scenes(self) if self.masks else (np.full(len(self.scenes), _CLEAR), None)
        best = np.full(images.shape, _NO_SCENE)
        for at, scene in bands.items():
            if not (is_better := ranks[at] < best).any():
                continue
            if self.masks and first.is_quality:
                pixels, has_value = _read_codes(self.reader, scene, window, first)
            else:
                pixels = self.reader.read(scene, window, first.encoding)
                has_value = (pixels != (blank or 0)) & (pixels == pixels)
                if slips is not None and blank is not None:
                    pixels[:, slips[at]] = blank
            is_better &= has_value
            np.copyto(images, pixels, where=is_better)
            np.copyto(best, ranks[at], where=is_better)


def choose_masks(
    layers: Mapping[str, SourceLayer], named: Mapping[str, str], options: ReadOptions
) -> list[SceneMask]:
    """The `named` masks, whose values are their rules; or else the first quality layer that is known."""
    known = [name for name, layer in layers.items() if layer.is_quality and known_rule(name)]
    masks = []
    for name, rule in (named or dict.fromkeys(known[:1], "")).items() if options.prefers_clear else ():
        layer = layers[name]
        try:
            scheme = choose_rule(name, (name,), layer.attrs, rule, False)
        except ValueError:  # a fill with this mask is refused, and says why
            continue
        masks.append((layer, scheme.with_nodata(layer.encoding.nodata)))
    return masks


@lru_cache(maxsize=_KEPT_RANKINGS)  # each band of a chunk asks
def _rank_scenes(composite: Composite) -> tuple[np.ndarray, np.ndarray]:
    """Each scene's rank at each pixel, and where its hidden values would slip through the merged masks."""
    # Merged clouds within one reach hide a pixel, and which clouds are merged depends on one reach more.
    wide = composite.window.grown(2 * composite.reach)
    ranks = np.full((len(composite.scenes), *wide.shape), _CLEAR)
    hidden = np.zeros(ranks.shape, bool)
    codes: list[list[tuple[np.ndarray, np.ndarray]]] = []
    for layer, scheme in composite.masks:
        codes.append([])
        for at, scene in enumerate(composite.scenes):
            values, has_value = wide.blank(1, layer.encoding), np.zeros((1, *wide.shape), bool)
            if layer.name in scene:
                values, has_value = _read_codes(composite.reader, [scene[layer.name]], wide, layer)
            codes[-1].append((values[0], has_value[0]))
            near, cloud = _hidden(values[0], scheme), _hidden(values[0], replace(scheme, dilation=0))
            np.maximum(ranks[at], np.where(has_value[0], near * _NEAR_CLOUD + cloud, _UNKNOWN), out=ranks[at])
            hidden[at] |= near

    for (layer, scheme), scenes in zip(composite.masks, codes, strict=True):
        merged, best = wide.blank(1, layer.encoding)[0], np.full(wide.shape, _NO_SCENE)
        for rank, (values, has_value) in zip(ranks, scenes, strict=True):
            is_better = has_value & (rank < best)
            np.copyto(merged, values, where=is_better)
            np.copyto(best, rank, where=is_better)
        hidden &= ~_hidden(merged, scheme)
    inner = composite.window.within(wide)
    return ranks[:, *inner], hidden[:, *inner]


def _read_codes(
    reader: FileReader, bands: Sequence[FileBand], window: Window, layer: SourceLayer
) -> tuple[np.ndarray, np.ndarray]:
    """A quality layer, and where the scene has it."""
    encoding, scheme = layer.encoding, known_rule(layer.name)
    if encoding.blank or (scheme and scheme.fill == encoding.blank == 0):
        values = reader.read(bands, window, encoding)
        return values, (values != encoding.blank) & (values == values)
    # 0 may mean "clear", even where files call it nodata. Then only a file's edge tells where it ends.
    bands = [replace(band, nodata=None) if band.nodata == 0 else band for band in bands]
    values = reader.read(bands, window, Encoding("float64"))
    has_value = ~np.isnan(values)
    return np.where(has_value, values, 0).astype(encoding.dtype), has_value


def _hidden(codes: np.ndarray, scheme: MaskRule) -> np.ndarray:
    try:
        return flag(xr.Variable(("y", "x"), codes), scheme, ("y", "x"), None).values
    except ValueError:  # values that the scheme does not have. A fill with this mask is refused for them
        return np.zeros(codes.shape, bool)
