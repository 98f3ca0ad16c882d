"""The CUDA branches give what the CPU gives. Add a row to `CASES` for each feature."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from spda_torch import PRESETS, SPDA, Settings, baselines, denoise, denoise_detailed, train_dictionary
from spda_torch._algorithm import pipeline

SIDE = 24
SCENE = 0.1 + np.tri(SIDE)
COUNTS, FAINT = (np.random.default_rng(0).poisson(peak * SCENE).astype("f4") for peak in (8, 0.2))
COUNTS[6, 17] = 300  # a compact source
GAPS = {"mask": np.eye(SIDE, dtype=bool), "exposure": np.linspace(0.5, 1.5, SIDE) * np.ones((SIDE, 1))}
MAPS = {"gain": 1 + GAPS["exposure"], "offset": 100 * GAPS["exposure"].T}
GLARING = COUNTS + 1e4 * (COUNTS == 300) + 1e4 * (GAPS["exposure"] > 1.4).astype("f4")
FRAME = COUNTS * MAPS["gain"] + MAPS["offset"]
WITH_HOLES = np.where(GAPS["mask"], np.nan, COUNTS)
CUBE = np.random.default_rng(0).poisson(0.3 + 3 * np.tri(SIDE), (3, SIDE, SIDE)).astype("f4")
KERNELS = np.stack([np.outer([1, peak, 1], [1, peak, 2]) for peak in (2, 4, 8)])
PSF = 1 / (1 + np.hypot(*np.mgrid[-14:15, -14:15]) ** 2) ** 2
STAR = np.random.default_rng(0).poisson(2000 * PSF[5:, :SIDE]).astype("f4")
ATOMS = np.random.default_rng(0).normal(size=(12, 6, 6))
SMALL = Settings(patch_size=6, group_size=8, rounds=1, iterations=1, passes=1, stride=2, group_tolerance=0.5)
# A dictionary that is learnt from a handful of large patches follows the last digit of each sum.
AUTO = replace(PRESETS["auto"], scales=[replace(scale, patch_size=6) for scale in PRESETS["auto"].scales])
# For the sum of a cube, on which a greedy choice may tip either way. Other rows cover the pursuit.
BLURS = replace(PRESETS["auto"], scales=())


def on(device, array):
    return torch.from_numpy(array).to(device)


def with_tensors(preset, device, counts=COUNTS, **arrays):
    return denoise(on(device, counts), preset, **{name: on(device, array) for name, array in arrays.items()})


def fitted_on_a_cube(device):
    layer, cube = SPDA("fast", joint_axis=0, psf=on(device, KERNELS), device=device), on(device, CUBE)
    return layer.fit(cube)(cube.mT)


# Each takes a device, and returns an array or a tensor on that device.
CASES = {
    "auto, faint and bright": lambda d: with_tensors(AUTO, d, np.stack([FAINT, COUNTS]), **GAPS),
    "fast, with a dictionary": lambda d: denoise(COUNTS, "fast", dictionary=on(d, ATOMS), device=d),
    "paper": lambda d: with_tensors(replace(PRESETS["paper"], rounds=2, iterations=1, passes=1), d),
    "glare and a spike": lambda d: with_tensors("fast", d, GLARING),
    "a PSF and a star": lambda d: with_tensors(AUTO, d, COUNTS + STAR, psf=PSF, **GAPS),
    "instant, with a PSF": lambda d: with_tensors("instant", d, psf=KERNELS[0], **GAPS),
    "a volume's PSF, and holes in one slice": lambda d: denoise(
        on(d, CUBE), "instant", joint_axis=0, volume_psf=on(d, KERNELS), mask=CUBE > 5
    ),
    "paper-binned": lambda d: with_tensors("paper-binned", d, **GAPS),
    "maps of gain and offset": lambda d: with_tensors(SMALL, d, FRAME, **MAPS),
    "joint axis, fitted, with a PSF for each plane": fitted_on_a_cube,
    "history": lambda d: denoise_detailed(COUNTS, SMALL, history=True, device=d).estimate,
    "dask": lambda d: denoise(da.from_array(COUNTS), SMALL, device=d).compute(scheduler="sync"),
    "train_dictionary": lambda d: train_dictionary([on(d, COUNTS[:12, :12])], patch_size=4, device=d),
    "fitted fast": lambda d: SPDA("fast").to(d).fit(on(d, COUNTS))(on(d, COUNTS), **GAPS),
    "fitted settings": lambda d: SPDA(SMALL, device=d).fit(COUNTS)(on(d, COUNTS), **GAPS),
    "NLSPCA, with holes": lambda d: baselines.run("NLSPCA", on(d, WITH_HOLES), binned=True),
    "Ans+G": lambda d: baselines.run("Ans+G", on(d, COUNTS), binned=True),
}


@pytest.mark.parametrize("name", CASES)
def test_a_gpu_gives_what_the_cpu_gives(pretend_gpus, name):
    expected = np.asarray(CASES[name]("cpu"))
    with pretend_gpus():
        result = CASES[name]("cuda:1")  # not the current device, so a bare "cuda" would clash
        if isinstance(result, torch.Tensor):
            assert result.device == torch.device("cuda:1")
            result = result.numpy(force=True)
    # Sums are rounded otherwise there, which can tip a close choice and move a few pixels.
    assert np.isclose(result, expected, rtol=1e-3, atol=1e-3, equal_nan=True).mean() > 0.95
    assert_allclose(result, expected, rtol=2e-2, atol=1e-3)


@pytest.mark.parametrize("peak", [3, 12])
def test_a_gpu_gives_a_cube_that_differs_only_where_neighbours_tie(pretend_gpus, peak):
    """Sums are rounded otherwise there, which swaps a member in a few of the filters' groups."""
    cube = np.random.default_rng(0).poisson(0.3 + peak * np.tri(SIDE), CUBE.shape).astype("f4")
    expected = denoise(cube, BLURS, joint_axis=0, **GAPS)
    with pretend_gpus():
        result = denoise(on("cuda:1", cube), BLURS, joint_axis=0, **GAPS)
        assert result.device == torch.device("cuda:1")
        result = result.numpy(force=True)
    assert np.linalg.norm(result - expected) < 1e-3 * np.linalg.norm(expected)


