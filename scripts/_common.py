"""What the measuring scripts share: methods by name, the scoring rule, and a resumable ledger."""

import json
import multiprocessing
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from scipy.special import kl_div
from skimage import data
from skimage.io import imread

import spda_torch
from spda_torch import PRESETS, baselines

_AUTO = PRESETS["auto"]
ABLATIONS = {
    "auto-without-network": replace(_AUTO, network=False),
    "auto-without-contrast": replace(_AUTO, contrast=0.0),
    "auto-without-spda": replace(_AUTO, scales=()),
    **{
        f"auto-without-scale-{index}": replace(_AUTO, scales=[s for s in _AUTO.scales if s is not scale])
        for index, scale in enumerate(_AUTO.scales)
    },
    "auto-without-blurs": replace(_AUTO, blurs=()),
    "auto-without-bands": replace(_AUTO, bands=False),
    "auto-without-rerun": replace(_AUTO, rerun=False),
    "auto-without-filters": replace(_AUTO, filters=()),
    **{
        f"auto-without-chain-{index}": replace(_AUTO, filters=[c for c in _AUTO.filters if c is not chain])
        for index, chain in enumerate(_AUTO.filters)
    },
    "auto-without-sources": replace(_AUTO, sources=False),
    "auto-without-contours": replace(_AUTO, contours=0.0),
    "auto-without-dark": replace(_AUTO, smooth_dark=False),
    "paper-exhaustive": replace(PRESETS["paper"], shortlist=400, search_binning=1),
}
METHODS = [*PRESETS, *ABLATIONS, *baselines.NAMES, *(f"{name}bin" for name in baselines.NAMES)]


def run_method(method, counts, peak=None, device=None):
    """Denoise `counts` by any of `METHODS`."""
    if method in PRESETS or method in ABLATIONS:
        return spda_torch.denoise(counts, ABLATIONS.get(method, method), device=device)
    name = method.removesuffix("bin")
    return baselines.run(name, counts, binned=name != method, peak=peak, device=device)


def read_grey(path, crop=None):
    """Read a clean image in grey levels of 0 to 255, or its central square of `crop` pixels."""
    grey = imread(path).astype(float)
    if grey.ndim != 2:
        raise SystemExit(f"{path} is not a grey image: convert it first")
    top, left = (max(0, (side - (crop or side)) // 2) for side in grey.shape)
    return grey[top:, left:][:crop, :crop]


def sample_image(side):
    """Return scikit-image's camera picture at 256x256, mirrored out or cropped to `side`."""
    grey = data.camera().reshape(256, 2, 256, 2).mean((1, 3))
    return np.pad(grey, (0, max(0, side - 256)), "symmetric")[:side, :side]


def photograph(grey, peak, seed=0):
    """Draw the Poisson counts of `grey` scaled to `peak`."""
    return np.random.default_rng(seed).poisson(grey / grey.max() * peak)


def psnr(estimate, grey, peak):
    """Score an estimate in grey levels, with 255 squared as the numerator."""
    return float(10 * np.log10(255**2 / np.mean((estimate * grey.max() / peak - grey) ** 2)))


def deviance(estimate, clean):
    """Return the Poisson deviance a photon of `estimate` from `clean`, which weighs dark parts fairly."""
    return float(2 * kl_div(clean, np.maximum(estimate, 0.001 * clean.mean())).sum() / clean.sum())


def measure(function, cases, ledger, workers=1):
    """Return ``{case: function(*case)}``, adding each to the file `ledger` and skipping those it holds.

    With no workers, only what the ledger holds is returned.
    """
    ledger = Path(ledger)
    ledger.parent.mkdir(parents=True, exist_ok=True)
    ledger.touch()
    done = {tuple(case): value for case, value in map(json.loads, ledger.read_text().splitlines())}
    jobs = [(function, case) for case in cases if case not in done]
    if workers and jobs:
        threads = max(1, torch.get_num_threads() // workers)
        with multiprocessing.get_context("spawn").Pool(workers, torch.set_num_threads, [threads]) as pool:
            for case, value in pool.imap_unordered(_call, jobs):
                done[case] = value
                with ledger.open("a") as file:
                    print(json.dumps([case, value]), file=file)
    return {case: done[case] for case in cases if case in done}


def _call(job):
    function, case = job
    return case, function(*case)


def print_table(header, rows):
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print()
