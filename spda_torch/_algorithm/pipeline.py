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
from .outcome import Outcome, by_kind
from .psf.sharpening import is_sharp
from .psf.stage import unblur
from .results import Fit, Recipe
from .scene import Scene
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
    With ``options.psf`` the estimate is of the scene, before it was blurred.
    """
    tensors = None if recipe is None else {name: t.to(photons) for name, t in recipe.tensors.items()}
    psf = None if options.psf is None else options.psf.expand(len(photons), -1, -1)

    def solve(images: Tensor, kind: int, options: Options) -> Outcome:
        counts, exposed = photons[images], None if exposure is None else exposure[images]
        blurred, faint = divmod(kind, 2)
        if isinstance(settings, Settings):
            method, fit_sources, refine = partial(_one_scale, settings, atoms), False, False
        else:
            chosen = settings.faint if settings.faint and faint else settings
            method = partial(stages.estimate, chosen, atoms)
            fit_sources, refine = chosen.sources, chosen.thorough
        scene = Scene.of(counts, exposed, fit_sources, psf[images] if psf is not None and blurred else None)
        outcome = around_glare(method, scene, options, tensors)
        if blurred:
            outcome = unblur(scene, outcome, counts, options, tensors, refine)
        else:
            outcome = outcome._replace(estimate=scene.complete(outcome.estimate, counts), trials=None)
        return outcome._replace(recipe=outcome.recipe | {"faint": counts.new_tensor(faint)})

    kinds = _faint(photons, settings, options, tensors).long()
    outcome = by_kind(kinds if psf is None else kinds + 2 * ~is_sharp(psf), options, solve)
    return outcome.estimate, outcome.fits, Recipe(outcome.recipe)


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
