"""Algorithm 1, against a plain transcription of the paper's."""

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

from spda_torch._numerics import grouping
from spda_torch._numerics.grouping import group_patches, split_sets
from spda_torch._numerics.patches import describe
from spda_torch._numerics.resampling import blur


def algorithm_1(image, side, sigma, size, tolerance):
    """Group the patches, numbered row by row. A strict tolerance at most doubles a group's `size`."""
    smooth = gaussian_filter(image, sigma, mode="reflect", truncate=3.5)
    rows, columns = (length - side + 1 for length in image.shape)
    patches = [smooth[y : y + side, x : x + side] for y in range(rows) for x in range(columns)]
    left, groups = set(range(len(patches))), []
    pivot = min(left, key=lambda i: np.sum(patches[i] ** 2))
    while left:
        distance = {i: np.sum((patches[pivot] - patches[i]) ** 2) for i in left}
        group = []
        while left:
            candidate = min(left, key=distance.get)
            if len(group) >= size:
                close = abs(distance[candidate] - distance[group[-1]]) < tolerance**2
                if not close or len(group) == 2 * size:
                    break
            group.append(candidate)
            left.remove(candidate)
        groups.append(group)
        pivot = candidate
    if len(groups) > 1 and len(groups[-1]) < size:
        groups[-2:] = [groups[-2] + groups[-1]]
    return groups


def as_sets(groups):
    return sorted(sorted(group) for group in groups)


@pytest.mark.parametrize("tolerance", [0.0, 0.3, 0.6, 100.0])
@pytest.mark.parametrize("size", [1, 5, 7, 70, 100])
def test_groups_are_those_of_the_paper(size, tolerance):
    images = np.random.default_rng(size).poisson(2.0, (3, 13, 17)).astype(float)
    features = describe(blur(torch.from_numpy(images), 1.0), 4, 4).flatten(1, 2)
    names = torch.arange(3 * 140).view(3, 140)
    found = [group for same in group_patches(features, names, size, tolerance) for group in same.tolist()]
    expected = [
        [140 * index + patch for patch in group]
        for index, image in enumerate(images)
        for group in algorithm_1(image, 4, 1.0, size, tolerance)
    ]
    assert as_sets(found) == as_sets(expected)


@pytest.mark.parametrize("tolerance", [0.0, 0.3])
def test_dropping_the_taken_patches_changes_no_group(normal, tolerance, monkeypatch):
    features, names = normal(2, 203, 4), torch.arange(406).view(2, 203)
    whole = group_patches(features, names, 5, tolerance)
    monkeypatch.setattr(grouping, "_LEAST_TO_DROP", 0)
    assert [g.tolist() for g in group_patches(features, names, 5, tolerance)] == [g.tolist() for g in whole]


def test_a_gap_equal_to_the_tolerance_ends_the_group():
    # Squared distances from the first pivot are 0, 0, 4, ...; every value is exact in binary.
    features = torch.tensor([0.0, 0, 2, 2, 50, 50, 90, 90], dtype=torch.float64).view(1, -1, 1)

    def first_group(tolerance):
        groups = group_patches(features, torch.arange(8)[None], 2, tolerance)
        return as_sets(group for same in groups for group in same.tolist())[0]

    assert first_group(2.0) == [0, 1]
    assert first_group(2.001) == [0, 1, 2, 3]


@pytest.mark.parametrize("tolerance", [0.0, 1.0])
def test_identical_patches_are_each_grouped_once(tolerance):
    groups = group_patches(torch.zeros(1, 53, 3), torch.arange(53)[None], 5, tolerance)
    assert sorted(torch.cat([same.flatten() for same in groups]).tolist()) == list(range(53))
    assert min(same.shape[1] for same in groups) >= 5


@pytest.mark.parametrize(("count", "limit"), [(101, 200), (101, 60), (333, 50)])
def test_split_sets_keeps_every_patch_with_its_features_and_its_image(normal, count, limit):
    features, names = normal(2, count, 3), torch.arange(2 * count).view(2, count)
    parts, members = split_sets(features, names, 4, limit)
    assert members.shape[1] % 4 == 0
    assert members.shape[1] < limit + 4
    assert torch.equal(parts, features.flatten(0, 1)[members])
    for image, own in enumerate(members.view(2, -1)):
        assert torch.equal(own.unique(), names[image])


def test_split_sets_cuts_across_the_principal_axis(normal):
    position = torch.arange(64.0)[normal(64).argsort()]
    features = position[:, None] * torch.tensor([0.6, 0.8, 0.0]) + 0.01 * normal(64, 3)
    _, members = split_sets(features[None], position.long()[None], 4, 16)
    assert as_sets(members.tolist()) == torch.arange(64).view(4, 16).tolist()
