"""Setting aside compact things that are brief: flashes, fast spots, and narrow lines in one place.

Smoothing along the axis would spread them over the planes around, so each is fitted in its own plane.
"""

import torch
from torch import Tensor

from ..._numerics.cubes import smooth_ratio, voxels_within
from ..._numerics.resampling import blur, deviations, local_maximum

_WIDTHS = (1.2, 2.2, 4.0)  # pixels, at which transients are sought
_LEAST_DEVIATIONS = (6.5, 5.5, 5.0)  # over what is usual; noise has more chances at a narrow width
_NEIGHBOURS = 6  # planes, whose median says what a place usually shows
_MEDIAN_VARIANCE = 1.3  # of a median, in variances of the mean
_LOW_SHARE, _LOW_DEVIATIONS = 0.05, 1.645  # this share of pure noise lies so far below what is usual
_SURROUNDINGS = 2.0  # times as wide
_LEAST_COMPACTNESS = 1.8  # its excess over that of its surroundings; the edge of a wide area has less
_LEAST_LOCAL_DEVIATIONS = 3.0  # over those surroundings
_LEAST_FALL = 0.6  # of its excess, on either side along the axis; a step or a decay has less
_AMPLE_DEVIATIONS = 25.0  # a width that reaches this has photons enough, and no wider one is needed
_PLAY = 0.6  # of its width: how far a transient may extend beyond where it was found
_SMOOTHNESS = 0.7  # of its width: a transient is a sum of Gaussians so wide
_RIM = 0.02  # of its peak, down to which its photons are counted
_REACH = 8  # pixels, within which things are parts of one transient
_USUAL_WIDTHS = (0.7, 3.0)  # across the planes and along the axis, of the scene beneath a transient
_ITERATIONS = 6
_LARGEST_FACTOR = 3.0  # by which one iteration may change a transient


def set_transients_aside(counts: Tensor, exposure: Tensor | None, levels: Tensor) -> tuple[Tensor, Tensor]:
    """Split `counts` [planes, height, width] into those of the lasting scene, and the rate of the transients.

    `levels` [planes, 1, 1] are the planes' counts per unit exposure.
    """
    exposure = torch.ones_like(counts) if exposure is None else exposure
    weights = levels * exposure
    lasting, brief = counts.clone(), torch.zeros_like(counts)
    searches = zip(_WIDTHS, _LEAST_DEVIATIONS, strict=True)
    responses = torch.stack([_responses(counts, weights, levels, width, least) for width, least in searches])
    planes = responses.any(0).flatten(1).any(1).nonzero()[:, 0]
    if not len(planes):
        return lasting, brief
    cores = _cores(responses[:, planes])
    covered = torch.stack([local_maximum(c, round(w)) for c, w in zip(cores, _WIDTHS, strict=True)]).amax(0)
    usual = _beneath(counts, weights, 1 - brief.index_copy(0, planes, covered))[planes]
    brief[planes] = _fit(counts[planes], exposure[planes], usual, cores)
    lasting[planes] *= usual / (usual + exposure[planes] * brief[planes])
    return lasting, brief


