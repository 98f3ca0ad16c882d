"""Algorithm 2: the joint greedy pursuit, for all groups at once."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .chunks import chunks
from .codes import Code
from .model import Model
from .patches import Block, Observed, Unfolded

_BUNDLE_COST = 8  # of copying a dictionary, in groups scored


@dataclass(frozen=True)
class Stop:
    """When a group has enough atoms, the constant aside.

    It takes `least`, and then goes on towards `most` for as long as each new atom either brings it
    nearer to `reference` (the bootstrap rule) or gains more than `significance` nats a patch.
    """

    least: int
    most: int
    reference: Unfolded | None = None
    significance: float = math.inf


def pursue(
    observed: Observed, groups: list[Tensor], dictionary: Tensor, model: Model, stop: Stop, shortlist: int
) -> list[Code]:
    """Choose one support for each group, an atom at a time, and fit its patches.

    Parameters
    ----------
    groups : list of [groups, patches]
        Names of patches, in the order of their images.
    dictionary : [images, atoms, pixels]
        Normalised atoms; rows of zeros are never chosen.
    shortlist
        How many of the best-scoring atoms are fitted exactly. With all of them, this is Algorithm 2.
    """
    finished = []
    for members in groups:
        count, size = members.shape
        code = Code(members, members.new_zeros(count, 0), dictionary.new_zeros(count, 0, size))
        for cardinality in range(1, stop.most + 1):
            width = min(shortlist, dictionary.shape[1])
            parts = chunks(len(code.members), width * max(size, cardinality**2 // 2) * observed.pixels)
            grown = [_grow(observed, code.select(part), dictionary, model, stop, width) for part in parts]
            support, coefficients, keep = (torch.cat(column) for column in zip(*grown, strict=True))
            finished.append(code.select((~keep).nonzero()[:, 0]))
            code = Code(code.members, support, coefficients).select(keep.nonzero()[:, 0])
            if not len(code.members):
                break
        finished.append(code)
    return [code for code in finished if len(code.members)]


def _grow(
    observed: Observed, code: Code, dictionary: Tensor, model: Model, stop: Stop, width: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Add the best atom to each group: its support, its coefficients, and whether to keep them."""
    block, atoms, image = observed[code.members], code.atoms(dictionary), observed.owner_of(code.members)
    rate = model.rate(block, atoms, code.coefficients)
    scores = _score(block, block.expose(rate), atoms, dictionary, image, model)
    scores.scatter_(1, code.support % dictionary.shape[1], -torch.inf)
    scores, candidates = scores.max(1, keepdim=True) if width == 1 else scores.topk(width)
    available = scores.isfinite()

    def each(tensor: Tensor) -> Tensor:
        return tensor if width == 1 else tensor.repeat_interleave(width, 0)

    rows = (candidates + image[:, None] * dictionary.shape[1]).reshape(-1, 1)
    start = torch.nn.functional.pad(each(code.coefficients), (0, 0, 0, 1))
    trial = Code(each(code.members), torch.cat([each(code.support), rows], 1), start)
    tried = Block(each(block.counts), None if block.exposure is None else each(block.exposure))
    coefficients, falls = model.fit(tried, trial.atoms(dictionary), start)
    fall, best = falls.mean(1).view(-1, width).masked_fill(~available, -torch.inf).max(1)
    best = best + width * torch.arange(len(best), device=best.device)
    grown = trial._replace(coefficients=coefficients).select(best)

    keep = available[:, 0]
    if grown.support.shape[1] > stop.least:
        wanted = fall > stop.significance
        if stop.reference is not None:
            reference = stop.reference[code.members]
            new_rate = model.rate(block, grown.atoms(dictionary), grown.coefficients)
            errors = [r.sub_(reference).square_() for r in (rate, new_rate)]
            if block.exposure is not None:
                errors = [error.mul_(block.exposure > 0) for error in errors]
            before, after = (error.sum(2).sum(1) for error in errors)
            wanted |= after < before
        keep = keep & wanted
    return grown.support, grown.coefficients, keep


def _score(
    block: Block, expected: Tensor, atoms: Tensor, dictionary: Tensor, image: Tensor, model: Model
) -> Tensor:
    """Return the gain a patch [groups, atoms] that a Newton step promises for each atom; vacancies get -inf.

    That is the squared gradient over the curvature left once the support is projected out. The
    patches of a group are alike, so their mean profile of weights stands in for each one's own.
    """
    size = expected.shape[1]
    weights = model.variance(expected)
    totals, profile = weights.sum(2, keepdim=True), weights.sum(1, keepdim=True)
    mass = profile.sum(2, keepdim=True)
    profile = profile / mass.clamp_min(1e-20)
    basis = torch.cat([torch.ones_like(profile), atoms], 1)
    weighted = basis * profile
    # A patch's own weight is taken out here, so that the group shares one curvature for each atom.
    residuals = (block.counts - expected).div_((totals + model.ridge).sqrt())

    bundles = _Bundles(image, dictionary)
    products = bundles.times(torch.cat([residuals, weighted], 1), bundles.atoms)
    curvature = bundles.times(profile, bundles.atoms.square())[:, 0]
    gram = weighted @ basis.mT
    gram.diagonal(dim1=1, dim2=2).add_(1e-5)
    overlap = products[:, size:]
    curvature = (curvature - (overlap * (torch.linalg.inv_ex(gram)[0] @ overlap)).sum(1)).clamp_min(1e-4)
    typical = mass[:, 0] / size
    gains = (
        products[:, :size].square_().sum(1) * (typical + model.ridge) / (typical * curvature + model.ridge)
    )
    return gains.masked_fill(~bundles.present, -torch.inf) / (2 * size)


class _Bundles:
    """Groups laid out in equal bundles that each use one dictionary, so that one product serves them all.

    `image` [groups] is in order, and says which of `dictionary` [images, atoms, pixels] each group uses.
    """

    def __init__(self, image: Tensor, dictionary: Tensor) -> None:
        owners, counts = torch.stack(image.unique_consecutive(return_counts=True)).numpy(force=True)
        # Short bundles waste less on padding, but each needs a copy of its dictionary.
        lengths = np.unique(-(-counts.max() // np.arange(1, 17)))
        self._length = int(min(lengths, key=lambda n: (-(-counts // n)).sum() * (n + _BUNDLE_COST)))
        bundles = -(-counts // self._length)
        padding = bundles * self._length - counts
        places = np.arange(len(image)) + np.repeat(padding.cumsum() - padding, counts)
        sources = np.zeros(bundles.sum() * self._length, np.int64)
        sources[places] = np.arange(len(image))
        self._sources, self._places, owners = (
            torch.as_tensor(index, device=image.device) for index in (sources, places, owners.repeat(bundles))
        )
        self.atoms = dictionary.index_select(0, owners)
        self.present = self.atoms.any(2).index_select(0, self._places // self._length)

    def times(self, probes: Tensor, atoms: Tensor) -> Tensor:
        """Multiply `probes` [groups, n, pixels] by `atoms` [bundles, atoms, pixels]: [groups, n, atoms]."""
        padded = len(self._sources) > len(probes)
        if padded:
            probes = probes.index_select(0, self._sources)
        products = (probes.view(len(atoms), -1, probes.shape[2]) @ atoms.mT).view(*probes.shape[:2], -1)
        return products.index_select(0, self._places) if padded else products
