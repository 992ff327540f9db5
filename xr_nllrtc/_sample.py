"""The bundled Sentinel-2 sample."""

from __future__ import annotations

from importlib import resources

import numpy as np
import xarray as xr

_BANDS = ("B02", "B03", "B04", "B08")
_CREDIT = "Contains modified Copernicus Sentinel data 2015–2021, subset by the European Commission JRC"


def load_sample() -> xr.Dataset:
    """Load a small Sentinel-2 series of a forest in Romania, with its real clouds.

    The Copernicus data terms apply to it, not this project's licence.

    Returns
    -------
    xarray.Dataset
        The bands B02, B03, B04 and B08 (uint16 reflectance × 10,000, nodata 0) and the scene
        classification SCL, each (time, y, x) on a georeferenced 10 m grid of 100 × 100 pixels.
    """
    import rioxarray  # noqa: F401

    with (resources.files("xr_nllrtc") / "_data" / "sample.npz").open("rb") as file, np.load(file) as held:
        sample = xr.Dataset(
            {name: (("time", "y", "x"), held[name], {"nodata": 0}) for name in (*_BANDS, "SCL")},
            coords={name: held[name] for name in ("time", "y", "x")},
            attrs={"credit": _CREDIT},
        )
        return sample.rio.write_crs(str(held["crs"])).rio.write_transform()
