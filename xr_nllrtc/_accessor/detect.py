"""Finding clouds."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral

import xarray as xr

from xr_nllrtc._accessor.base import AccessorBase, CubeT
from xr_nllrtc._accessor.options import Bands, DimNames, Nodata, ValidRange


class DetectMethods(AccessorBase[CubeT]):
    """Finding clouds."""

    def detect_clouds(
        self,
        *,
        radius: int = 2,
        dilation: int = 2,
        nodata: Nodata | None = None,
        valid_range: ValidRange | None = None,
        dims: DimNames | None = None,
        bands: Bands | None = None,
    ) -> xr.DataArray:
        """Find thick cloud in a cube that has no quality band, by Algorithms 3 and 4 of the paper.

        On each date it finds the brightness above which pixels stop resembling the dates nearby, and
        then drops bright pixels that stand alone. It misses shadows and thin cloud, and takes fresh snow
        for cloud, so prefer the provider's quality band where there is one.

        Parameters
        ----------
        radius : int, default 2
            A bright pixel is cloud if at least half of the pixels within this distance are bright.
        dilation : int, default 2
            Grow the clouds by this many pixels, to take in their thin edges.
        nodata, valid_range, dims : optional
            As for `fill`.
        bands : list, optional
            The variables or band labels to look at. They should be reflectances on one scale, and
            include a visible band and the near infrared. By default, all that `fill` would fill.

        Returns
        -------
        xarray.DataArray
            True under cloud, with all the cube's dims but the band dim. Pass it to `fill` as `mask`. It
            is lazy for dask input and eager otherwise, and does not depend on the chunks.

        Examples
        --------
        >>> cube = xr_nllrtc.load_sample().drop_vars("SCL")
        >>> filled = cube.nllrtc.fill(mask=cube.nllrtc.detect_clouds())
        """
        from xr_nllrtc._clouds import detect_clouds
        from xr_nllrtc._cube import read_cube
        from xr_nllrtc._cube.mask.flags import flag
        from xr_nllrtc._schema.rules import BINARY

        for name, value in (("radius", radius), ("dilation", dilation)):
            if not isinstance(value, Integral) or isinstance(value, bool) or value < 0:
                raise ValueError(f"{name}={value!r} is not a distance. Pass a whole number of pixels, or 0.")
        cube = read_cube(self._obj, nodata=nodata, valid_range=valid_range, dims=dims, bands=bands)
        clouds = xr.Variable(("time", "y", "x"), detect_clouds(cube.chunked().stack(), int(radius)))
        clouds = flag(clouds, replace(BINARY, dilation=int(dilation)), ("y", "x"), "cloud")
        if not cube.is_lazy:
            clouds = clouds.compute(scheduler="threads")  # data in memory is not sent to a cluster
        return cube.label(clouds.data).rename("cloud")
