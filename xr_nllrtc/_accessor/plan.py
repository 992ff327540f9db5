"""Saying what a fill would do."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Unpack

import xarray as xr

from xr_nllrtc._accessor.base import AccessorBase, CubeT
from xr_nllrtc._accessor.options import Mask, PlanOptions

if TYPE_CHECKING:
    from zarr.abc.store import Store

    from xr_nllrtc._summary import Summary


class PlanMethods(AccessorBase[CubeT]):
    """Saying what a fill would do."""

    def plan(
        self,
        store: str | os.PathLike[str] | Store | None = None,
        mask: Mask | None = None,
        **options: Unpack[PlanOptions],
    ) -> Summary:
        """Say what was understood of the cube, and what filling it would cost. Nothing is written.

        It reads a few small parts of the cube and times their fill, which takes some seconds. It
        refuses what `fill_to_zarr` would refuse.

        Parameters
        ----------
        store : str, path or zarr.abc.store.Store, optional
            Where the result would go. If a store was begun there, the cost covers only what is
            left to write.
        mask, **options
            As for `fill_to_zarr`.

        Returns
        -------
        Summary
            Print it, or show it in a notebook. It lists the dims, the dates, the grid, each layer's role
            and the reason for it, the values that are gaps, what the mask hides and how much, and the
            cost. It is meant for reading, and its wording may change.

        Examples
        --------
        >>> summary = xr_nllrtc.load_sample().nllrtc.plan(mask="SCL")
        """
        from xr_nllrtc._schema.rules import split_rule
        from xr_nllrtc._store.request import prepare
        from xr_nllrtc._summary import summarise

        names = [*self._obj.coords, *(self._obj.data_vars if isinstance(self._obj, xr.Dataset) else ())]
        names += [label for index in self._obj.indexes.values() if index.dtype.kind == "O" for label in index]
        if mask is None and (
            hasattr(store, "shape") or (isinstance(store, str) and split_rule(store)[0] in names)
        ):
            store, mask = None, store  # called like `fill`
        return summarise(*prepare(self._obj, store, mask, **options))
