"""Richardson-Lucy steps that take a denoised image as their data, and are kept from ringing."""

from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._numerics.optics import Optics, reach_of
from ..._numerics.resampling import blur, local_maximum, take

_TINY = 1e-12
_LEAST_CAUGHT = 1e-3  # of a pixel's light: an off-centre PSF throws that of some out of the image altogether
_LEAST_EXPECTED = 1e-6  # of the mean, so that an empty pixel divides by no zero
_MOST_MOMENTUM = 2.0  # the factor of the last step that is carried on, or a dark pixel could run away
_GENTLE = 0.2  # a slope, as a share of the rate, under which it is smoothed and not flattened
_BOUND_SHARE = 0.9  # of the PSF's light: bounds look as far as it takes to hold this much
_DEEPENING = 1.5  # how many times deeper than it looks, in logarithms, a blurred valley may be
_DIP_WIDTH = 1.0  # pixels: so narrow a dip is the denoiser's, and must not lower the ground around it
_RESOLVED = 0.3  # of its banks: a valley lower than this is not much filled
_VALLEY_PHOTONS = 5.0  # under the PSF, at which a valley deepens half as far: a dip among few may be chance


class RichardsonLucy:
    """Scenes whose blur, plus a `known` rate, comes ever closer to `target`, and that stay above a `floor`.

    Tensors are [items, ..., *optics.shape]. Pixels that are not `observed` are taken to agree. Nesterov's
    momentum, on logarithms, makes n steps go about as far as n ** 2 / 8 plain ones when n is large.
    Each correction is blurred over `smoothing` pixels. `penalty` is the weight of the total variation.
    """

    def __init__(
        self,
        target: Tensor,
        observed: Tensor,
        optics: Optics,
        start: Tensor | None = None,
        known: Tensor | None = None,
        floor: Tensor | None = None,
        smoothing: float = 0.0,
        penalty: float = 0.0,
    ) -> None:
        self._caught = optics.gather(target.new_ones(optics.shape)).clamp_min(0) + _LEAST_CAUGHT
        if start is None:
            start = (optics.gather(target).clamp_min(0) + _LEAST_CAUGHT * target) / self._caught
        self._scene, self._last, self._steps = start.clamp_min(_TINY), start.clamp_min(_TINY), 0
        self._target, self._observed, self._known, self._floor = target, observed, known, floor
        self._optics, self._smoothing, self._penalty = optics, smoothing, penalty
        mean = target.mean(optics.axes, keepdim=True, dtype=torch.float64).to(target.dtype)
        self._least = _LEAST_EXPECTED * mean.clamp_min(0) + _TINY

    def advance(self, steps: int, items: Tensor | slice = slice(None)) -> Tensor:
        """Return the scenes of some `items` after so many `steps` in all. The others can go no further."""
        optics, scene, last = self._optics, self._scene[items], self._last[items]
        target, observed, least = self._target[items], self._observed[items], self._least[items]
        known, floor = take(self._known, items), take(self._floor, items)
        for step in range(self._steps, steps):
            last_growth = (scene / last).clamp_(1 / _MOST_MOMENTUM, _MOST_MOMENTUM).sub_(1)
            ahead = last_growth.mul_(max(step - 1, 0) / (step + 2)).add_(1).mul_(scene)
            expected = optics.blur(ahead) if known is None else optics.blur(ahead) + known
            excess = (target - expected).div_(expected.clamp_min(0).add_(least)).mul_(observed)
            growth = blur(optics.gather(excess).div_(self._caught), self._smoothing)
            if self._penalty:
                growth.add_(_curvature(ahead, optics.axes), alpha=self._penalty)
            last, scene = scene, growth.add_(1).mul_(ahead).clamp_min_(_TINY)
            if floor is not None:
                scene = torch.maximum(scene, floor)
        self._last[items], self._scene[items], self._steps = last, scene, steps
        return scene


def _curvature(scene: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Return the direction in which the total variation of `scene` falls fastest."""
    slopes, norm, result = [scene.diff(dim=axis) for axis in axes], _GENTLE * scene, torch.zeros_like(scene)
    norm = norm.square_().add_(_TINY)
    for axis, slope in zip(axes, slopes, strict=True):
        norm.narrow(axis, 0, slope.shape[axis]).addcmul_(slope, slope)
    norm = norm.rsqrt_()
    for axis, slope in zip(axes, slopes, strict=True):
        flow = slope.mul_(norm.narrow(axis, 0, slope.shape[axis]))
        result.narrow(axis, 0, flow.shape[axis]).add_(flow)
        result.narrow(axis, 1, flow.shape[axis]).sub_(flow)
    return result


def ringing_floor(blurred: Tensor, psf: Tensor) -> Tensor:
    """Return how low the scene behind `blurred` [items, (slices,) height, width] can plausibly be.

    Blur fills the valleys between bright things, so those may deepen. At the foot of a lone star or edge
    there is no valley, and anything below the ground nearby would be a dark ring.
    """
    reach = min(max(2, reach_of(psf, _BOUND_SHARE) + 1), max(blurred.shape[-psf.ndim :]))
    highest = partial(local_maximum, reach=reach, axes=psf.ndim)
    blurred = blurred.clamp_min(_TINY)
    # A stack is so thin that, mirrored, anything in it would have a valley on both sides.
    spare = reach * (psf.ndim == 3)
    longer = F.pad(blurred, (0, 0, 0, 0, spare, spare), "replicate") if spare else blurred
    filled = -highest(-highest(longer)).narrow(-3, spare, blurred.shape[-3])
    photons = blurred / psf.square().sum()
    power = _DEEPENING * photons / (photons + _VALLEY_PHOTONS)
    deepened = blurred * (blurred / filled).clamp_min(_RESOLVED) ** power
    ground = torch.maximum(deepened, blur(deepened, _DIP_WIDTH))
    return torch.minimum(-highest(-ground), deepened)
