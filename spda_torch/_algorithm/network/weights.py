"""The network's weights: plain arrays in half precision, which load without pickle."""

from functools import cache
from pathlib import Path

import numpy as np
import torch

from .layers import Weights

SHIPPED = Path(__file__).with_name("weights.npz")


@cache
def load_weights(device: torch.device, path: Path = SHIPPED) -> Weights:
    """Read the weights once for each `device`."""
    with np.load(path, allow_pickle=False) as arrays, torch.inference_mode(False):
        weights = {name: torch.from_numpy(arrays[name].astype(np.float32)).to(device) for name in arrays}
        return {
            name: weight.contiguous(memory_format=torch.channels_last) if weight.ndim == 4 else weight
            for name, weight in weights.items()
        }


def save_weights(weights: Weights, path: Path) -> None:
    arrays = {
        name: weight.numpy(force=True).astype(np.float16, order="C") for name, weight in weights.items()
    }
    np.savez_compressed(path, **arrays)  # type: ignore[arg-type]
