"""`spda calibrate`: estimate gain and offset from one file."""

import argparse

import spda_torch
from spda_torch._cli import inputs, joint, messages


def run(args: argparse.Namespace) -> int:
    with messages.about(args.input):
        image = inputs.read_input(args.input, args)
        found = spda_torch.estimate_calibration(image.planes(), **joint.axis_arguments(image, args))
    messages.say(f"{args.input}: gain {found.gain:.4g}, offset {found.offset:.6g}")
    # With "=", or argparse would take an offset such as -1e-05 for a flag.
    messages.say(f"to use them: spda denoise --gain={found.gain:.4g} --offset={found.offset:.6g} FILE")
    return 0
