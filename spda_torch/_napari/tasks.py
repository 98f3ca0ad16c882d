"""The work that the widget sends to another thread. Nothing here touches the viewer."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

import spda_torch

from .._detector.conversion import as_array
from .layers import Selection

Listener = Callable[[float], None]
"""Told each further share of the work done. It raises to cancel the work."""


def denoise(selection: Selection, psf: Any, settings: dict[str, Any], listener: Listener) -> NDArray[Any]:
    """Return the estimate. It has the layer's own order of axes, as does any joint axis in `settings`."""
    from .._tiling.progress import LISTENER

    counts, options = selection.load(), dict(settings)
    if "joint_axis" in options:
        options["joint_axis"] = selection.order.index(options["joint_axis"])
    elif counts.ndim > 2:
        options["channel_axis"] = 0  # the axes are settled, so a narrow region is not taken for colours
    if psf is not None:
        options["psf"] = as_array(psf, "the PSF").squeeze()
    listener(0)
    token = LISTENER.set(listener)
    try:
        estimate = spda_torch.denoise(counts, **options)
    finally:
        LISTENER.reset(token)
    return estimate.transpose(np.argsort(selection.order))


def calibrate(selection: Selection, listener: Listener) -> tuple[float, float]:
    """Return the gain and the offset."""
    counts = selection.load()
    listener(0)
    return spda_torch.estimate_calibration(counts, channel_axis=0 if counts.ndim > 2 else None)
