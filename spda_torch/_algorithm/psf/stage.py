"""The pipeline's last stage when the PSF is known: sharpen the background, and put the stars back."""

import torch
from torch import Tensor

from ..._numerics.optics import Optics, core_width, distinct_kernels, suitable_optics
from ..._numerics.resampling import blur
from ..auto import stages
from ..options import Options
from ..outcome import Outcome, Trials
from ..scene import Scene, Sources
from ..settings import AutoSettings
from .deconvolution import RichardsonLucy
from .refining import refine
from .sharpening import choose_steps, deconvolve, keep_flux

_STEPS = "sharpening_steps"  # their name in a recipe
_BLURS_ALONE = AutoSettings(scales=(), blurs=(0, 0.7, 1.5, 3, 12))
_RESHAPING_STEPS = 24
_SKIRT = 0.01  # the share of a source's light that is first spread around it, so that a halo can grow


def unblur(
    scene: Scene,
    background: Outcome,
    photons: Tensor,
    options: Options,
    recipe: dict[str, Tensor] | None,
    with_patches: bool,
) -> Outcome:
    """Return the scene behind all the `photons`, given an estimate of its blurred `background`.

    A `recipe` that was fitted without a PSF gets the usual number of steps. `with_patches` adds the
    Wiener step of `refining`.
    """
    psf, exposure, counts, learnt = scene.psf, scene.exposed, scene.background, background.recipe
    assert psf is not None
    if recipe is None:
        steps, _ = choose_steps(_trials(scene, background, options), exposure, psf, options.shared)
        learnt = learnt | {_STEPS: steps[0]}
    ground = Scene(counts, scene.exposure, None).complete(background.estimate, counts)
    sharp = deconvolve(ground, exposure, psf, steps if recipe is None else recipe.get(_STEPS))
    for images, optics in suitable_optics(psf, sharp) if with_patches else ():
        sharp[images] = refine(sharp[images], ground[images], counts[images], exposure[images], optics)
    if scene.sources is not None:
        sharp += _reshape_stars(
            scene.sources, scene.complete(background.estimate, scene.counts), ground, exposure, psf
        )
    sharp = keep_flux(sharp, scene.counts, exposure, psf)
    return Outcome(sharp + scene.spikes(photons), background.fits, learnt)


def _trials(scene: Scene, background: Outcome, options: Options) -> Trials:
    """Return the method's own held-out trials or, if it made none, those of a quick mix of blurs."""
    trials = background.trials or stages.estimate(_BLURS_ALONE, None, scene, options.quiet(), None).trials
    assert trials is not None
    return trials


def _reshape_stars(stars: Sources, blurred: Tensor, ground: Tensor, exposure: Tensor, psf: Tensor) -> Tensor:
    """Return the unblurred `stars`, with those that have an aperture made to fit `blurred`.

    A source need not be an ellipse, nor the PSF quite right. Only the sources' own light is moved, so no
    ring is dug into the `ground`. All are [images, height, width].
    """
    poor, reshaped = stars.unblurred * (stars.aperture > 0), stars.unblurred * (stars.aperture == 0)
    for images, kernel in distinct_kernels(psf):
        if len(images := images[poor[images].flatten(1).any(1)]):
            own, optics, width = poor[images], Optics(kernel, poor.shape), core_width(kernel)
            start = torch.lerp(own, blur(own, 2 * width), _SKIRT)
            known = (ground + stars.rate)[images] - optics.blur(own)
            solver = RichardsonLucy(
                blurred[images], exposure[images] > 0, optics, start, known, smoothing=width / 2
            )
            reshaped[images] += solver.advance(_RESHAPING_STEPS)
    return reshaped
