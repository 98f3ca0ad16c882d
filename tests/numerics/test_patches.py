"""Unfolding, folding and describing patches."""

import pytest
import torch
from scipy.fft import dctn
from torch.testing import assert_close

from spda_torch._numerics.patches import Folded, Unfolded, describe, patch_grid


@pytest.mark.parametrize(("size", "stride"), [(2, 1), (5, 1), (7, 3), (31, 1)])
def test_fold_after_unfold_is_the_identity(normal, size, stride):
    images = normal(2, 37, 31)
    names, folded = patch_grid(images, size, stride), Folded(images, size)
    patches = Unfolded(images, size)[names]
    assert torch.equal(patches, images.unfold(1, size, stride).unfold(2, size, stride).flatten(3))
    folded.add(names, patches)
    assert_close(folded.average(torch.zeros_like(images)), images)


def test_fold_weighs_overlaps_and_falls_back_where_no_patch_lies():
    like = torch.zeros(1, 2, 4)
    folded = Folded(like, 2)
    folded.add(patch_grid(like, 2)[0, 0, :2], torch.tensor([[4.0] * 4, [8.0] * 4]), torch.tensor([3.0, 1.0]))
    assert folded.average(like - 1).tolist() == [[[4, 5, 8, -1]] * 2]


def test_descriptors_are_the_lowest_dct_coefficients(normal):
    images = normal(2, 11, 14)
    spectra = dctn(images.unfold(1, 6, 2).unfold(2, 6, 2).numpy(), axes=(3, 4), norm="ortho")
    assert_close(describe(images, 6, 3, stride=2), torch.from_numpy(spectra[..., :3, :3]).flatten(3))
