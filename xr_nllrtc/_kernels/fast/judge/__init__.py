"""Judging a tile's observations: how far each place on each date is believed to show the ground."""

from xr_nllrtc._kernels.fast.judge.belief import Belief, full_belief, judge

__all__ = ["Belief", "full_belief", "judge"]
