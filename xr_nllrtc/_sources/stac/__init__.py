"""Saved STAC searches.

`loading` runs the steps: read the `items`; choose their `assets`; find each one's offset (`baselines`); and
hand them to odc-stac.
"""
