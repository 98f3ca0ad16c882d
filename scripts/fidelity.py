"""Check what a scientist relies on: real counts, point sources, flux, flat noise and tiling."""

import argparse
from itertools import product
from pathlib import Path
from unittest.mock import patch

import numpy as np
from _common import measure, photograph, print_table, psnr, run_method, sample_image
from scipy.ndimage import gaussian_filter

from spda_torch._algorithm import pipeline


def real_gain(method, path):
    """Denoise half of the photons, and score the estimate by the likelihood of the other half."""
    if ".fits" in path:
        from astropy.io.fits import getdata as read
    else:
        from tifffile import imread as read
    counts = np.squeeze(read(path)).astype(int)
    seen = np.random.default_rng(0).binomial(counts, 0.5)
    held, flat = counts - seen, seen.mean()
    if method == "blur":
        estimates = [gaussian_filter(seen.astype(float), sigma) for sigma in np.geomspace(0.4, 16, 33)]
    else:
        estimates = [run_method(method, seen).astype(float)]
    floored = [np.maximum(estimate, 0.001 * flat) for estimate in estimates]
    return max(float((held * np.log(x / flat) - x + flat).sum() / held.sum()) for x in floored)


def point_sources(method, background):
    """Return the width, photons, flux error and share of the true peak of 36 sources."""
    random, (y, x) = np.random.default_rng(0), np.mgrid[:256, :256]
    kinds = random.permutation(list(product((0.7, 1.2, 2.0), (100, 100, 1000))) * 4)
    centres = np.array(list(product(range(28, 256, 40), repeat=2))) + random.random((36, 2))
    distances = [np.hypot(y - row, x - column) for row, column in centres]
    sources = list(zip(distances, *kinds.T, strict=True))
    clean = sum(n / (2 * np.pi * sigma**2) * np.exp(-0.5 * (r / sigma) ** 2) for r, sigma, n in sources)
    counts = random.poisson(clean + background)
    found, rows = run_method(method, counts) - background, []
    for distance, sigma, photons in sources:
        inside = distance <= 3 * sigma
        error = found[inside].sum() / (counts[inside] - background).sum() - 1
        rows.append([sigma, photons, float(error), float(found[inside].max() / clean[inside].max())])
    return rows


def flat_error(method, level, seed):
    estimate = run_method(method, np.random.default_rng(seed).poisson(level, (256, 256)))
    return float(np.sqrt(np.mean((estimate / level - 1) ** 2)))


def flux_error(method, level):
    grey = sample_image(256)
    counts = photograph(grey, level * grey.max() / grey.mean())
    return float(run_method(method, counts).sum(dtype=float) / counts.sum() - 1)


def tiled_psnr(method, side, peak, tiled):
    grey, tile_side = sample_image(side), pipeline.tile_side
    with patch.object(pipeline, "tile_side", tile_side if tiled else lambda settings: side):
        return psnr(run_method(method, photograph(grey, peak)), grey, peak)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checks", nargs="+", choices=["real", "sources", "flat", "flux", "tiles"])
    parser.add_argument("--real", nargs="+", type=Path, default=[], help="FITS or TIFF files of counts")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--ledgers", type=Path, default=Path("results"), help="folder of finished results")
    given = parser.parse_args()

    def run(function, *axes):
        return measure(
            function, list(product(*axes)), given.ledgers / f"{function.__name__}.jsonl", given.workers
        )

    if "real" in given.checks:
        methods, paths = [given.method, "blur", "BM3D", "BM3Dbin"], [str(path) for path in given.real]
        gains = run(real_gain, methods, paths)
        print_table(
            ["file", *methods], [[Path(p).name, *(f"{gains[m, p]:.4f}" for m in methods)] for p in paths]
        )
    if "sources" in given.checks:
        rows = []
        for (_, background), sources in run(point_sources, [given.method], [0.02, 0.2, 1.0]).items():
            _, _, error, peak = np.transpose(sources)
            worst, kept = np.abs(error).max(), f"{(peak >= 0.7).sum()} of {len(peak)}"
            rows.append([background, f"{worst:.1%}", f"{np.median(peak):.0%}", f"{peak.min():.0%}", kept])
        print_table(
            ["background", "worst flux error", "median peak", "lowest peak", "peak of 70% or more"], rows
        )
    if "flat" in given.checks:
        errors = run(flat_error, [given.method], [0.01, 0.1, 1.0], range(2))
        print_table(["level", "seed", "RMS error"], [[*case[1:], f"{e:.1%}"] for case, e in errors.items()])
    if "flux" in given.checks:
        errors = run(flux_error, [given.method], [0.005, 0.5])
        print_table(["counts a pixel", "flux error"], [[case[1], f"{e:.1e}"] for case, e in errors.items()])
    if "tiles" in given.checks:
        scores = run(tiled_psnr, [given.method], [600], [1.0], [True, False])
        print_table(
            ["side", "peak", "tiled", "PSNR"], [[*case[1:], f"{s:.2f}"] for case, s in scores.items()]
        )


if __name__ == "__main__":
    main()
