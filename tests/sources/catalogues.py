"""Searches of local files, in the forms that public STAC catalogues give their items."""

import json

import numpy as np

from tests.files import CLOUDY, DATES, SCL, grid, write

COG = "image/tiff; application=geotiff; profile=cloud-optimized"
NAMES = {
    "earth search": {"red": "red", "nir": "nir", "scl": "scl"},
    "planetary computer": {"red": "B04", "nir": "B08", "scl": "SCL"},
    "data space": {"red": "B04_10m", "nir": "B08_10m", "scl": "SCL_20m"},
}


def item(folder, index, catalogue="earth search", baseline="03.01", step=0, **options):
    """One date of the usual cube. Its counts are raised by `step`, whatever its baseline says."""
    columns, crs = options.get("columns", slice(0, 48)), options.get("crs", "EPSG:32635")
    name = f"S2A_35TLK_{DATES[index]:%Y%m%d}_{options.get('number', 0)}_L2A"
    red, nir = CLOUDY[index, 2:, :, columns] + np.uint16(step)
    images = {"red": (red, 10), "nir": (nir, 10), "scl": (SCL[index, :, columns][::2, ::2], 20)}
    keys = dict(NAMES[catalogue])
    if catalogue == "data space":
        images["coarse"], keys["coarse"] = (red[::2, ::2] // 2, 20), "B04_20m"
    offset = options.get("offset", -0.1 if baseline >= "04" else 0)

    assets = {}
    for band, (image, metres) in images.items():
        transform = grid(metres, columns.start)
        path = write(folder / name / f"{keys[band]}.tif", image, nodata=None, crs=crs, transform=transform)
        asset = {"href": str(path), "type": COG, "roles": ["data"], "gsd": metres}
        asset |= {"proj:shape": image.shape, "proj:transform": transform[:6]}
        stored = {"nodata": 0, "data_type": image.dtype.name}
        if catalogue == "earth search":
            asset["raster:bands"] = [stored | ({} if band == "scl" else {"scale": 1e-4, "offset": offset})]
        elif catalogue == "data space":
            asset |= stored | {"proj:code": crs}
            asset |= {} if band == "scl" else {"raster:scale": 1e-4, "raster:offset": offset}
        assets[keys[band]] = asset
    # None of these is a band, so none may be opened.
    assets |= {
        "thumbnail": {"href": "thumbnail.jpg", "type": "image/jpeg", "roles": ["thumbnail"]},
        "visual": {"href": "TCI.tif", "type": COG, "roles": ["data"], "eo:bands": [{}, {}, {}]},
        "aot": {"href": "AOT.tif", "type": COG, "roles": ["data"]},
        "granule_metadata": {"href": "MTD_TL.xml", "type": "application/xml", "roles": ["metadata"]},
    }
    properties = {"datetime": f"{DATES[index]:%Y-%m-%d}T{options.get('clock', '09:20:29.024')}Z"}
    if catalogue == "data space":
        properties["processing:version"] = baseline
    else:
        properties |= {"s2:processing_baseline": baseline, "proj:epsg": int(crs[5:])}
    if "applied" in options:
        properties["earthsearch:boa_offset_applied"] = options["applied"]
    return {"type": "Feature", "id": name, "properties": properties, "assets": assets, "links": []}


def save(folder, items, name="items.json", **more):
    path = folder / name
    path.write_text(json.dumps({"type": "FeatureCollection", "features": items, **more}), "utf-8")
    return path
