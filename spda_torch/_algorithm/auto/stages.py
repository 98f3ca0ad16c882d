"""The automatic method: mix candidates as held-out photons advise, filter, and smooth what is only noise.

Its first stage, which sets the sources aside, is `Scene`. A stack is [images, copies, height, width], where
the copies are the folds or a single one.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._numerics.resampling import typical_rate
from ..outcome import Outcome, Trials
from ..results import Fit
from ..scene import Scene
from ..settings import AutoSettings
from ..spda.scale import Options, Run
from .candidates import Candidate, candidates, try_where
from .contours import smooth_along_contours
from .dark import smooth_dark
from .filters import apply_filters, weigh_filters
from .folds import Folds, held_out_gain
from .weights import brightness_bands, choose_weights, mix, photon_shares

_TRIALS, _CONCLUSIONS, _FILTERS = 0.45, 0.25, 0.3  # shares of the time, for the progress bar
_QUICK = "quick"  # marks a recipe as followed quickly; one stored without it keeps the result that it had


class _Choice(NamedTuple):
    """What was chosen for a batch, now or by a recipe."""

    runs: list[Run]  # each candidate's estimate from all the photons
    weights: Tensor  # [images, bands, candidates]
    filter_weights: Tensor  # [images, 1, chains + 1]
    fits: list[Fit]
    trials: Trials | None = None  # of the mix
    quick: bool = False  # whether to give up a little accuracy for speed


def estimate(
    settings: AutoSettings,
    atoms: Tensor | None,
    scene: Scene,
    options: Options,
    recipe: dict[str, Tensor] | None,
) -> Outcome:
    """Estimate the background of `scene`, choosing how from its own photons or by a `recipe`."""
    offered = candidates(settings, atoms)
    bands = brightness_bands(scene.background[:, None], scene.exposure, settings.bands)
    choice = _recall(scene, offered, recipe) if recipe else _choose(scene, offered, bands, settings, options)
    pilot = mix([run.estimates for run in choice.runs], choice.weights, bands)
    rate = apply_filters(scene, pilot, settings, choice.filter_weights, choice.quick)
    rate = smooth_along_contours(rate, scene.exposed, settings.contours)
    if settings.smooth_dark:
        rate = smooth_dark(rate, scene.background, scene.exposed, choice.trials)
    options.advance(_FILTERS)
    return Outcome(rate, choice.fits, _recipe_of(choice), choice.trials)


def _choose(
    scene: Scene, offered: list[Candidate], bands: Tensor, settings: AutoSettings, options: Options
) -> _Choice:
    """Deal the photons into folds, try each candidate without each fold, and weigh them by that fold."""
    folds = Folds.deal(scene, settings.folds, options.seed)
    parts = [options.part(c.work / sum(c.work for c in offered)) for c in offered]
    rates = typical_rate(scene.background, options.shared).clamp_min(0)
    allowed = torch.stack([candidate.suits(rates) for candidate in offered], 1)
    trials = _try_candidates(scene, folds, offered, allowed, parts)
    weights, pilots = _weigh_candidates(scene, folds, trials, allowed, settings, options.shared)
    weights = F.normalize(weights * weights.new_tensor([c.promise for c in offered]), p=1, dim=2)
    filter_weights = weigh_filters(scene, folds, pilots, rates, settings, options.shared)
    shares = photon_shares(weights, bands, pilots, options.shared)
    runs = [
        candidate.conclude(scene, trial, share, part.part(_CONCLUSIONS))
        for candidate, trial, share, part in zip(offered, trials, shares.T, parts, strict=True)
    ]
    gains = held_out_gain(pilots, folds.photons, scene, settings.folds)
    fits = _report(scene, settings, runs, shares, gains)
    return _Choice(runs, weights, filter_weights, fits, Trials(pilots, folds.held_out, settings.folds))


def _try_candidates(
    scene: Scene, folds: Folds, offered: list[Candidate], allowed: Tensor, parts: list[Options]
) -> list[Run]:
    """Run each candidate without each fold, on the images [images, candidates] where it is `allowed`."""
    trials, earlier = [], folds.training
    for suited, candidate, part in zip(allowed.T, offered, parts, strict=True):
        trial = try_where(suited, candidate, folds.training, scene.exposure, earlier, part.part(_TRIALS))
        earlier = trial.estimates.where(suited.view(-1, 1, 1, 1), earlier)
        trials.append(folds.scale_up(trial))
    return trials


def _weigh_candidates(
    scene: Scene, folds: Folds, trials: list[Run], allowed: Tensor, settings: AutoSettings, shared: bool
) -> tuple[Tensor, Tensor]:
    """Return the candidates' weights, and the stack of their mix."""
    stacks = [trial.estimates for trial in trials]
    bands = brightness_bands(folds.training, scene.exposure, settings.bands)
    weights = choose_weights(
        stacks, folds.held_out, scene.exposed, bands, shared, flat_last=True, allowed=allowed
    )
    return weights, mix(stacks, weights, bands)


def _recall(scene: Scene, offered: list[Candidate], recipe: dict[str, Tensor]) -> _Choice:
    """Run the candidates that `recipe` gives weight to, with its dictionaries."""
    unused, quick = Run(torch.zeros_like(scene.counts[:, None]), []), _QUICK in recipe
    used = recipe["weights"].any(0).tolist()
    runs = [
        candidate.follow(scene, recipe.get(f"dictionary_{index}"), quick) if used[index] else unused
        for index, candidate in enumerate(offered)
    ]
    weights = recipe["weights"].expand(len(scene.counts), -1, -1)
    filter_weights = recipe["filter_weights"].expand(len(scene.counts), -1, -1)
    return _Choice(runs, weights, filter_weights, [], quick=quick)


def _recipe_of(choice: _Choice) -> dict[str, Tensor]:
    learnt = {
        f"dictionary_{index}": run.fits[0].dictionary for index, run in enumerate(choice.runs) if run.fits
    }
    weights = {"weights": choice.weights[0], "filter_weights": choice.filter_weights[0]}
    return learnt | weights | {_QUICK: choice.weights.new_ones(())}


def _report(
    scene: Scene, settings: AutoSettings, runs: list[Run], shares: Tensor, gains: Tensor
) -> list[Fit]:
    """Describe each image, given its candidates' `shares` [images, candidates] and its held-out gain."""
    sources = [0] * len(shares) if scene.sources is None else scene.sources.number.tolist()
    fits = []
    for image, (row, gain) in enumerate(zip(shares.tolist(), gains.tolist(), strict=True)):
        scales = {label: share for label, share in zip(settings.labels, row, strict=True) if share > 0}
        chosen = zip(settings.labels, runs, strict=True)
        learnt = {label: run.fits[image] for label, run in chosen if run.fits and label in scales}
        fits.append(Fit(scales, learnt, gain if abs(gain) < torch.inf else None, sources[image]))
    return fits
