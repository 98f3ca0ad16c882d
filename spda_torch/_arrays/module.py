"""`SPDA`, the denoiser as a torch module."""

import io
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from .._algorithm.options import Options
from .._algorithm.results import Recipe
from .._algorithm.settings import AutoSettings, Settings
from .._detector.calibration import Calibration
from .._detector.units import NumberOrMap, Units
from .._tiling.device import Device, choose_device
from .._tiling.engine import Job, check_seed, denoise_images, learn_from
from .._tiling.images import Images
from .._tiling.layout import check_axis
from .._tiling.psf import Psf
from .._tiling.samples import sample, sample_cube
from .._tiling.solvers import Learning, Preset
from .._tiling.survey import settled, survey
from .._tiling.tiling import Tiling
from .state import CHANNEL, ModuleState, copy_to_cpu, decode, encode

_CROP_SIDE = 256  # of the crops that `fit` learns from
_REMEDY = "call fit, which calibrates the module, or give it the detector's gain and offset"


class SPDA(nn.Module):
    """Denoise a batch of images: [B, C, H, W] to [B, C, H, W].

    It is preprocessing: it has no parameters, and no gradient passes through it.

    Parameters
    ----------
    preset, joint_axis, psf, volume_psf, gain, offset, dictionary, seed
        As for `denoise`. They are saved in the ``state_dict``, and replaced when one is loaded.
        The channels of a PSF are those of the last axis that is neither the image's nor the joint one.
        Maps of gain and offset are copied, and must fit every input, that of `fit` included.
        A gain or offset that is left out is found by `fit`, and never from a batch: until then it is 1 or 0.
        Each channel is denoised alone unless `joint_axis` names their axis, or one of frames. Count it from
        the end, as -3, and it suits inputs with and without a batch axis.
    device : str or torch.device, optional
        The same as calling ``.to(device)``.

    Notes
    -----
    It computes on the GPU that it was moved to, or else on the input's if that is on one, or else on the
    CPU; it has not been run on a GPU. The output is on the input's device. ``.half()`` and
    ``.to(dtype)`` set the output's dtype and nothing else.
    """

    _placement: Tensor

    def __init__(
        self,
        preset: Preset = "auto",
        *,
        joint_axis: int | None = None,
        psf: Any = None,
        volume_psf: Any = None,
        gain: NumberOrMap = None,
        offset: NumberOrMap = None,
        dictionary: Any = None,
        device: Device = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        joint_axis = check_axis(joint_axis, "joint_axis")
        learning = Learning.of(preset, dictionary, joint_axis is not None)
        psf = Psf.of(psf, learning.joint, volume_psf, CHANNEL)
        Tiling.of(learning, psf)  # which refuses a PSF that is too large
        units = Units(gain, offset).copy()
        # Not in buffers, which a cast would round and whose shapes a fresh module could not know.
        self._state = ModuleState(learning, units, check_seed(seed), joint_axis, psf)
        placement = torch.empty(0, device=choose_device("cpu" if device is None else device))
        self.register_buffer("_placement", placement, persistent=False)

    @property
    def settings(self) -> Settings | AutoSettings:
        """The settings that the preset stood for."""
        return self._state.learning.settings

    @property
    def fitted(self) -> bool:
        """Whether `fit` has frozen the dictionaries and scales."""
        return self._state.learning.recipe is not None

    @property
    def calibration(self) -> Calibration | None:
        """The gain and offset that `fit` found, if the images needed any."""
        units = self._state.calibration
        return None if units is None else Calibration(units.gain, units.offset)

    @torch.compiler.disable
    def forward(self, counts: Tensor, sigma: Any = None, *, mask: Any = None, exposure: Any = None) -> Tensor:
        """Denoise `counts` [..., height, width], with `mask` and `exposure` as for `denoise`.

        `sigma` is ignored. It is there for libraries that call ``denoiser(x, sigma)``: the level of
        Poisson noise follows from the counts.
        """
        if not isinstance(counts, Tensor):
            raise TypeError(f"SPDA takes a tensor, not {type(counts).__name__}: use denoise for other arrays")
        learning, units, seed, _, psf, calibration = self._state
        job = Job(learning, Tiling.of(learning, psf), self._device(counts), seed, psf=psf)
        images = self._images(counts, mask, exposure, calibration or settled(units, None))
        warned = calibration is None and survey([images], None).announce(_REMEDY)
        estimate = denoise_images(job, images, counts, warned=warned)
        if (dtype := self._placement.dtype) == torch.float32:
            return estimate
        if estimate.abs().max() > torch.finfo(dtype).max:
            raise ValueError(f"the estimate is too large for {dtype}: keep this module in float32")
        return estimate.to(dtype)

    def fit(self, images: Any, *, mask: Any = None, exposure: Any = None) -> "SPDA":
        """Learn any calibration, dictionaries and scales from `images` together, and freeze them.

        Parameters
        ----------
        images : array or Tensor [..., height, width], or a list of them of any sizes
            Noisy images, typical of those to come. At most 262,144 pixels are used, in random crops.
            With `joint_axis`, one tile of one cube is used: that of middle brightness among a few.
            With four axes or more, the second holds channels, each of which gets its own calibration.
        mask, exposure
            As for `denoise`. With a list, they apply to each item.

        Returns
        -------
        SPDA
            This module.
        """
        learning, seed, psf = replace(self._state.learning, recipe=None), self._state.seed, self._state.psf
        items = images if isinstance(images, list | tuple) else [images]
        if not items:
            raise ValueError("images is empty: pass at least one image")
        sources = [self._images(item, mask, exposure, self._state.units) for item in items]
        # Channels are where torch has them. Their axes are counted from the end, so a batch axis is optional.
        axes, layout = len(sources[0].shape), sources[0].layout
        shapes = {(len(images.shape), images.layout.given[1]) for images in sources}
        has_channels = axes > 3 and len(shapes) == 1 and self._state.joint_axis not in (1, 1 - axes)
        found = survey(sources, layout.place(1) if has_channels else None)
        calibration, warned = found.calibration(0, axes - 1), found.announce()
        units = settled(self._state.units, calibration)
        sources = [images.in_units(units) for images in sources]
        if learning.joint:
            tile, crops = sample_cube(sources, Tiling.of(learning, psf), seed, warned)
            tiles = [tile]
        else:
            tiles, crops = sample(sources, _CROP_SIDE, seed, True, warned)
        psf = psf and psf.fitted_to(sources[0].shape, learning.joint).take(tiles)
        options = Options(seed=seed, shared=True)
        _, _, recipe = learn_from(learning.restore, crops, self._device(items[0]), options, psf)
        learning = replace(learning, recipe=Recipe(copy_to_cpu(recipe.tensors)))
        self._state = self._state._replace(learning=learning, calibration=calibration and units)
        return self

    def _images(self, counts: Any, mask: Any, exposure: Any, units: Units) -> Images:
        joint_axis, psf = self._state.joint_axis, self._state.psf
        images = Images(counts, None, mask, exposure, units, joint_axis=joint_axis)
        if joint_axis == len(images.shape) - 2:
            raise ValueError(
                f"joint_axis {joint_axis} would be the rows of shape {images.layout.given}, which may lack a "
                f"batch axis: add one, or count joint_axis from the end"
            )
        if psf is not None:
            psf.fitted_to(images.shape, joint_axis is not None)
        return images

    def _device(self, counts: Any) -> torch.device:
        # A GPU is never taken unasked, since a forked DataLoader worker cannot use one.
        on_gpu = [t.device for t in (self._placement, counts) if isinstance(t, Tensor) and t.is_cuda]
        return on_gpu[0] if on_gpu else torch.device("cpu")

    def get_extra_state(self) -> dict[str, Any]:
        return encode(self._state)

    def set_extra_state(self, state: Any) -> None:
        self._state = decode(state)

    def __getstate__(self) -> dict[str, Any]:
        # As bytes: multiprocessing would share tensors by handles that close before a worker starts.
        stored = io.BytesIO()
        torch.save(encode(self._state), stored)
        return {**super().__getstate__(), "_state": stored.getvalue()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        stored = torch.load(io.BytesIO(state["_state"]), weights_only=True)
        super().__setstate__({**state, "_state": decode(stored)})

    def extra_repr(self) -> str:
        units = self._state.calibration or self._state.units
        parts = [f"gain={_shown(units.gain)}", f"offset={_shown(units.offset)}"]
        if self._state.joint_axis is not None:
            parts.append(f"joint_axis={self._state.joint_axis}")
        if psf := self._state.psf:
            parts.append(f"{psf.name}={list(psf.kernels.shape[len(psf.kernels) == 1 :])}")
        return ", ".join([*parts, f"fitted={self.fitted}"])


def _shown(unit: Any) -> str:
    if unit is None:
        return "None"
    return f"{unit:g}" if isinstance(unit, float) else f"map {list(unit.shape)}"


# A pickle names its class by this, so it must be a name that will not move.
SPDA.__module__ = "spda_torch"
