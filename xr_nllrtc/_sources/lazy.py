"""Scenes as a Dataset of dask arrays, whose cost follows the files and not the area."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from numbers import Integral
from typing import Any

import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks
from dask.base import tokenize
from dask.blockwise import BlockwiseDep, blockwise
from dask.highlevelgraph import HighLevelGraph

from xr_nllrtc._messages import option, passed
from xr_nllrtc._sources.composite import Composite

Chunks = tuple[tuple[int, ...], ...]
"""Along time, y and x."""


class CompositeArray(da.Array):
    """One layer of a composite, as (time, y, x). A slice of it is a new array over only the files under it.

    Dask's own slice would keep the whole graph behind it. That sends every address to the workers, reads
    whole chunks, and makes any `concatenate` list every key of the cube: for a continent, millions.
    """

    composite: Composite
    band: int
    _first_name: str  # assigning to a dask array changes its name, and its values with that

    def __new__(cls, composite: Composite, band: int, chunks: Chunks) -> CompositeArray:
        window, names = composite.window, [layer.name for layer in composite.layers]
        token = tokenize(repr((composite.token, names, composite.dates, window.rows, window.columns, chunks)))
        read, name = f"open_cube-read-{token}", f"open_cube-{band}-{token}"
        parts = _Parts(composite, chunks, token)
        # Layers that lie in the same files share their reads.
        layers = {
            read: blockwise(Composite.read, read, "tyx", parts, "tyx", numblocks={}),
            name: blockwise(_pick, name, "tyx", read, "tyx", band, None, numblocks={read: parts.numblocks}),
        }
        meta = np.empty((0, 0, 0), composite.layers[band].encoding.dtype)
        graph = HighLevelGraph(layers, {read: set(), name: {read}})
        self = super().__new__(cls, graph, name, chunks, meta=meta)
        self.composite, self.band, self._first_name = composite, band, name
        return self

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        if self.name != self._first_name:
            return super().__reduce__()
        return CompositeArray, (self.composite, self.band, self.chunks)

    def copy(self) -> da.Array:
        make, arguments = self.__reduce__()
        return make(*arguments)

    def __getitem__(self, index: Any) -> da.Array:
        index = index if isinstance(index, tuple) else (index,)
        is_plain = len(index) <= self.ndim and not any(
            part is None or part is Ellipsis or np.ndim(part) > 1 for part in index
        )
        if not is_plain or self.name != self._first_name:
            return super().__getitem__(index)
        index += (slice(None),) * (self.ndim - len(index))
        crops, rest = zip(*map(_split_index, index, self.shape), strict=True)
        chunks = tuple(map(_crop_chunks, self.chunks, crops))
        cropped = CompositeArray(self.composite.crop(*crops), self.band, chunks)
        if all(isinstance(part, slice) and part == slice(None) for part in rest):
            return cropped
        return da.Array.__getitem__(cropped, rest)


@dataclass(eq=False, repr=False)
class _Parts(BlockwiseDep):
    """The composite of each chunk, which dask asks for only when it builds that chunk's task."""

    composite: Composite
    chunks: Chunks
    token: str
    produces_tasks = False

    def __post_init__(self) -> None:
        self.numblocks = tuple(map(len, self.chunks))

    @cached_property
    def _slices(self) -> list[list[slice]]:
        return [[slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))] for sizes in self.chunks]

    def __getitem__(self, block: tuple[int, ...]) -> Composite:
        return self.composite.crop(*(slices[at] for slices, at in zip(self._slices, block, strict=True)))

    def __dask_tokenize__(self) -> str:
        return self.token


def _pick(block: np.ndarray, band: int) -> np.ndarray:
    return block[:, band]


def _split_index(index: Any, length: int) -> tuple[slice, Any]:
    """The run of an axis that an index lies in, and what is left of the index for dask to do."""
    if isinstance(index, Integral) and -length <= index < length:  # type: ignore[operator]
        return slice(int(index) % length, int(index) % length + 1), 0
    if isinstance(index, slice) and (steps := range(length)[index]):
        first, last = sorted((steps[0], steps[-1]))
        return slice(first, last + 1), slice(None, None, None if steps.step == 1 else steps.step)
    return slice(0, length), index


def _crop_chunks(sizes: tuple[int, ...], part: slice) -> tuple[int, ...]:
    lengths = np.diff(np.clip(np.cumsum((0, *sizes)), part.start, part.stop))
    return tuple(lengths[lengths > 0].tolist())


def asked_chunks(
    asked: int | Mapping[str, int] | None, dims: Sequence[Hashable], plane: Sequence[Hashable]
) -> dict[Hashable, int]:
    """The sizes that `chunks=` gives. The dims of the `plane` may also be called y and x."""
    if not isinstance(asked, Mapping):
        return {} if asked is None else dict.fromkeys(plane, asked)
    names = dict(zip("yx", plane, strict=False)) | {dim: dim for dim in dims}
    if not names.keys() >= asked.keys():
        raise ValueError(
            f"{passed('chunks', dict(asked))} names a dim that the cube lacks. Its dims are "
            f"{', '.join(map(str, dims))}, as in {option('chunks', {str(plane[-1]): 1024})}."
        )
    return {names[dim]: size for dim, size in asked.items()}


def lazy_layers(
    composite: Composite,
    usual: Sequence[int],
    asked: int | Mapping[str, int] | None,
    plane: Sequence[Hashable],
) -> list[CompositeArray]:
    """Each layer of a composite, in the `usual` chunks along time, y and x unless others are asked for."""
    dims = ("time", *plane)
    sizes = dict(zip(dims, usual, strict=True)) | asked_chunks(asked, dims, plane)
    chunks = normalize_chunks(tuple(sizes.values()), (len(composite.dates), *composite.window.shape))
    return [CompositeArray(composite, band, chunks) for band in range(len(composite.layers))]
