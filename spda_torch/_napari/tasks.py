"""The work that the widget sends to another thread. Nothing here touches the viewer."""

from collections.abc import Callable
from contextvars import copy_context
from typing import Any

import numpy as np
from numpy.typing import NDArray

import spda_torch

from .._detector.conversion import as_array
from .._labels.axes import MOST_COLOURS
from .layers import Selection

Listener = Callable[[float], None]
"""Told each further share of the work done. It raises to cancel the work."""
Denoised = tuple[NDArray[Any], dict[str, Any] | None]
"""An estimate, and any gain and offset that were found for it."""


def denoise(
    selection: Selection, psfs: dict[str, Any], settings: dict[str, Any], listener: Listener
) -> Denoised:
    """The estimate has the layer's own order of axes, as does any joint axis in `settings`."""
    from .._tiling.engine import KEEP_RUNS
    from .._tiling.progress import LISTENER

    counts, options = selection.load(), dict(settings)
    if "joint_axis" in options:
        options["joint_axis"] = selection.order.index(options["joint_axis"])
    if selection.rgb and options.get("joint_axis") != counts.ndim - 3:
        options["channel_axis"] = counts.ndim - 3
    elif "joint_axis" not in options and counts.ndim > 2 and counts.shape[-1] <= MOST_COLOURS:
        options["channel_axis"] = 0  # the axes are settled, so a narrow region is not taken for colours
    options |= {name: as_array(psf, "the PSF").squeeze() for name, psf in psfs.items()}
    listener(0)
    context = copy_context()
    context.run(LISTENER.set, listener)
    context.run(KEEP_RUNS.set, False)
    result = context.run(spda_torch.denoise_detailed, counts, **options)
    found = result.calibration and {
        name: np.squeeze(x).tolist() for name, x in result.calibration._asdict().items()
    }
    return result.estimate.transpose(np.argsort(selection.order)), found


def calibrate(selection: Selection, listener: Listener) -> tuple[float, float]:
    """Return the gain and the offset."""
    counts = selection.load()
    listener(0)
    return spda_torch.estimate_calibration(counts, channel_axis=0 if counts.ndim > 2 else None)
