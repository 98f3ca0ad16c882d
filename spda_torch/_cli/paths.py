"""Which files a command reads, and what their outputs are called."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path

from spda_torch import _files as formats
from spda_torch._files.formats import suffix_by_content

ENDS = ("lower", "upper")
_OUTPUT_MARK = "_denoised"
_OUTPUT_MARKS = (_OUTPUT_MARK, *(f"{_OUTPUT_MARK}_{mark}" for mark in (*ENDS, "preview")))


def _stem(path: Path) -> str:
    # An unusual extension goes too, but not a number, which tells the files of a series apart.
    suffix = formats.suffix_of(path) or (path.suffix if path.suffix[1:].isalpha() else "")
    return path.name[: len(path.name) - len(suffix)]


def find_inputs(named: Sequence[Path], leave_out: Sequence[Path] = ()) -> list[Path]:
    """`named` without repeats, each folder replaced by its images, less earlier outputs and `leave_out`."""
    found: dict[Path, Path] = {}
    left_out = {path.resolve() for path in leave_out}
    for path in named:
        files = [path]
        if formats.is_folder(path):
            files = [
                file
                for file in sorted(path.iterdir())
                if not formats.is_folder(file) and not file.name.startswith(".")
                if not _stem(file).endswith(_OUTPUT_MARKS)
                if file.resolve() not in left_out
            ]
            named = [file for file in files if formats.suffix_of(file)]
            # Beside other images, a text file is more likely to be notes or a spectrum than a map.
            images = [file for file in named if formats.format_of(file).name != "text"]
            unusual = (
                file for file in files if file not in named and suffix_by_content(file) not in ("", ".txt")
            )
            files = images or list(unusual) or named
            if not files:
                raise ValueError(f"{path} holds no image files (subfolders are not searched): name the files")
        for file in files:
            found.setdefault(file.resolve(), file)
    return list(found.values())


def single_output(args: argparse.Namespace) -> Path | None:
    """The file that `-o` names, or None if it names a folder or was not given."""
    if args.output is None:
        return None
    path = Path(args.output).expanduser()
    if args.output.endswith(("/", os.sep)) and not formats.is_zarr(path):  # Shells complete a store with one.
        return None
    one_input = len(args.inputs) == 1 and not formats.is_folder(args.inputs[0])
    names_a_file = formats.suffix_of(path) or (one_input and path.suffix) or path.exists()
    if formats.is_folder(path) or not names_a_file:
        return None
    if not one_input:
        raise ValueError(f"-o {path} names one file, for many inputs: name a folder, and use --format")
    formats.check_output(path, args.dtype)
    if args.format and formats.format_of(path) is not formats.format_of(Path(f"_.{args.format}")):
        raise ValueError(f"--format {args.format} contradicts -o {path}: leave one out")
    return path


def default_output(source: Path, args: argparse.Namespace) -> Path:
    folder = source.parent if args.output is None else Path(args.output).expanduser()
    suffix = f".{args.format}" if args.format else formats.output_suffix(source, args.dtype)
    return folder / f"{_stem(source)}{_OUTPUT_MARK}{suffix}"


def check_apart(output: Path, stores: Sequence[Path], inputs: Sequence[Path]) -> None:
    """Refuse an output inside an input's Zarr store, or a store whose replacement would delete an input."""
    place = output.resolve()
    nested = [store for store in stores if store in place.parents]
    if output.is_dir():
        nested += [path for path in inputs if place in path.resolve().parents]
    if nested:
        raise ValueError(
            f"{output} overlaps {nested[0]}, an input, which is never overwritten: choose another with -o"
        )


def beside(output: Path, mark: str) -> Path:
    """The file for one of the `ENDS` of the error bars, or for the "preview"."""
    stem = _stem(output)
    return output.with_name(f"{stem}_{mark}{'.png' if mark == 'preview' else output.name[len(stem) :]}")
