"""The driver: try candidates without some photons, weigh them by those, and run them again with all.

An estimate is improved in rounds. Each mixes its candidates with the estimate so far, which has the last
weight. Weights are [images, bands, candidates + 1], and estimates are stacks.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..options import Options
from ..outcome import Run
from .candidates import Candidate, Sample, run_where
from .weights import NO_PRIOR, Prior, choose_weights, mix, photon_shares


class Round(NamedTuple):
    """Candidates that are made from the estimate so far, and mixed with it."""

    candidates: Sequence[Candidate]
    opening: bool | Tensor = False  # for all or each of the images: the estimate changes only on evidence
    least_share: float = 0.0  # of the photons; a candidate with less is not worth running on all of them
    prior: Prior = NO_PRIOR


class Split(NamedTuple):
    """The photons that candidates see, and those by which they are judged."""

    training: Sample
    held_out: Tensor  # a stack, scaled up to stand for all the photons
    exposure: Tensor  # [images, height, width]: what a rate of 1 would give of `held_out`
    bands: Tensor  # [images, bands, copies, height, width], from the training photons
    rates: Tensor  # [images]: the counts a pixel around a typical photon


class Mix(NamedTuple):
    """How a round went."""

    estimates: Tensor
    weights: Tensor
    runs: list[Run]  # one for each candidate


def try_round(
    round_: Round, split: Split, earlier: Tensor, options: Options, among: Tensor | None = None
) -> Mix:
    """Run the candidates on the training photons, and weigh them. They are tried only `among` [images]."""
    among = torch.ones_like(split.rates, dtype=torch.bool) if among is None else among
    runs: list[Run] = []
    allowed: list[Tensor] = []
    unused = earlier.new_zeros(()).expand_as(earlier)

    def weigh() -> Tensor:
        stacks, flags = [*(run.estimates for run in runs), earlier], [*allowed, torch.ones_like(among)]
        judges = split.held_out, split.exposure, split.bands
        return choose_weights(
            stacks, *judges, options.shared, round_.opening, torch.stack(flags, 1), round_.prior
        )

    for candidate, part in _in_turn(round_, options):
        suited, start = among & candidate.suits(split.rates), earlier
        if candidate.least_lead and suited.any():
            kept = photon_shares(weigh(), split.bands, earlier, options.shared)[:, -1]
            suited = suited & (1 - kept >= candidate.least_lead)
        if candidate.guided:
            start = split.training.stack / split.training.levels[..., None]
            for run, ran in zip(runs, allowed, strict=True):
                start = run.estimates.where(ran.view(-1, 1, 1, 1), start)
        with part.completed() as own:
            runs.append(run_where(suited, candidate, split.training, start, unused, own))
        allowed.append(suited)
    stacks, weights = [*(run.estimates for run in runs), earlier], weigh()
    factors = weights.new_tensor([*(candidate.weight_factor for candidate in round_.candidates), 1])
    return Mix(mix(stacks, weights, split.bands), F.normalize(weights * factors, p=1, dim=2), runs)


def run_round(
    round_: Round,
    sample: Sample,
    earlier: Tensor,
    weights: Tensor,
    bands: Tensor,
    options: Options,
    trial: Mix | None = None,
) -> tuple[Mix, Tensor]:
    """Run the candidates that have `weights` on `sample`, going on from their `trial` if it was kept.

    Also returns the shares [images, candidates + 1] of the photons that they have.
    """
    weights = weights.expand(len(bands), -1, -1)
    shares = photon_shares(weights, bands, sample.stack if trial is None else trial.estimates, options.shared)
    runs, worthwhile = [], shares * (shares > round_.least_share)
    for index, (candidate, part) in enumerate(_in_turn(round_, options)):
        with part.completed() as own:
            tried = None if trial is None else trial.runs[index]
            runs.append(candidate.conclude(sample, earlier, tried, worthwhile[:, index], own))
    return Mix(mix([*(run.estimates for run in runs), earlier], weights, bands), weights, runs), shares


def _in_turn(round_: Round, options: Options) -> Iterator[tuple[Candidate, Options]]:
    """Yield each candidate with the options for its share of the work."""
    work = sum(candidate.work for candidate in round_.candidates)
    yield from ((candidate, options.part(candidate.work / work)) for candidate in round_.candidates)
