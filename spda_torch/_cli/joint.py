"""Finding the joint axis and the channels among a file's axes, and suggesting `--joint-axis`."""

import argparse
from contextlib import suppress

from spda_torch._files import Image
from spda_torch._labels.axes import KINDS, channel_place
from spda_torch._labels.psf import Roles

_UNRELATED = "R"  # The positions of a stage show different things.
_MAY_BE_SPACE = "QZYX"


def with_image_beside(image: Image, args: argparse.Namespace) -> Image | None:
    """`image` with other image axes, if --joint-axis is the number of one that it would have had.

    They are the last two of the rest, as in the library: a spectrum image may be [rows, columns, energy].
    """
    if args.joint_axis is None or not args.joint_axis.strip().removeprefix("-").isdecimal():
        return None
    if args.channel_axis is not None:
        image = image.with_channel_axis(args.channel_axis)
    if (joint := image.find_axis(args.joint_axis, "--joint-axis")) not in image.image_axes:
        return None
    rest = [
        axis
        for axis, letter in enumerate(image.letters)
        if axis != joint and letter in _MAY_BE_SPACE and image.data.shape[axis] > 1
    ]
    return image.taking_as_image(*rest[-2:]) if len(rest) >= 2 else None


def _joint_axis(image: Image, args: argparse.Namespace) -> int | None:
    if args.joint_axis is None:
        return None
    if (axis := image.find_axis(args.joint_axis, "--joint-axis")) in image.image_axes:
        remedy = "name another, or choose other sides with --image-axes"
        raise ValueError(
            f"--joint-axis {args.joint_axis} is a side of the image: "
            + (remedy if image.data.ndim > 2 else "leave it out, as the file holds one plane")
        )
    return axis


def roles(image: Image, args: argparse.Namespace) -> Roles:
    """What the axes of `image.data` are."""
    joint, letters = _joint_axis(image, args), list(image.letters)
    if args.channel_axis is not None:
        letters[image.find_axis(args.channel_axis, "--channel-axis")] = "C"
    others = [axis for axis in image.leading_axes if axis != joint]
    channel = channel_place(letters, others, image.data.shape[image.image_axes[1]])
    return Roles(image.image_axes, joint, channel)


def axis_arguments(image: Image, args: argparse.Namespace) -> dict[str, int | None]:
    """The library's arguments that say what the axes of `image.planes()` are."""
    _, joint, channel = roles(image, args)
    places = {"channel_axis": None if channel is None else image.leading_axes.index(channel)}
    return places | ({} if joint is None else {"joint_axis": image.leading_axes.index(joint)})


def suggestion(image: Image, args: argparse.Namespace) -> str | None:
    """Say that --joint-axis may help, if it was not given and `image` has an axis for it."""
    shape = image.data.shape
    axes = [axis for axis in image.leading_axes if shape[axis] > 1 and image.letters[axis] not in _UNRELATED]
    if args.joint_axis is not None or not axes:
        return None
    flags = [_flag_value(image, axis) for axis in sorted(axes, key=lambda axis: -shape[axis])]
    return (
        "each plane was denoised alone; if they show related scenes, "
        f"{' or '.join(f'--joint-axis {flag}' for flag in flags)} may help, by denoising them together"
    )


def _flag_value(image: Image, axis: int) -> str:
    """The plainest way to name `axis` that needs no quotes: its name, else its kind, else its number."""
    for name in filter(str.isalpha, (image.names[axis], KINDS.get(image.letters[axis], ""))):
        with suppress(ValueError):  # Several axes have that name.
            if image.find_axis(name, "--joint-axis") == axis:
                return name
    return str(axis)
