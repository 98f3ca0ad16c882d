"""The automatic method: mix runs of SPDA at several scales as held-out photons advise, then filter."""

from dataclasses import replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._numerics.resampling import local_rate, match_flux, mean_rate
from .atoms import analytic_atoms
from .filtering import filter_chains
from .frames import for_each
from .mixing import choose_weights, memberships, mix
from .results import Fit, Recipe, ScaleFit
from .scale import Options, run_scale
from .settings import AutoSettings, Settings
from .sources import Sources, add_sources, find_sources
from .thinning import held_out_gain, thin

_BAND_BLUR = 3.0  # pixels over which brightness is measured


def choose_and_denoise(
    counts: Tensor, exposure: Tensor | None, settings: AutoSettings, atoms: Tensor | None, options: Options
) -> tuple[Tensor, list[Fit], Recipe]:
    """Denoise `counts` [images, height, width]. The recipe is the first image's, or the shared one."""
    scene = _Scene.of(counts, exposure, settings)
    dealt = thin(counts, settings.folds, options.seed)
    held = dealt * scene.share[:, None]
    seen = scene.background[:, None] - held
    held = held * settings.folds  # each an estimate of the whole image
    boost = settings.folds / (settings.folds - 1)  # from a run's photons to all of them

    scales = [replace(scale, phases=settings.folds) for scale in settings.scales]
    work = [_work(scale) for scale in scales]
    runs = [
        run_scale(seen, exposure, scale, _start(scale, atoms), options.part(0.75 * share / sum(work)))
        for scale, share in zip(scales, work, strict=True)
    ]
    candidates = boost * torch.stack(
        [*(run.estimates for run in runs), *_smooth(seen, exposure, settings)], 1
    )
    fold_bands, bands = (_bands(stack, exposure, settings) for stack in (seen, scene.background[:, None]))
    weights = choose_weights(candidates, held, scene.exposed, fold_bands, options.shared, flat_last=True)
    pilot = mix(candidates.mean(2, keepdim=True), weights, bands)
    tested = mix(candidates, weights, fold_bands)

    filter_weights = torch.eye(len(settings.filters) + 1, dtype=counts.dtype, device=counts.device)[:1]
    filter_weights = filter_weights.expand(len(counts), 1, -1)
    if len(settings.filters) > 1:
        # Filters are costly and few, so half of the folds are enough to weigh them.
        seen, held, dealt, tested = (
            stack[:, : (settings.folds + 1) // 2] for stack in (seen, held, dealt, tested)
        )
        filtered = boost * filter_chains(seen, exposure, (tested / boost).contiguous(), settings.filters)
        everywhere = torch.ones_like(seen[:, None])
        filter_weights = choose_weights(
            filtered, held, scene.exposed, everywhere, options.shared, flat_last=False
        )
        tested = mix(filtered, filter_weights, everywhere)
    estimate = _finish(scene, pilot, filter_weights, settings)
    options.advance(0.25 if scales else 1.0)

    sources = torch.zeros_like(counts[:, 0, 0]) if scene.sources is None else scene.sources.number
    tested = tested if scene.sources is None else tested + scene.sources.rate[:, None]
    shares = ((bands * pilot[:, None].clamp_min(1e-20)).double().sum((2, 3, 4))[..., None] * weights).sum(1)
    summary = (
        shares / shares.sum(1, keepdim=True),
        held_out_gain(tested, dealt, counts, scene.exposed, settings.folds),
        sources,
    )
    fits = [
        _report(settings, [run.fits[image] for run in runs], *values)
        for image, values in enumerate(zip(*(tensor.tolist() for tensor in summary), strict=True))
    ]
    dictionaries = {f"dictionary_{index}": run.fits[0].dictionary for index, run in enumerate(runs)}
    return (
        estimate,
        fits,
        Recipe({"weights": weights[0], "filter_weights": filter_weights[0], **dictionaries}),
    )


def denoise_as(counts: Tensor, exposure: Tensor | None, settings: AutoSettings, recipe: Recipe) -> Tensor:
    """Denoise `counts` [images, height, width] with the dictionaries and weights of `recipe`."""
    scene = _Scene.of(counts, exposure, settings)
    seen, frozen = scene.background[:, None], {key: value.to(counts) for key, value in recipe.tensors.items()}
    needed = frozen["weights"].any(0).tolist()
    runs = [
        run_scale(
            seen, exposure, replace(scale.coding_only(), phases=2), frozen[f"dictionary_{index}"], Options()
        ).estimates.mean(1, keepdim=True)
        if needed[index]
        else torch.zeros_like(seen)
        for index, scale in enumerate(settings.scales)
    ]
    candidates = torch.stack([*runs, *_smooth(seen, exposure, settings)], 1)
    pilot = mix(candidates, frozen["weights"][None], _bands(seen, exposure, settings))
    return _finish(scene, pilot, frozen["filter_weights"][None], settings)


class _Scene(NamedTuple):
    """Images [images, height, width], with their compact sources set aside."""

    counts: Tensor
    exposure: Tensor | None
    exposed: Tensor  # the exposure, or ones
    sources: Sources | None
    share: Tensor  # of the photons, that belongs to the background
    background: Tensor

    @classmethod
    def of(cls, counts: Tensor, exposure: Tensor | None, settings: AutoSettings) -> "_Scene":
        sources = find_sources(counts, exposure) if settings.sources else None
        share = torch.ones_like(counts) if sources is None else sources.background_share
        exposed = torch.ones_like(counts) if exposure is None else exposure
        return cls(counts, exposure, exposed, sources, share, counts * share)


def _work(scale: Settings) -> float:
    return (scale.patch_size / scale.binning / scale.stride) ** 2 * scale.passes * (scale.rounds + 1)


def _start(scale: Settings, atoms: Tensor | None) -> Tensor | None:
    """Add the user's atoms, resampled to the scale's patches, to the built-in ones."""
    if atoms is None:
        return None
    size = scale.patch_size
    resampled = F.interpolate(atoms[:, None], (size, size), mode="bilinear", antialias=True)[:, 0]
    return torch.cat([analytic_atoms(size, atoms), resampled])


def _smooth(stack: Tensor, exposure: Tensor | None, settings: AutoSettings) -> list[Tensor]:
    """Return the candidates that need no patches, each shaped as `stack`: the blurs, then the flat image."""
    counts, exposure = stack.flatten(0, 1), for_each(exposure, stack)
    images = [local_rate(counts, exposure, sigma) for sigma in settings.blurs]
    return [image.reshape(stack.shape) for image in (*images, mean_rate(counts, exposure).expand_as(counts))]


def _bands(stack: Tensor, exposure: Tensor | None, settings: AutoSettings) -> Tensor:
    """Return each pixel's share in the bands of brightness: [images, bands, copies, height, width]."""
    if not settings.bands:
        return torch.ones_like(stack[:, None])
    counts, exposure = stack.flatten(0, 1), for_each(exposure, stack)
    mean = mean_rate(counts, exposure).clamp_min(1e-20)
    # A few photons' worth of the mean keeps chance clusters and gaps from counting as bright or dark.
    prior = 2 / (4 * torch.pi * _BAND_BLUR**2)
    relative = (local_rate(counts, exposure, _BAND_BLUR) + prior) / (mean + prior)
    return memberships(relative.view_as(stack))


def _finish(scene: _Scene, pilot: Tensor, weights: Tensor, settings: AutoSettings) -> Tensor:
    """Filter all the photons, put the sources back, and make the flux that of the counts."""
    needed = weights.flatten(0, 1).any(0).tolist()
    chains = tuple(chain if used else () for chain, used in zip(settings.filters, needed, strict=False))
    filtered = filter_chains(scene.background[:, None], scene.exposure, pilot, chains)
    estimate = mix(filtered, weights, torch.ones_like(pilot[:, None]))[:, 0].clamp_min(0)
    # Filtering can ring down to zero beside a bright edge, and zero would call the next photon impossible.
    estimate = torch.maximum(estimate, 0.3 * pilot[:, 0])
    estimate = match_flux(estimate, scene.background, scene.exposure)
    if scene.sources is not None:
        estimate = add_sources(estimate, scene.sources, scene.counts, scene.exposure).clamp_min(0)
    return match_flux(estimate, scene.counts, scene.exposure)


def _report(
    settings: AutoSettings, runs: list[ScaleFit], shares: list[float], gain: float, sources: int
) -> Fit:
    scales = {label: share for label, share in zip(settings.labels, shares, strict=True) if share > 0}
    chosen = {label: run for label, run in zip(settings.labels, runs, strict=False) if label in scales}
    return Fit(scales, chosen, gain if abs(gain) < torch.inf else None, int(sources))
