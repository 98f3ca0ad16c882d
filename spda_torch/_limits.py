"""The largest input accepted. Free of torch, so that a file's header can be checked at once."""

import math
from collections.abc import Sequence

MAX_ELEMENTS = 2**31
"""Values in one array or file held in memory: a 46,340-pixel square, or 8 GiB of float32 output."""


def check_size(shape: Sequence[int]) -> None:
    """Refuse an array of this shape before it is loaded, if it is past the limit."""
    if math.prod(shape) > MAX_ELEMENTS:
        raise ValueError(
            f"shape {tuple(shape)} holds {math.prod(shape):,} values, past the limit of {MAX_ELEMENTS:,}: "
            "split it, or pass it to spda_torch.denoise as a Dask array"
        )
