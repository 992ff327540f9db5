"""Files, folders and STAC items as a lazy Dataset.

`opening` finds the kind of a source, and hands it to `datasets` (NetCDF and Zarr), `rasters` or `stac`. The
last two only describe which file holds which band of which date. `lazy` makes dask arrays of that,
`composite` merges the scenes of a date, and `files` and `warping` read them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr


def open_cube(
    source: Any,
    *,
    bands: str | Iterable[str] | None = None,
    mask: str | Iterable[str] | None = None,
    nodata: float | Set[float] | Mapping[str, float | Set[float]] | None = None,
    bbox: Sequence[float] | None = None,
    crs: Any = None,
    resolution: float | None = None,
    harmonise: bool = False,
    patch_url: Callable[[str], str] | None = None,
    exclude: str | Iterable[str] | None = None,
    skip_unreadable: bool | str | Iterable[str] = False,
    pattern: str | None = None,
    band_dates: Any = None,
    group: str | None = None,
    chunks: int | Mapping[str, int] | None = None,
) -> xr.Dataset:
    """Open STAC items, a folder of images, a NetCDF file or a Zarr store as a lazy cube.

    The cost follows the number of items or files, and not the area. A slice of the cube has tasks only
    for that slice, and reads only its pixels.

    Parameters
    ----------
    source : str, path, or STAC items
        Whatever `xr-nllrtc fill` takes as IN: a file, a folder, a glob, or the URL of a Zarr store. Or a
        list of files. Or STAC items: a pystac-client search, an ItemCollection, Items, or their dicts.
    bands : list of str, optional
        The layers to load, quality layers among them, such as ``["red", "nir", "scl"]``. The variables
        take these names, whatever the catalogue calls them. By default, all spectral bands and known
        quality layers are loaded.
    mask : str or list of str, optional
        The `mask=` that you will fill with, if it has a rule or is no well-known layer. It is loaded
        too, and where scenes of one day overlap, it tells which of them is clear.
    nodata : float, set or dict, optional
        The `nodata=` that you will fill with. It marks the ground that no image covers.
    bbox : (west, south, east, north), optional
        Only this area, in degrees or in the cube's CRS. A pystac-client search lends its own.
    crs : str, int or CRS, optional
        The cube's CRS, by default the images' own. Images in several UTM zones need it.
    resolution : float, optional
        The size of a pixel, in the units of the CRS. Resampling takes the nearest pixel.
    harmonise : bool, default False
        Take off the offset of 1000 that Sentinel-2's counts have from processing baseline 04.00.
        Without it, items from both sides of that step are refused.
    patch_url : callable, optional
        Turns an asset's address into the one to read, as ``planetary_computer.sign`` does. It is called
        on the worker for each read, and again for each retry, so a run may outlast its tokens.
    exclude : str or list of str, optional
        Globs of files, folders or item ids, and days such as ``"2020-01-31"``, to leave out.
    skip_unreadable : bool, str or list of str, default False
        Globs of files or item ids whose unreadable parts are gaps, and no error. The cube keeps its dates
        and its grid, so a begun store resumes. True means every file that is damaged or missing, but
        not those that a server fails to answer for, or refuses.
    pattern : str, optional
        Where the names of files hold their date and band, as in ``"*_{date:%Y%j}_{band}.tif"``.
    band_dates : str, path or list of dates, optional
        The dates of a file's bands: a list, a text file, or a first date and a step as ``"2020-01-01/16D"``.
    group : str, optional
        The group of a NetCDF file or Zarr store.
    chunks : int or dict, optional
        The side of the dask chunks, or their size along each dim. STAC items are read in chunks of one
        date and 1024 × 1024 px by default, and files in chunks that suit their blocks.

    Returns
    -------
    xarray.Dataset
        A variable for each layer, backed by dask, with integers as they are stored. The items of one
        solar day are one date.

    Examples
    --------
    >>> cube = xr_nllrtc.open_cube(search, bands=["red", "nir", "scl"], harmonise=True)  # doctest: +SKIP
    >>> cube.nllrtc.fill_to_zarr("filled.zarr", mask="scl", times="10D")  # doctest: +SKIP
    """
    arguments = dict(locals())
    from xr_nllrtc._sources.opening import open_named_layers

    return open_named_layers(**arguments)
