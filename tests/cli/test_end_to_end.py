"""Every subcommand, with the real denoiser."""

import json
import re
import subprocess
import sys
from pathlib import Path

import distributed
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

import spda_torch
from spda_torch._cli.parser import PRESETS


@pytest.fixture
def scene():
    scene = np.full((32, 32), 1.0)
    scene[8:24, 8:24] = 5
    return scene


@pytest.fixture
def photons(scene):
    return np.random.default_rng(0).poisson(scene).astype(np.uint16)


def test_the_command_offers_every_preset():
    assert set(PRESETS) == set(spda_torch.PRESETS)


def test_the_command_gives_what_the_library_gives(spda, scene, photons):
    mask = np.zeros(scene.shape, bool)
    mask[15] = True
    fits.writeto("a.fits", photons * 2 + 100)
    np.save("mask.npy", mask)
    flags = ["--preset", "fast", "--gain", 2, "--offset", 100, "--seed", 3, "--mask", "mask.npy", "--preview"]
    done = spda("denoise", "a.fits", *flags)
    assert (done.status, done.err) == (0, [])
    result = spda_torch.denoise_detailed(photons * 2 + 100, "fast", gain=2, offset=100, seed=3, mask=mask)
    data, header = fits.getdata("a_denoised.fits", header=True)
    np.testing.assert_allclose(data, result.estimate, rtol=1e-6)
    assert np.mean(((data - 100) / 2 - scene) ** 2) < np.mean((photons - scene) ** 2) / 3
    assert json.loads(header["SPDA"])["scales"] == pytest.approx(result.scales)


def test_worker_processes_give_what_the_library_gives(spda, photons):
    stacks = {"a": photons, "b": np.stack([photons.T, photons])}
    for name, stack in stacks.items():
        tifffile.imwrite(f"{name}.tif", stack)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **loopback) as cluster:
        done = spda("denoise", ".", "--preset", "fast", "--scheduler", cluster.scheduler_address)
    assert done.status == 0
    for name, stack in stacks.items():
        expected = spda_torch.denoise(stack, "fast")
        np.testing.assert_allclose(tifffile.imread(f"{name}_denoised.tif"), expected, rtol=0.02)


def test_the_demo_needs_no_extra(folder):
    extras = ["astropy", "h5py", "mrcfile", "imagecodecs", "matplotlib", "dask", "distributed", "pooch"]
    script = (
        f"import sys; sys.modules.update(dict.fromkeys({extras}));"
        "from spda_torch._cli import main; sys.exit(main('demo --size 32 --preset fast'.split()))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    noisy, denoised = map(float, re.findall(r"([\d.]+) dB", done.stdout))
    # The variance of counts is their mean, which is about half the peak of 2.
    assert noisy == pytest.approx(10 * np.log10(2**2 / 1.1), abs=1)
    assert denoised > noisy + 7
    assert done.stderr == ""
    with Image.open("spda_demo.png") as picture:
        assert picture.width > 2.5 * picture.height


@pytest.mark.usefixtures("calls")
def test_a_second_demo_takes_a_new_name(spda):
    Path("spda_demo.png").write_text("first")
    assert spda("demo", "--size", 16).out[-1] == "wrote spda_demo_2.png"
    assert spda("demo", "--size", 16, "-o", "spda_demo.png").status == 1
    assert Path("spda_demo.png").read_text() == "first"
    assert spda("demo", "--size", 16, "--overwrite").out[-1] == "wrote spda_demo.png"


def test_calibrate_prints_flags_near_the_truth(spda):
    photons = np.random.default_rng(0).poisson(np.linspace(1, 60, 128), (128, 128))
    tifffile.imwrite("a.tif", (4 * photons + 100).astype(np.uint16))
    gain, offset = map(float, re.findall(r"=(\S+)", spda("calibrate", "a.tif").out[-1]))
    assert gain == pytest.approx(4, rel=0.1)
    assert offset == pytest.approx(100, abs=8)


def test_a_trained_dictionary_can_be_used(spda, photons):
    np.save("a.npy", np.stack([photons, photons.T]))
    assert spda("train-dictionary", "a.npy", "-o", "mine.npz", "--patch-size", 8).status == 0
    assert spda_torch.load_dictionary("mine.npz").shape[1:] == (8, 8)
    assert "--overwrite" in spda("train-dictionary", "a.npy", "-o", "mine.npz").err[0]
    np.save("b.npy", photons)
    assert spda("denoise", "b.npy", "--preset", "fast", "--dictionary", "mine.npz").status == 0
    expected = spda_torch.denoise(photons, "fast", dictionary="mine.npz")
    np.testing.assert_allclose(np.load("b_denoised.npy"), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [("negative.npy", "negative"), ("a.npy --device gpu", "gpu"), ("a.npy --dictionary a.npy", "dictionary")],
)
def test_the_librarys_errors_are_one_line(spda, photons, arguments, message):
    np.save("a.npy", photons)
    np.save("negative.npy", -1.0 - photons)
    done = spda("denoise", *arguments.split())
    assert (done.status, len(done.err)) == (1, 1)
    assert message in done.err[0]
