site_name: xr-nllrtc
site_description: Fill clouds and stripes in xarray image cubes
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - inputs.md
  - trust.md
  - large-runs.md
  - cli.md
  - api.md
  - method.md
  - paper.md
  - benchmarks.md
  - peers.md
  - store-format.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            show_source: false
