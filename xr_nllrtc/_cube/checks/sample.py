"""The pixels that the checks look at, and naming their dates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xr_nllrtc._cube.arrays import to_stack_order
from xr_nllrtc._cube.cube import Cube
from xr_nllrtc._encoding import find_gaps
from xr_nllrtc._schema.dims import labels_of
from xr_nllrtc._schema.encodings import value_dtype

_LISTED_DATES = 5


@dataclass(frozen=True)
class Sample:
    """Some pixels of a scene, on every date. A layer is read when it is first needed."""

    cube: Cube
    rows: slice
    columns: slice

    def sees_bands(self, may_compute: bool) -> bool:
        """Whether the bands can be looked at."""
        return may_compute or all(band.holder(self.cube.scene).chunks is None for band in self.cube.bands)

    def band(self, place: int) -> np.ndarray:
        cube = self.cube
        variable = cube.bands[place].values(cube.scene, cube.dims)
        part = variable.isel({cube.dims.y: self.rows, cube.dims.x: self.columns}).compute()
        return to_stack_order(part, cube.dims)[:, 0].astype(value_dtype(variable), copy=False)

    @cached_property
    def first_band(self) -> np.ndarray:
        return self.band(0)

    @cached_property
    def observed(self) -> np.ndarray:
        """Where the first band has a value, masked or not."""
        return ~find_gaps(self.first_band[:, None], None, self.cube.encodings[:1])[:, 0]


def date_labels(cube: Cube) -> np.ndarray:
    """The cube's dates as the user gave them, or their positions."""
    name = cube.timeline.coord
    return np.arange(cube.shape[0]) if name is None else labels_of(cube.scene.coords.variables[name])


def spell_date(label: object) -> str:
    """A date without its time of day, or another label as it is."""
    return str(label)[:10] if isinstance(label, np.datetime64) or hasattr(label, "year") else str(label)


def list_dates(cube: Cube, chosen: np.ndarray) -> str:
    labels = [spell_date(label) for label in date_labels(cube)[chosen]]
    more = ", ..." if len(labels) > _LISTED_DATES else ""
    return f"{len(labels)} of {len(chosen)} dates ({', '.join(labels[:_LISTED_DATES])}{more})"
