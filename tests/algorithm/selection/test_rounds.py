"""One candidate serves images and cubes."""

import numpy as np
import pytest
import torch

from spda_torch._algorithm.joint.cube import Cube
from spda_torch._algorithm.options import Options
from spda_torch._algorithm.selection.candidates import Blur, Sample
from spda_torch._algorithm.selection.rounds import Round, run_round


@pytest.mark.parametrize("kind", ["images", "cube"])
def test_a_planewise_candidate_gives_rates_relative_to_the_levels(kind, scene, draw):
    counts, shares = torch.tensor(draw(np.stack([scene, 9 * scene]))).float(), []
    sample = Cube.of(counts, None) if kind == "cube" else Sample.share(counts[:, None], None, 0.8)
    ones, weights = torch.ones_like(sample.stack), torch.tensor([[0.75, 0.25]])
    options = Options(shared=kind == "cube", advance=shares.append)
    mixed, _ = run_round(Round([Blur(0)]), sample, ones, weights, ones[:, None], options)
    torch.testing.assert_close(mixed.estimates[:, 0], 0.75 * counts / sample.levels + 0.25)
    assert sum(shares) == pytest.approx(1)


@pytest.mark.parametrize("share", [1, 2 / 3])
def test_the_counts_stand_in_only_where_the_whole_image_has_a_few_photons_a_pixel(share):
    earlier = torch.tensor([0.01, 1, 2, 3, 50]).view(1, 1, 1, 5)
    sample = Sample.share(share * (earlier + 1), None, share)
    moved = Blur(0, informed=True)(sample, earlier, Options()).estimates - earlier
    assert moved.flatten().tolist() == pytest.approx([0, 0, 0.5, 1, 1], abs=1e-4)
