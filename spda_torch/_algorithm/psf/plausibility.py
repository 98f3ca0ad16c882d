"""Telling compact sources from noise, edges, lines and texture."""

import torch
from torch import Tensor

from ..._numerics.resampling import bin_sum
from ..auto.sources import Windows, crowded, deviance, total
from .field import Field
from .profiles import principal_axes

_LEAST_GAIN = 20.0  # nats over a window without the source: more than 5 sigma
_LEAST_CONTRAST = (1.0, 1.8)  # of the blurred peak to what lies under it, for a point and for an ellipse
_LEAST_SEEN = 0.25  # of a source's light, on pixels that were observed
# A highlight taken for a point comes out many times too bright. So, short of this gain, a source must be
# so many times higher than the relief of the image, measured on blocks of pixels within so many blocks.
_SURE_GAIN, _OVER_RELIEF, _RELIEF_BLOCK, _RELIEF_REACH = 150.0, 2.5, 8, 5
_POINTS_IN_A_CROWD = 3.0  # a crowd of points is a star field at so many times less contrast than other blobs
BEAD_PHOTONS = 60  # fainter blobs side by side cannot be told from a noisy line


def is_plausible(field: Field) -> Tensor:
    """Say which fits [sources] are compact and significant, and leave little unexplained around them."""
    seen, exposed, rate, others, ground = field.seen, field.exposed, field.rate, field.others, field.ground
    steps, width = field.profiles.steps, field.profiles.width
    expected, flux = exposed * (rate + others + ground), total(rate * exposed)
    without = exposed * (others + ground * (1 + flux / total(ground * exposed)))
    gain = deviance(seen, without) - deviance(seen, expected)
    # Sums over a grid of 5x5 cells show edges and texture that single pixels hide in their noise.
    cells = [bin_sum(image, -(-len(steps) // 5)) for image in (seen, expected)]
    plausible = (gain > _LEAST_GAIN) & (deviance(*cells) < 24 + 0.06 * gain)
    plausible &= total(rate * (exposed > 0)) > _LEAST_SEEN * total(rate)
    spread = principal_axes(field.model.spread)[0].view_as(gain)
    pointlike = spread < width**2 / 2 + 2 * field.spread_error().view_as(gain)
    peak = rate.amax((1, 2), keepdim=True)
    beneath = total(rate * (ground + others)) / total(rate)
    plausible &= (spread < (len(steps) / 7) ** 2) & (
        peak > torch.where(pointlike, *_LEAST_CONTRAST) * beneath
    )
    # A row of blobs is a line, and so is a blob whose light carries on in some direction.
    apart = total(rate * others) < 0.1 * total(rate.square())
    outshines = peak > 4 * others.amax((1, 2), keepdim=True)
    starlike = (spread < width**2 / 2) & (flux > BEAD_PHOTONS)
    plausible &= apart | outshines | starlike
    y, x = (axis - (total(rate * axis) / total(rate)) for axis in (steps[:, None], steps))
    squared = y.square() + x.square()
    ring = (squared < steps[-1] ** 2) / (squared + width**2 + spread)
    harmonics = [ring * (x.square() - y.square()), ring * 2 * x * y]
    residual = seen - expected + exposed * others * (flux < BEAD_PHOTONS)
    lopsided = sum(total(residual * harmonic).square() for harmonic in harmonics)
    noise = sum(total(expected * harmonic.square()) for harmonic in harmonics)
    plausible &= lopsided < 7 * noise + (0.15 * flux).square()
    plausible &= (gain > _SURE_GAIN) | (total(rate.square()) / total(rate) > _OVER_RELIEF * _relief(field))
    level = total(rate * ground) / total(rate) / torch.where(starlike, _POINTS_IN_A_CROWD, 1.0)
    return plausible.flatten() & ~crowded(peak, level, field.places, field.counts)


def _relief(field: Field) -> Tensor:
    """Return how much the rate varies far around each source [sources, 1, 1], sources apart."""
    rest = field.counts - field.exposure * (field.windows.paste(field.rate) + field.wings())
    counts, exposure = (bin_sum(image, _RELIEF_BLOCK) for image in (rest, field.exposure))
    blocks = field.places // field.places.new_tensor([1, _RELIEF_BLOCK, _RELIEF_BLOCK])
    windows = Windows(blocks, counts, _RELIEF_REACH)
    counts, exposure = windows.cut(counts).flatten(1), windows.cut(exposure).flatten(1)
    rates = (counts / exposure).where(exposure >= exposure.amax(1, keepdim=True) / 4, torch.nan)
    low, high = rates.nanquantile(rates.new_tensor([0.1, 0.9]), dim=1)
    return (high - low)[:, None, None]
