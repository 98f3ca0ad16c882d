"""Measure what a known PSF gains, and draw the manual's pictures. Stop it at any time: a rerun carries on."""

import argparse
from itertools import product
from pathlib import Path
from statistics import mean

import numpy as np
from _common import measure, print_table, psnr, read_grey
from scipy.ndimage import maximum_filter
from scipy.signal import fftconvolve
from skimage.restoration import richardson_lucy

import spda_torch

RICHARDSON_LUCY = "Richardson-Lucy"
ITERATIONS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192)
WIDTH = 1.6  # of the Gaussian PSF, in pixels
ASSUMED = (0.6, 0.8, 1.0, 1.2, 1.5)  # widths given to `denoise`, as shares of the true one
DRAWS = 20
SIDE, SKY = 96, 0.2
STAR, PAIR, FAINT = (20, 20, 2000), [(20, 46, 500), (20, 50, 500)], (20, 76, 100)  # row, column, photons


def gaussian(width):
    return np.exp(-0.5 * (np.hypot(*np.mgrid[-12:13, -12:13]) / width) ** 2)


KERNELS = {
    "Gaussian": gaussian(WIDTH),
    "1 / (1 + r^2)": 1 / (1 + np.hypot(*np.mgrid[-7:8, -7:8]) ** 2),
    "box": np.ones((9, 9)),
}


