"""`spda train-dictionary`: learn a starting dictionary from the user's own images."""

import argparse

import numpy as np

import spda_torch
from spda_torch._cli import inputs, messages, paths
from spda_torch._files.atomic import atomic_write, check_free


def run(args: argparse.Namespace) -> int:
    if args.output.suffix.lower() != ".npz":
        raise ValueError(f"a dictionary is an NPZ file: give -o a name that ends in .npz, not {args.output}")
    sources = paths.find_inputs(args.inputs)
    check_free(args.output, args.overwrite, sources)
    images: list[np.ndarray] = []
    for source in sources:
        with messages.about(source):
            planes = inputs.read_input(source, args).planes()
        images.extend(planes.reshape(-1, *planes.shape[-2:]))
    with atomic_write(args.output, args.overwrite) as scratch:
        atoms = spda_torch.train_dictionary(
            images,
            peak=args.peak,
            patch_size=args.patch_size,
            device=args.device,
            progress=messages.wants_progress(args.quiet),
        )
        spda_torch.save_dictionary(scratch, atoms)
    if not args.quiet:
        messages.say(f"wrote {args.output}: {len(atoms)} atoms of {args.patch_size}x{args.patch_size} pixels")
    return 0
