"""Compact sources that are kept apart from their background, and the way to put them back.

A patch method finds little that resembles a rare bright point, and flattens it. So the sources'
share of the photons is set aside, the rest is denoised, and the sources are put back.
"""

from typing import NamedTuple

from torch import Tensor

from ..._numerics.resampling import blur

_DAMPING = 0.3  # photons a pixel, under which the counts' ratio to a source's model would be speckle
_PLAIN_VARIANCES = 12.0  # squared significance from which one pixel of a source follows its own count


class Sources(NamedTuple):
    """Images [images, height, width], but for `number` [images]."""

    rate: Tensor  # the sources alone
    background_share: Tensor  # of each pixel's photons
    aperture: Tensor  # 1 on a source, falling to 0 around it
    number: Tensor
    unblurred: Tensor  # the sources before a known PSF spread them, and otherwise their `rate`


def add_sources(background: Tensor, sources: Sources, counts: Tensor, exposed: Tensor) -> Tensor:
    """Put `sources` back on `background` [images, height, width].

    Around them, what the model misses of the counts is added too, lightly smoothed: photometry in any
    aperture then agrees with the counts, and a source need not be quite Gaussian.
    """
    rate = background + sources.rate
    expected = exposed * rate
    # A ratio, as in Richardson-Lucy deconvolution.
    ratio = blur(blur(counts - expected, 1.0) / (blur(expected, 1.0) + _DAMPING), 0.7)
    rate = rate * (1 + sources.aperture * ratio).clamp_min(0)
    residual = counts - exposed * rate
    squared = residual.square().clamp_min(1e-12)
    significant = (1 - _PLAIN_VARIANCES * (exposed * rate + 1) / squared).clamp_min(0)
    return rate + sources.aperture * significant * residual / exposed.clamp_min(1e-6)
