"""The null tests between splits: uniform p-values for honest ones, and each fault named."""

import json

import numpy as np
import pytest
from scipy import stats
from support import editing

from cobaya_deltamap import Sky, SurveySimulation, load_dataset, save_dataset
from cobaya_deltamap.analysis.checks.splits import split_findings
from cobaya_deltamap.data.split_tests import TESTS
from cobaya_deltamap.physics.harmonics import multipoles, synthesize
from cobaya_deltamap.plots.splits import splits_figure
from cobaya_deltamap.results.splits import splits_summary
from cobaya_deltamap.simulation.signal import unit_modes
from validation.harness.instruments import channels_of

CHANNELS = channels_of(dict.fromkeys((40, 100, 150, 340), 6))
NSIDE, LMAX = 32, 64


class Altered(SurveySimulation):
    """`alter` takes the index of a channel, its splits and a random generator."""

    def __init__(self, splits=2, **options):
        super().__init__(
            CHANNELS, nside=NSIDE, lmax=LMAX, splits=splits, sky=Sky(seed=2), **options
        )
        self.alter = lambda index, splits, rng: splits

    def _maps(self, seed):
        rng = np.random.default_rng([1, *np.atleast_1d(seed)])
        for index, splits in enumerate(super()._maps(seed)):
            yield self.alter(index, splits, rng)


@pytest.fixture(scope="module")
def survey():
    made = Altered(exact_lmax=5)
    made.realize()
    return made


def noise(rng, spectrum):
    """With this power at each ℓ, in units of a white 6 µK·arcmin."""
    rms = np.radians(6 / 60) * np.sqrt(spectrum)[multipoles(LMAX)]
    return synthesize(rms * unit_modes(rng, LMAX), NSIDE)


def test_honest_splits_of_unequal_depth_and_unstated_one_over_f_have_uniform_p_values(survey):
    def deepen(index, splits, rng):
        splits[0] += noise(rng, 2 + 30 / np.maximum(np.arange(LMAX + 1), 2))
        return splits

    survey.alter = deepen
    found = np.array([survey.realize(seed).split_tests.p_values for seed in range(1, 25)])
    for test in range(len(TESTS)):
        values = found[:, :-1, test].ravel()
        assert stats.kstest(values, "uniform").pvalue > 0.005, TESTS[test]
    cleaned = found[:, -1][np.isfinite(found[:, -1])]
    assert cleaned.size == 2 * len(found) and stats.kstest(cleaned, "uniform").pvalue > 0.005


def test_p_values_are_not_too_high_on_a_patch_with_fewer_modes_than_channels():
    survey = SurveySimulation("litebird_22", nside=NSIDE, lmin=12, mask=0.03, splits=2)
    found = np.concatenate([survey.realize(seed).split_tests.p_values[:-1] for seed in range(4)])
    assert found.mean(axis=0) == pytest.approx(0.5, abs=3 / np.sqrt(12 * len(found)))


def test_noise_below_the_multipoles_in_use_does_not_mix_the_differences_of_four_splits():
    survey = Altered(splits=4, lmin=12, mask=1.0)
    plain = survey.realize(1).split_tests.p_values
    drift = 1e3 * (np.arange(LMAX + 1) == 2)
    survey.alter = lambda index, splits, rng: splits + [noise(rng, drift) for _ in splits]
    assert survey.realize(1).split_tests.p_values == pytest.approx(plain, abs=0.05, nan_ok=True)


def gain(splits, rng):
    return splits * np.array([1.01, 0.99])[:, None, None]


def angle(splits, rng):
    return splits + np.radians([0.6, -0.6])[:, None, None] * splits[:, ::-1] * [[-1], [1]]


def pickup(splits, rng):
    ell = np.arange(LMAX + 1)
    return splits + np.multiply.outer([1, 0], noise(rng, 8.0 * (abs(ell - 37) < 4)))


@pytest.mark.parametrize(
    ("fault", "index", "words"),
    [(gain, 3, "hold some of the sky, at"), (angle, 3, "turned by 45°"), (pickup, 1, "no smooth")],
)
def test_a_fault_names_its_channel_and_multipoles(survey, fault, index, words):
    survey.alter = lambda at, splits, rng: fault(splits, rng) if at == index else splits
    dataset = survey.realize(1)
    name = dataset.channels[index].name
    (found,) = (each for each in split_findings(dataset) if each.subject != "cleaned CMB")
    assert (found.code, found.subject) == ("splits_differ", name) and words in found.message
    if fault is pickup:
        low, high = map(int, found.message.split("ℓ = ")[1].split(" (")[0].split(" to "))
        assert low <= 37 <= high and high - low < 25
    others = [c.name for c in dataset.channels if c.name != name]
    assert not split_findings(dataset.select(others))
    summary = json.loads(json.dumps(splits_summary(dataset), allow_nan=False))
    assert summary["p_value"] < 1e-3 and not summary["passed"]
    assert f"{name}: fails" in [axes.get_title() for axes in splits_figure(summary).axes]


def test_a_fault_of_the_largest_scales_is_not_diluted_by_the_others(survey):
    def small_gain(index, splits, rng):
        return splits * (1 + 5e-4 * (index == 3) * np.array([1, -1]))[:, None, None]

    survey.alter = small_gain
    dataset = survey.realize(1)
    assert dataset.channels[3].noise.level > 1.1 * CHANNELS[3]["noise"]
    assert ("splits_differ", "340GHz") in [(f.code, f.subject) for f in split_findings(dataset)]


def test_a_stored_dataset_keeps_them_for_the_channels_that_are_left(survey, tmp_path, command):
    survey.alter = lambda at, splits, rng: gain(splits, rng) if at == 3 else splits
    path = save_dataset(dataset := survey.realize(1), tmp_path)
    assert splits_summary(load_dataset(path)) == splits_summary(dataset)
    said = command("check", path, status=3)
    assert "Null tests between splits" in said.out and "splits of channel 340GHz" in said.err
    with editing(path) as content:
        del content["channels"][1]
    left = splits_summary(load_dataset(path))["maps"]
    assert [(each["name"], each["passed"]) for each in left] == [
        *(("40GHz", True), ("150GHz", True), ("340GHz", False))
    ]
