"""How the second release read STAC items, through odc-stac. It is frozen, to resume the stores that it began.

It merged the scenes of a day a layer at a time, believed each item's grid, and resampled whole chunks. The
checksums of its finished windows rest on all three.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import rasterio
import xarray as xr

from xr_nllrtc._encoding import Encoding
from xr_nllrtc._sources.files import FileReader
from xr_nllrtc._sources.lazy import CompositeArray, lazy_layers
from xr_nllrtc._sources.offsets import shift_counts
from xr_nllrtc._sources.warping import FileBand, Window

_CHUNK_SIDES = (1024, 2048, 4096, 8192)
_MOST_CHUNKS = 200_000

# It logs each failed read with the whole address, which may hold a token. The error reports it.
logging.getLogger("odc.loader").addHandler(logging.NullHandler())


@dataclass(frozen=True)
class _OdcReader(FileReader):
    side: int = _CHUNK_SIDES[0]

    def read_open(
        self, file: rasterio.DatasetReader, bands: Sequence[FileBand], window: Window, encoding: Encoding
    ) -> np.ndarray:
        from odc.loader import RasterLoadParams, RasterSource, RioReader

        (band,) = bands
        reader = RioReader(RasterSource(file.name, band.index), None)  # type: ignore[arg-type]
        settings = RasterLoadParams(
            encoding.dtype,
            encoding.blank,
            src_nodata_fallback=band.nodata,
            use_overviews=band.may_use_overviews,
        )

        def read_chunk(chunk: Window) -> np.ndarray:
            images = chunk.blank(1, encoding)
            place, pixels = reader.read(settings, chunk.geobox)
            if band.shift:
                shift_counts(pixels, band.shift, encoding.blank)
            images[0][place] = pixels
            return images

        return window.by_squares(self.side, read_chunk)


def read_through_odc(cube: xr.Dataset) -> xr.Dataset:
    """The same cube, with the layers that come from STAC items read as they were then."""
    cube = cube.copy()
    for name in cube.data_vars:
        variable = cube.variables[name]
        data = variable.data if variable.chunks else None
        if not isinstance(data, CompositeArray) or not _is_from_stac(data):
            continue
        try:
            import odc.loader  # noqa: F401
        except ImportError as error:
            raise ImportError(
                f'Resuming this store needs odc-stac ({error}): pip install "xr-nllrtc[stac]".'
            ) from None
        fitting = (side for side in _CHUNK_SIDES if len(cube.data_vars) * data.size / side**2 <= _MOST_CHUNKS)
        side = next(fitting, _CHUNK_SIDES[-1])
        composite = replace(data.composite, reader=_OdcReader(**vars(data.composite.reader), side=side))
        (variable.data,) = lazy_layers(composite, (1, side, side), None, variable.dims[1:])
    return cube


def _is_from_stac(data: CompositeArray) -> bool:
    return any(band.is_from_item for scene in data.composite.scenes for band in scene.values())
