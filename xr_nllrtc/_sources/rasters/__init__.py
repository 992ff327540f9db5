"""GeoTIFFs and other rasters.

`opening` runs the steps: read the `headers`; give each band of each file a date and a layer (`planes`,
`stacks`); choose the grid and sort the planes into dates (`scenes`); choose each layer's dtype and nodata
(`storage`); and make the lazy array (`series`).
"""
