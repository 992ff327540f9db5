"""The `.nllrtc` accessor of DataArrays and Datasets."""

from __future__ import annotations

import xarray as xr

from xr_nllrtc._accessor.base import CubeT
from xr_nllrtc._accessor.detect import DetectMethods
from xr_nllrtc._accessor.evaluate import EvaluateMethods
from xr_nllrtc._accessor.fill import FillMethods
from xr_nllrtc._accessor.plan import PlanMethods
from xr_nllrtc._accessor.write import WriteMethods


@xr.register_dataarray_accessor("nllrtc")
@xr.register_dataset_accessor("nllrtc")
class NllrtcAccessor(
    FillMethods[CubeT], PlanMethods[CubeT], WriteMethods, DetectMethods[CubeT], EvaluateMethods[CubeT]
):
    """Gap filling for image cubes, reached as ``cube.nllrtc``.

    Type checkers cannot see the accessors that are added to xarray. ``NllrtcAccessor(cube)`` is the same
    object in a form that they can check, and whose options an editor completes.

    Examples
    --------
    >>> filled = xr_nllrtc.NllrtcAccessor(xr_nllrtc.load_sample()).fill(mask="SCL")
    """
