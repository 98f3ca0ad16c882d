"""The folds that decide how far to sharpen. They travel with each image's `Fit` until then."""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..results import Fit


class Trials(NamedTuple):
    """Stacks [images, folds, height, width], scaled up to stand for all the photons."""

    estimates: Tensor  # each made without its fold
    held_out: Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class _TriedFit(Fit):
    trial: tuple[Tensor, Tensor]


def attach(fits: list[Fit], trials: Trials) -> list[Fit]:
    """Give each of the `fits` its image's part of `trials`."""
    return [_TriedFit(**_report(fit), trial=(a, b)) for fit, a, b in zip(fits, *trials, strict=True)]


def attached(fits: list[Fit]) -> Trials | None:
    """Return the trials that `fits` carry, if they do."""
    trials = [fit.trial for fit in fits if isinstance(fit, _TriedFit)]
    return Trials(*map(torch.stack, zip(*trials, strict=True))) if trials else None


def detach(fits: list[Fit]) -> list[Fit]:
    """Return `fits` as users get them."""
    return [Fit(**_report(fit)) for fit in fits]


def _report(fit: Fit) -> dict[str, Any]:
    return {field.name: getattr(fit, field.name) for field in fields(Fit)}
