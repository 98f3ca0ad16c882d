"""Error bars for an estimate, worked out a tile at a time."""

from numbers import Real
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._algorithm.network.intervals import LEVELS, bounds
from .._algorithm.options import Options
from .._algorithm.settings import AutoSettings
from .._detector.conversion import as_array
from .._detector.photons import Photons
from .._tiling.blending import Blend
from .._tiling.device import choose_device, like
from .._tiling.engine import Job, learn_from
from .._tiling.images import Images, read_photons


def check_interval(level: Any, settings: object, deblurred: bool, joint: bool) -> None:
    """Refuse error bars wherever they have not been shown to cover the truth."""
    if isinstance(level, bool) or not isinstance(level, Real):
        raise TypeError(f"interval must be a probability such as 0.95, not {level!r}")
    if not LEVELS[0] <= float(level) <= LEVELS[1]:
        raise ValueError(f"interval must be from {LEVELS[0]} to {LEVELS[1]}, such as 0.95, but is {level}")
    if deblurred or joint:
        raise ValueError(
            f"error bars have not been shown to hold with {'a PSF' if deblurred else 'a joint axis'}: "
            "leave that out, or ask for no interval"
        )
    if not (isinstance(settings, AutoSettings) and settings.network):
        raise ValueError("error bars come from the network: use the preset auto, fast or instant")


def interval_around(estimate: Any, job: Job, images: Images, level: float) -> tuple[Any, Any]:
    """Return the lower and upper bounds, each of the kind, shape and units of the `estimate` of `images`."""
    values, device = as_array(estimate, "the estimate"), choose_device(job.device, estimate)
    lower, upper = (Blend(images, job.tiling.spans(images.shape)) for _ in range(2))
    centre = images.layout.move(values)
    for tile in lower.tiles:
        (photons,) = read_photons(images, tile)
        if photons.scale:
            low, high = _in_tile(centre[tile.key], photons, level, device)
        else:  # nothing was observed here, so it may hold anything that the rest of the image does
            low, high = photons.offset, centre[tile.image].max()
        lower.add(tile, low)
        upper.add(tile, high)
    # Rounding could take a bound across the estimate.
    return like(estimate, np.minimum(lower.total, values)), like(estimate, np.maximum(upper.total, values))


def _in_tile(estimate: NDArray[Any], photons: Photons, level: float, device: torch.device) -> list[Any]:
    rate = (estimate - photons.offset) * (photons.scale / photons.gain) + photons.pedestal

    def solve(counts: Tensor, exposure: Tensor | None, options: Options) -> tuple[Tensor, Tensor]:
        return bounds(torch.from_numpy(rate[None]).to(counts), counts, exposure, level)

    ends = learn_from(solve, [photons], device, Options())
    return [photons.to_units(end[0].numpy(force=True).astype(np.float64)) for end in ends]
