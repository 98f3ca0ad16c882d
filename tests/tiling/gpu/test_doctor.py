"""`spda doctor` passes sound devices and fails others."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

import spda_torch
from spda_torch._cli import main


@pytest.fixture
def described(monkeypatch):
    gpu = SimpleNamespace(name="Pretend", total_memory=2**34)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: gpu)


def test_every_preset_passes_on_the_cpu(capsys):
    assert main(["doctor", "--device", "cpu"]) == 0
    out = capsys.readouterr().out
    assert f"torch {torch.__version__.partition('+')[0]}" in out
    assert [line.split()[0] for line in out.splitlines() if line.endswith(": ok")] == list(spda_torch.PRESETS)
    assert "no GPU was checked" in out


def test_a_gpu_is_compared_with_the_cpu(pretend_gpus, described, capsys):
    with pretend_gpus():
        assert main(["doctor", "--preset", "fast", "--device", "cuda:1"]) == 0
    out = capsys.readouterr().out
    assert "cuda:1: Pretend, 16.0 GiB" in out
    assert "differs from the CPU by 0.00%: ok" in out


@pytest.mark.parametrize("fault", [lambda a: a + 0.3, lambda a: a * np.nan, lambda a: a.no_kernel])
def test_a_faulty_gpu_fails_and_the_others_are_still_checked(monkeypatch, described, capsys, fault):
    def denoise(counts, preset, device):
        estimate = gaussian_filter(counts.astype(float), 1.5)
        return fault(estimate) if device.index == 0 else estimate

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(spda_torch, "denoise", denoise)
    assert main(["doctor", "--preset", "fast"]) == 1
    out, err = capsys.readouterr()
    assert ["FAILED" in line for line in out.splitlines() if line.startswith("fast")] == [False, True, False]
    assert "1 of 3 checks failed" in err


def test_a_device_that_is_not_there_is_named(capsys):
    assert main(["doctor", "--device", "cuda:99"]) == 1
    assert "not available" in capsys.readouterr().err
