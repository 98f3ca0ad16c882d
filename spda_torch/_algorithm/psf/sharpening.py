"""Turning an estimate of the blurred image into one of the scene."""

import torch
from torch import Tensor

from ..._numerics.resampling import scale_to_flux
from .optics import Optics

_STEPS = 6


def sharpen(
    estimate: Tensor,
    fold_estimates: Tensor,
    held_out: Tensor,
    exposure: Tensor | None,
    psf: Tensor,
    shared: bool,
) -> Tensor:
    """Return the scenes [planes, height, width] that `psf` [1 or planes, rows, columns] blurred.

    Parameters
    ----------
    estimate : [planes, height, width]
        The denoised blurred image, in photons per unit exposure, with its holes filled.
    fold_estimates : [planes, folds, height, width]
        The like, each made without one fold and scaled up to stand for all the photons. One fold will do.
    held_out : [planes, folds, height, width]
        The photons of those folds, times the number of folds that the photons were dealt into.
    exposure : [planes, height, width], or None for ones
    shared
        Whether all planes are sharpened equally far.
    """
    return deconvolve(estimate, exposure, psf)


def deconvolve(estimate: Tensor, exposure: Tensor | None, psf: Tensor) -> Tensor:
    """Take Richardson-Lucy steps with `estimate` as their data."""
    scenes = []
    for index, (target, kernel) in enumerate(zip(estimate, psf.expand(len(estimate), -1, -1), strict=True)):
        optics, scene = Optics(kernel, target.shape), target
        seen = optics.gather(torch.ones_like(target)).clamp_min(1e-6)
        for _ in range(_STEPS):
            scene = scene * optics.gather(target / optics.blur(scene).clamp_min(1e-12)).clamp_min(0) / seen
        exposed = 1 if exposure is None else exposure[index]
        scenes.append(
            scale_to_flux(
                scene[None],
                (target * exposed)[None],
                (optics.gather(exposed * torch.ones_like(target)))[None],
            )[0]
        )
    return torch.stack(scenes)
