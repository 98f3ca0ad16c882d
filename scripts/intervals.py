"""Measure how often error bars hold the truth: on photographs, microscopy and generated skies."""

import argparse
from itertools import product
from pathlib import Path

import numpy as np
from _common import measure, print_table, read_grey
from scipy.ndimage import gaussian_filter, maximum_filter

import spda_torch

SIDE, PEAKS, LEVELS = 192, (0.3, 3.0, 30.0), (0.95, 0.68)
Y, X = np.indices((SIDE, SIDE))
HOLES = np.hypot(Y % 64 - 32, X % 64 - 32) < 7


def sky(seed):
    """Return a cluster with a jet, a ring and faint stars, and where those stars are."""
    random = np.random.default_rng(seed)
    radius = np.hypot(Y - random.uniform(60, 130), X - random.uniform(60, 130))
    image = random.uniform(0.01, 0.1) + (1 + (radius / random.uniform(6, 25)) ** 2) ** -1.2
    image += 0.15 * np.exp(-(((radius - 45) / 5) ** 2)) + 0.2 * np.exp(
        -((Y - 0.6 * X - 30) ** 2) / 8 - radius / 40
    )
    stars = np.zeros_like(image)
    stars[tuple(random.integers(SIDE, size=(2, 12)))] = random.uniform(2, 8, 12)
    return image + gaussian_filter(stars, 1.3), stars > 0


def clean_image(name):
    if name.startswith("sky "):
        return sky(int(name[4:]))
    if name.endswith(".png"):
        return read_grey(name, SIDE), np.zeros_like(HOLES)
    truth = np.load(name)["truth"].astype(float)[160 : 160 + SIDE, 160 : 160 + SIDE]
    return truth - min(0, truth.min()), np.zeros_like(HOLES)


def coverage(preset, name, peak, level, holes):
    """Return the share covered of all pixels, of crests, of stars and of holes, and the width / RMS error."""
    clean, stars = clean_image(name)
    clean = clean / clean.max() * peak
    counts, mask = np.random.default_rng(0).poisson(clean), HOLES & holes
    result = spda_torch.denoise_detailed(counts, preset, mask=mask, interval=level)
    covered = (result.lower <= clean) & (clean <= result.upper)
    smooth = gaussian_filter(clean, 1)
    crests = (smooth == maximum_filter(smooth, 5)) & (smooth > 1.3 * gaussian_filter(clean, 6))
    width = np.mean(result.upper - result.lower) / 2 / np.sqrt(np.mean((result.estimate - clean) ** 2))
    return [
        *([int(covered[part].sum()), int(part.sum())] for part in (~mask, crests, stars, mask)),
        float(width),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photographs", type=Path, help="a folder of grey PNG images")
    parser.add_argument("microscopy", type=Path, help="a folder of NPZ files, each with a `truth` of 512x512")
    parser.add_argument("--preset", default="instant")
    parser.add_argument("--levels", nargs="+", type=float, default=LEVELS)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--ledger", default="results/intervals.jsonl")
    given = parser.parse_args()
    kinds = {
        "photographs": sorted(map(str, given.photographs.glob("*.png"))),
        "microscopy": sorted(map(str, given.microscopy.glob("*.npz"))),
        "sky": [f"sky {seed}" for seed in range(4)],
    }
    rows = []
    for level, (kind, names) in product(given.levels, kinds.items()):
        cases = list(product([given.preset], names, PEAKS, [level], [False, True]))
        found = measure(coverage, cases, given.ledger, given.workers)
        whole, holed = ([value for case, value in found.items() if case[-1] == h] for h in (False, True))

        def share(results, part):
            covered, pixels = np.sum([result[part] for result in results], 0)
            return f"{covered / pixels:.0%}" if pixels else ""

        worst, width = min(r[0][0] / r[0][1] for r in whole), np.mean([r[-1] for r in whole])
        parts = [share(whole, 1), share(whole, 2), share(holed, 3)]
        rows.append([f"{level:.0%}", kind, share(whole, 0), f"{worst:.0%}", *parts, f"{width:.1f}"])
    header = ["asked for", "images", "all pixels", "worst image", "crests", "faint stars", "holes"]
    print_table([*header, "half-width / RMS error"], rows)


if __name__ == "__main__":
    main()
