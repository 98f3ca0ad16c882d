"""Choosing for each source the simplest shape that explains it: a point, a pair of points, or an ellipse."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._numerics.optics import half_maximum_width
from .profiles import Model, principal_axes
from .star_field import ITERATIONS, StarField

_ELLIPSE_GAIN = 4.0  # nats over a point
_PAIR_GAIN = 12.0  # nats over a point
# A thin ellipse imitates a close pair very well, whereas a pair fits a round blob only by chance.
_PAIR_OVER_THIN, _PAIR_OVER_ROUND = -2.0, 3.0  # nats that a pair must gain over such an ellipse
_THIN = 0.15  # its smaller variance, over that of the PSF
# A PSF that is a little too round would make a very close pair of every bright star.
_LEAST_GAP_WIDTHS, _LEAST_GAP_PIXELS = 0.55, 1.2  # the first in full widths at half maximum
_STARTING_SPREAD = 0.1  # parts the two members of a pair, even if its ellipse is a point


class Shapes(NamedTuple):
    """A `field` in which each member of a pair is a source of its own. Tensors are [sources]."""

    field: StarField
    is_single: Tensor  # whether it is a point without a partner
    gap: Tensor  # pixels to its partner, and infinite without one


def simplest_shapes(field: StarField, psf: Tensor) -> Shapes:
    """Replace each ellipse of `field` by a point, or else by a pair, if that explains the counts as well."""
    ellipse = field.model
    point = _fitted(field, ellipse._replace(spread=torch.zeros_like(ellipse.spread)), ITERATIONS)
    pair = _fitted(field, _halved(ellipse), 2 * ITERATIONS)
    as_ellipse, as_point, as_pair = (field.misfit(model) for model in (ellipse, point, pair))

    gap = (pair.members[:, 0, 1:] - pair.members[:, 1, 1:]).norm(dim=1)
    thin = principal_axes(ellipse.spread)[1] < _THIN * field.profiles.width**2
    is_pair = as_ellipse - as_pair > torch.where(thin, _PAIR_OVER_THIN, _PAIR_OVER_ROUND)
    is_pair &= as_point - as_pair > _PAIR_GAIN
    is_pair &= gap > max(_LEAST_GAP_WIDTHS * half_maximum_width(psf), _LEAST_GAP_PIXELS)
    is_point = ~is_pair & (as_point < as_ellipse + _ELLIPSE_GAIN)
    is_ellipse = ~is_pair & ~is_point

    # The points come first, then the ellipses, then each half of the pairs.
    places = torch.cat([field.places[kind] for kind in (is_point, is_ellipse, is_pair, is_pair)])
    model = point.take(is_point).join(ellipse.take(is_ellipse))
    for member in pair.members.split(1, 1):
        model = model.join(pair._replace(members=member).take(is_pair))
    field = field.with_sources(places, model).settle(2, fit_spread=False)
    is_single = torch.arange(len(places), device=places.device) < is_point.sum()
    gaps = F.pad(gap[is_pair].repeat(2), (int((~is_pair).sum()), 0), value=math.inf)
    return Shapes(field, is_single, gaps)


def _halved(ellipse: Model) -> Model:
    """Split each ellipse into two points of half its flux, along its longer axis."""
    larger, _, angle = principal_axes(ellipse.spread)
    direction = torch.stack([torch.zeros_like(angle), angle.cos(), angle.sin()], 1)
    shift = (larger + _STARTING_SPREAD).sqrt()[:, None] * direction
    members = ellipse.members + torch.stack([shift, -shift], 1) - shift.new_tensor([math.log(2), 0, 0])
    return Model(members, torch.zeros_like(ellipse.spread), ellipse.ground)


def _fitted(field: StarField, model: Model, iterations: int) -> Model:
    for _ in range(iterations):
        model = field.improve(model, fit_spread=False)
    return model