def _responses(
    counts: Tensor, weights: Tensor, levels: Tensor, width: float, least_deviations: float
) -> Tensor:
    """Return the response of a filter of `width` where it finds a transient, and zero elsewhere.

    The response is highest at the transient's own width, and infinite where its photons are ample.
    """
    planes = torch.arange(len(counts), device=counts.device)
    nearby = (planes[:, None] - planes).abs().argsort(stable=True)[:, 1 : _NEIGHBOURS + 1]
    others = nearby.shape[1]

    def median(values: Tensor) -> Tensor:
        ordered = values.movedim(0, -1)[..., nearby].sort().values
        return ((ordered[..., (others - 1) // 2] + ordered[..., others // 2]) / 2).movedim(-1, 0)

    local, weights = smooth_ratio(counts, weights, width, 0), blur(weights, width)
    now, usual, pixels = weights * local, weights * median(local), voxels_within(counts, width, 0)
    # Beside fainter planes, as at an emission line, what is usual is known less well.
    widening = (1 + _MEDIAN_VARIANCE / others * levels / median(levels)).sqrt()
    scores = deviations(now, usual, pixels) / widening
    # A scene that is always changing also falls below what is usual, and a transient must outdo that.
    unrest = _unrest(scores)
    found = scores > least_deviations * unrest
    if found.any():
        found &= now - weights * _shoulders(local) > _LEAST_FALL * (now - usual)
        around = usual + blur(now - usual, _SURROUNDINGS * width).clamp_min(0)
        found &= now - usual > _LEAST_COMPACTNESS * (around - usual)
        found &= deviations(now, around, pixels) > _LEAST_LOCAL_DEVIATIONS * unrest
    response = torch.where(scores < _AMPLE_DEVIATIONS, (now - usual) * pixels.sqrt(), torch.inf)
    return response.where(found, 0)


def _shoulders(rates: Tensor) -> Tensor:
    """Return the level to which `rates` fall within two planes on both sides.

    At an end of the axis, it is that of the next plane, raised by any trend.
    """
    last = len(rates) - 1
    planes = torch.arange(len(rates), device=rates.device)
    before, after = (
        torch.minimum(*(rates[(planes + side * step).clamp(0, last)] for step in (1, 2))) for side in (-1, 1)
    )
    for side, (end, next_, beyond) in ((before, (0, 1, 2)), (after, (last, last - 1, last - 2))):
        side[end] = rates[next_] + (rates[next_] - rates[beyond % len(rates)]).clamp_min(0)
    return torch.maximum(before, after)


def _unrest(scores: Tensor) -> Tensor:
    """Return how many times wider than noise the lower half of each plane's `scores` is spread."""
    ranked = scores.flatten(1).sort().values
    low, middle = (ranked[:, int(share * ranked.shape[1])] for share in (_LOW_SHARE, 0.5))
    return ((middle - low) / _LOW_DEVIATIONS).clamp_min(1)[:, None, None]


def _cores(responses: Tensor) -> Tensor:
    """Give each transient the width that shows it best: ones and zeros [widths, planes, height, width]."""
    peaks = local_maximum(responses, _REACH)
    best = peaks.max(0).indices  # the narrowest, among equals
    found = [((each > 0) & (best == place)).to(each.dtype) for place, each in enumerate(responses)]
    return torch.stack([local_maximum(f, round(_PLAY * w)) for f, w in zip(found, _WIDTHS, strict=True)])


def _beneath(counts: Tensor, weights: Tensor, clear: Tensor) -> Tensor:
    """Return the counts of the lasting scene, as the `clear` voxels suggest."""
    counts, rate = counts * clear, torch.ones_like(counts)
    for _ in range(2):  # since the levels of the planes include the transients
        counted, expected = (c.sum((1, 2), keepdim=True) for c in (counts, weights * rate * clear))
        weights = weights * (counted.clamp_min(0) + 1) / (expected + 1)
        rate = smooth_ratio(counts, weights * clear, *_USUAL_WIDTHS)
    return weights * rate + 1e-9


def _fit(counts: Tensor, exposure: Tensor, usual: Tensor, cores: Tensor) -> Tensor:
    """Return the likeliest rate, beyond the `usual` counts, of Gaussians that are centred in the `cores`.

    A blur would widen a transient. This is as smooth, and keeps its width and its photons.
    """

    def spread(layers: Tensor) -> Tensor:
        layers = layers.expand_as(cores)
        return torch.stack(
            [blur(each, _SMOOTHNESS * width) for each, width in zip(layers, _WIDTHS, strict=True)]
        )

    beyond = counts - usual
    heights = cores * spread(beyond.clamp_min(0)) / spread(exposure).clamp_min(1e-6)
    for _ in range(_ITERATIONS):
        excess = exposure * spread(heights).sum(0)
        trust = exposure / (usual + excess)
        heights = heights * _factor(spread(trust * beyond), spread(trust * excess))
    # A shape that is free to follow the noise collects its crests, so the total is set by a plain aperture.
    rate = spread(heights).sum(0)
    aperture = rate > _RIM * local_maximum(rate, _REACH)
    return rate * _factor(blur(aperture * beyond, _REACH), blur(aperture * exposure * rate, _REACH))


def _factor(counted: Tensor, expected: Tensor) -> Tensor:
    return (counted / expected.clamp_min(1e-20)).clamp(1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
