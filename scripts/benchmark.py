"""Time every method, one at a time, with its PSNR, peak memory and split by stage.

Run it on an idle machine. Each case has a fresh process. A rerun carries on, so delete the ledger
folder to measure afresh. The CUDA path has not been run on a GPU.
"""

import argparse
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from statistics import median

import numpy as np
import torch
from _common import measure, photograph, print_table, psnr, run_method, sample_image
from _stages import STAGES, Copies, Operators, by_stage, clock, peak_memory

import spda_torch
from spda_torch._numerics.chunks import chunk_elements, chunks
from spda_torch._numerics.model import Poisson
from spda_torch._numerics.patches import Block
from spda_torch._tiling.memory import within_memory

PRESETS = ["instant", "fast", "auto", "paper-binned", "paper"]
PEERS = ["BM3D", "BM3D-classic", "BM3Dbin"]
_GPU_CHUNK = 2**27  # elements, as with 8 GiB free


def _denoiser(method, device):
    if method == "bmnd":
        from bmnd import BM3DProfile, NoiseModel, bmnd

        return lambda counts: bmnd(counts.astype(np.float32), BM3DProfile(noise_model=NoiseModel.POISSON))
    if method == "auto, frozen":
        others = torch.from_numpy(photograph(sample_image(256).T, 1, seed=1))[None, None]
        layer = spda_torch.SPDA().to(device).fit(others)
        return lambda counts: layer(torch.from_numpy(counts)[None, None].to(device))[0, 0].cpu().numpy()
    return lambda counts: run_method(method, counts, device=device)


def timed(method, side, peak, device):
    """Time one run, after a small one to warm up."""
    denoise, grey = _denoiser(method, device), sample_image(side)
    denoise(photograph(sample_image(48), peak))
    counts = photograph(grey, peak)
    with by_stage() as seconds:
        estimate = denoise(counts)
    memory = peak_memory()
    memory = torch.cuda.max_memory_allocated() if torch.cuda.is_initialized() else memory
    return {"seconds": seconds, "psnr": psnr(estimate, grey, peak), "memory": memory}


def interleaved(peak, device, repeats=3):
    """Return each method's median seconds on 256x256, over rounds in which all take their turn."""
    counts = photograph(sample_image(256), peak)
    jobs = {m: partial(run_method, m, device=device) for m in [*PEERS, *PRESETS]}
    for job in jobs.values():
        job(counts[:32, :32])
    rounds = [{m: _best_time(partial(job, counts), 1) for m, job in jobs.items()} for _ in range(repeats)]
    seconds = {method: median(times[method] for times in rounds) for method in jobs}
    layer = spda_torch.SPDA().to(device).fit(photograph(sample_image(256).T, peak, seed=1))
    batch = torch.from_numpy(np.stack([photograph(sample_image(256), peak, seed) for seed in range(16)]))
    return seconds | {"fitted auto, each of 16": _best_time(lambda: layer(batch.to(device)), 1) / 16}


def _best_time(job, repeats=5):
    times = []
    for _ in range(repeats):
        start = clock()
        job()
        times.append(clock() - start)
    return min(times)


def kernels(device):
    """Return the machine's rates, the cost of a Newton step, and that of the exhaustive pursuit."""
    square = torch.randn(2048, 2048, device=device)
    counts = torch.poisson(torch.full((1123, 50, 400), 0.5, device=device))
    atoms, start = torch.randn(1123, 3, 400, device=device), counts.new_zeros(1123, 3, 50)
    scratch = torch.empty_like(counts)

    def newton(steps):
        for part in chunks(len(counts), counts[0].numel()):
            Poisson(0.5).fit(Block(counts[part], None), atoms[part], start[part], steps)

    one, five = (_best_time(lambda n=n: within_memory(lambda: newton(n), counts.device)) for n in (1, 5))
    exp = _best_time(lambda: torch.exp(counts, out=scratch))
    sample, coding = (
        photograph(sample_image(256), 1)[96:160, 96:160],
        spda_torch.PRESETS["paper"].coding_only(),
    )
    short, full = (
        _best_time(lambda s=s: spda_torch.denoise(sample, replace(coding, shortlist=s), device=device), 2)
        for s in (coding.shortlist, 400)
    )
    scale = (237 / 45) ** 2  # patches in 256x256, to those in the sample
    return {
        "sgemm, GFLOP/s": 2 * 2048**3 / _best_time(lambda: square @ square) / 1e9,
        "exp, G/s": counts.numel() / exp / 1e9,
        "first Newton step with its set-up, 3 atoms / exp": one / exp,
        "each further Newton step / exp": (five - one) / 4 / exp,
        "first coding of 256x256, shortlisted, extrapolated from 64x64, s": short * scale,
        "first coding of 256x256, exhaustive, extrapolated from 64x64, s": full * scale,
    }


