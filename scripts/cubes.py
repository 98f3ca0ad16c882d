"""Score joint denoising, and its peers, on cubes whose joint axis comes first. A rerun carries on.

Each NPZ file holds either `clean`, which is scored by PSNR at each peak, or `counts`, which are scored by the
held-out gain. "colour" stands for a crop of scikit-image's astronaut.
"""

import argparse
import time
from itertools import product
from pathlib import Path

import numpy as np
from _common import measure, print_table
from scipy.ndimage import gaussian_filter
from skimage import data

import spda_torch
from spda_torch.baselines._anscombe import anscombe, inverse_anscombe

METHODS = ["auto", "fast", "auto-alone", "fast-alone", "blur", "PCA", "bm4d"]
_WIDTHS = (0.4, 0.6, 0.9, 1.3, 2, 3, 4.5)


def _pca(counts):
    """Yield blurs of the counts' leading components, found with both axes weighted by their Poisson noise."""
    spectrum = np.sqrt(counts.mean((1, 2), keepdims=True) + 1e-9)
    for width in (0, *_WIDTHS):
        smooth = gaussian_filter(counts, (0, width, width))
        image = np.sqrt(smooth.mean(0) + 0.01 * counts.mean())
        pixels = (smooth / spectrum / image).reshape(len(counts), -1)
        profiles = np.linalg.eigh(pixels @ pixels.T)[1][:, ::-1]
        for leading in (profiles[:, :rank] for rank in (1, 2, 3, 4, 6, 8)):
            yield (leading @ (leading.T @ pixels)).reshape(counts.shape) * spectrum * image


def estimates(method, counts):
    """Return the estimates of `method`: for a blur or PCA, every setting, of which the best counts."""
    if method == "blur":
        return (gaussian_filter(counts * 1.0, (along, w, w)) for along, w in product((0, *_WIDTHS), _WIDTHS))
    if method == "PCA":
        return _pca(counts * 1.0)
    if method == "bm4d":
        from bm4d import bm4d

        return [inverse_anscombe(bm4d(anscombe(counts), 1.0))]
    preset, _, alone = method.partition("-")
    return [spda_torch.denoise(counts, preset, joint_axis=None if alone else 0)]


def _load(path):
    return (
        {"clean": np.moveaxis(data.astronaut()[:256, 100:356], -1, 0)} if path == "colour" else np.load(path)
    )


def score(method, path, peak):
    """Return the score and the seconds."""
    cube, random, start = _load(path), np.random.default_rng(0), time.perf_counter()
    if "clean" in cube:
        clean = cube["clean"] / float(cube["clean"].max()) * peak
        error = min(np.mean((x - clean) ** 2) for x in estimates(method, random.poisson(clean)))
        return float(10 * np.log10(peak**2 / error)), time.perf_counter() - start
    seen = random.binomial(cube["counts"].astype(int), 0.5)
    held_out, flat = cube["counts"] - seen, seen.mean((1, 2), keepdims=True).clip(1e-9)
    floored = (np.maximum(x, 0.001 * flat) for x in estimates(method, seen))
    gain = max((held_out * np.log(x / flat) - x + flat).sum() / held_out.sum() for x in floored)
    return float(gain), time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cubes", nargs="+", help="NPZ files, or 'colour'")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["auto", "fast"])
    parser.add_argument("--peaks", nargs="+", type=float, default=[1.0])
    parser.add_argument("--workers", type=int, default=1, help="0 prints what is already measured")
    parser.add_argument("--ledger", default="results/cubes.jsonl", help="delete it after changing the code")
    given = parser.parse_args()
    rows = [
        (path, peak) for path in given.cubes for peak in (given.peaks if "clean" in _load(path) else [None])
    ]
    scores = measure(score, [(m, *row) for m in given.methods for row in rows], given.ledger, given.workers)

    def cell(method, path, peak):
        if (found := scores.get((method, path, peak))) is None:
            return "not run"
        return f"{found[0]:.{4 if peak is None else 2}f} ({found[1]:.0f} s)"

    table = [
        [Path(path).stem, peak or "", *(cell(m, path, peak) for m in given.methods)] for path, peak in rows
    ]
    print_table(["cube", "peak", *given.methods], table)


if __name__ == "__main__":
    main()
