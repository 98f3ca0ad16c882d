"""Score a preset on real microscope frames, told nothing, beside a blur and BM3D. A rerun carries on.

Each NPZ file in the folder holds `noisy` [frames, height, width] and `truth`, in grey levels of 0 to 255, as
the test set of FMD does. "whole" scores every frame; "crop" the central 256x256 pixels of the third. The blur
has the width that the truth shows to be best. BM3D runs between Anscombe transforms, on our calibration.
"""

import argparse
import warnings
from itertools import product
from pathlib import Path

import numpy as np
from _common import measure, print_table
from scipy.ndimage import gaussian_filter

import spda_torch
from spda_torch import baselines

PEERS = ["raw", "blur", "BM3D"]
_CROP_SIDE, _CROP_FRAME = 256, 2
_WIDE_FIELD = "widefield"  # in the names of a camera's files; the others are scanned


def estimates(method, frame):
    """Return the estimates of `method`: for the blur, every width, of which the best counts."""
    if method == "raw":
        return [frame]
    if method == "blur":
        return (gaussian_filter(frame * 1.0, width) for width in np.geomspace(0.4, 8, 24))
    if method == "BM3D":
        gain, offset = spda_torch.estimate_calibration(frame)
        return [gain * baselines.run("BM3D", ((frame - offset) / gain).clip(0)) + offset]
    return [spda_torch.denoise(frame, method)]


def score(path, part, number, method):
    with np.load(path) as scene:
        frame, truth = scene["noisy"][number], scene["truth"].astype(float)
    if part == "crop":
        middle = tuple(
            slice(max(side - _CROP_SIDE, 0) // 2, (side + _CROP_SIDE) // 2) for side in frame.shape
        )
        frame, truth = frame[middle], truth[middle]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", spda_torch.DataWarning)
        error = min(np.mean((estimate - truth) ** 2) for estimate in estimates(method, frame))
    return float(10 * np.log10(255**2 / error))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    choices = [*spda_torch.PRESETS, *PEERS]
    parser.add_argument("--methods", nargs="+", choices=choices, default=[*PEERS, "auto"])
    parser.add_argument("--parts", nargs="+", choices=["crop", "whole"], default=["crop", "whole"])
    parser.add_argument("--frames", type=int, help="score only so many whole frames of each scene")
    parser.add_argument(
        "--ledger", default="results/microscopy.jsonl", help="delete it when the code changes"
    )
    parser.add_argument("--workers", type=int, default=1, help="0 prints what the ledger holds")
    args = parser.parse_args()
    paths = sorted(args.folder.glob("*.npz"))
    if not paths:
        raise SystemExit(f"{args.folder} holds no NPZ file")
    for part in args.parts:
        frames = []
        for path in paths:
            count = len(np.load(path)["noisy"])
            numbers = [min(_CROP_FRAME, count - 1)] if part == "crop" else range(count)[: args.frames]
            frames += [(str(path), part, number) for number in numbers]
        cases = [(*frame, method) for frame, method in product(frames, args.methods)]
        scores = measure(score, cases, args.ledger, args.workers)
        rows = {path.stem: [frame for frame in frames if frame[0] == str(path)] for path in paths}
        rows["wide-field"] = [frame for frame in frames if _WIDE_FIELD in Path(frame[0]).name.lower()]
        rows["others"] = [frame for frame in frames if frame not in rows["wide-field"]]
        rows["all"] = frames
        print_table(
            [f"PSNR, {part}", "frames", *args.methods],
            [
                [
                    name,
                    len(row),
                    *(f"{np.mean([scores.get((*f, m), np.nan) for f in row]):.2f}" for m in args.methods),
                ]
                for name, row in rows.items()
                if row
            ],
        )


if __name__ == "__main__":
    main()