def batched(method, device):
    """Return the seconds for 64 images of 64x64 in one call, and one at a time."""
    stack = photograph(sample_image(512), 1).reshape(8, 64, 8, 64).swapaxes(1, 2).reshape(64, 64, 64)
    run_method(method, stack[0], device=device)
    together = _best_time(lambda: run_method(method, stack, device=device), 1)
    return together, _best_time(lambda: [run_method(method, image, device=device) for image in stack], 1)


def operators(method):
    """Count operator calls and host round trips by stage, on the CPU at a GPU's chunk size."""
    counts = photograph(sample_image(256), 1)
    with (
        chunk_elements(_GPU_CHUNK),
        Copies() as copies,
        Operators() as seen,
        by_stage(lambda: seen.calls) as calls,
        by_stage(lambda: seen.waits + copies.waits) as waits,
    ):
        run_method(method, counts, device="cpu")
    return {stage: f"{calls[stage]:,} / {waits[stage]:,}" for stage in calls}


def print_times(results):
    rows = []
    for (method, side, peak, device), result in results.items():
        seconds, reference = result["seconds"], results.get(("BM3D", side, peak, device))
        ratio = f"{seconds['total'] / reference['seconds']['total']:.2f}" if reference else ""
        split = [f"{seconds[stage]:.2f}" if stage in seconds else "" for stage in STAGES]
        figures = f"{result['psnr']:.2f}", f"{seconds['total']:.2f}", ratio, f"{result['memory'] / 1e9:.2f}"
        rows.append([side, f"{peak:g}", method, *figures, *split])
    print_table(["side", "peak", "method", "PSNR", "seconds", "/ BM3D", "GB", *STAGES], rows)


def plot(results, path):
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    for panel, peak in zip(panels, (0.2, 1.0), strict=True):
        for index, method in enumerate(dict.fromkeys(case[0] for case in results)):
            found = [result for case, result in results.items() if case[:3] == (method, 256, peak)]
            seconds, scores = [r["seconds"]["total"] for r in found], [r["psnr"] for r in found]
            marker = "o" if method.split(",")[0] in PRESETS else "s"
            panel.plot(seconds, scores, marker, color=f"C{index}", markersize=8, label=method)
        panel.set(xscale="log", xlabel="seconds", ylabel="PSNR, dB", title=f"256x256, peak {peak:g}")
    figure.legend(*panels[1].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=90)


def main():
    parts = ["ratios", "small", "kernels", "batch", "operators", "sizes", "large"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--presets", nargs="+", choices=PRESETS, default=PRESETS)
    parser.add_argument("--sides", nargs="+", type=int, default=[256, 810, 2048], help="for the part 'sizes'")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--plot", type=Path, help="where to draw PSNR against time")
    parser.add_argument("--ledgers", type=Path, default=Path("results"), help="folder of finished results")
    given = parser.parse_args()
    device, methods = [given.device], ["BM3D", "BM3Dbin", *given.presets]

    def run(function, *axes):
        ledger = given.ledgers / f"{function.__name__}.jsonl"
        return {case: measure(function, [case], ledger)[case] for case in product(*axes)}

    if "ratios" in given.parts:
        for (peak, _), seconds in run(interleaved, [0.2, 1.0], device).items():
            rows = [
                [m, f"{s:.2f}", *(f"{s / seconds[peer]:.2f}" for peer in PEERS)] for m, s in seconds.items()
            ]
            print_table([f"peak {peak:g}", "seconds", *(f"/ {peer}" for peer in PEERS)], rows)
    if "small" in given.parts:
        results = {}
        for peak in (0.2, 1.0):
            results |= run(timed, [*methods, "BM3D-classic", "NLSPCA", "bmnd"], [256], [peak], device)
        results |= run(timed, ["auto, frozen"], [256], [1.0], device)
        print_times(results)
        if given.plot:
            plot(results, given.plot)
    if "kernels" in given.parts:
        (rates,) = run(kernels, device).values()
        print_table(["measure", "value"], [[name, f"{value:.1f}"] for name, value in rates.items()])
    if "batch" in given.parts:
        times = run(batched, given.presets, device)
        rows = [
            [case[0], f"{one:.1f}", f"{each:.1f}", f"{one / each:.2f}"] for case, (one, each) in times.items()
        ]
        print_table(["64 images of 64x64", "one call, s", "one at a time, s", "ratio"], rows)
    if "operators" in given.parts:
        columns = [*STAGES, "total"]
        rows = [
            [*case, *(counts.get(c, "") for c in columns)]
            for case, counts in run(operators, given.presets).items()
        ]
        print_table(["calls / round trips", *columns], rows)
    if "sizes" in given.parts:
        print_times(run(timed, given.presets, given.sides, [1.0], device))
    if "large" in given.parts:
        print_times(run(timed, methods, [1024], [1.0], device))


if __name__ == "__main__":
    main()
