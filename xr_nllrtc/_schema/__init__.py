"""Working out what a cube means. Every guess is made here, once, and ends in a `Schema`.

Start at infer.py, which asks the other modules in turn.
"""
