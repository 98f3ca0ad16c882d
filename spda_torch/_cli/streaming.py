"""What the command adds to Dask for an image that is never loaded: a scheduler, and a look at the values."""

import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np

from spda_torch import _files as formats
from spda_torch._cli import samples
from spda_torch._cli.in_order import compute_in_order
from spda_torch._files import Image
from spda_torch._files.standard import ome_zarr


def scheduled(client: Any, progress: bool, along: int | None = None) -> Any:
    """A context in which Dask computes on the cluster of `client`, or else here. See `compute_in_order`."""
    return dask.config.set(scheduler=partial(compute_in_order, client=client, progress=progress, along=along))


def check_values(counts: Any, maps: dict[str, Any], joint: bool, warned: bool) -> None:
    """Read every chunk once, which is quick beside the denoising that a bad one at the end would waste."""
    observed = ~da.isnan(counts)
    if maps["mask"] is not None:
        observed &= ~da.asarray(maps["mask"])
    if maps["exposure"] is not None:
        observed &= da.asarray(maps["exposure"]) > 0
    negative, infinite = dask.compute((observed & (counts < 0)).any(), (observed & da.isinf(counts)).any())
    if infinite:
        raise ValueError("holds infinite values: set them to NaN or mask them, to be filled in")
    if negative and not np.any(maps["offset"]):
        raise ValueError(
            "holds negative values, which photon counts cannot: use the data before background subtraction, "
            "mask them or, for read noise, pass --gain and --offset"
        )
    # A cluster's workers warn only in their logs.
    for defect in samples.defects(counts, maps, warned, joint):
        warnings.warn(defect, stacklevel=2)


def stored_axis(source: Image, axis: int | None) -> int | None:
    """Where `axis` of `source` will be in the store."""
    if axis is None or "ome_zarr" in source.native:
        return axis
    order = ome_zarr.conforming_order(source)
    before = order[: order.index(axis)]  # Of these, one of length 1 may be left out, unless it is time.
    return sum(source.data.shape[other] > 1 or source.letters[other] == "T" for other in before)


def stored_planes(path: Path, source: Image) -> Any:
    """The result of `source` that was just written to `path`, as [..., height, width], still not loaded."""
    data = formats.read(path, lazy=True).data
    if "ome_zarr" not in source.native:  # Its axes were then put in the order that OME-Zarr requires.
        order = ome_zarr.conforming_order(source)
        data = data.reshape([source.data.shape[axis] for axis in order]).transpose(np.argsort(order).tolist())
    return replace(source, data=data).planes()
