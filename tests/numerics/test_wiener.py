"""The Wiener filter over groups of similar patches."""

import pytest
import torch
from torch.testing import assert_close

from spda_torch._numerics.patches import Folded, Unfolded, patch_grid
from spda_torch._numerics.wiener import nearest_patches, wiener_filter


@pytest.mark.parametrize("count", [4, 12], ids=["fewer patches than pixels", "more"])
def test_the_filter_agrees_with_the_dense_formula(normal, count):
    noisy, variance, pilot = normal(1, 5, 10), normal(1, 5, 10).exp(), normal(1, 5, 10)
    groups, folded = patch_grid(pilot, 3).reshape(-1, count), Folded(pilot, 3)
    for names in groups:
        observed, noise, model = (Unfolded(image, 3)[names] for image in (noisy, variance, pilot))
        mean = model.mean(0)
        contrast = 0.3 * (mean - mean.mean())
        covariance = model.T.cov(correction=0) + contrast.outer(contrast)
        gain = covariance @ torch.linalg.inv(covariance + noise.mean(0).diag())
        folded.add(names, mean + (observed - mean) @ gain.T)
    assert_close(wiener_filter(noisy, variance, pilot, groups, 3, 0.3), folded.average(pilot))


@pytest.mark.parametrize("count", [3, 7], ids=["fewer patches than bins", "more"])
def test_a_binned_filter_finds_its_combination_on_sums_and_applies_it_at_full_size(normal, count):
    noisy, variance, pilot = normal(1, 6, 10), normal(1, 6, 10).exp(), normal(1, 6, 10)
    groups, folded = patch_grid(pilot, 4).reshape(-1, count), Folded(pilot, 4)
    sums = torch.eye(16).double().view(16, 2, 2, 2, 2).sum((2, 4)).flatten(1)
    for names in groups:
        observed, noise, model = (Unfolded(image, 4)[names] for image in (noisy, variance, pilot))
        cross = model.T.cov(correction=0) @ sums
        gain = cross @ torch.linalg.inv(sums.T @ cross + (noise.mean(0) @ sums).diag())
        folded.add(names, model.mean(0) + (observed - model.mean(0)) @ sums @ gain.T)
    assert_close(wiener_filter(noisy, variance, pilot, groups, 4, 0.0, binning=2), folded.average(pilot))


@pytest.mark.parametrize("shape", [(6, 6), (7, 50), (37, 31)])
@pytest.mark.parametrize("contrast", [0, 1], ids=["ties", "noise"])
def test_groups_cover_every_pixel_and_stay_in_their_image(normal, shape, contrast):
    guide = contrast * normal(2, *shape)
    groups, folded = nearest_patches(guide, 6, 3, 6), Folded(guide, 6)
    folded.add(groups, guide.new_ones(*groups.shape, 36))
    assert folded.average(torch.zeros_like(guide)).all()
    assert not (groups // guide[0].numel()).diff(dim=1).any()


def test_twice_the_spacing_gives_a_quarter_of_the_groups(normal):
    guide = normal(1, 96, 96)
    dense, sparse = (len(nearest_patches(guide, 4, 8, 48, spacing=spacing)) for spacing in (1, 2))
    assert (dense, sparse) == (32**2, 17**2)


def test_neighbours_in_a_periodic_image_are_exact_repeats(normal):
    guide = normal(1, 5, 5).tile(1, 6, 6)
    patches = Unfolded(guide, 4)[nearest_patches(guide, 4, 4, 10)]
    assert not patches.diff(dim=1).any()
