"""Filling in the pixels that were not observed."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from ..._numerics.resampling import blur, local_maximum

_WIDTHS = (1, 2, 4, 8, 32)  # pixels: each blur sets in at its own depth in a hole
_TRUSTED_DEPTH = 2.0  # pixels into a hole, over which patches carry edges on well


def fill_holes(estimate: Tensor, exposure: Tensor | None) -> Tensor:
    """Replace what `estimate` [images, height, width] says where there is no `exposure`.

    A fill follows the estimate near its rim, is interpolated from the rim deeper in, and stays within the
    range that the rim has.
    """
    if exposure is None or (observed := exposure > 0).all():
        return estimate
    pairs = zip(estimate.numpy(force=True), observed.numpy(force=True), strict=True)
    interpolated = torch.from_numpy(np.stack([interpolate_holes(*pair) for pair in pairs])).to(estimate)
    reach = round(2 * _TRUSTED_DEPTH)
    lowest, highest = (
        sign * local_maximum((sign * estimate).where(observed, sign * interpolated), reach)
        for sign in (-1, 1)
    )
    depth = (2 - 4 * blur(observed.to(estimate.dtype), _TRUSTED_DEPTH)).clamp(0, 1)
    fill = torch.lerp(estimate.clamp(lowest, highest), interpolated, depth)
    return estimate.where(observed, fill.clamp(*_range_of_rims(estimate, observed)))


def interpolate_holes(values: NDArray[Any], known: NDArray[np.bool_]) -> NDArray[Any]:
    """Carry the nearest value on the rim inwards, ever more smoothly. Nothing comes from further afield."""
    if known.all():
        return values
    rim = known & ndimage.binary_dilation(~known)
    depth, nearest = ndimage.distance_transform_edt(~rim, return_indices=True)
    fill, inside = values[tuple(nearest)], (rim | ~known).astype(values.dtype)
    for width in (width for width in _WIDTHS if width <= depth[~known].max()):
        total, area = ndimage.gaussian_filter(np.stack([fill * inside, inside]), (0, width, width))
        fill += ((depth + 1) / width - 1).clip(0, 1) * (total / area.clip(1e-9) - fill)
    return np.where(known, values, fill)


def _range_of_rims(estimate: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
    """Return for each missing pixel the lowest and highest observed `estimate` that touches its hole."""
    within_an_image = np.pad(np.ones((1, 3, 3)), ((1, 1), (0, 0), (0, 0)))
    labels, count = ndimage.label(~observed.numpy(force=True), within_an_image)
    holes, bounds = torch.as_tensor(labels, device=estimate.device).long(), []
    for sign in (-1, 1):
        touching = local_maximum((sign * estimate).where(observed, -torch.inf), 1)
        highest = estimate.new_full((count + 1,), -torch.inf)
        bounds.append(sign * highest.scatter_reduce_(0, holes.flatten(), touching.flatten(), "amax")[holes])
    return bounds[0], bounds[1]
