"""The `.nllrtc` accessor of DataArrays and Datasets."""

from __future__ import annotations

import xarray as xr

from xr_nllrtc._accessor.detect import DetectMethods
from xr_nllrtc._accessor.fill import FillMethods
from xr_nllrtc._accessor.judge import JudgeMethods
from xr_nllrtc._accessor.write import WriteMethods


@xr.register_dataarray_accessor("nllrtc")
@xr.register_dataset_accessor("nllrtc")
class NllrtcAccessor(FillMethods, WriteMethods, DetectMethods, JudgeMethods):
    """Gap filling for image cubes, reached as ``cube.nllrtc``."""
