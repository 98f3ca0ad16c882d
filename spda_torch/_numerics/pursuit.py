"""Algorithm 2: the joint greedy pursuit, for all groups at once."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from .chunks import joined
from .codes import Code, pieces
from .model import Model
from .patches import Observed, Unfolded
from .scoring import best_atoms

_HOPE = 0.9  # of the significance; an atom that promises less hardly ever reaches it when fitted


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
    codes = [
        code for members in groups for code in _grow(observed, members, dictionary, model, stop, shortlist)
    ]
    return _merged([code for code in codes if len(code.members)])


def _grow(
    observed: Observed, members: Tensor, dictionary: Tensor, model: Model, stop: Stop, shortlist: int
) -> Iterator[Code]:
    """Add atoms to the groups `members` [groups, patches], and yield each group's code once it stops."""
    count, size = members.shape
    code = Code(members, members.new_zeros(count, 0), dictionary.new_zeros(count, 0, size))
    error = _error(observed, code, dictionary, model, stop.reference)
    for cardinality in range(1, stop.most + 1):
        needed = stop.significance if cardinality > stop.least else -math.inf
        scores, candidates = best_atoms(observed, code, dictionary, model, shortlist)
        if error is None and needed > 0:
            hopeful, hopeless = _partition(scores[:, 0] > _HOPE * needed)
            yield code.select(hopeless)
            if not len(hopeful):
                return
            code, scores, candidates = code.select(hopeful), scores[hopeful], candidates[hopeful]
        grown, fall = _add_best(observed, code, candidates, scores > -torch.inf, dictionary, model)
        wanted, last_error = fall > needed, error
        error = _error(observed, grown, dictionary, model, stop.reference)
        if error is not None and last_error is not None:
            wanted |= (error < last_error) & (fall > -torch.inf)
        going, stopped = _partition(wanted)
        yield code.select(stopped)
        if not len(going):
            return
        code, error = grown.select(going), None if error is None else error[going]
    yield code


def _partition(flags: Tensor) -> tuple[Tensor, Tensor]:
    """Return the places of the `flags` that are True, and of the others."""
    return flags.nonzero()[:, 0], (~flags).nonzero()[:, 0]


def _merged(codes: list[Code]) -> list[Code]:
    """Join the codes of one shape, since later stages pay for each."""
    shapes: dict[torch.Size, list[Code]] = {}
    for code in codes:
        shapes.setdefault(code.coefficients.shape[1:], []).append(code)
    return [Code(*map(joined, zip(*alike, strict=True))) for alike in shapes.values()]


def _add_best(
    observed: Observed, code: Code, candidates: Tensor, available: Tensor, dictionary: Tensor, model: Model
) -> tuple[Code, Tensor]:
    """Fit each group with each of its `available` `candidates` [groups, shortlist], and keep the best.

    Also returns the fall of the objective a patch [groups], which is -inf if none was available.
    """
    count, width = candidates.shape
    members, support, start = (field if width == 1 else field.repeat_interleave(width, 0) for field in code)
    trials = Code(members, torch.cat([support, candidates.reshape(-1, 1)], 1), F.pad(start, (0, 0, 0, 1)))
    fits = [
        model.fit(observed[trial.members], trial.atoms(dictionary), trial.coefficients)
        for trial in pieces([trials], observed.pixels)
    ]
    coefficients, falls = map(joined, zip(*fits, strict=True))
    trials = trials._replace(coefficients=coefficients)
    falls = falls.mean(1).view(count, width).where(available, -torch.inf)
    if width == 1:
        return trials, falls[:, 0]
    fall, best = falls.max(1)
    return trials.select(best + width * torch.arange(count, device=best.device)), fall


def _error(
    observed: Observed, code: Code, dictionary: Tensor, model: Model, reference: Unfolded | None
) -> Tensor | None:
    """Return each group's squared distance [groups] from `reference`, if any, where it was exposed."""
    if reference is None:
        return None
    errors = []
    for piece in pieces([code], observed.pixels):
        block = observed[piece.members]
        rate = model.rate(block, piece.atoms(dictionary), piece.coefficients)
        squares = rate.sub_(reference[piece.members]).square_()
        errors.append((squares if block.exposure is None else squares.mul_(block.exposure > 0)).sum(2).sum(1))
    return joined(errors)
