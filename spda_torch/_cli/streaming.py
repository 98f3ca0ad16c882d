"""What the command adds to Dask for an image that is never loaded: a scheduler, and a look at the values."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
from tqdm.dask import TqdmCallback

from spda_torch import _files as formats
from spda_torch._cli import samples
from spda_torch._files import Image, ome_zarr
from spda_torch._files.errors import damaged


@contextmanager
def scheduled(client: Any, progress: bool) -> Iterator[None]:
    """Compute on the cluster of `client`, or else here, one tile at a time: torch uses every core anyway."""
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(scheduler=client.get if client else "synchronous"))
        if progress and not client:
            stack.enter_context(TqdmCallback(leave=False, unit="task"))
        yield


def check_values(counts: Any, maps: dict[str, Any]) -> None:
    """Read every chunk once, which is quick beside the denoising that a bad one at the end would waste."""
    observed = ~da.isnan(counts)
    if maps["mask"] is not None:
        observed &= ~da.asarray(maps["mask"])
    if maps["exposure"] is not None:
        observed &= da.asarray(maps["exposure"]) > 0
    try:
        negative, infinite = dask.compute(
            (observed & (counts < 0)).any(), (observed & da.isinf(counts)).any()
        )
    except (ValueError, RuntimeError, EOFError) as error:  # What the codecs raise.
        raise damaged(f"a chunk cannot be decoded: {error}") from error
    if infinite:
        raise ValueError("holds infinite values: set them to NaN or mask them, to be filled in")
    if negative and not np.ndim(maps["offset"]) and not maps["offset"]:
        raise ValueError(
            "holds negative values, which photon counts cannot: use the data before background subtraction, "
            "mask them or, for read noise, pass --gain and --offset"
        )
    for doubt in samples.doubts(counts, maps):  # A cluster's workers warn only in their own logs.
        warnings.warn(doubt, stacklevel=2)


def stored_planes(path: Path, source: Image) -> Any:
    """The result of `source` that was just written to `path`, as [..., height, width], still not loaded."""
    data = formats.read(path, lazy=True).data
    if "ome_zarr" not in source.native:  # Its axes were then put in the order that OME-Zarr requires.
        order = ome_zarr.conforming_order(source)
        data = data.reshape([source.data.shape[axis] for axis in order]).transpose(np.argsort(order).tolist())
    return replace(source, data=data).planes()
