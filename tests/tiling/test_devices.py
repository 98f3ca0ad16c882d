"""Devices and torch's global state. The CUDA tests skip without a GPU."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal

import spda_torch
from spda_torch import SPDA, denoise
from spda_torch._arrays.api import denoise_with
from spda_torch._tiling.device import choose_device
from spda_torch._tiling.engine import Job
from spda_torch._tiling.tiling import Tiling

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("medium")
    yield
    torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("preset", list(spda_torch.PRESETS))
@pytest.mark.parametrize("masked", [False, True])
def test_no_tensor_is_made_on_the_default_device(counts, preset, masked):
    counts = counts[4:28, 4:28] if preset == "paper" else counts  # which is slow
    counts[20, 20] = 300  # a compact source
    tensor, options = torch.from_numpy(counts), {"mask": (counts == 4) & masked, "device": "cpu"}
    expected = denoise(tensor, preset, **options)
    with torch.device("meta"):
        estimate = denoise(tensor, preset, **options)
    assert torch.equal(estimate, expected)


def test_training_and_fitting_make_no_tensor_on_the_default_device(counts):
    def work():
        atoms = spda_torch.train_dictionary([counts], patch_size=6, device="cpu")
        return SPDA("fast", dictionary=atoms).fit(counts)(torch.from_numpy(counts))

    with torch.device("meta"):
        estimate = work()
    assert torch.equal(estimate, work())


def test_the_default_dtype_and_autocast_change_nothing(counts):
    expected = denoise(counts, "fast")
    with torch.autocast("cpu"):
        assert_array_equal(denoise(counts, "fast"), expected)
        assert (torch.ones(2, 2) @ torch.ones(2, 2)).dtype == torch.bfloat16
    torch.set_default_dtype(torch.float64)
    try:
        assert_array_equal(denoise(counts, "fast"), expected)
    finally:
        torch.set_default_dtype(torch.float32)


def test_global_state_is_left_as_found(counts, tf32):
    def state():
        generators = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()  # noqa: NPY002
        modes = torch.is_grad_enabled(), torch.get_float32_matmul_precision(), torch.backends.cudnn.allow_tf32
        return generators, modes, torch.get_num_threads(), np.geterr()

    before = state()
    denoise(counts, "fast")
    assert state() == before


def test_tf32_stays_off_until_the_last_thread_is_done_even_if_it_fails(counts, tf32):
    inside, first_done, modes = threading.Barrier(2, timeout=60), threading.Event(), []

    def quick(photons, exposure, options):
        inside.wait()
        return photons, []

    def slow(photons, exposure, options):
        inside.wait()
        first_done.wait(60)
        modes.append((torch.backends.cuda.matmul.allow_tf32, torch.is_grad_enabled()))
        raise KeyError

    with ThreadPoolExecutor(2) as pool:
        first, second = (pool.submit(denoise_with, Job(s, Tiling(64, 8)), counts) for s in (quick, slow))
        first.result()
        first_done.set()
        assert isinstance(second.exception(), KeyError)
    assert modes == [(False, False)]
    assert torch.get_float32_matmul_precision() == "medium"


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
def test_the_newer_precision_switches_are_restored_and_go_on_inheriting():
    script = """if True:
        import torch
        from spda_torch._tiling.device import isolated
        backends, matmul = torch.backends, torch.backends.cuda.matmul
        backends.fp32_precision, backends.mkldnn.matmul.fp32_precision = "tf32", "bf16"
        with isolated(torch.device("cpu")):
            print(matmul.fp32_precision, backends.mkldnn.matmul.fp32_precision)
        print(matmul.fp32_precision, backends.mkldnn.matmul.fp32_precision)
        backends.fp32_precision = "ieee"
        print(matmul.fp32_precision)
    """
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["ieee", "ieee", "tf32", "bf16", "ieee"]


@pytest.mark.parametrize("available", [False, True])
def test_a_gpu_is_chosen_if_there_is_one(monkeypatch, available):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: available)
    assert choose_device(None, torch.ones(1)).type == ("cuda" if available else "cpu")
    assert choose_device("cpu").type == "cpu"


@needs_cuda
@pytest.mark.parametrize("preset", list(spda_torch.PRESETS))
def test_cuda_is_repeatable_and_as_good_as_the_cpu(counts, scene, preset):
    tensor = torch.from_numpy(counts).cuda()
    estimate = denoise(tensor, preset)
    assert estimate.device == tensor.device
    assert torch.equal(estimate, denoise(tensor, preset))
    on_gpu, on_cpu = estimate.cpu().numpy(), denoise(counts, preset, device="cpu")
    assert np.mean((on_gpu - scene) ** 2) == pytest.approx(np.mean((on_cpu - scene) ** 2), rel=0.2)


@needs_cuda
def test_a_module_on_cuda_ignores_autocast_and_answers_on_the_inputs_device(counts, tf32):
    layer, tensor = SPDA("fast").cuda().fit(counts), torch.from_numpy(counts)
    with torch.autocast("cuda"):
        estimate = layer(tensor.cuda())
    assert estimate.is_cuda
    assert torch.equal(estimate.cpu(), layer(tensor))
