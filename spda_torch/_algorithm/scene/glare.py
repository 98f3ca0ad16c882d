"""Denoising the very bright parts of an image apart from the rest.

Patches and blurs reach for tens of pixels, and weights are shared by the whole image, so a saturated stripe
or a brilliant source would otherwise change the estimate everywhere.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._numerics.resampling import blur, local_maximum, match_flux, ramp
from ..options import Options
from ..outcome import Outcome, Trials, by_kind
from .folds import Folds
from .scene import Scene

Method = Callable[[Scene, Options, dict[str, Tensor] | None], Outcome]
"""Estimates a scene's background, learning from it or following a recipe."""

_NONE, _SMALL, _EXTENDED = range(3)
_LEAST_COUNTS = 48.0  # in a pixel of glare
_GLARE_RATIO = 16.0  # to the median of the image
_EXTENDED_PIXELS = 256  # less glare than this keeps its counts, if it is fierce, and is otherwise harmless
_FIERCE = 8.0  # times the level at which glare begins
_FOOT = 0.25  # a slope belongs to the glare down to this share of its level
_FOOT_WIDTH = 3  # and for at most so many pixels
_SLOPE = (1 / 3, 2 / 3)  # of the foot's height, over which the estimate passes from the rest to the glare
_BESIDE = (0.0, 0.125)  # blurred share of glare, for a pixel to lie beside it
_NEAR = (0.0, 0.01)  # and near it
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
    if not (counts >= _LEAST_COUNTS).any():
        return run(scene, options)
    levels = _glare_level(counts, exposed, exposed > 0 if among is None else among)
    glares = counts >= levels
    for _ in range(_FOOT_WIDTH):
        glares = glares | ((local_maximum(glares.to(counts.dtype), 1) > 0) & (counts >= _FOOT * levels))

    def solve(images: Tensor, kind: int, options: Options) -> Outcome:
        whole, glare = scene.take(images), glares[images]
        if kind == _NONE:
            return run(whole, options)
        outer = run(whole.without(glare), options)
        if kind == _EXTENDED:
            inner = around_glare(method, whole, options.quiet(), _recipe_for_glare(recipe), glare)
        else:
            trials = outer.trials if options.sharpens else None  # nothing else reads them
            trials = trials and _with_counts(trials, whole, glare, options.seed)
            inner = Outcome(whole.background / whole.exposed.clamp_min(1e-6), outer.fits, {}, trials)
        # Where a slope runs up into the glare, the pixels left out were those that happened to be high.
        height = outer.estimate * whole.exposed / (_FOOT * levels[images])
        beside = blur(glare.to(counts.dtype), _FOOT_WIDTH)
        fade = ramp(beside, _NEAR) if inner.shielded else ramp(height, _SLOPE) * ramp(beside, _BESIDE)
        estimate = torch.lerp(outer.estimate, inner.estimate, fade.masked_fill(glare, 1))
        learnt = outer.recipe | {_PREFIX + k: v for k, v in inner.recipe.items()}
        return Outcome(estimate, inner.fits, learnt, inner.trials)

    fierce, extended = (counts >= _FIERCE * levels).flatten(1).any(1), glares.sum((1, 2)) >= _EXTENDED_PIXELS
    return by_kind(torch.maximum(_SMALL * fierce, _EXTENDED * extended), options, solve)


def _with_counts(trials: Trials, scene: Scene, glare: Tensor, seed: int) -> Trials:
    """Complete `trials` that lack the `glare`, whose counts are their own estimate."""
    folds, tried = Folds.deal(scene, trials.folds, seed), slice(trials.held_out.shape[1])
    rates = folds.rescale * folds.training / scene.exposed[:, None].clamp_min(1e-6)
    return trials._replace(
        estimates=rates[:, tried].where(glare[:, None], trials.estimates),
        held_out=folds.held_out[:, tried].where(glare[:, None], trials.held_out),
    )


def _recipe_for_glare(recipe: dict[str, Tensor] | None) -> dict[str, Tensor] | None:
    """Return what was learnt from glare or, if there was none to learn from, the `recipe` itself."""
    own = {name.removeprefix(_PREFIX): v for name, v in (recipe or {}).items() if name.startswith(_PREFIX)}
    return own or recipe


def _glare_level(counts: Tensor, exposure: Tensor, among: Tensor) -> Tensor:
    """Return the counts [images, height, width] from which a pixel outshines the pixels `among`."""
    among = (among & (exposure > 0)).flatten(1)
    ranked = (counts / exposure).flatten(1).where(among, torch.inf).sort(1).values
    median = ranked.gather(1, among.sum(1, keepdim=True) // 2)[..., None]
    return (_GLARE_RATIO * median * exposure).clamp_min(_LEAST_COUNTS)
