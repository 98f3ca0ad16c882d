"""The algorithm layer's entry points, for any settings.

Photons are float32 [images, height, width], finite, and zero where the exposure is. They may be
fractional and, from read noise, a little negative. The exposure has the same shape, is about 1 where
typical and 0 where a pixel is missing, and is positive somewhere in each image; None stands for ones.
Estimates are photons per unit exposure.
"""

from functools import partial

from torch import Tensor

from .._numerics.resampling import typical_rate
from .auto import stages
from .glare import around_glare
from .psf.sharpening import deconvolve
from .results import Fit, Recipe
from .scene import Outcome, Scene, by_kind
from .settings import AutoSettings, Settings
from .spda.scale import Options, run_scale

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
    """
    tensors = None if recipe is None else {name: t.to(photons) for name, t in recipe.tensors.items()}

    def solve(images: Tensor, faint: int, options: Options) -> Outcome:
        counts, exposed = photons[images], None if exposure is None else exposure[images]
        if isinstance(settings, Settings):
            method, fit_sources = partial(_one_scale, settings, atoms), False
        else:
            chosen = settings.faint if settings.faint and faint else settings
            method, fit_sources = partial(stages.estimate, chosen, atoms), chosen.sources
        scene = Scene.of(counts, exposed, fit_sources)
        background, fits, learnt = around_glare(method, scene, options, tensors)
        return Outcome(scene.complete(background, counts), fits, learnt | {"faint": counts.new_tensor(faint)})

    estimate, fits, learnt = by_kind(_faint(photons, settings, options, tensors), options, solve)
    if options.psf is not None:
        estimate = deconvolve(estimate, exposure, options.psf)
    return estimate, fits, Recipe(learnt)


def _faint(
    photons: Tensor, settings: Settings | AutoSettings, options: Options, recipe: dict[str, Tensor] | None
) -> Tensor:
    """Say which images [images] get the `faint` settings. No preset has any."""
    if isinstance(settings, Settings) or settings.faint is None:
        return photons.new_zeros(len(photons))
    if recipe is not None:
        return recipe["faint"].expand(len(photons))
    return typical_rate(photons, options.shared) < settings.faint_below


def _one_scale(
    settings: Settings, atoms: Tensor | None, scene: Scene, options: Options, recipe: dict[str, Tensor] | None
) -> Outcome:
    """Run the paper's method."""
    if recipe is not None:
        settings, atoms = settings.coding_only(), recipe["dictionary_0"]
    run = run_scale(scene.background[:, None], scene.exposure, settings, atoms, options)
    fits = [Fit({settings.label: 1.0}, {settings.label: fit}) for fit in run.fits]
    return Outcome(run.estimates.mean(1), fits, {"dictionary_0": run.fits[0].dictionary})
