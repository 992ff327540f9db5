site_name: xr-nllrtc
site_description: Fill clouds and stripes in xarray image cubes
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - Getting started:
      - tutorial.md
      - stac.md
  - How-to:
      - inputs.md
      - regular-series.md
      - append.md
      - large-runs.md
      - export.md
      - detect-clouds.md
  - Notebooks:
      - notebooks/quickstart.md
      - notebooks/stac_to_zarr.md
      - notebooks/judging.md
      - notebooks/paper.md
  - Explanation:
      - trust.md
      - method.md
      - paper.md
      - benchmarks.md
  - Reference:
      - api.md
      - cli.md
      - input-reference.md
      - files.md
      - store-format.md
      - scenes.md
      - glossary.md
      - contributing.md
hooks:
  - docs/hooks.py
exclude_docs: |
  hooks.py
  __pycache__/
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            show_source: false
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
validation:
  anchors: warn
