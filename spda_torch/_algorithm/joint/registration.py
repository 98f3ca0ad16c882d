"""How the planes of a cube relate: how the scene drifts between them, and where they stop being alike."""

import itertools
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._numerics.resampling import blur, blur_rows
from .cube import Cube

_DETAIL = (1.5, 6.0)  # the widths, in pixels, between which planes are compared
_COARSE_DETAIL = (3.5, 20.0)  # for photons too few to show that
_LARGEST_STEP = 6  # pixels from one plane to the next
_REFINEMENTS = 3
_LARGEST_MARGIN = 24  # pixels of missing data that keep what drifts out from what drifts in
_LEAST_GAIN = 0.1  # in the likeness of nearby planes, for a drift to be believed
_UNRELATED = 0.35  # correlation of neighbouring planes, under which each is better denoised alone
_DEVIATIONS = 4.0


class Drift(NamedTuple):
    """Whole-pixel shifts that hold the scene still. Planes wrap around, beyond a margin of missing pixels."""

    shifts: Tensor  # [planes, 2]
    margins: tuple[int, int]

    @classmethod
    def of(cls, shifts: Tensor) -> "Drift":
        shifts = shifts - shifts.amin(0)
        rows, columns = shifts.amax(0).clamp_max(_LARGEST_MARGIN).tolist()
        return cls(shifts, (rows, columns))

    def align_exposure(self, exposure: Tensor | None, like: Tensor) -> Tensor | None:
        if exposure is None and not any(self.margins):
            return None
        return self.align(torch.ones_like(like) if exposure is None else exposure)

    def align(self, planes: Tensor) -> Tensor:
        if not any(self.margins):
            return planes
        return _roll(F.pad(planes, (0, self.margins[1], 0, self.margins[0])), self.shifts)

    def undo(self, aligned: Tensor) -> Tensor:
        if not any(self.margins):
            return aligned
        height, width = aligned.shape[1] - self.margins[0], aligned.shape[2] - self.margins[1]
        return _roll(aligned, -self.shifts)[:, :height, :width]


STILL = Drift(torch.zeros(0, 2, device="cpu"), (0, 0))
"""No drift, for any number of planes."""


def find_shifts(training: Cube, held_out: Cube) -> Tensor:
    """Return shifts [planes, 2] that align the planes, or zeros unless `held_out` photons confirm them."""
    detail = _limited(_detail(training, _DETAIL))
    still = detail.new_zeros(len(detail), 2, dtype=torch.long)
    if min(detail.shape[1:]) <= 4 * _LARGEST_STEP:
        return still
    # A drift is steady over a few planes, so its speed shows even where single pairs are too noisy.
    speeds = _best_shift(blur_rows(_correlations(detail[:-1], detail[1:]).flatten(1), 2.0))
    shifts = torch.cat([still[:1], speeds.cumsum(0)])
    for _ in range(_REFINEMENTS):
        aligned = _roll(detail, shifts)
        shifts = shifts + _best_shift(_correlations(_neighbours(aligned), aligned).flatten(1))
    test = _limited(_detail(held_out, _DETAIL))
    before, after = ((_neighbours(_roll(detail, s)) * _roll(test, s)).sum((1, 2)) for s in (still, shifts))
    noise = _noise(_neighbours(detail), test).square().sum().sqrt()
    confirmed = (after - before).sum() > _LEAST_GAIN * before.sum().abs() + _DEVIATIONS * noise
    return shifts if confirmed else still


def related_runs(training: Cube, held_out: Cube) -> list[range]:
    """Cut the axis wherever a plane is plainly unlike the next, and everywhere if that is the rule."""
    for widths in (_DETAIL, _COARSE_DETAIL):
        first, second = _detail(training, widths), _detail(held_out, widths)
        power, noise = (first * second).sum((1, 2)), _noise(first, second, widths[0])
        own, noise = (power[:-1] + power[1:]) / 2, (noise[:-1] + noise[1:]) / 2
        shared, weights = (first[:-1] * first[1:]).sum((1, 2)), 1 / noise.square().clamp_min(1e-30)
        if (own * weights).sum() > _DEVIATIONS * weights.sum().sqrt():
            break
    else:  # no plane shows anything by itself, so only their sum can
        return [range(len(first))]
    # The smaller of the two planes' contrasts, or a plane with little structure would seem unlike any.
    cuts = _UNRELATED * torch.minimum(power[:-1], power[1:]) - shared > _DEVIATIONS * noise / 2
    cuts |= (shared * weights).sum() < _UNRELATED * (own * weights).sum()
    bounds = [0, *(cuts.nonzero()[:, 0] + 1).tolist(), len(first)]
    return [range(*pair) for pair in itertools.pairwise(bounds)]


def _detail(cube: Cube, widths: tuple[float, float]) -> Tensor:
    """Return the relative counts with their wide trend taken out, and blurred."""
    weights = cube.weights.expand_as(cube.counts)
    trend = blur(cube.counts, widths[1]) / blur(weights, widths[1]).clamp_min(1e-20)
    return blur((cube.counts - weights * trend) / cube.levels, widths[0])


def _limited(detail: Tensor) -> Tensor:
    """Clip `detail`, so that the shift is the scene's and not that of one bright spot that moves."""
    limit = 2 * detail.abs().mean((1, 2), keepdim=True)
    return detail.clamp(-limit, limit)


def _noise(first: Tensor, second: Tensor, width: float = _DETAIL[0]) -> Tensor:
    """Return the standard deviation [planes] that the products of unrelated blurred planes would sum to."""
    return (2 * torch.pi * width**2 * (first * second).square().sum((1, 2))).sqrt()


def _neighbours(planes: Tensor) -> Tensor:
    """Sum the planes near each one, but not itself."""
    padded = F.pad(planes, (0, 0, 0, 0, 3, 3))
    return sum((padded[step : step + len(planes)] for step in (1, 2, 4, 5, 6)), padded[: len(planes)])


def _correlations(fixed: Tensor, moving: Tensor) -> Tensor:
    """Return their products [planes, steps, steps] as `moving` is shifted by up to `_LARGEST_STEP`."""
    products = torch.fft.irfft2(torch.fft.rfft2(fixed) * torch.fft.rfft2(moving).conj(), fixed.shape[1:])
    side = 2 * _LARGEST_STEP + 1
    return products.roll((_LARGEST_STEP, _LARGEST_STEP), (1, 2))[:, :side, :side]


def _best_shift(correlations: Tensor) -> Tensor:
    side = 2 * _LARGEST_STEP + 1
    best = correlations.argmax(1).where(correlations.any(1), side**2 // 2)
    return torch.stack([best // side, best % side], 1) - _LARGEST_STEP


def _roll(planes: Tensor, shifts: Tensor) -> Tensor:
    for axis in (1, 2):
        length = planes.shape[axis]
        index = (torch.arange(length, device=planes.device) - shifts[:, axis - 1, None]) % length
        planes = planes.gather(axis, index.unsqueeze(3 - axis).expand_as(planes))
    return planes
