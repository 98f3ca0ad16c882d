"""What a method returns, and how the outcomes of parts of a batch are put together."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .options import Options
from .results import Fit, ScaleFit


class Run(NamedTuple):
    """What one scale of SPDA, or another candidate, makes of a stack [images, copies, height, width]."""

    estimates: Tensor  # the copies are phases, folds or a single one
    fits: Sequence[ScaleFit] = ()  # one for each image, if it has a dictionary
    atoms: Tensor | None = None  # [images or 1, atoms, size, size], from all the phases, with vacancies


class Trials(NamedTuple):
    """Stacks [images, some folds, height, width], scaled up to stand for all the photons."""

    estimates: Tensor  # each made without its fold
    held_out: Tensor
    folds: int  # into which the photons were dealt


class Outcome(NamedTuple):
    """A method's estimate, with what it learnt on the way."""

    estimate: Tensor  # [images, height, width]
    fits: list[Fit]  # one for each image, or none from a recipe
    recipe: dict[str, Tensor]  # meant for a run with ``options.shared``
    trials: Trials | None = None  # if it held photons out, by which later stages can judge their own work
    shielded: bool = False  # whether the method itself kept any glare from leaking into the rest


def by_kind(kinds: Tensor, options: Options, solve: Callable[[Tensor, int, Options], Outcome]) -> Outcome:
    """Call ``solve(images, kind, options)`` once for each of the `kinds` [images], and merge the outcomes.

    An image is then treated alike whatever else is in its batch. Images that are learnt from together
    all count as the highest kind among them.
    """
    kinds = kinds.long().max().expand_as(kinds) if options.shared else kinds.long()
    order, parts = kinds.argsort(stable=True), []
    present, numbers = (values.tolist() for values in kinds.unique(return_counts=True))
    for kind, images in zip(present, order.split(numbers), strict=True):
        parts.append(solve(images, kind, options.part(len(images) / len(kinds))))
    back = order.argsort()
    estimate = torch.cat([part.estimate for part in parts])[back]
    fits = [fit for part in parts for fit in part.fits]
    fits = fits and [fits[place] for place in back.tolist()]
    trials = _merged([part.trials for part in parts], back)
    return Outcome(estimate, fits, parts[-1].recipe, trials, all(part.shielded for part in parts))


def _merged(parts: list[Trials | None], order: Tensor) -> Trials | None:
    trials = [part for part in parts if part is not None]
    if len(trials) < len(parts):
        return None
    estimates = torch.cat([part.estimates for part in trials])
    held_out = torch.cat([part.held_out for part in trials])
    return Trials(estimates[order], held_out[order], trials[0].folds)
