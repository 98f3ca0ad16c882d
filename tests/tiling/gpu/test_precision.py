"""cuDNN would round a convolution to TF32."""

import torch

from spda_torch._tiling.device import isolated


def convolves_in_tf32():
    cudnn = torch.backends.cudnn
    return cudnn.conv.fp32_precision == "tf32" if hasattr(cudnn, "conv") else cudnn.allow_tf32


def test_convolutions_are_in_full_precision_only_while_the_solver_runs():
    with isolated(torch.device("cpu")):
        assert not convolves_in_tf32()
    assert convolves_in_tf32()
    assert torch.backends.cudnn.allow_tf32  # torch raises here if its two kinds of switch disagree
