"""Denoise a long generated cube with `fast`, and print its time, peak memory and any seam along the axis.

python scripts/large_cube.py 2048 256
"""

import argparse
import time

import numpy as np
from _stages import peak_memory
from skimage import data

import spda_torch


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("planes", type=int)
    parser.add_argument("side", type=int, help="at most 256")
    given = parser.parse_args()
    picture = data.camera()[::2, ::2][: given.side, : given.side] / 255 + 0.05

    def clean(plane):
        """Two pictures that wax and wane at different rates."""
        return (
            picture * (1 + 0.5 * np.sin(plane / 40)) * 0.6 + picture.T * (1 + 0.5 * np.cos(plane / 23)) * 0.4
        )

    random, counts = np.random.default_rng(0), np.empty((given.planes, *picture.shape), np.uint8)
    for plane in range(given.planes):
        counts[plane] = random.poisson(clean(plane))
    start = time.process_time()
    estimate = spda_torch.denoise(counts, "fast", joint_axis=0)
    seconds = time.process_time() - start

    peak = peak_memory()
    print(f"{seconds:.0f} s of processor time, {1e6 * seconds / counts.size:.1f} microseconds a voxel")
    print(f"{peak / 1e9:.2f} GB, of which {(counts.nbytes + estimate.nbytes) / 1e9:.2f} are input and output")
    steps = [
        np.mean((estimate[plane + 1] - estimate[plane] - clean(plane + 1) + clean(plane)) ** 2)
        for plane in range(given.planes - 1)
    ]
    print(f"squared error of the step between planes: median {np.median(steps):.6f}, most {max(steps):.6f}")


if __name__ == "__main__":
    main()
