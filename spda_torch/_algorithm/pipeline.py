"""The algorithm layer's entry points, for any settings.

Photons are float32 [images, height, width], finite, and zero where the exposure is. They may be
fractional and, from read noise, a little negative. The exposure has the same shape, is about 1 where
typical and 0 where a pixel is missing, and is positive somewhere in each image; None stands for ones.
Estimates are photons per unit exposure.
"""

from torch import Tensor

from .._numerics.model import Model
from .auto.stages import choose_and_denoise, denoise_as
from .results import Fit, Recipe
from .settings import AutoSettings, Settings
from .spda.scale import Options, combine_phases, run_scale

TILE_OVERLAP = 48
"""Pixels that neighbouring tiles should share."""


def tile_side(settings: Settings | AutoSettings) -> int:
    """Return the longest side to run in one piece; a batch should hold no more than its square."""
    if isinstance(settings, AutoSettings) or settings.search_size is not None:
        return 512
    return 320 * min(settings.binning, 2)  # the chain of pivots is quadratic in the patches


def restore(
    photons: Tensor,
    exposure: Tensor | None,
    settings: Settings | AutoSettings,
    atoms: Tensor | None,
    options: Options,
    model: Model | None = None,
) -> tuple[Tensor, list[Fit], Recipe]:
    """Denoise each image, starting from the user's `atoms` [atoms, size, size] if there are any.

    Only `AutoSettings` take atoms of another size than their patches.
    With ``options.shared`` the images are learnt from together, and the recipe is theirs.
    """
    if isinstance(settings, AutoSettings):
        return choose_and_denoise(photons, exposure, settings, atoms, options)
    estimates, runs = run_scale(photons[:, None], exposure, settings, atoms, options, model)
    fits = [Fit({settings.label: 1.0}, {settings.label: run}) for run in runs]
    return (
        combine_phases(estimates, photons, exposure),
        fits,
        Recipe({"dictionary_0": runs[0].dictionary}),
    )


def restore_as(
    photons: Tensor, exposure: Tensor | None, settings: Settings | AutoSettings, recipe: Recipe
) -> Tensor:
    """Denoise each image by `recipe`, which came from the same `settings`. Nothing is learnt or chosen."""
    if isinstance(settings, AutoSettings):
        return denoise_as(photons, exposure, settings, recipe)
    atoms = recipe.tensors["dictionary_0"].to(photons)
    return restore(photons, exposure, settings.coding_only(), atoms, Options())[0]
