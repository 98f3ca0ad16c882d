"""`spda demo`: count a few photons of a photograph, denoise them, and draw the result."""

import argparse
import itertools
from pathlib import Path

import numpy as np
from skimage import data, metrics, transform

import spda_torch
from spda_torch._cli import messages
from spda_torch._cli.job import summarise
from spda_torch._cli.picture import draw_panels
from spda_torch._files.atomic import atomic_write, check_free


def _default_output(overwrite: bool) -> Path:
    names = itertools.chain(["spda_demo.png"], (f"spda_demo_{number}.png" for number in itertools.count(2)))
    return next(path for path in map(Path, names) if overwrite or not path.exists())


def run(args: argparse.Namespace) -> int:
    output = args.output or _default_output(args.overwrite)
    if output.suffix.lower() != ".png":
        raise ValueError(f"the demo draws a PNG picture: give -o a name that ends in .png, not {output}")
    check_free(output, args.overwrite)
    # `camera` is inside scikit-image's wheel; most of its other images are downloaded on first use.
    clean = transform.resize(data.camera(), (args.size, args.size), anti_aliasing=True)
    clean *= args.peak / clean.max()
    counts = np.random.default_rng(args.seed).poisson(clean)
    with atomic_write(output, args.overwrite) as scratch:
        result = spda_torch.denoise_detailed(
            counts,
            args.preset,
            device=args.device,
            seed=args.seed,
            progress=messages.wants_progress(args.quiet),
        )
        estimate = np.asarray(result.estimate)
        before, after = (
            metrics.peak_signal_noise_ratio(clean, image.astype(float), data_range=args.peak)
            for image in (counts, estimate)
        )
        panels = {
            f"noisy, peak {args.peak:g}: {before:.2f} dB": counts,
            f"denoised ({args.preset}): {after:.2f} dB": estimate,
            "clean": clean,
        }
        draw_panels({caption: image / args.peak for caption, image in panels.items()}).save(scratch)
    if not args.quiet:
        messages.say(f"PSNR {before:.2f} dB noisy, {after:.2f} dB denoised; {summarise(result)}")
        messages.say(f"wrote {output}")
    return 0
