"""Scoring every atom for every group at once, by the gain that a Newton step promises."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .chunks import chunks, joined, product
from .codes import Code
from .model import Model
from .patches import Observed

_BUNDLE_COST = 8  # of copying a dictionary, in groups scored


def best_atoms(
    observed: Observed, code: Code, dictionary: Tensor, model: Model, shortlist: int
) -> tuple[Tensor, Tensor]:
    """Return the best scores [groups, shortlist], in nats a patch, and their atoms as rows of a support.

    Vacancies, and atoms that a group already has, score -inf.
    """
    width, patches = dictionary.shape[1], code.members.shape[1]
    vacancies = torch.where(dictionary.amax(2) > 0, 0.0, -torch.inf)
    owners = observed.owner_of(code.members)
    owners_on_host, found = owners.numpy(force=True), []
    for part in chunks(len(owners), patches * max(observed.pixels, width)):
        sources, places, images = (
            torch.as_tensor(index, device=owners.device) for index in _bundle(owners_on_host[part])
        )
        piece = code.select(part).select(sources)
        block, support = observed[piece.members], piece.atoms(dictionary)
        expected = block.expose(model.rate(block, support, piece.coefficients))
        scores = _score(block.counts, expected, support, dictionary[images], model)
        scores.view(len(images), -1, width).add_(vacancies[images, None])
        scores.scatter_(1, piece.support % width, -torch.inf)
        best = scores.max(1, keepdim=True) if shortlist == 1 else scores.topk(min(shortlist, width))
        found.append([values[places] for values in best])
    scores, atoms = map(joined, zip(*found, strict=True))
    return scores, atoms.add_(owners[:, None], alpha=width)


def _score(counts: Tensor, expected: Tensor, support: Tensor, dictionaries: Tensor, model: Model) -> Tensor:
    """Return the gain a patch [groups, atoms], given patches and `support` [groups, ..., pixels].

    Each of the `dictionaries` [bundles, atoms, pixels] serves an equal run of the groups. The gain is the
    squared gradient over the curvature left once the support is projected out. The patches of a group are
    alike, so their mean profile of weights stands in for each one's own.
    """
    groups, size, pixels = expected.shape

    def times(probes: Tensor, atoms: Tensor) -> Tensor:
        return (probes.view(len(atoms), -1, pixels) @ atoms.mT).view(groups, probes.shape[1], -1)

    weights = model.variance(expected)
    totals, profile = weights.sum(2), weights.sum(1, keepdim=True)
    mass = profile.sum(2, keepdim=True).clamp_min(1e-20)
    profile = profile / mass
    basis = torch.cat([torch.ones_like(profile), support], 1)
    probes = counts.new_empty(groups, size + basis.shape[1], pixels)
    torch.sub(counts, expected, out=probes[:, :size])
    weighted = torch.mul(basis, profile, out=probes[:, size:])
    gradients, overlap = times(probes, dictionaries).split([size, basis.shape[1]], 1)

    gram = weighted @ basis.mT
    gram.diagonal(dim1=1, dim2=2).add_(1e-5)
    explained = (overlap * (torch.linalg.inv_ex(gram)[0] @ overlap)).sum(1)
    curvature = (times(profile, dictionaries.square())[:, 0] - explained).clamp_min(1e-4)
    # A patch's own weight is taken out here, so that the group shares one curvature for each atom.
    typical = mass[:, 0] / size
    shares = (typical + model.ridge) / (2 * size) / (totals + model.ridge)
    return product(shares[:, None], gradients.square_())[:, 0] / (typical * curvature + model.ridge)


def _bundle(owners: NDArray[np.int64]) -> tuple[NDArray[np.int64], ...]:
    """Lay groups out in equal bundles that each use one dictionary, so that one product serves them all.

    `owners` [groups] is in order. Returns the group in each place, each group's place, and each bundle's
    owner.
    """
    images, counts = np.unique(owners, return_counts=True)
    # Short bundles waste less on padding, but each needs a copy of its dictionary.
    lengths = np.unique(-(-counts.max() // np.arange(1, 17)))
    length = min(lengths, key=lambda n: (-(-counts // n)).sum() * (n + _BUNDLE_COST))
    bundles = -(-counts // length)
    padding = bundles * length - counts
    places = np.arange(len(owners)) + np.repeat(padding.cumsum() - padding, counts)
    sources = np.zeros(bundles.sum() * length, np.int64)
    sources[places] = np.arange(len(owners))
    return sources, places, images.repeat(bundles)
