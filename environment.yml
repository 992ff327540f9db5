name: xr-nllrtc
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - dask>=2025.1
  - distributed>=2025.1
  - numba>=0.61
  - numpy>=2.0
  - rioxarray>=0.18
  - scipy>=1.13
  - threadpoolctl>=3.5
  - xarray>=2025.6
  - zarr>=3.1.6
  # for plots, NetCDF input, metrics, S3 and the notebooks
  - matplotlib-base>=3.8
  - netcdf4>=1.7
  - scikit-image>=0.24
  - s3fs
  - jupyterlab
  - odc-stac
  - pystac
  - pip
  - pip:
      - .
