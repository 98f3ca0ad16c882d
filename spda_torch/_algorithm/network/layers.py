"""A U-Net of plain convolutions, as a function of its weights."""

from collections.abc import Mapping

import torch
import torch.nn.functional as F
from torch import Tensor

Weights = Mapping[str, Tensor]
"""Each convolution's kernel under its name, and its bias under that name and ``.bias``."""

INPUTS, OUTPUTS = 8, 6
STRIDE = 8
"""The sides of an input must be multiples of this."""

_CHANNELS = (32, 56, 80)  # at a half, a quarter and an eighth of the resolution
_LOWEST_BLOCKS = 2  # the other levels have one residual block on the way down, and one on the way up


def kernel_shapes() -> dict[str, tuple[int, int, int, int]]:
    """Return the shape of each kernel: [outputs, inputs, rows, columns]."""
    shapes = {"first": (_CHANNELS[0], INPUTS, 4, 4), "last": (4 * OUTPUTS, _CHANNELS[0], 3, 3)}
    for level, width in enumerate(_CHANNELS):
        lowest = level + 1 == len(_CHANNELS)
        for block in range(_LOWEST_BLOCKS if lowest else 2):
            shapes |= {f"block{level}.{block}.{half}": (width, width, 3, 3) for half in "ab"}
        if not lowest:
            shapes[f"down{level}"] = (_CHANNELS[level + 1], width, 2, 2)
            shapes[f"up{level}"] = (4 * width, _CHANNELS[level + 1], 1, 1)
    return shapes


def u_net(weights: Weights, features: Tensor) -> Tensor:
    """Map `features` [images, INPUTS, height, width] to [images, OUTPUTS, height, width]."""

    def convolve(name: str, values: Tensor, stride: int = 1) -> Tensor:
        padding = (weights[name].shape[-1] - stride) // 2
        kernel, bias = weights[name], weights[f"{name}.bias"]
        if values.device.type == "cpu" and torch.backends.mkldnn.is_available():
            # conv2d picks its kernel by the size of the batch, which would leave a trace in the rounding.
            return torch.mkldnn_convolution(values, kernel, bias, (padding,) * 2, (stride,) * 2, (1, 1), 1)
        return F.conv2d(values, kernel, bias, stride, padding)

    def block(level: int, number: int, values: Tensor) -> Tensor:
        name = f"block{level}.{number}"
        return convolve(f"{name}.b", F.silu(convolve(f"{name}.a", values))).add_(values)

    values = convolve("first", features.contiguous(memory_format=torch.channels_last), 2)
    lowest, skipped = len(_CHANNELS) - 1, []
    for level in range(lowest):
        skipped.append(block(level, 0, values))
        values = convolve(f"down{level}", skipped[-1], 2)
    for number in range(_LOWEST_BLOCKS):
        values = block(lowest, number, values)
    for level in reversed(range(lowest)):
        values = block(level, 1, skipped.pop() + F.pixel_shuffle(convolve(f"up{level}", values), 2))
    return F.pixel_shuffle(convolve("last", values).contiguous(), 2)
