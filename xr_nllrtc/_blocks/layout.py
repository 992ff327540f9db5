"""Where blocks, their halos and their coarse surroundings lie along one axis of a stack."""

from __future__ import annotations

from dataclasses import dataclass

from xr_nllrtc._kernels.interface import COARSE_REACH, COARSE_STEP


@dataclass(frozen=True)
class Span:
    """One block's extent along one axis."""

    core: slice  # these two index the stack
    haloed: slice
    coarse: slice  # indexes the coarse samples at hand
    origin: int  # of `haloed`, in the scene
    coarse_origin: int  # of `coarse`, among the scene's samples

    @property
    def core_in_halo(self) -> slice:
        return slice(self.core.start - self.haloed.start, self.core.stop - self.haloed.start)


def coarse_samples(origin: int) -> slice:
    """The pixels that the coarse level keeps, of a stack that starts at `origin` in the scene."""
    return slice(-origin % COARSE_STEP, None, COARSE_STEP)


def samples_in(pixels: slice) -> range:
    """Which of the scene's coarse samples lie in some of its pixels."""
    return range(-(-pixels.start // COARSE_STEP), -(-pixels.stop // COARSE_STEP))


def lay_out(
    wanted: slice, origin: int, length: int, block_size: int, halo: int, samples: range | None = None
) -> list[Span]:
    """Cut `wanted`, a part of a stack `length` long, into blocks. `samples` default to the stack's own."""
    at_hand = samples_in(slice(origin, origin + length)) if samples is None else samples

    def samples_before(pixel: int) -> int:
        return min(max(-(-(origin + pixel) // COARSE_STEP) - at_hand.start, 0), len(at_hand))

    spans = []
    for start in range(wanted.start, wanted.stop, block_size):
        stop = min(start + block_size, wanted.stop)
        haloed = slice(max(start - halo, 0), min(stop + halo, length))
        coarse = slice(samples_before(start - COARSE_REACH), samples_before(stop + COARSE_REACH))
        spans.append(
            Span(slice(start, stop), haloed, coarse, origin + haloed.start, at_hand.start + coarse.start)
        )
    return spans
