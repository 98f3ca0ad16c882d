"""`--preview`: the middle plane of the counts and of the result, in photons."""

from typing import Any

import numpy as np

from spda_torch._cli import psf, samples
from spda_torch._cli.picture import preview_panels
from spda_torch._files import Image


def panels(
    image: Image, counts: Any, estimate: Any, maps: dict[str, Any], options: dict[str, Any]
) -> dict[str, np.ndarray]:
    """What `draw_panels` takes, from the library's arguments and its `estimate` [..., height, width]."""
    key = samples.middle(counts.shape, None if isinstance(counts, np.ndarray) else samples.SIDE)
    given = {"counts": counts, "estimate": estimate, **maps}
    part = {name: samples.cut(values, counts.shape, key) for name, values in given.items()}

    def in_photons(values: np.ndarray, unknown: float) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):  # A map may hold anything under a mask.
            found = (values.astype(float) - part["offset"]) / part["gain"]
        return np.where(np.isfinite(found), found, unknown)

    photons, expected = in_photons(part["counts"], np.nan), in_photons(part["estimate"], 0)
    kernels: Any = options.get("psf", options.get("volume_psf"))
    if "volume_psf" not in options:
        blurred = expected if kernels is None else psf.as_seen(expected[None], kernels, False)[0]
    else:
        slices = options["joint_axis"]
        middle, reach = counts.shape[slices] // 2, kernels.shape[-3] // 2
        around = (*key[:slices], slice(max(middle - reach, 0), middle + reach + 1), *key[slices + 1 :])
        scenes = in_photons(samples.cut(estimate, counts.shape, around), 0)
        blurred = psf.as_seen(scenes, kernels, True)[min(middle, reach)]
    if part["mask"] is not None:
        photons[part["mask"]] = np.nan
    if part["exposure"] is not None:
        expected, blurred = (values * np.nan_to_num(part["exposure"]) for values in (expected, blurred))
        photons[~(part["exposure"] > 0)] = np.nan
    rows = slice(None, None, -1 if "fits" in image.native else 1)  # FITS starts at the bottom.
    drawn = preview_panels(photons[rows], expected[rows])
    if kernels is not None:  # The counts can contradict only the scene as the detector saw it.
        caption, misfit = preview_panels(photons[rows], blurred[rows]).popitem()
        drawn[caption] = misfit
    return drawn
