name: xr-nllrtc
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - affine>=3.0
  - cloudpickle>=3.0
  - dask>=2025.1
  - distributed>=2025.1
  - fsspec>=2023.10
  - google-crc32c>=1.7.1
  - llvmlite>=0.44
  - numba>=0.61
  - numcodecs>=0.14
  - numpy>=2.0
  - odc-geo>=0.4.10
  - pandas>=2.2.2
  - pillow>=10.1
  - psutil>=5.9.4
  - pyproj>=3.6
  - rasterio>=1.3.10
  - rioxarray>=0.18
  - scipy>=1.13
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - xarray>=2025.6
  - zarr>=3.1.6
  - libgdal-jp2openjpeg  # Sentinel-2's own files; PyPI's rasterio has it built in
  # for plots, NetCDF input, metrics, STAC searches, S3 and the notebooks
  - matplotlib-base>=3.8.4
  - netcdf4>=1.7.1
  - scikit-image>=0.24
  - odc-stac>=0.5
  - pystac>=1.12
  - s3fs>=2025.2
  - jupyterlab
  - pip
  - pip:
      - .
