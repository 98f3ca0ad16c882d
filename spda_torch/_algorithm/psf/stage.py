"""The pipeline's last stage when the PSF is known: sharpen the background, and put the stars back."""

from itertools import islice

import torch
from torch import Tensor

from ..._numerics.optics import Optics, core_width
from ..._numerics.resampling import blur
from ..auto import stages
from ..options import Options
from ..outcome import Outcome, Trials
from ..scene import Scene, Sources
from ..settings import AutoSettings
from .deconvolution import richardson_lucy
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
        steps = choose_steps(_trials(scene, background, options), exposure, psf, options.shared)
        learnt = learnt | {_STEPS: steps[0]}
    ground = Scene(counts, scene.exposure, None).complete(background.estimate, counts)
    sharp = deconvolve(ground, exposure, psf, steps if recipe is None else recipe.get(_STEPS))
    if with_patches:
        images = zip(sharp, ground, counts, exposure, psf, strict=True)
        sharp = torch.stack([refine(*image) for image in images])
    if scene.sources is not None:
        stars = [Sources(*fields) for fields in zip(*scene.sources, strict=True)]
        whole = scene.complete(background.estimate, scene.counts)
        starry = zip(stars, whole, ground, exposure, psf, strict=True)
        sharp += torch.stack([reshape_stars(*image) for image in starry])
    for image, kernel in enumerate(psf):
        optics = Optics(kernel, sharp.shape)
        sharp[image] = keep_flux(sharp[image], scene.counts[image], exposure[image], optics)
    return Outcome(sharp + scene.spikes(photons), background.fits, learnt)


def _trials(scene: Scene, background: Outcome, options: Options) -> Trials:
    """Return the method's own held-out trials or, if it made none, those of a quick mix of blurs."""
    trials = background.trials or stages.estimate(_BLURS_ALONE, None, scene, options.quiet(), None).trials
    assert trials is not None
    return trials


def reshape_stars(stars: Sources, blurred: Tensor, ground: Tensor, exposure: Tensor, psf: Tensor) -> Tensor:
    """Return one image's unblurred `stars`, with those that have an aperture made to fit `blurred`.

    A source need not be an ellipse, nor the PSF quite right. Only the sources' own light is moved, so no
    ring is dug into the `ground`. All are [height, width].
    """
    poor = stars.unblurred * (stars.aperture > 0)
    if not poor.any():
        return stars.unblurred
    optics, width = Optics(psf, poor.shape), core_width(psf)
    start = torch.lerp(poor, blur(poor[None], 2 * width)[0], _SKIRT)
    known = ground + stars.rate - optics.blur(poor)
    scenes = richardson_lucy(blurred, exposure > 0, optics, start, known, smoothing=width / 2)
    reshaped = next(islice(scenes, _RESHAPING_STEPS - 1, None))
    return stars.unblurred * (stars.aperture == 0) + reshaped.to(blurred.dtype)
