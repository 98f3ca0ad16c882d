"""Smoothing along the contours of an estimate.

Patches see a long edge or filament one piece at a time, so its brightness and place wobble along it. Each
pixel is moved towards two others on its own contour, but only where the difference is as small as noise.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._numerics.resampling import blur

_DISTANCES = (8, 16, 24)  # pixels along a contour, in turn
_DIRECTION_WIDTH = 8.0  # pixels over which a contour's direction is measured
_CHANGE_WIDTH = 10.0  # and those over which the size of a change is
_OWN_SHARE = 0.2  # of its own squared change counts in any case, or a small knot would be lost in that mean


def smooth_along_contours(rate: Tensor, exposure: Tensor, noise: float) -> Tensor:
    """Return `rate` [images, height, width] without the wobbles of its long contours.

    A change whose mean square is `noise` times the Poisson variance of a pixel is made by half.
    """
    if not noise or min(rate.shape[1:]) <= _DISTANCES[0]:
        return rate
    orientation = _orientation(rate)
    forward, coherence = _direction(orientation)
    headings = torch.stack([forward, -forward], 1)
    variance = noise * blur(rate / exposure.clamp_min(1), _CHANGE_WIDTH).clamp_min(0) + 1e-30
    for distance in _DISTANCES:
        # The direction halfway is that of the chord, so a curved contour is followed too.
        chords, halfway = _direction(_sample(orientation, distance / 2 * headings, "bilinear")[0])
        chords = chords * (chords * headings).sum(-1, keepdim=True).sign()
        ends, inside = _sample(torch.stack([rate, coherence], 1), distance * chords, "bicubic")
        # Where lines cross, the coherence falls. The fainter line would be worn away there.
        weights = (coherence[:, None] * halfway * ends[:, 1].clamp(0, 1)).square() * inside
        change = (weights * (ends[:, 0] - rate[:, None])).sum(1) / (2 + weights.sum(1))
        size = torch.maximum(blur(change.square(), _CHANGE_WIDTH), _OWN_SHARE * change.square())
        rate = rate + change * variance / (variance + size)
    return rate.clamp_min(0)


def _orientation(rate: Tensor) -> Tensor:
    """Return vectors [images, 2, height, width] at twice the gradient's angle, of length 1 at most."""
    down, across = torch.gradient(rate.clamp_min(0).sqrt(), dim=(1, 2))
    products = torch.cat([across**2 - down**2, 2 * across * down, across**2 + down**2])
    cosine, sine, power = blur(products, _DIRECTION_WIDTH).chunk(3)
    return torch.stack([cosine, sine], 1) / (power[:, None] + 1e-30)


def _direction(orientation: Tensor) -> tuple[Tensor, Tensor]:
    """Return the unit vectors [images, ..., 2] along the contours, as x and y, and their coherence."""
    cosine, sine = orientation.unbind(1)
    angle = torch.atan2(sine, cosine) / 2
    return torch.stack([-angle.sin(), angle.cos()], -1), torch.hypot(cosine, sine)


def _sample(images: Tensor, offsets: Tensor, mode: str) -> tuple[Tensor, Tensor]:
    """Read `images` [images, channels, height, width] at `offsets` [images, sides, height, width, 2].

    Also says which of those places are inside the image.
    """
    _, sides, height, width, _ = offsets.shape
    axes = (torch.linspace(-1, 1, n, device=images.device, dtype=images.dtype) for n in (width, height))
    pixel = images.new_tensor([2 / (width - 1), 2 / (height - 1)])
    grid = torch.stack(torch.meshgrid(*axes, indexing="xy"), -1) + offsets * pixel
    values = F.grid_sample(images, grid.flatten(1, 2), mode, padding_mode="border", align_corners=True)
    return values.unflatten(2, (sides, height)), (grid[..., 0].abs() <= 1) & (grid[..., 1].abs() <= 1)
