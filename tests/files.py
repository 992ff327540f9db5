"""Raster files as users have them, and the command line run in this process."""

import contextlib
import io
import re
import shlex
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import rasterio
import xarray as xr
from affine import Affine
from rasterio.session import DummySession

from tests.forms import BANDS, clean_fill, clouds, linear, truth
from xr_nllrtc._cli import main
from xr_nllrtc._messages import for_the_shell
from xr_nllrtc._sources.opening import open_source
from xr_nllrtc._sources.options import ReadOptions

GRID = Affine(10, 0, 600000, 0, -10, 5000000)
DATES = truth().indexes["time"]
DAYS = DATES.strftime("%Y%m%d").tolist()
CLEAR, CLOUDS = truth().values, clouds().values
COUNTS = truth().where(~clouds(), 0).values
CLOUDY = truth().where(~clouds(), 9000).values
SCL = np.where(CLOUDS, 9, 4).astype("uint8")


def grid(pixel=10, right=0, down=0):
    """The usual grid with other pixels, or moved by some of the usual ones."""
    return GRID @ Affine.translation(right, down) @ Affine.scale(pixel / 10)


def write(path, image, descriptions=None, tags=None, scaling=None, **profile):
    image = np.ascontiguousarray(image).reshape(-1, *image.shape[-2:])
    count, height, width = image.shape
    driver = {"driver": "JP2OpenJPEG", "quality": 100, "reversible": "YES"} if path.suffix == ".jp2" else {}
    profile = {"driver": "GTiff", "crs": "EPSG:32635", "transform": GRID, "nodata": 0, **driver, **profile}
    path.parent.mkdir(parents=True, exist_ok=True)
    profile |= {"width": width, "height": height, "count": count, "dtype": image.dtype}
    with rasterio.Env(session=DummySession()), rasterio.open(path, "w", **profile) as file:
        file.write(image)
        if descriptions:
            file.descriptions = descriptions
        if tags:
            file.update_tags(**tags)
        if scaling:
            file.scales, file.offsets = ([value] * count for value in scaling)
    return path


def write_bands(folder, pattern="{day}_{band}.tif", bands=BANDS, counts=COUNTS, **profile):
    for day, date, images in zip(DAYS, DATES, counts, strict=True):
        for band, image in zip(bands, images, strict=False):
            write(folder / pattern.format(day=day, date=date, band=band), image, **profile)


def write_safe(folder, index, baseline="N0300", step=0, pictures=False):
    """A Sentinel-2 product as ESA lays it out, less its XML."""
    stamp = f"{DAYS[index]}T092029"
    product = folder / f"S2A_MSIL2A_{stamp}_{baseline}_R093_T35TLK_20230915T101112.SAFE"
    granule = product / f"GRANULE/L2A_T35TLK_A010000_{DAYS[index]}T092500"
    red, nir = (CLOUDY[index, band] + np.uint16(step) for band in (2, 3))
    layers = {"B04": red, "B08": nir, "B11": nir // 2 + np.uint16(step // 2), "SCL": SCL[index]}
    for metres, bands in ((10, ["B04", "B08"]), (20, ["B04", "B11", "SCL"]), (60, ["B04", "SCL"])):
        for band in bands:
            path = granule / f"IMG_DATA/R{metres}m/T35TLK_{stamp}_{band}_{metres}m.jp2"
            write(path, layers[band][:: metres // 10, :: metres // 10], nodata=None, transform=grid(metres))
    for metres in (10, 20) if pictures else ():
        picture = CLEAR[index, :3, :: metres // 10, :: metres // 10].astype("uint8")
        write(
            granule / f"IMG_DATA/R{metres}m/T35TLK_{stamp}_TCI_{metres}m.tif", picture, transform=grid(metres)
        )
    write(granule / "QI_DATA/MSK_DETFOO_B04.jp2", SCL[index], nodata=None)
    write(
        granule / "QI_DATA/MSK_CLDPRB_20m.jp2",
        (SCL[index, ::2, ::2] == 9) * np.uint8(90),
        nodata=None,
        transform=grid(20),
    )
    return product


def read(source, **options):
    """As the command line opens it."""
    with for_the_shell():
        return open_source(str(source), ReadOptions(**options)).cube


def assert_is_the_cube(cube, bands=BANDS):
    np.testing.assert_array_equal(cube.time, truth().time)
    np.testing.assert_allclose(
        linear(cube)[bands].to_dataarray().transpose("time", ...), clean_fill(), atol=0.51
    )


class Run(NamedTuple):
    status: int
    printed: str
    said: str


@dataclass
class Fill:
    status: int
    said: str
    path: object

    @property
    def store(self):
        assert self.status == 0, self.said
        return xr.open_zarr(self.path, mask_and_scale=False)

    def cures(self, flag):
        """Each run of this flag that was advised, split as a shell splits it."""
        runs = re.findall(rf'(?:{flag} (?:"[^"]*"|\S*[^\s.,]) ?)+', self.said)
        return [shlex.split(text.replace("\\", "\\\\")) for text in runs]


def run(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
    return Run(status, out.getvalue(), err.getvalue())


def fill(source, out, *flags):
    """A quick and quiet fill."""
    done = run("fill", source, out, "--method=linear", "--quiet", "--threads=1", *flags)
    return Fill(done.status, done.said, out)
