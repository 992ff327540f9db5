"""Small cubes, and sources whose reads can be counted, slowed and broken from any process."""

import re
import time
import uuid
from collections import Counter
from pathlib import Path

import dask.array as da
import numpy as np
import rioxarray  # noqa: F401
import xarray as xr

LINEAR = {"method": "linear", "block_size": 64}
FAST = {"search_radius": 48, "block_size": 64}


def make_cube(rows=150, columns=200, dates=4, bands=2, seed=0):
    """Georeferenced uint16 fields that change with time, with blobs of nodata."""
    rng = np.random.default_rng(seed)

    def field(*shape):
        coarse = rng.random((*shape, rows // 12 + 1, columns // 12 + 1))
        return coarse.repeat(12, -2).repeat(12, -1)[..., :rows, :columns]

    values = 500 + 1000 * np.einsum("tbk,kyx->tbyx", rng.random((dates, bands, 3)), field(3))
    values = (values + rng.normal(0, 5, values.shape)) * (field(dates, 1) > 0.2)
    coords = {
        "time": np.datetime64("2020-01-01", "ns") + np.arange(dates) * np.timedelta64(10, "D"),
        "band": [f"B{band + 2:02}" for band in range(bands)],
        "y": 4_000_000 - 10 * (np.arange(rows) + 0.5),
        "x": 500_000 + 10 * (np.arange(columns) + 0.5),
    }
    return xr.DataArray(values.astype("u2"), coords, attrs={"nodata": 0}).rio.write_crs(32633)


def orbits(rows=40, columns=200, count=3, passes=3, overlap=10, seed=0):
    """Orbits side by side, each of which passes every ten days, on days of its own."""
    cube = make_cube(rows, columns, count * passes, seed=seed)
    turn, orbit = np.divmod(np.arange(len(cube)), count)
    for image, own in zip(cube.values, orbit, strict=True):
        image[..., : max(own * columns // count - overlap, 0)] = 0
        image[..., (own + 1) * columns // count + overlap :] = 0
    return cube.assign_coords(time=cube.time.values[0] + (10 * turn + 2 * orbit) * np.timedelta64(1, "D"))


class Remote:
    """An array behind a URL that is signed anew each time. Each read leaves a line in `log`."""

    def __init__(self, values, log, broken=None, failures=None, delay=0.0):
        self.values, self.log, self.broken, self.failures, self.delay = (
            values,
            Path(log),
            broken,
            failures,
            delay,
        )
        self.shape, self.dtype, self.ndim = values.shape, values.dtype, values.ndim
        self.url = f"https://example.invalid/scene.tif?signature={uuid.uuid4().hex}"
        self.log.touch()

    def __getitem__(self, index):
        spans = [range(length)[part] for part, length in zip(index, self.shape, strict=True)]
        with self.log.open("a") as log:
            log.write(f"{spans[-2][0]} {spans[-1][0]}\n")
        time.sleep(self.delay)
        hit = self.broken and self.broken[0] in spans[-2] and self.broken[1] in spans[-1]
        if hit and (self.failures is None or self.reads()[spans[-2][0], spans[-1][0]] <= self.failures):
            raise OSError(f"HTTP 503 for {self.url}")
        return self.values[index]

    def reads(self):
        """How often each chunk was read, by its first row and column."""
        return Counter(tuple(map(int, line.split())) for line in self.log.read_text().splitlines())

    def under(self, cube, side=64):
        """`cube`, backed by this source."""
        chunks = da.core.normalize_chunks((-1, -1, side, side), self.shape)
        meta = np.empty((0,) * self.ndim, self.dtype)
        return cube.copy(
            data=da.map_blocks(self._read, chunks=chunks, meta=meta, name=f"read-{uuid.uuid4().hex}")
        )

    def _read(self, block_info=None):
        return self[tuple(slice(*ends) for ends in block_info[None]["array-location"])]


def without_id(content):
    return re.sub(rb'"id": "[0-9a-f]{32}"', b'"id": "0"', content)


def contents(store):
    """Every file of a local store, less the id that no two stores share."""
    return {
        file.relative_to(store).as_posix(): without_id(file.read_bytes())
        for file in Path(store).rglob("*")
        if file.is_file()
    }


def file_versions(store, pattern="**/*"):
    """What changes when a file is written again, even with the same bytes."""
    files = (file for file in Path(store).glob(pattern) if file.is_file())
    return {
        file.relative_to(store).as_posix(): (file.stat().st_ino, file.stat().st_mtime_ns) for file in files
    }


def finished_windows(store):
    records = Path(store).glob("_nllrtc/windows/c/*/*/0")
    return {(int(record.parts[-3]), int(record.parts[-2])) for record in records}
