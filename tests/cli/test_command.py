"""`spda denoise` around a stand-in denoiser, so that every value written is known."""

import errno
import json
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import distributed
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

import spda_torch
from spda_torch._cli import preview
from spda_torch._cli.picture import preview_panels

pytestmark = pytest.mark.usefixtures("calls")
ROWS = np.arange(11)[:, None]


@pytest.fixture
def raw(folder, counts):
    Path("raw").mkdir()
    for index, name in enumerate("abc"):
        np.save(f"raw/{name}.npy", counts + index)
    return folder / "raw"


def names(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def test_help_does_not_import_torch():
    arguments = [sys.executable, "-X", "importtime", "-m", "spda_torch", "denoise", "--help"]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.stdout.startswith("usage: spda")
    assert "argparse" in imported
    assert not imported & {"torch", "scipy", "astropy", "skimage"}


@pytest.mark.parametrize(
    "command", ["", "denoise", "info", "calibrate", "demo", "train-dictionary", "doctor"]
)
def test_every_command_has_help(spda, capsys, command):
    with pytest.raises(SystemExit, match="0"):
        spda(*command.split(), "--help")
    assert capsys.readouterr().out.startswith(f"usage: spda {command}")


def test_options_reach_the_denoiser_and_the_record(spda, calls, counts):
    fits.writeto("a.fits", counts)
    flags = ["--preset", "fast", "--gain", "2.5", "--offset", "-3", "--seed", "4", "--device", "cpu"]
    done = spda("denoise", "a.fits", "-o", "new/out.FITS.GZ", *flags)
    report = "held-out gain 0.1250 nats a photon; scales: bin 3, patch 10 (75%); bin 1, patch 8 (25%)"
    assert (done.status, done.out, done.err) == (0, [f"a.fits -> {Path('new/out.FITS.GZ')}: {report}"], [])
    expected = {"preset": "fast", "gain": 2.5, "offset": -3, "seed": 4}
    assert (expected | {"device": "cpu", "progress": False}).items() <= vars(calls[0]).items()
    assert Path("new/out.FITS.GZ").read_bytes()[:2] == b"\x1f\x8b"
    data, header = fits.getdata("new/out.FITS.GZ", header=True)
    np.testing.assert_array_equal(data, counts + ROWS)
    expected |= {"record_version": 1, "input": "a.fits", "settings": {"rounds": 5}, "held_out_gain": 0.125}
    assert expected.items() <= json.loads(header["SPDA"]).items()


def test_png_becomes_float_tiff_unless_asked(spda, counts):
    Image.fromarray(counts).save("a.png")
    assert "--dtype" in spda("denoise", "a.png", "-o", "b.png").err[0]
    assert spda("denoise", "a.png").status == spda("denoise", "a.png", "--dtype", "uint16").status == 0
    assert names(".") == ["a.png", "a_denoised.png", "a_denoised.tif"]
    assert tifffile.imread("a_denoised.tif").dtype == np.float32


@pytest.mark.parametrize("suffix", ["npy", "fits", "tif"])
def test_channels_last_need_the_flag_unless_the_file_says_so(spda, counts, suffix):
    save, load = {
        "npy": (np.save, np.load),
        "fits": (fits.writeto, fits.getdata),
        "tif": (lambda name, data: tifffile.imwrite(name, data, photometric="rgb"), tifffile.imread),
    }[suffix]
    save(f"a.{suffix}", np.dstack([counts] * 3))
    done = spda("denoise", f"a.{suffix}")
    if suffix != "tif":
        assert "--channel-axis -1" in done.err[0]
        spda("denoise", f"a.{suffix}", "--channel-axis", "-1")
    np.testing.assert_array_equal(load(f"a_denoised.{suffix}"), np.dstack([counts + ROWS] * 3))


def test_mask_and_exposure_apply_to_every_channel(spda, calls, counts):
    np.save("a.npy", np.dstack([counts] * 2))
    np.savez("maps.npz", bad=(counts > 5) * 255, flat=np.where(counts == 1, np.nan, counts / 4))
    flags = ["--channel-axis", "2", "--mask", "maps.npz", "--exposure", "maps.npz", "--mask-select", "bad"]
    assert "pick one with --exposure-select" in spda("denoise", ".", *flags).err[0]
    assert spda("denoise", ".", *flags, "--exposure-select", "flat", "--preview").status == 0
    (call,) = calls
    np.testing.assert_array_equal(call.mask, np.stack([counts > 5] * 2), strict=True)
    np.testing.assert_array_equal(call.exposure[1], np.where(counts == 1, np.nan, counts / 4))


def test_one_bad_file_does_not_stop_the_rest_and_a_rerun_skips_the_finished(spda, calls, raw, counts):
    (raw / "b.npy").write_bytes((raw / "b.npy").read_bytes()[:-9])
    (raw / "notes.txt").touch()
    (raw / "._a.npy").touch()
    done = spda("denoise", "raw", "gone.tif", "-o", "out", "--format", "tif", "--quiet")
    assert (done.status, done.out, names("out")) == (1, [], ["a_denoised.tif", "c_denoised.tif"])
    expected = ("gone.tif: no such file", "b.npy: is truncated", "2 of 4")
    for line, words in zip(done.err, expected, strict=True):
        assert words in line
    np.save(raw / "b.npy", counts + 1)
    assert spda("denoise", "raw", "-o", "out", "--format", "tif", "--skip-finished").status == 0
    assert len(calls) == 3
    np.testing.assert_array_equal(tifffile.imread("out/b_denoised.tif"), counts + 1 + ROWS)


def test_a_folder_is_not_fed_its_own_outputs(spda, raw):
    for _ in range(2):
        assert spda("denoise", "raw", raw / "a.npy", "--preview", "--overwrite").status == 0
        assert len(names(raw)) == 9


@pytest.mark.parametrize("existing", ["out.npy", "out_preview.png"])
def test_nothing_is_overwritten_without_the_flag(spda, calls, raw, existing):
    Path(existing).write_text("precious")
    done = spda("denoise", "raw/a.npy", "-o", "out.npy", "--preview")
    assert (done.status, calls, Path(existing).read_text()) == (1, [], "precious")
    assert "--overwrite" in done.err[0]
    assert spda("denoise", "raw/a.npy", "-o", "out.npy", "--preview", "--overwrite").status == 0
    assert Path(existing).read_bytes() != b"precious"


@pytest.mark.parametrize("output", ["raw/../raw/a.npy", "soft.npy", "hard.npy", "raw/b.npy"])
@pytest.mark.parametrize("flag", ["--overwrite", "--skip-finished"])
def test_an_input_is_never_overwritten(spda, raw, output, flag):
    Path("soft.npy").symlink_to("raw/a.npy")
    Path("hard.npy").hardlink_to("raw/a.npy")
    before = Path(output).read_bytes()
    done = spda("denoise", "raw/a.npy", "--mask", "raw/b.npy", "-o", output, flag)
    assert (done.status, Path(output).read_bytes()) == (1, before)
    assert "never overwritten" in done.err[0]


def test_two_inputs_do_not_share_an_output(spda, raw, counts):
    np.save("a.npy", counts + 50)
    done = spda("denoise", "raw/a.npy", "a.npy", "-o", "out", "--overwrite")
    assert "also the output of" in done.err[0]
    np.testing.assert_array_equal(np.load("out/a_denoised.npy"), counts + ROWS)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(spda, raw, monkeypatch, stop):
    def save_half(file, data):
        file.write(b"half")
        signal.raise_signal(stop)

    (raw / "a_denoised.npy").write_text("old")
    before = names(raw)
    monkeypatch.setattr(np, "save", save_half)
    # A test run started in the background inherits an ignored SIGINT.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    done = spda("denoise", "raw", "--overwrite")
    signal.signal(signal.SIGINT, previous)
    assert (done.status, len(done.err), names(raw)) == (130, 1, before)
    assert (raw / "a_denoised.npy").read_text() == "old"


def test_outputs_get_ordinary_permissions(spda, raw):
    spda("denoise", "raw/a.npy")
    assert (raw / "a_denoised.npy").stat().st_mode == (raw / "a.npy").stat().st_mode


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("raw -o out.tif", "name a folder"),
        ("raw/a.npy -o out.jpg", "no known extension"),
        ("raw/a.npy -o out.tif --format fits", "contradicts"),
        ("raw --format png", "PNG cannot hold float32"),
        ("raw --mask gone.npy", "No such file or directory: gone.npy"),
        ("raw/a.npy --mask small.npy", "must be (11, 13)"),
        ("raw/a.npy --channel-axis 0", "no channel axis 0"),
        ("raw --device gpu", "unknown device"),
        ("two.tif", "--channel-axis -1"),
        ("empty", "holds no image files"),
    ],
)
def test_a_mistake_gets_one_line_before_any_work(spda, calls, raw, arguments, message):
    Path("empty").mkdir()
    np.save("small.npy", np.ones((2, 2)))
    tifffile.imwrite("two.tif", np.ones((9, 9, 2)))
    done = spda("denoise", *arguments.split())
    assert (done.status, len(done.err), calls) == (1, 1, [])
    assert message in done.err[0]


