"""Images with their compact sources set aside, and what can be said of them without patches."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._numerics.resampling import blur, local_rate, match_flux, mean_rate
from ..settings import AutoSettings
from ..spda.frames import for_each
from .sources import Sources, add_sources, find_sources
from .weights import memberships

_BAND_BLUR = 3.0  # pixels over which brightness is measured
_RATE_BLUR = 2.0  # pixels that count as around a photon


class Scene(NamedTuple):
    """Tensors are [images, height, width]; a stack is [images, copies, height, width]."""

    settings: AutoSettings
    counts: Tensor
    exposure: Tensor | None
    exposed: Tensor  # the exposure, or ones
    sources: Sources | None
    share: Tensor  # of the photons, that belongs to the background
    background: Tensor  # those photons, as a stack of one copy

    @classmethod
    def of(cls, counts: Tensor, exposure: Tensor | None, settings: AutoSettings) -> "Scene":
        sources = find_sources(counts, exposure) if settings.sources else None
        share = torch.ones_like(counts) if sources is None else sources.background_share
        exposed = torch.ones_like(counts) if exposure is None else exposure
        return cls(settings, counts, exposure, exposed, sources, share, (counts * share)[:, None])

    def smooth(self, stack: Tensor) -> list[Tensor]:
        """Return the candidates that need no patches, as stacks: the blurs, then the flat image."""
        counts, exposure = stack.flatten(0, 1), for_each(self.exposure, stack)
        images = [local_rate(counts, exposure, sigma) for sigma in self.settings.blurs]
        images.append(mean_rate(counts, exposure).expand_as(counts))
        return [image.reshape(stack.shape) for image in images]

    def bands(self, stack: Tensor) -> Tensor:
        """Return each pixel's share in the bands of brightness: [images, bands, copies, height, width]."""
        if not self.settings.bands:
            return torch.ones_like(stack[:, None])
        counts, exposure = stack.flatten(0, 1), for_each(self.exposure, stack)
        # Two photons more in each neighbourhood keep chance clusters and gaps from seeming bright or dark.
        prior = 2 / (4 * torch.pi * _BAND_BLUR**2)
        relative = (local_rate(counts, exposure, _BAND_BLUR) + prior) / (mean_rate(counts, exposure) + prior)
        return memberships(relative.view_as(stack))

    def complete(self, background: Tensor) -> Tensor:
        """Put the sources back on an estimate of the `background`, and make the flux that of the counts."""
        estimate = match_flux(background, self.background[:, 0], self.exposure)
        if self.sources is not None:
            estimate = add_sources(estimate, self.sources, self.counts, self.exposure).clamp_min(0)
        return match_flux(estimate, self.counts, self.exposure)


def typical_rate(counts: Tensor, pooled: bool) -> Tensor:
    """Return the mean count a pixel around a photon [images], or over all the images if `pooled`.

    Unlike the plain mean, it is not lowered by empty sky. A photon's own pixel is left out, since it
    is never empty.
    """
    own = 1 / (2 * torch.pi * _RATE_BLUR**2)
    around = (blur(counts, _RATE_BLUR) - own * counts) / (1 - own)
    sums = torch.stack([counts * around, counts]).double().sum((2, 3))
    sums = sums.sum(1, keepdim=True).expand_as(sums) if pooled else sums
    return sums[0] / sums[1].clamp_min(1e-20)
