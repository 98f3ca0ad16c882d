"""`estimate_calibration`. Pickles of `Calibration` from releases before 0.3 name this module."""

from typing import Any

from .._detector.calibration import Calibration
from .._detector.units import Units
from .._detector.warning import warn
from .._tiling.images import Images
from .._tiling.survey import survey

__all__ = ["Calibration", "estimate_calibration"]


def estimate_calibration(counts: Any, *, channel_axis: int | None = None) -> Calibration:
    """Estimate the gain and offset that denoise best, by fitting ``variance = gain * (mean - offset)``.

    `denoise` does this by itself. Call it to give one calibration to several calls.

    Parameters
    ----------
    counts : array or Tensor, [..., height, width]
        An image, or a stack from one detector. NaN, masked values and a detector's flag values are left
        out. About a million pixels are read, and the frames that follow them.
    channel_axis : int, optional
        As for `denoise`, but all channels are taken to share one calibration.

    Returns
    -------
    Calibration
        Exactly 1 and 0 if the noise is that of photon counts.

    Raises
    ------
    ValueError
        If the images have no noise, or too few pixels to show it.

    Warns
    -----
    DataWarning
        If zero padding or dead pixels were left out, or if the values may be counts of a fine texture.

    Notes
    -----
    These numbers describe the noise, and are not for photometry. The offset is below the dark level by
    ``read_noise**2 / gain``, and random amplification raises the gain. In an evenly lit image, only the
    variance that the two imply together is measured.
    """
    (finding,) = survey([Images(counts, channel_axis, units=Units(None, None))], None).findings
    if not finding.measured:
        raise ValueError(
            "there is no noise to calibrate from: pass a raw image, with at least 16x16 pixels that vary"
        )
    if finding.left_out:
        warn(
            "some pixels lie far below the darkest part of the image, as zero padding and dead pixels do, so "
            "they were left out of the calibration: crop them or set them to NaN to confirm it"
        )
    if finding.mixed:
        warn("the noise differs from part to part: calibrate each channel, or each detector's images, apart")
    if finding.calibration and not finding.plain:
        warn(
            "these values may be photon counts of a fine texture, which passes for noise, so the gain may be "
            "far out: calibrate from several frames of one scene, or use the detector's own calibration"
        )
    return finding.calibration or Calibration(1.0, 0.0)
