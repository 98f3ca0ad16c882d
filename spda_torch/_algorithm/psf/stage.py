"""The pipeline's last stage when the PSF is known: sharpen the background, and put the stars back."""

import torch
from torch import Tensor

from ..auto import stages
from ..auto.sources import Sources
from ..outcome import Outcome
from ..scene import Scene
from ..settings import AutoSettings
from ..spda.scale import Options
from .optics import Optics
from .refining import refine
from .sharpening import choose_steps, deconvolve, keep_flux
from .stars import reshape_stars

_STEPS = "sharpening_steps"  # their name in a recipe
_STAND_IN = AutoSettings(scales=(), blurs=(0, 0.7, 1.5, 3, 12))  # for a method that holds no photons out


def unblur(
    scene: Scene,
    background: Outcome,
    photons: Tensor,
    options: Options,
    recipe: dict[str, Tensor] | None,
    with_patches: bool,
) -> Outcome:
    """Return the scene behind all the `photons`, given an estimate of its blurred `background`.

    A `recipe` that was fitted without a PSF gets the usual number of steps.
    """
    psf, exposure, counts, learnt = scene.psf, scene.exposed, scene.background, background.recipe
    assert psf is not None
    if recipe is None:
        trials = background.trials or stages.estimate(_STAND_IN, None, scene, options.part(0), None).trials
        assert trials is not None
        chosen = choose_steps(trials, exposure, psf, options.shared)
        learnt = learnt | {_STEPS: chosen[0]}
    steps = chosen if recipe is None else recipe.get(_STEPS)
    ground = Scene(counts, scene.exposure, None).complete(background.estimate, counts)
    sharp = deconvolve(ground, exposure, psf, steps)
    if with_patches:
        sharp = torch.stack(
            [refine(*image) for image in zip(sharp, ground, counts, exposure, psf, strict=True)]
        )
    if (stars := scene.sources) is not None:
        whole = scene.complete(background.estimate, scene.counts)
        for i, own in enumerate(zip(*stars, strict=True)):
            sharp[i] += reshape_stars(Sources(*own), whole[i], ground[i], exposure[i], psf[i])
    for i, kernel in enumerate(psf):
        sharp[i] = keep_flux(sharp[i], scene.counts[i], exposure[i], Optics(kernel, sharp.shape))
    # Spikes arise in the detector, so the optics never blurred them.
    return Outcome(sharp + (photons - scene.counts) / exposure.clamp_min(1e-6), background.fits, learnt)
