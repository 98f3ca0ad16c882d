"""Chunks: their size changes no result."""

import pytest
import torch
from torch.testing import assert_close

from spda_torch._numerics.chunks import accumulate, chunk_elements, chunks
from spda_torch._numerics.learning import learn
from spda_torch._numerics.model import Poisson
from spda_torch._numerics.pursuit import Stop, pursue
from spda_torch._numerics.wiener import nearest_patches, wiener_filter


@pytest.mark.parametrize(
    ("count", "each", "lengths"), [(0, 1, []), (10, 30, [2, 3, 2, 3]), (2, 500, [1, 1]), (5, 0, [5])]
)
def test_chunks_tile_the_batch_within_the_budget(count, each, lengths):
    with chunk_elements(100):
        parts = [range(count)[part] for part in chunks(count, each)]
    assert [len(part) for part in parts] == lengths
    assert [item for part in parts for item in part] == list(range(count))


@pytest.mark.parametrize("elements", [1, 500])
def test_the_chunk_size_changes_no_result(observed, groups, dictionary, normal, elements):
    noisy, pilot = normal(2, 2, 30, 30)

    def run():
        codes = pursue(observed, groups, dictionary, Poisson(0.5), Stop(1, 4, significance=2.0), 2)
        codes, learnt = learn(observed, codes, dictionary, Poisson(0.5), 3)
        return (
            codes,
            learnt,
            wiener_filter(noisy, pilot.exp(), pilot, nearest_patches(pilot, 4, 5, 4), 4, 0.3),
        )

    whole = run()
    with chunk_elements(elements):
        assert_close(run(), whole, atol=1e-10, rtol=0)


def test_accumulate_sums_repeated_rows():
    target = torch.ones(3)
    accumulate(target, torch.tensor([2, 0, 2]), torch.tensor([1.0, 2.0, 4.0]))
    assert target.tolist() == [3, 1, 6]
