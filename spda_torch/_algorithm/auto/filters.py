"""Chains of Wiener steps, each of which filters the counts anew with the last result as its pilot."""

import torch
from torch import Tensor

from ..._numerics.resampling import local_rate, mean_rate, mirror
from ..._numerics.wiener import nearest_patches, wiener_filter
from ..settings import WienerStep
from ..spda.frames import for_each


def filter_chains(
    stack: Tensor,
    exposure: Tensor | None,
    pilot: Tensor,
    chains: tuple[tuple[WienerStep, ...], ...],
    wanted: Tensor,
) -> Tensor:
    """Run each chain from `pilot`: [images, chains + 1, copies, height, width], the pilot itself last.

    The pilot also stands in wherever `wanted` [images, chains] is False.
    """
    results = torch.stack([pilot] * (len(chains) + 1), 1)
    for index, chain in enumerate(chains):
        images = wanted[:, index].nonzero()[:, 0]
        if len(images):
            counts, estimate = stack[images], pilot[images].flatten(0, 1)
            exposed = None if exposure is None else for_each(exposure[images], counts)
            for step in chain:
                estimate = _wiener_step(counts.flatten(0, 1), exposed, estimate, step)
            results[images, index] = estimate.reshape(counts.shape)
    return results


def _wiener_step(counts: Tensor, exposure: Tensor | None, pilot: Tensor, step: WienerStep) -> Tensor:
    """Filter `counts` [images, height, width] as `pilot` suggests, with Poisson variance."""
    noisy, variance = counts, pilot.clamp_min(0) + 0.03 * mean_rate(counts, exposure) + 1e-12
    if exposure is not None:  # the pilot makes up for what a pixel lacks of its neighbours' exposure
        topped = torch.maximum(exposure, local_rate(exposure * exposure, exposure, 2.0)).clamp_min(1e-6)
        noisy, variance = pilot + (counts - exposure * pilot) / topped, variance / topped
    height, width = counts.shape[1:]
    shape = (max(height, step.patch_size), max(width, step.patch_size))
    noisy, variance, pilot = (mirror(image, (0, 0), shape) for image in (noisy, variance, pilot))
    groups = nearest_patches(pilot, step.patch_size, step.group_size, step.reach)
    filtered = wiener_filter(noisy, step.strength * variance, pilot, groups, step.patch_size)
    return filtered[:, :height, :width].clamp_min(0)
