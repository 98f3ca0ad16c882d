"""An empirical Wiener filter: what varies among similar patches of a pilot is signal, the rest noise."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .chunks import chunks
from .patches import Folded, Unfolded, dct_basis, describe, patch_grid
from .regression import regress

_FREQUENCIES = 4  # a side; the pilot is smooth, so more find no better neighbours


class Span(NamedTuple):
    """How patches extend along the batch, when its images are the planes of a cube."""

    depth: int = 1  # planes in a patch
    reach: int = 0  # how many planes away similar patches are sought
    frequencies: int = 1  # along the planes, by which patches are compared


_ONE_PLANE = Span()


def nearest_patches(
    guide: Tensor, size: int, neighbours: int, reach: int, span: Span = _ONE_PLANE, spacing: float = 1.0
) -> Tensor:
    """Group patches that just cover `guide` [images, height, width] with the most similar ones.

    With a `spacing` above 1 they lie so many times as far apart.
    Blocks of patches share one search window, which extends about `reach` pixels beyond them.
    Returns names [groups, neighbours].
    """
    features = describe(guide, size, min(size, _FREQUENCIES if span.depth == 1 else _FREQUENCIES - 1))
    if span.depth > 1:
        basis = dct_basis(span.depth, guide)[: span.frequencies]
        features = (features.unfold(0, span.depth, 1) @ basis.T).flatten(3)
    centre = features.mean((0, 1, 2) if span.reach else (1, 2), keepdim=True, dtype=torch.float64)
    features = features - centre.to(features.dtype)
    # With its squared norm as one more feature, a single product ranks a patch by distance.
    features = torch.cat([features, features.square().sum(-1, keepdim=True)], -1)
    images, rows, columns, depth = features.shape
    own_y, near_y = _blocks(rows, spacing * (size - 1), reach, guide.device)
    own_x, near_x = _blocks(columns, spacing * (size - 1), reach, guide.device)
    own_z, near_z = _blocks(images, span.depth - 1, span.reach, guide.device)

    def pairs(y: Tensor, x: Tensor, width: int) -> Tensor:
        return (y[:, None, :, None] * width + x[None, :, None, :]).flatten(2).flatten(0, 1)

    windows = pairs(near_y, near_x, columns)  # [blocks, candidates], in one plane
    owns = pairs(own_y, own_x, near_x.shape[1])  # [blocks, references], as places in the window
    names, features = patch_grid(guide, size).flatten(), features.view(-1, depth)
    jobs = torch.arange(len(near_z) * len(windows), device=guide.device)
    groups = []
    each = near_z.shape[1] * windows.shape[1] * max(depth, own_z.shape[1] * owns.shape[1])
    for part in chunks(len(jobs), each):
        planes, block = jobs[part] // len(windows), jobs[part] % len(windows)
        window = (near_z[planes, :, None] * (rows * columns) + windows[block, None]).flatten(1)
        own = (own_z[planes, :, None] * windows.shape[1] + owns[block, None]).flatten(1)[..., None]
        candidates = features.index_select(0, window.flatten()).view(*window.shape, depth)
        references = -2 * candidates.gather(1, own.expand(-1, -1, depth))
        references[..., -1].fill_(1)
        distances = references @ candidates.mT
        distances.scatter_(2, own, -torch.inf)  # whatever the ties, every pixel gets covered
        nearest = distances.topk(min(neighbours, window.shape[1]), largest=False, sorted=False).indices
        groups.append(names[window.gather(1, nearest.flatten(1))].view(-1, nearest.shape[2]))
    return torch.cat(groups)


@lru_cache(maxsize=512)
def _blocks(length: int, stride: float, reach: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Along one axis: each block's references within its window [blocks, n], and the window [blocks, m]."""
    if not reach:  # every place is a block of its own
        places = torch.arange(length, device=device)[:, None]
        return torch.zeros_like(places), places
    blocks = max(1, round(length / (2 * reach)))
    each = math.ceil((1 + math.ceil((length - 1) / max(1, stride))) / blocks)
    own = (np.arange(blocks * each) * (length - 1) // max(1, blocks * each - 1)).reshape(blocks, each)
    width = min(length, math.ceil(length / blocks) + 2 * reach)
    first = ((own[:, :1] + own[:, -1:] + 1 - width) // 2).clip(0, length - width)
    return torch.from_numpy(own - first).to(device), torch.from_numpy(first + np.arange(width)).to(device)


def wiener_filter(
    noisy: Tensor,
    variance: Tensor,
    pilot: Tensor,
    groups: Tensor,
    size: int,
    contrast: float,
    binning: int = 1,
    depth: int = 1,
    blurred: Tensor | None = None,
) -> Tensor:
    """Filter each group of `noisy` with the mean and covariance that it has in `pilot`.

    `noisy`, its `variance` and `pilot` are [images, height, width]; `groups` holds names [groups, patches].
    Pilots are too flat, so the contrast of the mean may vary too, by the share `contrast`.
    Each result is a combination of its group's pilots. With `binning`, a divisor of `size`, that
    combination is found on sums of blocks of pixels, and applied at full size. A patch runs through
    `depth` images. With a `blurred` pilot, the combination is found on that, and applied to the sharp one.
    """
    binned = [
        Unfolded(image, size, binning) for image in (noisy, variance, pilot if blurred is None else blurred)
    ]
    whole = Unfolded(pilot, size) if binning > 1 or blurred is not None else None
    folded, count = Folded(pilot, size), groups.shape[1]
    planes = pilot[0].numel() * torch.arange(depth, device=pilot.device)
    for part in chunks(len(groups), 2 * count * max(count, depth * size * size)):
        names = groups[part, :, None] + planes
        observed, noise, model = (patches[names].flatten(2) for patches in binned)
        mean, spread = _mean_and_spread(model, contrast)
        deviation = noise.mean(1, keepdim=True).sqrt()
        residual, whitened = observed.sub_(mean).div_(deviation), spread / deviation
        if whole is not None:
            mean, spread = _mean_and_spread(whole[names].flatten(2), contrast)
        filtered = regress(residual, whitened, spread, ridge=count).add_(mean)
        folded.add(names, filtered.unflatten(2, (depth, -1)))
    return folded.average(pilot)


def _mean_and_spread(model: Tensor, contrast: float) -> tuple[Tensor, Tensor]:
    """Return the mean of `model` [groups, patches, pixels], and the ways in which the truth may differ."""
    groups, count, pixels = model.shape
    mean, spread = model.mean(1, keepdim=True), model.new_empty(groups, count + 1, pixels)
    torch.sub(model, mean, out=spread[:, :count])
    spread[:, count:] = (mean - mean.mean(2, keepdim=True)) * (contrast * count**0.5)
    return mean, spread
