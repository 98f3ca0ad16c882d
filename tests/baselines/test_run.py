import numpy as np
import pytest
import torch

import spda_torch
from spda_torch import baselines
from spda_torch.baselines._setups import log_dct_atoms, setup

WITHOUT_EXTRAS = [name for name in baselines.NAMES if not name.startswith("BM3D")]
WITH_OWN_SOLVERS = ["Ans+G", "NLPCA", "NLSPCA"]


@pytest.mark.parametrize("binned", [False, True])
@pytest.mark.parametrize("name", WITHOUT_EXTRAS)
def test_every_system_beats_the_counts_and_the_flat_image(name, binned, clean, counts):
    estimate = baselines.run(name, counts, binned=binned, peak=4)
    assert np.mean((estimate - clean) ** 2) < 0.6 * min(clean.var(), np.mean((counts - clean) ** 2))
    assert estimate.sum() == pytest.approx(counts.sum(), rel=0.1)  # binned, this is one mirrored patch


@pytest.mark.parametrize(("binned", "preset"), [(False, "paper"), (True, "paper-binned")])
def test_setup_five_is_the_preset(binned, preset):
    assert setup("V", binned) == spda_torch.PRESETS[preset]


@pytest.mark.parametrize(
    ("binned", "peak", "rounds", "passes"), [(False, 0.2, 120, 1), (False, 0.5, 20, 2), (True, 0.1, 20, 2)]
)
def test_setup_three_runs_longer_on_faint_unbinned_images(binned, peak, rounds, passes):
    settings = setup("III", binned, peak)
    assert (settings.rounds, settings.passes, settings.iterations) == (rounds, passes, 1)


def test_setup_two_codes_again_and_learns_nothing(counts):
    first, second = (
        next(iter(spda_torch.denoise_detailed(counts, setup(name, False)).fits[0].runs.values()))
        for name in ("I", "II")
    )
    assert torch.equal(first.dictionary, second.dictionary)
    assert not torch.equal(first.cardinality, second.cardinality)


def test_log_dct_atoms_are_finite_where_the_dct_is_zero():
    atoms = log_dct_atoms(20)
    assert atoms.isfinite().all()
    torch.testing.assert_close(atoms.exp().square().sum((1, 2)), torch.ones(400), atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", WITH_OWN_SOLVERS)
def test_a_stack_of_tensors_is_denoised_image_by_image_on_its_own_device(name, counts):
    stack = torch.from_numpy(np.stack([counts, counts[::-1]]))
    alone = baselines.run(name, stack[1].numpy(), binned=True, device="cpu")
    with torch.device("meta"):
        together = baselines.run(name, stack, binned=True, device="cpu")
    np.testing.assert_array_equal(together[1], alone)


def test_the_seed_and_the_penalty_matter(counts):
    first = baselines.run("NLSPCA", counts)
    assert not np.array_equal(first, baselines.run("NLSPCA", counts, seed=1))
    assert not np.array_equal(first, baselines.run("NLPCA", counts))


@pytest.mark.filterwarnings("ignore::spda_torch.DataWarning")
@pytest.mark.parametrize("level", [0, 1e6])
@pytest.mark.parametrize("shape", [(3, 5), (24, 23)])
@pytest.mark.parametrize("name", WITH_OWN_SOLVERS)
def test_flat_images_stay_flat(name, shape, level):
    np.testing.assert_allclose(baselines.run(name, np.full(shape, level)), level, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "value", "options", "error", "message"),
    [
        ("VI", 1, {}, ValueError, "choose from I, II"),
        ("III", 1, {}, ValueError, "pass peak"),
        ("III", 1, {"peak": -1}, ValueError, "positive"),
        ("NLPCA", 1, {"binned": 2}, TypeError, "True or False"),
        ("NLPCA", -1, {}, ValueError, "negative"),
        ("Ans+G", np.inf, {}, ValueError, "infinite"),
    ],
)
def test_bad_input_is_named(counts, name, value, options, error, message):
    counts = counts.astype(float)
    counts[0, 0] = value
    with pytest.raises(error, match=message):
        baselines.run(name, counts, **options)
