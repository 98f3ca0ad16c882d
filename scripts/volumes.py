"""Score deblurring in three dimensions. A rerun carries on.

Each NPZ file holds `clean` [slices, rows, columns], and either its own `psf` or none, for a Gaussian one. The
blurred volume is scaled to each peak, and PSNR is taken against the scene's maximum on that scale.
"""

import argparse
from itertools import product
from pathlib import Path

import numpy as np
from _common import measure, print_table
from scipy.signal import fftconvolve

import spda_torch

GAUSSIAN = np.exp(-0.5 * ((np.mgrid[-7:8, -4:5, -4:5].T / (2.5, 1.2, 1.2)) ** 2).sum(-1)).T
CROP = np.s_[2:31, 17:48, 17:48]  # of a file's PSF, about the centre of its 32x64x64 voxels


def score(preset, path, peak):
    with np.load(path) as file:
        scene, psf = (
            file["clean"].astype(float),
            file["psf"][CROP].astype(float) if "psf" in file else GAUSSIAN,
        )
    padded = np.pad(scene, [(side // 2,) * 2 for side in psf.shape], "symmetric")
    blurred = fftconvolve(padded, psf / psf.sum(), "valid").clip(0, None)
    scale = peak / blurred.max()
    counts = np.random.default_rng(0).poisson(scale * blurred)
    estimate = spda_torch.denoise(counts, preset, joint_axis=0, volume_psf=psf) / scale
    return float(10 * np.log10(scene.max() ** 2 / np.mean((estimate - scene) ** 2)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("volumes", nargs="+", help="NPZ files")
    parser.add_argument("--presets", nargs="+", choices=spda_torch.PRESETS, default=["auto", "fast"])
    parser.add_argument("--peaks", nargs="+", type=float, default=[2.0, 20.0])
    parser.add_argument("--workers", type=int, default=1, help="0 prints what is already measured")
    parser.add_argument("--ledger", default="results/volumes.jsonl", help="delete it after changing the code")
    given = parser.parse_args()
    columns = list(product(given.volumes, given.peaks))
    scores = measure(score, [(p, *c) for p in given.presets for c in columns], given.ledger, given.workers)

    def cell(*case):
        return f"{scores[case]:.2f}" if case in scores else "not run"

    header = ["", *(f"{Path(path).stem}, peak {peak:g}" for path, peak in columns)]
    print_table(
        header, [[preset, *(cell(preset, *column) for column in columns)] for preset in given.presets]
    )


if __name__ == "__main__":
    main()
