"""Algorithm 1: disjoint groups of similar patches, by a chain of pivots."""

import torch
from torch import Tensor

from .chunks import product

# Dropping the patches that are taken shortens every later step, but costs as much as a dozen.
_DROP_AT, _LEAST_TO_DROP = 0.7, 2000  # the share of a set that is left, and the patches
_SQUARINGS = 3  # of a covariance, to bring out its principal axis


def group_patches(features: Tensor, names: Tensor, size: int, tolerance: float = 0.0) -> list[Tensor]:
    """Divide each set of patches into groups of at least `size`.

    A group is the pivot's nearest patches among those left, and the nearest that it leaves out is the
    next pivot. All sets advance together, and nothing in the chain waits on the host.

    Parameters
    ----------
    features : [sets, patches, features]
        Descriptors, compared by Euclidean distance.
    names : [sets, patches]
        What to call each patch in the result.
    tolerance
        The paper's epsilon. A full group goes on growing, to twice `size` at most, while each
        squared distance is less than ``tolerance ** 2`` beyond the one before.

    Returns
    -------
    One tensor of names [groups, patches] for each group size that occurs, in the order of the sets.
    """
    sets, count, _ = features.shape
    if count < 2 * size:
        return [names]
    steps = count // size
    labels = _chain(features, size, steps, tolerance)
    # Too few are left over to form a group, so they join the last one.
    labels = torch.where(labels < steps, labels, labels.masked_fill(labels == steps, 0).amax(1, keepdim=True))
    labels = (labels + steps * torch.arange(sets, device=labels.device)[:, None]).flatten()
    labels, order = labels.sort(stable=True)
    members, sizes = names.flatten()[order], torch.bincount(labels)[labels]
    return [members[sizes == width].view(-1, width) for width in sizes.unique().tolist()]


def _chain(features: Tensor, size: int, steps: int, tolerance: float) -> Tensor:
    """Label each patch [sets, patches] with its group, or with `steps` if it is left over."""
    sets, count, depth = features.shape
    pivot = torch.linalg.vector_norm(features, dim=2).argmin(1, keepdim=True)
    mean = features.mean(1, keepdim=True, dtype=torch.float64)
    features = features - mean.to(features.dtype)  # less cancellation
    columns, norms = features.mT.contiguous(), features.square().sum(-1)  # a norm is infinite once taken
    places = torch.arange(count, device=features.device).expand(sets, -1)  # of the columns, among the patches
    reach, groups = min(count, (2 * size if tolerance else size) + 1), []
    for step in range(steps):
        centre, left = columns.gather(2, pivot[:, None].expand(-1, depth, -1)).mT, count - step * size
        if max(reach, _LEAST_TO_DROP) < left < _DROP_AT * norms.shape[1]:
            free = norms.isinf().argsort(dim=1, stable=True)[:, :left]
            norms, places = norms.gather(1, free), places.gather(1, free)
            columns = columns.gather(2, free[:, None].expand(-1, depth, -1))
        distances = torch.baddbmm(norms[:, None], centre, columns, alpha=-2)[:, 0]
        distances, nearest = distances.topk(reach, largest=False)
        patches = nearest if norms.shape[1] == count else places.gather(1, nearest)
        if tolerance:
            close = distances[:, size:-1] - distances[:, size - 1 : -2] < tolerance**2
            taken = size + close.cumprod(1).sum(1, keepdim=True)
            pivot, full = nearest.gather(1, taken), distances[:, size - 1, None].isfinite()
            inside = (torch.arange(reach, device=taken.device) < taken) & full
            groups.append(patches.masked_fill(~inside, count))  # a spare place, which is dropped
            norms.scatter_(1, nearest, norms.gather(1, nearest).masked_fill(inside, torch.inf))
        else:
            pivot = nearest[:, -1:]
            groups.append(patches[:, :size])
            norms.scatter_(1, nearest[:, :size], torch.inf)
    numbers = torch.arange(steps * groups[0].shape[1], device=features.device) // groups[0].shape[1]
    labels = torch.full((sets, count + 1), steps, device=features.device)
    return labels.scatter_(1, torch.cat(groups, 1), numbers.expand(sets, -1))[:, :count]


def split_sets(features: Tensor, names: Tensor, size: int, limit: int) -> tuple[Tensor, Tensor]:
    """Halve sets of patches along their principal axes until none has more than about `limit`.

    The chain costs the square of a set's length, so this makes grouping linear. A few patches are
    repeated so that every set divides into groups of exactly `size`. Shapes as for `group_patches`.
    """
    count, depth = features.shape[1:]
    halvings = (-(-count // limit) - 1).bit_length()
    unit = size << halvings
    padded = -(-count // unit) * unit
    repeats = torch.arange(padded, device=names.device) * count // padded
    features, names = features.index_select(1, repeats), names[:, repeats]
    for _ in range(halvings):
        sample = features[:, :: max(1, features.shape[1] // 1024)].double()
        sample = sample - sample.mean(1, keepdim=True)
        covariance = sample.mT @ sample
        spread = covariance.diagonal(dim1=1, dim2=2)[:, None]
        power = covariance / spread.sum(2, keepdim=True).clamp_min(1e-30)
        for _ in range(_SQUARINGS):
            power = power @ power
        axis = torch.nn.functional.normalize(spread @ power, dim=2, eps=1e-300)
        order = product(axis.to(features.dtype), features.mT)[:, 0].argsort(dim=1, stable=True)
        order = (order + order.shape[1] * torch.arange(len(order), device=order.device)[:, None]).flatten()
        features = features.flatten(0, 1).index_select(0, order).view(2 * len(names), -1, depth)
        names = names.flatten()[order].view(len(features), -1)
    return features, names
