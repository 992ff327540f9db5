"""Writing a filled cube to Zarr."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping, MutableMapping
from typing import TYPE_CHECKING, Any, Literal, Unpack

import xarray as xr

from xr_nllrtc._accessor.base import AccessorBase
from xr_nllrtc._accessor.options import FillOptions, Mask

if TYPE_CHECKING:
    from zarr.abc.store import Store
    from zarr.storage import StorePath


class WriteMethods(AccessorBase):
    """Writing a filled cube to Zarr."""

    def fill_to_zarr(
        self,
        store: str | os.PathLike[str] | Store | StorePath | MutableMapping[str, Any],
        mask: Mask | None = None,
        *,
        quality: bool = False,
        zarr_format: Literal[2, 3] | None = None,
        chunks: Mapping[Hashable, int] | None = None,
        shards: Mapping[Hashable, int] | bool | None = None,
        region: Mapping[Hashable, slice] | None = None,
        part: tuple[int, int] | None = None,
        scratch: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        append: bool = False,
        retries: int = 4,
        progress: bool = True,
        storage_options: Mapping[str, object] | None = None,
        **options: Unpack[FillOptions],
    ) -> xr.Dataset:
        """Fill a cube of any size into a Zarr store, on the active dask scheduler.

        If a run is interrupted, repeat the call to resume it. The store is written in rectangles called
        windows, and only the unfinished ones are filled again.

        Parameters
        ----------
        store : str, path or zarr.abc.store.Store
            A folder, an fsspec URL or a Zarr store that every worker can reach.
        mask, **options
            As for `fill`. On a cluster, `memory_budget` defaults to what the workers have, if that is less.
        quality : bool, default False
            Also write ``fill_source`` and ``fill_uncertainty``, as `fill_with_quality` returns them.
        zarr_format : {3, 2}, optional
            The Zarr version of a new store, by default 3. GDAL reads version 2.
        chunks : mapping, optional
            The store's chunks by dimension name, such as ``{"time": 1}``. By default they are about
            2 MiB: one band, at most 512 px in y and x, and as many dates as fit.
        shards : bool or mapping, optional
            Pack chunks into shards. True gives each shard all dates and bands of a square.
        region : mapping, optional
            Write only the windows that touch these slices of pixel positions in y and x. Still call it on
            the whole cube. Jobs with different regions can write to one store at once.
        part : (int, int), optional
            ``(i, n)`` writes the i-th of n even shares of the windows, counting from 0, for job arrays.
        scratch : str or path, optional
            A folder or URL, which every worker can reach, for the copy of the source that the run keeps
            while it needs it. By default the copy lies inside the store. If the store is in a bucket and
            all workers are on this machine, the copy lies in this machine's temporary folder.
        overwrite : bool, default False
            Erase a Zarr store that is there, and start again. The source is never erased.
        append : bool, default False
            Add the result's dates that are later than the store's last, or make the store if there is none.
            Give the cube about 90 earlier days too, for context. A step in `times` carries on the store's
            rhythm. Stored values never change, and readers see the new dates only once all are written.
        retries : int, default 4
            How many times to repeat a read or write that fails, after 0.5 s, then 1 s, 2 s and so on.
        progress : bool, default True
            Show a bar in a terminal or notebook, or else write a line to standard error every 30 s.
        storage_options : mapping, optional
            For the file system of a URL, such as credentials.

        Returns
        -------
        xarray.Dataset
            The store, opened lazily. A DataArray is its variable ``filled``, and y and x come last.

        Raises
        ------
        xr_nllrtc.IncompleteStoreError
            If some windows could not be written. Its ``missing`` lists them.
        ValueError
            If the store was begun with another grid, other dates, other options or other pixels. With
            `append`, also if the store is unfinished, or another append to it is.
        FileExistsError
            If `store` already holds something other than a store that this method began.

        Examples
        --------
        >>> store = xr_nllrtc.load_sample().nllrtc.fill_to_zarr("filled.zarr", mask="SCL")  # doctest: +SKIP
        """
        from xr_nllrtc._store.request import prepare
        from xr_nllrtc._store.writer import write

        job, request = prepare(
            self._obj,
            store,
            mask,
            quality=quality,
            zarr_format=zarr_format,
            chunks=chunks,
            shards=shards,
            region=region,
            part=part,
            scratch=scratch,
            overwrite=overwrite,
            append=append,
            retries=retries,
            progress=progress,
            storage_options=storage_options,
            **options,
        )
        return write(job, request)
