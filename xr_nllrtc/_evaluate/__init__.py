"""Judging a fill: scoring it on hidden pixels, and showing it."""
