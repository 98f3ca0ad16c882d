"""The algorithm layer's entry points, for any settings.

Photons are float32 [images, height, width], finite, and zero where the exposure is. They may be
fractional and, from read noise, a little negative. The exposure has the same shape, is about 1 where
typical and 0 where a pixel is missing, and is positive somewhere in each image; None stands for ones.
Estimates are photons per unit exposure.
"""

from dataclasses import replace
from functools import partial

from torch import Tensor

from .._numerics.resampling import take
from .auto import stages
from .legacy import by_faintness
from .options import Options
from .outcome import Outcome, by_kind
from .psf.sharpening import is_sharp
from .psf.stage import unblur
from .results import Fit, Recipe
from .scene import Scene
from .scene.glare import around_glare
from .settings import AutoSettings, Settings
from .sources import with_sources
from .spda.scale import run_scale

TILE_OVERLAP = 48
"""Pixels that neighbouring tiles should share."""


def tile_side(settings: Settings | AutoSettings) -> int:
    """Return the longest side to run in one piece."""
    if isinstance(settings, AutoSettings) or settings.search_size is not None:
        return 512
    return 320 * min(settings.binning, 2)  # the chain of pivots is quadratic in the patches


def restore(
    photons: Tensor,
    exposure: Tensor | None,
    settings: Settings | AutoSettings,
    atoms: Tensor | None,
    options: Options,
    recipe: Recipe | None = None,
) -> tuple[Tensor, list[Fit], Recipe]:
    """Denoise each image, starting from the user's `atoms` [atoms, size, size] if there are any.

    Only `AutoSettings` take atoms of another size than their patches.
    With ``options.shared`` the images are learnt from together, and the recipe that is returned is theirs.
    Given a `recipe` that came from the same `settings`, nothing is learnt or chosen.
    With ``options.psf`` the estimate is of the scene, before it was blurred.
    """
    tensors = None if recipe is None else {name: t.to(photons) for name, t in recipe.tensors.items()}
    psf = None if options.psf is None else options.psf.expand(len(photons), -1, -1)

    def solve(images: Tensor | slice, settings: Settings | AutoSettings, options: Options) -> Outcome:
        counts, exposed, kernels = photons[images], take(exposure, images), take(psf, images)

        def solve_kind(some: Tensor | slice, blurred: int, options: Options) -> Outcome:
            options = replace(options, psf=take(kernels, some) if blurred else None)
            return _restore(counts[some], take(exposed, some), settings, atoms, options, tensors)

        if kernels is None:
            return solve_kind(slice(None), False, options)
        return by_kind(~is_sharp(kernels), options, solve_kind)

    outcome = by_faintness(photons, settings, options, tensors, solve)
    return outcome.estimate, outcome.fits, Recipe(outcome.recipe)


def _restore(
    photons: Tensor,
    exposure: Tensor | None,
    settings: Settings | AutoSettings,
    atoms: Tensor | None,
    options: Options,
    recipe: dict[str, Tensor] | None,
) -> Outcome:
    """Set spikes and sources aside, estimate the rest, sharpen it if there is a PSF, and put them back."""
    scene = Scene.of(photons, exposure, options.psf)
    if isinstance(settings, Settings):
        method, thorough = partial(_one_scale, settings, atoms), False
    else:
        method, thorough = partial(stages.estimate, settings, atoms), settings.thorough
        scene = with_sources(scene) if settings.sources else scene
    outcome = around_glare(method, scene, options, recipe)
    if options.psf is not None:
        return unblur(scene, outcome, photons, options, recipe, thorough)
    return outcome._replace(estimate=scene.complete(outcome.estimate, photons), trials=None)


def _one_scale(
    settings: Settings, atoms: Tensor | None, scene: Scene, options: Options, recipe: dict[str, Tensor] | None
) -> Outcome:
    """Run the paper's method."""
    if recipe is not None:
        settings, atoms = settings.coding_only(), recipe["dictionary_0"]
    run = run_scale(scene.background[:, None], scene.exposure, settings, atoms, options)
    fits = [Fit({settings.label: 1.0}, {settings.label: fit}) for fit in run.fits]
    return Outcome(run.estimates.mean(1), fits, {"dictionary_0": run.fits[0].dictionary})
