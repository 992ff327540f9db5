"""The task of one window: claim it, fill it strip by strip, write each chunk once, and then record it."""

from __future__ import annotations

import math
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xr_nllrtc._blocks.areas import inside, overlap, shape_of, steps
from xr_nllrtc._blocks.task import PIXELS, Filler, Mosaics
from xr_nllrtc._cube.arrays import RowOrder
from xr_nllrtc._cube.result.images import Image, describe_images
from xr_nllrtc._kernels.finish import Layers
from xr_nllrtc._kernels.interface import Area
from xr_nllrtc._kernels.recycling import Recycler
from xr_nllrtc._messages import option
from xr_nllrtc._store.errors import ConflictError, OutOfReachError
from xr_nllrtc._store.format.extension import open_for_writing
from xr_nllrtc._store.format.layout import Place
from xr_nllrtc._store.format.ledger import Ledger, Record, checksum
from xr_nllrtc._store.format.plain import plain_name
from xr_nllrtc._store.format.skeleton import ARRAY_KEYS
from xr_nllrtc._store.run.claims import Claims
from xr_nllrtc._store.run.retry import Retry

if TYPE_CHECKING:
    from xr_nllrtc._job import Job

_CHECKSUM_BYTES = 24 * 2**20  # that are read at once; larger arrays cost page faults


class Halt(threading.Event):
    """Ends running tasks early. Tasks in other processes get one that is never set."""

    def __reduce__(self) -> Any:
        return Halt, ()


