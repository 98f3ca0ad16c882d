"""Images with their spikes and compact sources set aside, and the way to put those back."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..._numerics.resampling import blur, local_rate, ramp, scale_to_flux, take
from .holes import fill_holes
from .set_aside import Sources, add_sources
from .spikes import find_spikes, spread_like_stars

_PLAIN_DEVIATIONS = 6.0  # a pixel's count this far from its estimate is no accident
_PLAIN_VARIANCE = 1.7  # nor are residuals with this many times the noise's variance over a few pixels
_BRIGHT_COUNTS = (16.0, 32.0)  # with fewer, that variance is too erratic to judge by


@dataclass(frozen=True, eq=False)
class Scene:
    """What a method is given. Tensors are [images, height, width]."""

    counts: Tensor  # with each spike replaced by the level around it
    exposure: Tensor | None
    sources: Sources | None = None
    psf: Tensor | None = None  # [images, rows, columns], if the estimate is to be sharpened

    @classmethod
    def of(cls, photons: Tensor, exposure: Tensor | None, psf: Tensor | None = None) -> "Scene":
        """Take the spikes out of the `photons`."""
        spikes = find_spikes(photons, exposure)
        if psf is not None and spikes.any():
            spikes &= ~spread_like_stars(photons, psf)
        if spikes.any():
            exposed = torch.ones_like(photons) if exposure is None else exposure
            photons = photons.where(~spikes, exposed * local_rate(photons * ~spikes, exposed * ~spikes, 1.0))
        return cls(photons, exposure, None, psf)

    @cached_property
    def exposed(self) -> Tensor:
        """The exposure, or ones."""
        return torch.ones_like(self.counts) if self.exposure is None else self.exposure

    @cached_property
    def background(self) -> Tensor:
        """The photons that are not the sources'. These are what a method denoises."""
        return self.counts if self.sources is None else self.counts * self.sources.background_share

    def take(self, images: Tensor) -> "Scene":
        """Keep the `images` [some]."""
        sources = None if self.sources is None else Sources(*(field[images] for field in self.sources))
        return Scene(self.counts[images], take(self.exposure, images), sources, take(self.psf, images))

    def without(self, pixels: Tensor) -> "Scene":
        """Take the `pixels` that are True as missing."""
        return replace(self, counts=self.counts * ~pixels, exposure=self.exposed * ~pixels)

    def complete(self, background: Tensor, photons: Tensor) -> Tensor:
        """Turn an estimate of the `background` into one of all the `photons` that this scene was made of."""
        estimate, exposed = background, self.exposed
        if self.sources is not None:
            estimate = add_sources(estimate, self.sources, self.counts, exposed)
        estimate = _held_to_counts(estimate, self.counts, exposed)
        estimate = fill_holes(scale_to_flux(estimate, self.counts, self.exposure), self.exposure)
        return estimate + self.spikes(photons)

    def spikes(self, photons: Tensor) -> Tensor:
        """Return the rate taken out of the `photons`. No PSF spread it: it arose in the detector."""
        return (photons - self.counts) / self.exposed.clamp_min(1e-6)


def _held_to_counts(estimate: Tensor, counts: Tensor, exposure: Tensor) -> Tensor:
    """Move `estimate` towards the counts where they plainly contradict it. That takes many photons."""
    expected = exposure * estimate.clamp_min(0)
    residual = counts - expected
    variances = (residual.square() / (expected + 2)).clamp(1e-6, 1e6)
    alone = 1 - _PLAIN_DEVIATIONS**2 / variances
    bright = ramp(expected, _BRIGHT_COUNTS)
    together = bright * (1 - _PLAIN_VARIANCE / blur(variances * bright, 2.0).clamp_min(1e-6))
    share = torch.maximum(alone, together).clamp_min(0)
    return estimate.clamp_min(0) + share * residual / exposure.clamp_min(1e-6)
