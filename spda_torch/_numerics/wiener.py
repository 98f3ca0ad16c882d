"""An empirical Wiener filter: what varies among similar patches of a pilot is signal, the rest noise."""

import torch
from torch import Tensor

from .chunks import chunks
from .patches import Folded, Unfolded, describe, patch_grid

_FREQUENCIES = 4  # a side; the pilot is smooth, so more find no better neighbours
_CONTRAST_DOUBT = 0.3  # pilots are too flat: the standard deviation allowed on a group's mean contrast


def nearest_patches(guide: Tensor, size: int, neighbours: int, reach: int) -> Tensor:
    """Group patches that just cover `guide` [images, height, width] with the most similar ones.

    Blocks of patches share one search window, which extends about `reach` pixels beyond them.
    Returns names [groups, neighbours].
    """
    features = describe(guide, size, min(size, _FREQUENCIES))
    features = features - features.double().mean((1, 2), keepdim=True).to(features.dtype)
    # With its squared norm as one more feature, a single product ranks a patch by distance.
    features = torch.cat([features, features.square().sum(-1, keepdim=True)], -1)
    images, rows, columns, depth = features.shape
    (own_y, near_y), (own_x, near_x) = (_blocks(n, size, reach, guide.device) for n in (rows, columns))

    def pairs(y: Tensor, x: Tensor, width: int) -> Tensor:
        return (y[:, None, :, None] * width + x[None, :, None, :]).flatten(2).flatten(0, 1)

    windows = pairs(near_y, near_x, columns)  # [blocks, candidates]
    owns = pairs(own_y, own_x, near_x.shape[1])  # [blocks, references], as places in the window
    names, features = patch_grid(guide, size).flatten(), features.view(-1, depth)
    jobs = torch.arange(images * len(windows), device=guide.device)
    groups = []
    for part in chunks(len(jobs), windows.shape[1] * max(depth, owns.shape[1])):
        image, block = jobs[part] // len(windows), jobs[part] % len(windows)
        window, own = windows[block] + image[:, None] * (rows * columns), owns[block][..., None]
        candidates = features.index_select(0, window.flatten()).view(*window.shape, depth)
        references = -2 * candidates.gather(1, own.expand(-1, -1, depth))
        references[..., -1].fill_(1)
        distances = references @ candidates.mT
        distances.scatter_(2, own, -torch.inf)  # whatever the ties, every pixel gets covered
        nearest = distances.topk(min(neighbours, window.shape[1]), largest=False, sorted=False).indices
        groups.append(names[window.gather(1, nearest.flatten(1))].view(-1, nearest.shape[2]))
    return torch.cat(groups)


def _blocks(length: int, size: int, reach: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Along one axis: each block's references within its window [blocks, n], and the window [blocks, m]."""
    blocks = max(1, round(length / (2 * reach)))
    each = -(-(1 + -(-(length - 1) // max(1, size - 1))) // blocks)
    own = torch.arange(blocks * each, device=device) * (length - 1) // max(1, blocks * each - 1)
    own = own.view(blocks, each)
    width = min(length, -(-length // blocks) + 2 * reach)
    first = ((own[:, :1] + own[:, -1:] + 1 - width) // 2).clamp(0, length - width)
    return own - first, first + torch.arange(width, device=device)


def wiener_filter(noisy: Tensor, variance: Tensor, pilot: Tensor, groups: Tensor, size: int) -> Tensor:
    """Filter each group of `noisy` with the mean and covariance that it has in `pilot`.

    `noisy`, its `variance` and `pilot` are [images, height, width]; `groups` holds names [groups, patches].
    """
    unfolded = [Unfolded(image, size) for image in (noisy, variance, pilot)]
    folded, count = Folded(pilot, size), groups.shape[1]
    identity = torch.eye(count + 1, dtype=pilot.dtype, device=pilot.device)
    for part in chunks(len(groups), 2 * count * max(count, size * size)):
        observed, noise, model = (patches[groups[part]] for patches in unfolded)
        mean, deviation = model.mean(1, keepdim=True), noise.mean(1, keepdim=True).sqrt()
        contrast = (mean - mean.mean(2, keepdim=True)) * (_CONTRAST_DOUBT * count**0.5)
        spread = torch.cat([model.sub_(mean), contrast], 1).div_(deviation)
        # The covariance has the rank of the group, so the system is solved between patches.
        gram = spread @ spread.mT
        diagonal = gram.diagonal(dim1=1, dim2=2)
        diagonal.add_(count + 4 * torch.finfo(gram.dtype).eps * diagonal.sum(1, keepdim=True))
        # Inverting the factor is several times faster than solving for so many right sides.
        basis = (
            torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gram)[0], identity, upper=False) @ spread
        )
        filtered = observed.sub_(mean).div_(deviation) @ basis.mT @ basis
        folded.add(groups[part], filtered.mul_(deviation).add_(mean))
    return folded.average(pilot)
