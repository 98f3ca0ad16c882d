"""A PSF that blurs between slices, through the public call."""

import numpy as np
import pytest
from scipy.ndimage import convolve, gaussian_filter

from spda_torch import denoise
from spda_torch._tiling import tiling

Z, Y, X = np.indices((14, 28, 28))
PSF = gaussian_filter(np.pad([[[1.0]]], ((4, 4), (3, 3), (3, 3))), (1.8, 1, 1))


def error(estimate, truth):
    return np.mean((estimate - truth) ** 2)


def test_a_thin_layer_returns_to_its_slice_without_a_ring_and_keeps_its_flux(draw):
    scene = 2 + 100.0 * (Z == 6) * (np.hypot(Y - 14, X - 14) < 8)
    counts, lopsided = draw(convolve(scene, np.roll(PSF, 1, 0))), np.roll(PSF, 1, 0)
    estimate = denoise(counts, "instant", joint_axis=0, volume_psf=lopsided)
    profile = estimate[:, 11:18, 11:18].mean((1, 2))
    assert profile.argmax() == 6
    assert profile[6] > 2 * counts[7, 11:18, 11:18].mean()
    assert profile.min() > 1
    assert convolve(estimate, lopsided).sum() == pytest.approx(counts.sum(), rel=1e-3)


def test_masks_lost_slices_and_borders_leave_a_flat_volume_flat(draw):
    mask = (Z == 4) | ((Z > 7) & (abs(X - 10) < 4))
    estimate = denoise(draw(np.full(Z.shape, 20.0)), "instant", joint_axis=0, volume_psf=PSF, mask=mask)
    np.testing.assert_allclose(estimate, 20, rtol=0.12)


def test_blocks_along_the_axis_leave_no_seam(draw, monkeypatch):
    scene = np.broadcast_to(5 + 60.0 * (np.arange(50) % 8 < 2)[:, None, None], (50, 16, 16))
    counts = draw(convolve(scene, PSF))
    monkeypatch.setattr(tiling, "CUBE", tiling.CUBE._replace(planes=32, plane_overlap=8))
    estimate = denoise(counts, "instant", joint_axis=0, volume_psf=PSF)
    layers = estimate.mean((1, 2))[5:45].reshape(5, 8)  # the same five times, though blocks share some
    np.testing.assert_allclose(layers.sum(1), 160, rtol=0.06)
    np.testing.assert_allclose(layers[:, 3:5], 65, rtol=0.25)
    assert error(estimate, scene) < 0.4 * error(convolve(scene, PSF), scene)
    assert estimate.sum() == pytest.approx(counts.sum(), rel=0.01)


@pytest.mark.parametrize("shape", [(1, 9, 9), (2, 1, 5)])
@pytest.mark.parametrize("level", [0, 30])
def test_a_volume_may_be_smaller_than_its_psf(shape, level, draw):
    counts = draw(np.full(shape, level))
    estimate = denoise(counts, "instant", joint_axis=0, volume_psf=PSF, gain=1, offset=0)
    assert estimate.sum() == pytest.approx(counts.sum(), rel=1e-3)
