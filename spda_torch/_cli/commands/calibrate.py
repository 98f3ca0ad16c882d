"""`spda calibrate`: estimate gain and offset from one file."""

import argparse

import spda_torch
from spda_torch._cli import inputs, messages


def run(args: argparse.Namespace) -> int:
    with messages.about(args.input):
        planes = inputs.read_input(args.input, args).planes()
        found = spda_torch.estimate_calibration(planes, channel_axis=0 if planes.ndim > 2 else None)
    messages.say(f"{args.input}: gain {found.gain:.4g}, offset {found.offset:.6g}")
    # With "=", or argparse would take an offset such as -1e-05 for a flag.
    messages.say(f"to use them: spda denoise --gain={found.gain:.4g} --offset={found.offset:.6g} FILE")
    return 0