def blur(scene, psf):
    padded = np.pad(scene, [(side // 2,) * 2 for side in psf.shape], "symmetric")
    return fftconvolve(padded, psf / psf.sum(), "valid").clip(0, None)


def best_richardson_lucy(counts, psf, score):
    """Return the best `score`, its scene and its iterations. Mirroring keeps the borders from ringing."""
    margin, best = max(psf.shape), (-np.inf, None, 0)
    padded = np.pad(counts.astype(float), margin, "symmetric")
    for iterations in ITERATIONS:
        scene = richardson_lucy(padded, psf / psf.sum(), iterations, clip=False)
        scene = scene[margin:-margin, margin:-margin].clip(0, None)
        if (value := score(scene)) < best[0]:
            break
        best = (value, scene, iterations)
    return best


def score_photograph(method, kernel, peak, path):
    grey, psf = read_grey(path), KERNELS[kernel]
    counts = np.random.default_rng(0).poisson(blur(grey / grey.max() * peak, psf))
    if method == RICHARDSON_LUCY:
        return best_richardson_lucy(counts, psf, lambda scene: psnr(scene, grey, peak))[0]
    return psnr(spda_torch.denoise(counts, method, psf=psf), grey, peak)


def score_real(method, with_psf, path):
    """Return the held-out gain, and the brightest pixel's share of the light."""
    with np.load(path) as file:
        counts, psf = file["counts"].astype(int), file["psf"].astype(float)
    half = np.random.default_rng(0).binomial(counts, 0.5)
    rest, flat = counts - half, half.mean()

    def gain(scene):
        rate = np.maximum(blur(scene, psf) if with_psf else scene, 1e-3 * flat)
        return float((rest * np.log(rate / flat) - (rate - flat)).sum() / rest.sum())

    if method == RICHARDSON_LUCY:
        scene = best_richardson_lucy(half, psf, gain)[1]
    else:
        scene = spda_torch.denoise(half, method, psf=psf if with_psf else None).astype(float)
    return gain(scene), float(scene.max() / scene.sum())


def photographs(given):
    paths = sorted(str(path.resolve()) for path in given.folder.glob("*.png"))
    methods, columns = [*given.presets, RICHARDSON_LUCY], list(product(KERNELS, (1, 4)))
    cases = [(method, *column, path) for method, column, path in product(methods, columns, paths)]
    scores = measure(score_photograph, cases, given.ledger, given.workers)

    def cell(*case):
        values = [scores.get((*case, path)) for path in paths]
        return "not run" if None in values or not values else f"{mean(values):.2f}"

    header = ["", *(f"{kernel}, peak {peak}" for kernel, peak in columns)]
    print_table(header, [[method, *(cell(method, *column) for column in columns)] for method in methods])


def real(given):
    paths = sorted(str(path.resolve()) for path in given.folder.glob("*.npz"))
    rows = [*product(given.presets, (False, True)), (RICHARDSON_LUCY, True)]
    scores = measure(score_real, [(*row, p) for row in rows for p in paths], given.ledger, given.workers)

    def cell(*case):
        return "{:.4f} ({:.1%})".format(*scores[case]) if case in scores else "not run"

    header = ["", "PSF", *(Path(path).stem for path in paths)]
    print_table(header, [[*row, *(cell(*row, path) for path in paths)] for row in rows])


def generated(given):
    """Deblur a scene of stars, a ring and a disc, with the right PSF and with wrong ones."""
    y, x = np.mgrid[:SIDE, :SIDE]
    disc, ring = np.hypot(y - 64, x - 26) < 14, abs(np.hypot(y - 64, x - 70) - 12) < 1.5
    scene = SKY + 8 * disc + 16 * ring
    for row, column, photons in (STAR, *PAIR, FAINT):
        scene[row, column] += photons
    counts = np.random.default_rng(0).poisson(blur(scene, gaussian(WIDTH)))
    preset, around = given.presets[0], np.hypot(y - STAR[0], x - STAR[1])
    results = {
        f"{s:g} times the width": spda_torch.denoise(counts, preset, psf=gaussian(s * WIDTH)) for s in ASSUMED
    }
    results["no PSF"] = spda_torch.denoise(counts, preset)

    def error(estimate):
        return np.sqrt(np.mean((estimate - scene)[y > 40] ** 2))

    _, classic, iterations = best_richardson_lucy(counts, gaussian(WIDTH), lambda result: -error(result))
    results[RICHARDSON_LUCY] = classic

    def row(result):
        core, whole = ((result - SKY)[around < radius].sum() / STAR[2] for radius in (1.5, 8))
        left, right = (result[place[:2]] for place in PAIR)
        dip = result[20, 48] / min(left, right)
        return (
            f"{core:.0%}",
            f"{whole:.0%}",
            "two" if dip < 0.5 else "one",
            f"{result[ring].mean():.1f}",
            f"{error(result):.2f}",
        )

    header = ["PSF", "star within 1.5 pixels", "within 8", "the pair", "the ring", "RMS error"]
    print_table(header, [[name, *row(result)] for name, result in results.items()])
    narrow, _, right, _, wide, plain, _ = results.values()
    panels = {"counts": counts, "without the PSF": plain, f"{RICHARDSON_LUCY}, {iterations} steps": classic}
    draw(given.folder / "psf.png", panels | {"with the PSF": right, "the scene": scene})
    draw(
        given.folder / "psf_wrong.png",
        {"0.6 times the width": narrow, "right": right, "1.5 times the width": wide},
    )


def stars(given):
    """Measure lone stars and close pairs at random places, in many draws."""
    random, (y, x), rows = np.random.default_rng(0), np.mgrid[:48, :48], []
    for photons, number, sky in ((100, 1, 0.1), (100, 1, 1.0), (1000, 1, 1.0), (500, 2, 1.0)):
        errors, misses, darkest, peaks = [], [], [], []
        for _ in range(DRAWS):
            turn = np.exp(2j * np.pi * random.random())
            places = 22 + 22j + random.random(2) @ (1, 1j) + 2.355 * WIDTH * turn * np.arange(number)
            distances = abs(y + 1j * x - places[:, None, None])
            own = random.poisson(photons * np.exp(-0.5 * (distances / WIDTH) ** 2) / (2 * np.pi * WIDTH**2))
            counts = own.sum(0) + random.poisson(sky, y.shape)
            scene = spda_torch.denoise(counts, given.presets[0], psf=gaussian(WIDTH))
            light = (scene - sky) * (distances[0] < 4) * (distances.argmin(0) == 0)
            errors.append(abs(light.sum() / own[0].sum() - 1))
            misses.append(abs((light * (y + 1j * x)).sum() / light.sum() - places[0]))
            darkest.append(scene[distances[0] < 10].min() / sky)
            peaks.append(((scene == maximum_filter(scene, 3)) & (scene > 0.03 * photons + sky)).sum())
        passed = (np.less(errors, 0.1), np.less(misses, 0.5), np.equal(peaks, number))
        rows.append([f"{number} x {photons}", sky, *(p.sum() for p in passed), f"{min(darkest):.2f}"])
    header = ["photons", "sky", "flux within 10 %", "within half a pixel", "one peak each", "darkest / sky"]
    print_table(header, rows)


def draw(path, panels):
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    figure = Figure((2.3 * len(panels) + 0.8, 2.6), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        shown = axes.imshow(np.maximum(image, 0.05), "magma", LogNorm(0.05, 200), interpolation="nearest")
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    figure.colorbar(shown, ax=figure.axes, label="photons a pixel", shrink=0.85, pad=0.01)
    figure.savefig(path, dpi=100)


def main():
    tasks = {task.__name__: task for task in (photographs, real, generated, stars)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=tasks)
    parser.add_argument(
        "folder",
        nargs="?",
        default=Path(),
        type=Path,
        help="of clean PNG images; of .npz files with counts and psf; or for the pictures",
    )
    parser.add_argument("--presets", nargs="+", choices=spda_torch.PRESETS, default=["auto", "fast"])
    parser.add_argument("--workers", type=int, default=1, help="0 prints what is already measured")
    parser.add_argument("--ledger", default="results/psf.jsonl", help="delete it after changing the code")
    given = parser.parse_args()
    if not given.folder.is_dir():
        parser.error(f"{given.folder} is not a folder")
    tasks[given.task](given)


if __name__ == "__main__":
    main()
