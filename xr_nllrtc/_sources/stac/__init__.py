"""STAC items, saved or in memory.

`opening` runs the steps: read the `items`; choose their `assets`; find their `places` and each one's offset
(`baselines`); and sort them into solar days.
"""
