"""The detailed result."""

from dataclasses import dataclass, field, replace
from typing import Any

from .._algorithm.results import Fit
from .._algorithm.settings import AutoSettings, Settings
from .._detector.calibration import Calibration
from .._tiling.engine import TileFit
from .._tiling.layout import Layout


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """An estimate, with what was learnt on the way to it.

    Attributes
    ----------
    estimate : ndarray or Tensor
        What `denoise` returns.
    held_out_gain : float or None
        Log-likelihood of photons that the estimate did not see, above that of a flat image, in nats a
        photon. Higher is better. None if no photons were held out, as with a fixed `Settings`, or if
        neighbouring pixels share their noise, since the photons that were held out are then not unseen.
    scales : dict of str to float
        Each chosen candidate's share of the result. Like `held_out_gain`, it is averaged over the images
        and tiles by their photons.
    settings : Settings or AutoSettings
        The settings that were run.
    fits : tuple
        What was learnt from each image, or each tile of a large one, that had an observed pixel.
        A cube has a fit for each plane, and two for a plane where its blocks overlap along the joint axis.
    regions : tuple
        ``estimate[regions[i]]`` is the image or tile that ``fits[i]`` describes.
    calibration : Calibration or None
        The gain and offset that were used, if either had to be found from the noise.
    lower, upper : ndarray, Tensor or None
        The ends of each pixel's `interval`, like `estimate` in kind and units, if one was asked for.
    """

    estimate: Any = field(repr=False)
    held_out_gain: float | None
    scales: dict[str, float]
    settings: Settings | AutoSettings = field(repr=False)
    fits: tuple[Fit, ...] = field(repr=False)
    regions: tuple[tuple[int | slice, ...], ...] = field(repr=False)
    calibration: Calibration | None = None
    lower: Any = field(default=None, repr=False)
    upper: Any = field(default=None, repr=False)


def summarise(
    estimate: Any,
    settings: Settings | AutoSettings,
    records: list[TileFit],
    layout: Layout,
    calibration: Calibration | None,
    correlated: bool,
) -> Result:
    records = sorted(records, key=lambda record: record.tile)
    if correlated:
        records = [record._replace(fit=replace(record.fit, held_out_gain=None)) for record in records]
    labels = dict.fromkeys(label for _, fit, _ in records for label in fit.scales)
    scales = {
        label: _mean([(fit.scales.get(label, 0), photons) for _, fit, photons in records]) for label in labels
    }
    gains = [(fit.held_out_gain, photons) for _, fit, photons in records if fit.held_out_gain is not None]
    return Result(
        estimate=estimate,
        held_out_gain=_mean(gains) if gains else None,
        scales={label: share for label, share in scales.items() if share > 0},
        settings=settings,
        fits=tuple(record.fit for record in records),
        regions=tuple(layout.region(record.tile) for record in records),
        calibration=calibration,
    )


def _mean(pairs: list[tuple[float, float]]) -> float:
    """Average values by their photons, or equally if there are none."""
    total = sum(photons for _, photons in pairs)
    return sum(value * (photons / total if total else 1 / len(pairs)) for value, photons in pairs)
