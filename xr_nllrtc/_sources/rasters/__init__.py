"""GeoTIFFs and other rasters.

`opening` runs the steps: read the `headers`; give each band of each file a date and a layer (`bands`,
`stacks`); choose the grid and sort the bands into dates (`scenes`); and encode the `layers`.
"""
