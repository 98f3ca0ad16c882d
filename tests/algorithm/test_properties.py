"""What must hold for any scene, brightness, mask and shape.

The suite tries a few seeded cases. SPDA_EXAMPLES=500 runs a campaign of that many fresh ones.
"""

import os
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage import data

from spda_torch import DataWarning, denoise

EXAMPLES = int(os.environ.get("SPDA_EXAMPLES", 0))
PRESETS = ["fast", "auto", "paper-binned", "paper"] if EXAMPLES else ["fast"]
CAMERA = data.camera()[60:360:3, 120:420:3] / 255
seeded = settings(
    max_examples=EXAMPLES or 12,
    derandomize=not EXAMPLES,
    database=None,
    deadline=None,
    phases=[Phase.generate],  # a failing case is small already, and shrinking it takes minutes
    suppress_health_check=list(HealthCheck),
)

SCENES = {
    "picture": lambda y, x, random: CAMERA[: len(y), : y.shape[1]] + 0.02,
    "disc": lambda y, x, random: np.where(np.hypot(y - 0.4, x - 0.55) < 0.25, 1, 0.01),
    "bars": lambda y, x, random: np.where((4 * y + 2 * x) % 1 < 0.4, 1, 0.2),
    "halo": lambda y, x, random: (1 + 150 * ((y - 0.5) ** 2 + (x - 0.3) ** 2)) ** -1.5 + 0.001,
    "stars": lambda y, x, random: (
        0.01 + sum(np.exp(-((y - a) ** 2 + (x - b) ** 2) / 0.0015) for a, b in random.random((4, 2)))
    ),
}
MASKS = {
    "none": lambda y, x, random: y < 0,
    "gap": lambda y, x, random: abs(x - random.uniform(0.3, 0.7)) < 0.08,
    "beam stop": lambda y, x, random: np.hypot(y - 0.5, x - 0.4) < 0.15,
    "round field": lambda y, x, random: np.hypot(y - 0.5, x - 0.5) > 0.52,
    "speckle": lambda y, x, random: random.random(y.shape) < 0.15,
}
EXPOSURES = {
    "even": lambda y, x, random: np.ones_like(y),
    "vignette": lambda y, x, random: np.exp(-5 * ((y - 0.5) ** 2 + (x - 0.5) ** 2)),
    "mosaic": lambda y, x, random: np.where(x < 0.4, 0.05, 1) * random.uniform(0.8, 1.2, y.shape),
}


@dataclass
class Case:
    preset: str
    shape: tuple
    scene: str
    peak: float
    mask: str
    exposure: str
    offset: float
    seed: int

    def make(self):
        """Return the clean image, the exposure with zeros where missing, and the counts."""
        random = np.random.default_rng(self.seed)
        y, x = (np.indices(self.shape) + 0.5) / np.reshape(self.shape, (2, 1, 1))
        clean = SCENES[self.scene](y, x, random)
        clean = clean / clean.max() * self.peak
        exposure = EXPOSURES[self.exposure](y, x, random) * ~MASKS[self.mask](y, x, random)
        return clean, exposure, random.poisson(clean * exposure)

    def denoise(self, counts, exposure):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            estimate = denoise(counts + self.offset, self.preset, exposure=exposure, offset=self.offset)
        return estimate - self.offset


def cases(sides):
    return st.builds(
        Case,
        st.sampled_from(PRESETS),
        st.tuples(sides, sides),
        st.sampled_from(list(SCENES)),
        st.sampled_from([1.0, 0.01, 0.1, 4.0, 30.0, 300.0, 5e3, 1e5, 1e6]),
        st.sampled_from(list(MASKS)),
        st.sampled_from(list(EXPOSURES)),
        st.sampled_from([0.0, 100.0]),
        st.integers(0, 1000),
    )


@seeded
@given(cases(st.integers(3, 64)))
def test_an_estimate_is_finite_bounded_by_the_data_and_keeps_the_flux(case):
    _, exposure, counts = case.make()
    estimate, seen = case.denoise(counts, exposure), exposure > 0
    highest = ((counts + 6 * np.sqrt(counts) + 3)[seen] / exposure[seen]).max()
    assert estimate.min() >= -1e-9
    assert estimate.max() <= 1.1 * highest
    assert (estimate * exposure).sum() == pytest.approx(counts.sum(), rel=1e-3, abs=1e-6)
    holes, count = ndimage.label(~seen, np.ones((3, 3)))
    for hole in (holes == label for label in range(1, count + 1)):
        rim = estimate[ndimage.binary_dilation(hole, np.ones((3, 3))) & seen]
        assert rim.min() * 0.999 - 1e-9 <= estimate[hole].min()
        assert estimate[hole].max() <= rim.max() * 1.001 + 1e-9


@seeded
@given(cases(st.integers(40, 64)))
def test_an_estimate_is_nearer_the_truth_than_the_counts_and_keeps_each_regions_flux(case):
    clean, exposure, counts = case.make()
    predicted = case.denoise(counts, exposure) * exposure
    if case.preset in ("auto", "fast") or case.peak <= 4:  # the paper's model is too coarse for bright images
        # Where there is nothing to gain the two are level, but for chance.
        after, before = (np.sum((image - clean * exposure) ** 2) for image in (predicted, counts))
        assert after <= 1.1 * before + 1
    for region in (np.s_[:20], np.s_[20:], np.s_[:, :25], np.s_[-20:, -20:]):
        photons = counts[region].sum()
        assert abs(predicted[region].sum() - photons) <= 6 * np.sqrt(photons + 4) + 0.02 * photons


@seeded
@given(cases(st.integers(56, 72)), st.sampled_from([np.s_[5, 7], np.s_[3:9, 6], np.s_[:, 3:6]]))
def test_a_defect_changes_nothing_far_from_it(case, place):
    clean, exposure, counts = case.make()
    spoilt = counts.copy()
    spoilt[place] = 1e4 * max(case.peak, 1) * (exposure[place] > 0)
    sound, damaged, clean, weights = (
        image[:, 30:]
        for image in (case.denoise(counts, exposure), case.denoise(spoilt, exposure), clean, exposure)
    )
    photons = counts[:, 30:].sum()
    assert abs(np.sum(weights * (damaged - sound))) <= 3 * np.sqrt(photons + 4) + 0.005 * photons
    # In units of a pixel's noise, so that small images, whose errors vary by chance, are not asked too much.
    before, after = (np.sum((weights * (image - clean)) ** 2) for image in (sound, damaged))
    assert after <= 1.5 * before + 0.05 * np.sum(weights * clean) + 0.5
