"""Denoising the very bright parts of an image apart from the rest.

Patches and blurs reach for tens of pixels, and weights are shared by the whole image, so a saturated stripe
or a brilliant source would otherwise change the estimate everywhere.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .._numerics.resampling import blur, local_maximum, match_flux
from .auto.folds import Folds
from .outliers import GLARE_COUNTS, glare_level
from .psf.trials import Trials, attach, attached
from .scene import Outcome, Scene, by_kind
from .spda.scale import Options

Method = Callable[[Scene, Options, dict[str, Tensor] | None], Outcome]
"""Estimates a scene's background, learning from it or following a recipe."""

_NONE, _SMALL, _EXTENDED = range(3)
_EXTENDED_PIXELS = 256  # less glare than this keeps its counts, if it is fierce, and is otherwise harmless
_FIERCE = 8.0  # times the level at which glare begins
_FOOT, _FOOT_WIDTH = (
    0.25,
    3,
)  # a slope belongs to the glare down to this share of its level, so many pixels on
_PREFIX = "glare_"


def around_glare(
    method: Method,
    scene: Scene,
    options: Options,
    recipe: dict[str, Tensor] | None,
    among: Tensor | None = None,
) -> Outcome:
    """Run `method` with the glare missing and, if there is much of it, once more for the glare itself.

    Glare outshines the pixels `among`, by default all.
    """

    def run(part: Scene, options: Options) -> Outcome:
        outcome = method(part, options, recipe)
        return outcome._replace(estimate=match_flux(outcome.estimate, part.background, part.exposure))

    counts, exposed = scene.background, scene.exposed
    if not (counts >= GLARE_COUNTS).any():
        return run(scene, options)
    levels = glare_level(counts, exposed, exposed > 0 if among is None else among)
    glares = counts >= levels
    for _ in range(_FOOT_WIDTH):
        glares = glares | ((local_maximum(glares.to(counts.dtype), 1) > 0) & (counts >= _FOOT * levels))

    def solve(images: Tensor, kind: int, options: Options) -> Outcome:
        whole, glare = scene.take(images), glares[images]
        if kind == _NONE:
            return run(whole, options)
        outer = run(whole.without(glare), options)
        inner = Outcome(whole.background / whole.exposed.clamp_min(1e-6), outer.fits, {})
        if kind == _EXTENDED:
            quiet = replace(options, advance=lambda share: None)
            inner = around_glare(method, whole, quiet, _recipe_for_glare(recipe), glare)
        elif trials := attached(outer.fits):
            inner = inner._replace(fits=attach(outer.fits, _with_counts(trials, whole, glare, options.seed)))
        # Where a slope runs up into the glare, the pixels left out were those that happened to be high.
        height = outer.estimate * whole.exposed / (_FOOT * levels[images])
        fade = (3 * height - 1).clamp(0, 1) * (8 * blur(glare.to(counts.dtype), _FOOT_WIDTH)).clamp_max(1)
        estimate = torch.lerp(outer.estimate, inner.estimate, fade.masked_fill(glare, 1))
        learnt = outer.recipe | {_PREFIX + k: v for k, v in inner.recipe.items()}
        return Outcome(estimate, inner.fits, learnt)

    fierce, extended = (counts >= _FIERCE * levels).flatten(1).any(1), glares.sum((1, 2)) >= _EXTENDED_PIXELS
    return by_kind(torch.maximum(_SMALL * fierce, _EXTENDED * extended), options, solve)


def _with_counts(trials: Trials, scene: Scene, glare: Tensor, seed: int) -> Trials:
    """Complete `trials` that lack the `glare`, whose counts are their own estimate."""
    folds = Folds.deal(scene, trials.held_out.shape[1], seed)
    rates = folds.rescale * folds.training / scene.exposed[:, None].clamp_min(1e-6)
    return Trials(
        rates.where(glare[:, None], trials.estimates), folds.held_out.where(glare[:, None], trials.held_out)
    )


def _recipe_for_glare(recipe: dict[str, Tensor] | None) -> dict[str, Tensor] | None:
    """Return what was learnt from glare or, if there was none to learn from, the `recipe` itself."""
    own = {name.removeprefix(_PREFIX): v for name, v in (recipe or {}).items() if name.startswith(_PREFIX)}
    return own or recipe