@pytest.mark.parametrize("flag", ["--gain=0", "--gain=nan", "--offset=inf", "--seed=-1", "--preset=best"])
def test_a_bad_value_is_a_usage_error(spda, raw, flag):
    with pytest.raises(SystemExit, match="2"):
        spda("denoise", "raw", flag)


def test_a_warning_is_one_line_for_each_file(spda, raw, monkeypatch):
    quiet = spda_torch.denoise_detailed

    def complain(*arguments, **options):
        for _ in range(2):
            warnings.warn("not counts:\n  set the gain", stacklevel=1)
        return quiet(*arguments, **options)

    monkeypatch.setattr(spda_torch, "denoise_detailed", complain)
    expected = [f"spda: warning: {Path('raw', name)}.npy: not counts: set the gain" for name in "abc"]
    assert spda("denoise", "raw", "-q").err == expected


def test_progress_is_drawn_on_a_terminal_unless_quiet(spda, calls, raw, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "0/3" in "".join(spda("denoise", "raw").err)
    assert spda("denoise", "raw", "-q", "--overwrite").err == []
    assert [call.progress for call in calls] == [True] * 3 + [False] * 3


def test_files_are_spread_over_a_cluster(spda, raw, counts):
    (raw / "bad.tif").write_text("not an image")
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **loopback) as cluster:
        done = spda("denoise", "raw", "-o", "out", "--scheduler", cluster.scheduler_address)
        executed = sum(worker.state.executed_count for worker in cluster.workers.values())
    assert (done.status, len(done.out), executed) == (1, 3, 4)
    assert any("bad.tif: is truncated" in line for line in done.err)
    for index, name in enumerate("abc"):
        np.testing.assert_array_equal(np.load(f"out/{name}_denoised.npy"), counts + index + ROWS)


