"""The automatic method: mix runs of SPDA at several scales as held-out photons advise, then filter.

A stack is [images, copies, height, width], where the copies are the folds or a single one.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..results import Fit, Recipe
from ..settings import AutoSettings, Settings
from ..spda.atoms import analytic_atoms
from ..spda.scale import Options, Run, run_scale
from .filters import filter_chains
from .folds import held_out_gain, thin
from .scene import Scene, typical_rate
from .weights import choose_weights, mix

_SCALES_SHARE = 0.75  # of the time, for the progress bar


class _Folds(NamedTuple):
    """Stacks, with a copy for each fold."""

    dealt: Tensor  # the fold's photons
    held: Tensor  # the background's among them, scaled up to stand for the whole image
    seen: Tensor  # the background's photons outside the fold
    boost: float  # from those to all of them

    @classmethod
    def of(cls, scene: Scene, seed: int) -> "_Folds":
        count = scene.settings.folds
        dealt = thin(scene.counts, count, seed)
        held = dealt * scene.share[:, None]
        return cls(dealt, count * held, scene.background - held, count / (count - 1))


def choose_and_denoise(
    counts: Tensor, exposure: Tensor | None, settings: AutoSettings, atoms: Tensor | None, options: Options
) -> tuple[Tensor, list[Fit], Recipe]:
    """Denoise `counts` [images, height, width]. The recipe is meant for ``options.shared``."""
    faint = [False] * len(counts)
    if settings.faint:
        faint = (typical_rate(counts, options.shared) < settings.faint_below).tolist()
    estimate = torch.empty_like(counts)
    fits: dict[int, Fit] = {}
    for kind in set(faint):
        images = [image for image, flag in enumerate(faint) if flag == kind]
        index = torch.tensor(images, device=counts.device)
        chosen = settings.faint if settings.faint and kind else settings
        scene = Scene.of(counts[index], None if exposure is None else exposure[index], chosen)
        estimate[index], found, tensors = _denoise(scene, atoms, options.part(len(images) / len(counts)))
        fits.update(zip(images, found, strict=True))
        recipe = Recipe({**tensors, "faint": torch.tensor(kind, device="cpu")})
    return estimate, [fits[image] for image in range(len(counts))], recipe


def _denoise(
    scene: Scene, atoms: Tensor | None, options: Options
) -> tuple[Tensor, list[Fit], dict[str, Tensor]]:
    settings, folds = scene.settings, _Folds.of(scene, options.seed)
    work = sum(map(_work, settings.scales)) * (1 + settings.rerun)

    def part(scale: Settings) -> Options:
        return options.part(_SCALES_SHARE * _work(scale) / work)

    def run(stack: Tensor, scale: Settings) -> Run:
        return run_scale(stack, scene.exposure, scale, _start(scale, atoms), part(scale))

    runs = [run(folds.seen, replace(scale, phases=settings.folds)) for scale in settings.scales]
    candidates = folds.boost * torch.stack([*(r.estimates for r in runs), *scene.smooth(folds.seen)], 1)
    fold_bands, bands = scene.bands(folds.seen), scene.bands(scene.background)
    weights = choose_weights(
        candidates, folds.held, scene.exposed, fold_bands, options.shared, flat_last=True
    )

    averages = candidates.mean(2, keepdim=True)
    for index, (scale, used) in enumerate(zip(settings.scales, _used(weights), strict=False)):
        if settings.rerun and used:
            runs[index] = run(scene.background, scale)
            averages[:, index] = (averages[:, index] + runs[index].estimates.mean(1, keepdim=True)) / 2
        elif settings.rerun:
            part(scale).advance(1)
    pilot = mix(averages, weights, bands)
    filter_weights, tested = _weigh_filters(
        scene, folds, mix(candidates, weights, fold_bands), options.shared
    )
    estimate = _finish(scene, pilot, filter_weights)
    options.advance(1 - _SCALES_SHARE if runs else 1.0)

    shares = ((bands * pilot[:, None].clamp_min(1e-20)).double().sum((2, 3, 4))[..., None] * weights).sum(1)
    tensors = {f"dictionary_{index}": r.fits[0].dictionary for index, r in enumerate(runs)}
    tensors.update(weights=weights[0], filter_weights=filter_weights[0])
    return estimate, _report(scene, folds, tested, shares, runs), tensors


def denoise_as(counts: Tensor, exposure: Tensor | None, settings: AutoSettings, recipe: Recipe) -> Tensor:
    """Denoise `counts` [images, height, width] with the dictionaries and weights of `recipe`."""
    settings = settings.faint if settings.faint and recipe.tensors["faint"] else settings
    scene = Scene.of(counts, exposure, settings)
    frozen = {name: tensor.to(counts) for name, tensor in recipe.tensors.items()}
    candidates = [torch.zeros_like(scene.background)] * len(settings.scales) + scene.smooth(scene.background)
    for index, (scale, used) in enumerate(zip(settings.scales, _used(frozen["weights"]), strict=False)):
        if used:
            coding, atoms = replace(scale.coding_only(), phases=2), frozen[f"dictionary_{index}"]
            run = run_scale(scene.background, exposure, coding, atoms, Options())
            candidates[index] = run.estimates.mean(1, keepdim=True)
    pilot = mix(torch.stack(candidates, 1), frozen["weights"][None], scene.bands(scene.background))
    return _finish(scene, pilot, frozen["filter_weights"][None])


def _work(scale: Settings) -> float:
    return (scale.patch_size / scale.binning / scale.stride) ** 2 * scale.passes * (scale.rounds + 1)


def _used(weights: Tensor) -> list[bool]:
    """Say which candidates have any weight in `weights` [..., candidates]."""
    return weights.flatten(0, -2).any(0).tolist()


def _start(scale: Settings, atoms: Tensor | None) -> Tensor | None:
    """Add the user's atoms, resampled to the scale's patches, to the built-in ones."""
    if atoms is None:
        return None
    size = scale.patch_size
    resampled = F.interpolate(atoms[:, None], (size, size), mode="bilinear", antialias=True)[:, 0]
    return torch.cat([analytic_atoms(size, atoms), resampled])


def _weigh_filters(scene: Scene, folds: _Folds, pilots: Tensor, shared: bool) -> tuple[Tensor, Tensor]:
    """Return weights [images, 1, chains + 1] for the chains and the pilot, and the stack last tested."""
    settings, chains = scene.settings, scene.settings.filters
    least = pilots.new_tensor([max(step.least_rate for step in chain) for chain in chains])
    tried = typical_rate(scene.background[:, 0], shared).clamp_min(0)[:, None] >= least
    if settings.filter_share is not None or len(chains) <= 1:
        share = 1.0 if settings.filter_share is None else settings.filter_share
        weights = pilots.new_tensor([share * (1 - share) ** turn for turn in range(len(chains))])
    else:
        half = (settings.folds + 1) // 2  # filters are costly and few, so half of the folds will do
        seen, held = folds.seen[:, :half], folds.held[:, :half]
        pilots = (pilots[:, :half] / folds.boost).contiguous()
        filtered = folds.boost * filter_chains(seen, scene.exposure, pilots, chains, tried)
        everywhere = torch.ones_like(seen[:, None])
        weights = choose_weights(filtered, held, scene.exposed, everywhere, shared, flat_last=False)
        pilots, weights = mix(filtered, weights, everywhere), weights[..., :-1]
    weights = weights * tried[:, None]
    return torch.cat([weights, (1 - weights.sum(2, keepdim=True)).clamp_min(0)], 2), pilots


def _finish(scene: Scene, pilot: Tensor, weights: Tensor) -> Tensor:
    """Filter all the photons by the chains that have weight, and complete the scene."""
    wanted = (weights[:, 0, :-1] > 0).expand(len(pilot), -1)
    filtered = filter_chains(scene.background, scene.exposure, pilot, scene.settings.filters, wanted)
    estimate = mix(filtered, weights, torch.ones_like(pilot[:, None]))
    # Filtering can ring down to zero beside a bright edge, and zero would call the next photon impossible.
    return scene.complete(torch.maximum(estimate, 0.3 * pilot).clamp_min(0)[:, 0])


def _report(scene: Scene, folds: _Folds, tested: Tensor, shares: Tensor, runs: list[Run]) -> list[Fit]:
    """Describe each image, given the stack `tested` and each candidate's photons [images, candidates]."""
    labels, sources = scene.settings.labels, [0] * len(tested)
    if scene.sources is not None:
        tested, sources = tested + scene.sources.rate[:, None], scene.sources.number.tolist()
    held = folds.dealt[:, : tested.shape[1]]
    gains = held_out_gain(tested, held, scene.counts, scene.exposed, scene.settings.folds).tolist()
    fits = []
    for image, row in enumerate((shares / shares.sum(1, keepdim=True)).tolist()):
        scales = {label: share for label, share in zip(labels, row, strict=True) if share > 0}
        chosen = {label: run.fits[image] for label, run in zip(labels, runs, strict=False) if label in scales}
        fits.append(
            Fit(scales, chosen, gains[image] if abs(gains[image]) < torch.inf else None, sources[image])
        )
    return fits
