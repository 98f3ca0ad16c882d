"""Check what a scientist relies on: real counts, point sources, dark parts, flux, flat noise and tiling."""

import argparse
from itertools import cycle, product
from pathlib import Path
from unittest.mock import patch

import numpy as np
from _common import deviance, measure, photograph, print_table, psnr, run_method, sample_image
from scipy.ndimage import gaussian_filter, maximum_filter, minimum_filter
from scipy.special import kl_div

from spda_torch._algorithm import pipeline

SIGMAS = [4, 5, 6, 7, 8, 10]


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


def faint_sources(method, background, seed):
    """Return the significance, photons and share of its height kept, for each of 36 faint sources."""
    random, (y, x) = np.random.default_rng(seed), np.mgrid[:192, :192]
    centres = np.array(list(product(range(16, 192, 32), repeat=2))) + random.random((36, 2))
    spots = [np.exp(-((y - row) ** 2 + (x - column) ** 2) / (2 * 1.2**2)) for row, column in centres]
    spots = np.array(spots) / (2 * np.pi * 1.2**2)
    # Significance is that of the likelihood ratio, expected for a source whose place and shape are known.
    tried = np.geomspace(1, 300, 200)
    reached = [np.sqrt(2 * kl_div(background + n * spots[0], background).sum()) for n in tried]
    sigmas = random.permutation(SIGMAS * 6)
    sources = np.interp(sigmas, reached, tried)[:, None, None] * spots
    found = run_method(method, random.poisson(background + sources.sum(0))) - background
    kept = (found * sources).sum((1, 2)) / (sources**2).sum((1, 2))
    return np.transpose([sigmas, sources.sum((1, 2)), kept]).tolist()


def dark_scenes():
    """Return scenes that are bright in parts, each with the mask of its faint background."""
    y, x = np.indices((192, 192))
    corner, centre = np.hypot(y - 50, x - 50), np.hypot(y - 96, x - 96)
    lines = sum(np.exp(-((y - 30 - 40 * k - 12 * np.sin(x / (15 + 5 * k))) ** 2) / 2) for k in range(4))
    places = product((110, 140, 170), (20, 60, 100, 140, 170))
    spots = sum(
        20 / (2 * np.pi * sigma**2) * np.exp(-((y - row) ** 2 + (x - column) ** 2) / (2 * sigma**2))
        for (row, column), sigma in zip(places, cycle((1.0, 1.5, 2.0)))
    )
    return {
        "disc of 1 on 0.003": (np.where(corner < 35, 1.0, 0.003), corner > 55),
        "halo of 20 on 0.01": (20 * (1 + (centre / 4) ** 2) ** -1.5 + 0.01, centre > 50),
        "filaments of 2 on 0.05": (0.05 + 2 * lines, lines < 1e-4),
        "20-photon spots and a disc on 0.02": (
            np.where(corner < 35, 2, 0.02) + spots,
            (corner > 42) & (spots < 1e-4),
        ),
    }


def dark_parts(method, scene, seed):
    """Return the background's relative error, false peaks and area; the deviance; and the crests kept."""
    clean, background = dark_scenes()[scene]
    estimate = run_method(method, np.random.default_rng(seed).poisson(clean))
    ratio = estimate / clean
    false = (estimate == maximum_filter(estimate, 5)) & (ratio > 2) & background
    crests = (clean == maximum_filter(clean, (5, 1))) & (clean > minimum_filter(clean, (9, 1)) + 0.5)
    crests &= clean == maximum_filter(clean, 5) if "spots" in scene else True
    crests &= (clean > np.roll(clean, 2, 0)) & (clean > np.roll(clean, -2, 0))
    error = np.sqrt(np.mean((ratio[background] - 1) ** 2))
    return (
        float(error),
        int(false.sum()),
        int(background.sum()),
        deviance(estimate, clean),
        ratio[crests].tolist(),
    )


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
    parser.add_argument(
        "checks", nargs="+", choices=["real", "sources", "faint", "dark", "flat", "flux", "tiles"]
    )
    parser.add_argument("--real", nargs="+", type=Path, default=[], help="FITS or TIFF files of counts")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--peers", nargs="*", default=["blur", "BM3D", "BM3Dbin"], help="for the real files")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--ledgers", type=Path, default=Path("results"), help="folder of finished results")
    given = parser.parse_args()

    def run(function, *axes):
        return measure(
            function, list(product(*axes)), given.ledgers / f"{function.__name__}.jsonl", given.workers
        )

    if "real" in given.checks:
        methods, paths = [given.method, *given.peers], [str(path) for path in given.real]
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
    if "faint" in given.checks:
        rows = []
        for background in (0.05, 1.0):
            found = np.concatenate(list(run(faint_sources, [given.method], [background], range(3)).values()))
            alike = [found[found[:, 0] == sigmas] for sigmas in SIGMAS]
            rows.append([background, *(f"{np.mean(s[:, 2] > 0.5):.0%} ({s[0, 1]:.0f})" for s in alike)])
        print_table(["background", *(f"{sigmas} sigma" for sigmas in SIGMAS)], rows)
    if "dark" in given.checks:
        rows = []
        for scene in dark_scenes():
            errors, false, area, deviances, crests = zip(
                *run(dark_parts, [given.method], [scene], range(3)).values(), strict=True
            )
            crests = np.concatenate(crests)
            kept = f"{np.median(crests):.0%}, {np.mean(crests < 0.5):.0%}" if len(crests) else ""
            rows.append(
                [
                    scene,
                    f"{np.mean(errors):.0%}",
                    f"{1e6 * sum(false) / sum(area):.0f}",
                    f"{np.mean(deviances):.4f}",
                    kept,
                ]
            )
        print_table(
            ["scene", "RMS error", "false peaks a megapixel", "deviance", "median crest, under half"], rows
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