def test_gain_and_offset_may_be_maps(spda, calls, counts, monkeypatch):
    gain = np.linspace(1, 3, counts.size).reshape(counts.shape)
    tifffile.imwrite("a.tif", np.stack([counts * gain + 100] * 2))
    np.savez("camera.npz", gain=gain, dark=np.full(counts.shape, 100))
    drawn = []

    def recording(photons, expected):
        drawn.append(photons)
        return preview_panels(photons, expected)

    monkeypatch.setattr(preview, "preview_panels", recording)
    flags = ["--gain", "camera.npz", "--gain-select", "gain", "--offset", "camera.npz", "--preview"]
    assert "pick one with --offset-select" in spda("denoise", ".", *flags).err[0]
    assert spda("denoise", ".", *flags, "--offset-select", "dark").status == 0
    (call,) = calls
    np.testing.assert_array_equal([call.gain[1], call.offset[1]], [gain, np.full(counts.shape, 100)])
    np.testing.assert_allclose(drawn[0], counts, atol=1e-9)
    with tifffile.TiffFile("a_denoised.tif") as file:
        record = file.shaped_metadata[0]["spda"]
    assert (record["gain"], record["offset_select"]) == ("camera.npz", "dark")


def test_counts_keep_their_dtype_when_some_are_missing(spda, calls, counts):
    fits.writeto("a.fits", counts, fits.Header({"BLANK": 3 - 32768}))
    np.save("mask.npy", counts == 5)
    spda("denoise", "a.fits", "--mask", "mask.npy")
    np.testing.assert_array_equal(calls[0].counts, counts, strict=True)
    np.testing.assert_array_equal(calls[0].mask, np.isin(counts, (3, 5)))


def test_what_would_fail_on_writing_fails_before_the_work(spda, calls, counts, monkeypatch):
    def full_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    np.save("a.npy", counts + 300)
    assert "uint8 cannot hold" in spda("denoise", "a.npy", "--dtype", "uint8").err[0]
    monkeypatch.setattr(np, "save", full_disk)
    assert "No space left" in spda("denoise", "a.npy").err[0]
    assert (calls, names(".")) == ([], ["a.npy"])


def test_image_axes_overrule_the_file(spda, calls, counts):
    tifffile.imwrite("a.tif", np.stack([counts] * 5), imagej=True, metadata={"axes": "ZYX"})
    assert "one of 0 or 'z' (5 long), 1 or 'y'" in spda("denoise", "a.tif", "--image-axes", "t,x").err[0]
    assert spda("denoise", "a.tif", "--image-axes", "z,x").status == 0
    np.testing.assert_array_equal(tifffile.imread("a_denoised.tif"), counts + np.arange(5)[:, None, None])
    with tifffile.TiffFile("a_denoised.tif") as file:
        assert file.series[0].axes == "ZYX"