@dataclass(frozen=True)
class WindowFiller:
    """Writes any window of one store. Areas are the stack's, unless they are said to be the store's."""

    ledger: Ledger
    blocks: Filler
    images: Mapping[str, Image]  # by their names in the store
    order: RowOrder
    claims: Claims
    last: Place | None  # the window that the driver records, once it has checked the whole run
    halt: Halt = field(default_factory=Halt)

    @classmethod
    def of(
        cls, job: Job, outline: xr.Dataset, ledger: Ledger, claims: Claims, last: Place | None = None
    ) -> WindowFiller:
        cube = job.cube.north_up()
        extent = (slice(0, cube.shape[2]), slice(0, cube.shape[3]))
        corner = cube.crop(slice(0, 1), slice(0, 1))
        images = {
            plain_name(image.name): image
            for image in describe_images(corner, outline.variables, job.plan.quality)
            if not ledger.append or cube.dims.time in image.sizes  # the others are in the store
        }
        return cls(
            ledger,
            Filler(job.plan, cube.timeline.values, cube.encodings, extent, job.hook),
            images,
            cube.row_order,
            claims,
            last,
        )

    @property
    def retry(self) -> Retry:
        return self.claims.retry

    def core(self, place: Place) -> Area:
        """What is filled for a window. That is more than the window if its rows are mirrored."""
        plan, (rows, columns) = self.blocks.plan, self._turned(self.ledger.layout.pixels([place]))
        step = plan.kernel.cell if plan.is_divisible else plan.block_size
        return slice(rows.start // step * step, min(-(-rows.stop // step) * step, self.order.height)), columns

    def write(self, place: Place, inputs: Mosaics) -> Record:
        """Write a window, unless it is there already from the same pixels."""
        ledger, claims = self.ledger, self.claims
        arrays = {name: self.retry(self._open, name) for name in self.images}
        record = self._checksum(ledger.layout.pixels([place]), inputs)
        with claims.hold(place, record) as claim:
            rivals = claims.rivals(claim)  # before the record, since a rival that ends leaves only that
            written = self.retry(ledger.read_record, place)
            if any(other != record for other in (*rivals, written or record)):
                claims.leave(claim, "disputed")
                advice = ledger.how_to_give_up if ledger.append else f"pass {option('overwrite', True)}"
                raise ConflictError(
                    f"Another run has begun to write other pixels to {ledger.location} (in "
                    f"{ledger.layout.describe(place)}). Let that run finish, choose another store, or "
                    f"{advice}."
                )
            if written is None:
                self._fill(place, inputs, arrays)
                if place == self.last:
                    claims.leave(claim, "written")
                else:
                    claims.write(ledger.write_record, place, record)
        return record

    def _fill(self, place: Place, inputs: Mosaics, arrays: Mapping[str, Any]) -> None:
        plan, core, window = self.blocks.plan, self.core(place), self.ledger.layout.pixels([place])
        waiting = _Waiting()
        down = [core[0]] if plan.is_divisible else steps(core[0], plan.block_size)
        for block in product(down, steps(core[1], plan.block_size)):
            for area, layers in self.blocks.strips(inputs, (block[0], block[1])):
                if self.halt.is_set():
                    raise InterruptedError
                turned = tuple(map(self.order.turn, layers))
                self._take(self._turned(area), turned, window, inputs, waiting, arrays)
                del layers, turned

    def _take(
        self,
        strip: Area,
        layers: Layers,
        window: Area,
        inputs: Mosaics,
        waiting: _Waiting,
        arrays: Any,
    ) -> None:
        """Copy a strip, whose area is the store's, into the chunks that it meets. Write the full ones."""
        if not all(shape_of(area := overlap(strip, window))):
            return
        passed = {}
        for name, image in self.images.items():
            if image.passes:
                leading = np.arange(image.source_length)
                passed[name] = self.order.turn(inputs[name].read(leading, self._turned(area))[0])
        for whole in self.ledger.layout.written_together(window, area):
            part, corner = overlap(whole, area), (whole[0].start, whole[1].start)
            chunks = waiting.chunks.setdefault(corner, _Chunks())
            cut = [layer[..., *inside(part, strip)] for layer in layers]
            for name, image in self.images.items():
                values = image.assemble(cut, passed[name][..., *inside(part, area)] if image.passes else None)
                if append := self.ledger.append:
                    values = values.take(append.dates, _time_axis(image))
                if name not in chunks.values:
                    chunks.values[name] = waiting.arrays.empty(
                        (*values.shape[:-2], *shape_of(whole)), image.dtype
                    )
                chunks.values[name][..., *inside(part, whole)] = values
            chunks.pixels += math.prod(shape_of(part))
            if chunks.pixels == math.prod(shape_of(whole)):
                self.claims.write(self._store, waiting.chunks.pop(corner), arrays, whole)
                if chunks.attempts == 1:  # a write that failed may still be reading them
                    waiting.arrays.give_back(*chunks.values.values())

    def _store(self, chunks: _Chunks, arrays: Mapping[str, Any], area: Area) -> None:
        """Write whole chunks. After a failure, another call writes the images that are left."""
        chunks.attempts += 1
        for name, values in list(chunks.values.items())[chunks.images_written :]:
            dates: tuple[slice, ...] = ()
            if append := self.ledger.append:
                dates = (slice(None),) * _time_axis(self.images[name]) + (slice(append.start, append.stop),)
            arrays[name][*dates, ..., *area] = _storable(values)
            chunks.images_written += 1

    def _checksum(self, window: Area, inputs: Mosaics) -> Record:
        plan, pixels, encodings, parts = self.blocks.plan, inputs[PIXELS], self.blocks.encodings, []
        sparse = plan.wanted is not None
        for rows, columns in product(*(steps(part, plan.block_size) for part in window)):
            area = self._turned((rows, columns))
            dates, size = self.blocks.dates_in(pixels, area), pixels.bands * pixels.dtype.itemsize
            count = max(_CHECKSUM_BYTES // (math.prod(shape_of(area)) * size), 1)
            for some in (dates[part] for part in steps(slice(0, len(dates)), count)):
                held = pixels.read(some, area)
                values, mask = (array if array is None else self.order.turn(array) for array in held)
                parts.append(checksum(values, mask, encodings, some, (rows.start, columns.start), sparse))
        return Record.total(parts)

    def _turned(self, area: Area) -> Area:
        """From the store's rows to the stack's, or back."""
        return self.order.rows(area[0]), area[1]

    def _open(self, name: str) -> Any:
        # Opened here, and not by the driver: a worker with another disk would write there unnoticed.
        ledger, location = self.ledger, self.ledger.location
        if (document := location.get(f"{name}/{ARRAY_KEYS[ledger.zarr_format]}")) is None:
            raise OutOfReachError(
                f"a worker finds no {name} in {location}. Write to storage that all workers share"
            )
        time_axis = _time_axis(self.images[name]) if ledger.append else None
        return open_for_writing(ledger, name, document, time_axis)


@dataclass
class _Chunks:
    """An area of every image that is written at once, and how much of it is filled."""

    values: dict[str, np.ndarray] = field(default_factory=dict)
    pixels: int = 0
    attempts: int = 0
    images_written: int = 0


@dataclass(frozen=True)
class _Waiting:
    """A window's chunks that are partly filled, by their corners."""

    chunks: dict[tuple[int, int], _Chunks] = field(default_factory=dict)
    arrays: Recycler = field(default_factory=Recycler)


def _time_axis(image: Image) -> int:
    return list(image.sizes).index(image.roles.time)


def _storable(values: np.ndarray) -> np.ndarray:
    kind = values.dtype.kind
    return values.astype(f"{kind}8[ns]").view(np.int64) if kind in "mM" else values
