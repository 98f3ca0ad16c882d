"""Algorithm 3, on a batch of images that each have their own dictionary."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._numerics.codes import Code, pieces
from ..._numerics.grouping import group_patches, split_sets
from ..._numerics.learning import learn, remove_unused
from ..._numerics.model import Model
from ..._numerics.patches import Folded, Observed, Unfolded, describe, patch_grid
from ..._numerics.pursuit import Stop, pursue
from ..._numerics.resampling import bin_sum, local_rate
from ..settings import Settings

_WELL_EXPOSED = 0.25  # of the highest exposure in a patch


class State(NamedTuple):
    """Where the algorithm stands."""

    estimate: Tensor  # [images, height, width]
    dictionary: Tensor  # [images, atoms, pixels]
    codes: list[Code]


def spda(
    counts: Tensor,
    exposure: Tensor | None,
    dictionary: Tensor,
    settings: Settings,
    model: Model,
    advance: Callable[[float], None],
    watch: Callable[[Tensor], None] | None,
    guide: Tensor | None = None,
) -> State:
    """Denoise `counts` [images, height, width], starting from a normalised `dictionary`.

    `advance` is told each share of the work done. `watch` is shown each estimate: the first of a pass,
    then one a round. The first pass groups patches by `guide`, or else by the smoothed counts.
    """
    observed = Observed(counts, exposure, settings.patch_size, len(dictionary))
    binning = 1 if settings.patch_size % settings.search_binning else settings.search_binning
    binned = observed if binning == 1 else Observed(counts, exposure, observed.size, len(dictionary), binning)
    smooth = local_rate(counts, exposure, settings.prefilter).clamp_min(0)
    estimate = smooth if guide is None else guide

    def code(reference: Tensor | None, last: bool) -> list[Code]:
        if last and settings.full_last_search:
            return _search(observed, groups, dictionary, model, settings, reference, 1)
        return _search(binned, groups, dictionary, model, settings, reference, binning)

    def reproject() -> Tensor:
        images = _average(observed, codes, dictionary, model, smooth)
        if watch:
            watch(images)
        return images

    share = 1 / (settings.passes * (settings.rounds + 1))
    for passes_left in reversed(range(settings.passes)):
        groups = group(estimate, settings)
        codes = code(None, last=not passes_left and settings.rounds <= 1)
        if watch or not settings.rounds:  # nothing else reads a pass's first estimate
            estimate = reproject()
        advance(share)
        for round_ in range(settings.rounds):
            if round_:
                codes = code(estimate, last=not passes_left and round_ + 1 == settings.rounds)
            iterations = settings.iterations if round_ else settings.first_iterations
            if iterations and settings.prune:
                codes, dictionary = remove_unused(codes, dictionary)
            limits = iterations, settings.learning_tolerance, settings.atom_blur
            codes, dictionary = learn(observed, codes, dictionary, model, *limits)
            estimate = reproject()
            advance(share)
    return State(estimate, dictionary, codes)


def group(guide: Tensor, settings: Settings) -> list[Tensor]:
    """Group the patches of `guide` [images, height, width] by their likeness."""
    features = describe(guide, settings.patch_size, settings.frequencies, settings.stride).flatten(1, 2)
    names = patch_grid(guide, settings.patch_size, settings.stride).flatten(1)
    if settings.search_size is not None:
        features, names = split_sets(features, names, settings.group_size, settings.search_size)
    return group_patches(features, names, settings.group_size, settings.group_tolerance)


def _search(
    observed: Observed,
    groups: list[Tensor],
    dictionary: Tensor,
    model: Model,
    settings: Settings,
    reference: Tensor | None,
    binning: int,
) -> list[Code]:
    """Run the pursuit on patches `observed` with this `binning`. A `reference` is for the bootstrap stop."""
    size = settings.patch_size
    atoms = bin_sum(dictionary.view(-1, size, size), binning).view(*dictionary.shape[:2], -1) / binning**2
    stop = _stop(settings, None if reference is None else Unfolded(reference, size, binning))
    return pursue(observed, groups, atoms, model, stop, settings.shortlist)


def _stop(settings: Settings, reference: Unfolded | None) -> Stop:
    significance = math.inf if settings.significance is None else settings.significance
    if reference is not None and settings.bootstrap:
        return Stop(min(1, settings.cardinality), settings.max_cardinality, reference, significance)
    most = settings.cardinality if settings.significance is None else settings.max_cardinality
    return Stop(settings.cardinality, most, None, significance)


def _average(
    observed: Observed, codes: list[Code], dictionary: Tensor, model: Model, fallback: Tensor
) -> Tensor:
    """Put the coded patches back, each weighted by its exposure."""
    folded = Folded(observed.counts, observed.size)
    for code in pieces(codes, observed.pixels):
        block = observed[code.members]
        rate = model.rate(block, code.atoms(dictionary), code.coefficients)
        if block.exposure is None:
            folded.add(code.members, rate)
        else:
            # Where a patch was hardly exposed its model is free, and may be any number of times too high.
            well_exposed = block.exposure >= _WELL_EXPOSED * block.exposure.amax(-1, keepdim=True)
            rate = torch.minimum(rate, (rate * well_exposed).amax(-1, keepdim=True))
            folded.add(code.members, rate, block.exposure.mean(-1))
    return folded.average(fallback)