def test_operator_calls_do_not_grow_with_the_images_in_a_batch(pretend_gpus):
    stack, calls = np.random.default_rng(0).poisson(0.2 + 3 * np.tri(16), (32, 16, 16)), []
    for images in (stack[:1], stack):
        with pretend_gpus() as rules:
            denoise(images, "fast")
        calls.append(rules.calls)
    assert calls[1] < 1.5 * calls[0]


def test_the_pretence_refuses_what_cuda_refuses(pretend_gpus):
    with pretend_gpus():
        host, first, second = (torch.ones(2, device=d) for d in ("cpu", "cuda", "cuda:1"))
        wrongs = [lambda: host + first, lambda: first * second, lambda: host[first.long()], first.numpy]
        wrongs += [lambda: first.index_select(0, host.long()), lambda: first.long() @ first.long()]
        for wrong in wrongs:
            with pytest.raises((RuntimeError, TypeError), match=r"same device|not implemented|can't convert"):
                wrong()


@pytest.mark.parametrize("device", [None, "cuda"])
def test_a_device_without_an_index_is_the_current_one(pretend_gpus, device):
    with pretend_gpus():
        estimate = denoise(COUNTS, SMALL, device=device)
    assert_allclose(estimate, denoise(COUNTS, SMALL), rtol=1e-3)


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_batches_follow_the_gpus_memory_and_not_the_tile_size(
    pretend_gpus, cheap, small_tiles, batches, wrap
):
    stack = np.random.default_rng(0).poisson(1 + 4 * np.tri(SIDE), (12, SIDE, SIDE))
    expected, sizes = denoise(stack, cheap), {}
    for free in (2**30, 2**22):
        batches.clear()
        with pretend_gpus(free):
            estimate = denoise(wrap(stack), cheap)
            estimate = estimate.compute(scheduler="sync") if wrap is da.from_array else estimate
        assert_allclose(estimate, expected, rtol=1e-3)
        sizes[free] = [shape[0] for shape, _ in batches]
    assert sizes[2**30] == [12]
    assert max(sizes[2**22]) < 12 == sum(sizes[2**22])


def test_a_stack_that_runs_out_of_memory_is_finished_in_smaller_batches(pretend_gpus, cheap, monkeypatch):
    def restore(photons, *rest):
        if len(photons) > 2:
            raise torch.cuda.OutOfMemoryError
        return pipeline.restore(photons, *rest)

    stack = np.random.default_rng(0).poisson(1 + 4 * np.tri(12), (5, 12, 12))
    expected = denoise(stack, cheap)
    monkeypatch.setattr("spda_torch._tiling.solvers.restore", restore)
    with pretend_gpus():
        result = denoise_detailed(stack, cheap)
    assert_allclose(result.estimate, expected, rtol=1e-3)
    assert [region[0] for region in result.regions] == list(range(5))


def test_a_cube_that_runs_out_of_memory_is_tried_again_whole(pretend_gpus, monkeypatch):
    shapes = []

    def restore_jointly(photons, *_):
        shapes.append(tuple(photons.shape))
        if len(shapes) == 1:
            raise torch.cuda.OutOfMemoryError
        return photons, [], None

    monkeypatch.setattr("spda_torch._tiling.solvers.restore_jointly", restore_jointly)
    with pretend_gpus():
        estimate = denoise(np.stack([CUBE, CUBE[::-1]]), joint_axis=1)
    assert_allclose(estimate, [CUBE, CUBE[::-1]])
    assert shapes == [CUBE.shape] * 3


@pytest.mark.parametrize("joint_axis", [None, 0])
def test_few_tensors_are_uploaded_and_few_products_are_in_double_precision(pretend_gpus, joint_axis):
    counts = np.random.default_rng(0).poisson(0.3 + 2 * np.tri(48), (1 if joint_axis is None else 6, 48, 48))
    for _ in range(2):  # the first run leaves the kernels of the blurs on the device
        with pretend_gpus() as rules:
            denoise(counts, "fast", joint_axis=joint_axis)
    assert 0 < rules.uploads < 100
    assert rules.multiplications[torch.float64] < 0.02 * rules.multiplications[torch.float32]
