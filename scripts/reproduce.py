"""Score methods by PSNR and deviance on a folder of clean grey images. A rerun carries on."""

import argparse
from itertools import product
from pathlib import Path
from statistics import mean

from _common import METHODS, deviance, measure, photograph, print_table, psnr, read_grey, run_method


def score(method, peak, path, seed, crop):
    grey = read_grey(path, crop)
    estimate = run_method(method, photograph(grey, peak, seed), peak)
    return psnr(estimate, grey, peak), deviance(estimate, grey / grey.max() * peak)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of PNG images")
    parser.add_argument("--realisations", type=int, default=1)
    parser.add_argument(
        "--methods", nargs="+", choices=METHODS, default=["paper", "paper-binned", "auto", "fast"]
    )
    parser.add_argument("--peaks", nargs="+", type=float, default=[0.1, 0.2, 0.5, 1.0, 2.0, 4.0])
    parser.add_argument("--crop", type=int, help="use the central square of this side")
    parser.add_argument("--per-image", action="store_true", help="also print each image's score")
    parser.add_argument("--workers", type=int, default=1, help="0 prints what is already measured")
    parser.add_argument("--ledger", default="results/scores.jsonl", help="delete it after changing the code")
    given = parser.parse_args()
    paths = sorted(str(path.resolve()) for path in given.folder.glob("*") if path.suffix.lower() == ".png")
    if not paths:
        parser.error(f"{given.folder} holds no PNG images")
    seeds = range(given.realisations)
    cases = list(product(given.methods, given.peaks, paths, seeds, [given.crop]))
    scores = measure(score, cases, given.ledger, given.workers)

    def cell(method, peak, images, column=0, digits=2):
        values = [scores.get(case) for case in product([method], [peak], images, seeds, [given.crop])]
        return "not run" if None in values else f"{mean(value[column] for value in values):.{digits}f}"

    for column, (title, digits) in enumerate([("PSNR at peak", 2), ("deviance at peak", 4)]):
        print_table(
            [title, *(f"{peak:g}" for peak in given.peaks)],
            [[m, *(cell(m, peak, paths, column, digits) for peak in given.peaks)] for m in given.methods],
        )
    if given.per_image:
        print_table(
            ["peak", "method", *(Path(path).stem for path in paths)],
            [
                [f"{peak:g}", method, *(cell(method, peak, [path]) for path in paths)]
                for peak, method in product(given.peaks, given.methods)
            ],
        )


if __name__ == "__main__":
    main()
