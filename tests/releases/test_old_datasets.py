"""Every stored dataset opens whole, and gets today's likelihood."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import POINT, SCATTERS
from uncentred import terms

from cobaya_deltamap import Posterior, SurveySimulation, fit, load_dataset, prepare, save_dataset
from cobaya_deltamap.analysis.checks import diagnostics
from cobaya_deltamap.files.datasets.migration import migrated
from cobaya_deltamap.inference.model.resolve import resolve
from cobaya_deltamap.physics.cmb import reference_spectra

TESTS = Path(__file__).parent
DATASETS = sorted(str(path.parent.relative_to(TESTS)) for path in TESTS.rglob("dataset.yaml"))
UNIFORM = {
    "synchrotron": {"model": "power_law", "derivatives": False},
    "dust": {"model": "modified_blackbody", "derivatives": False},
}
UNIFORM_CELLS = {"parts": "wavelet", "foregrounds": UNIFORM}
ANGLE = {"angle_100GHz": 0.4}


def arrays(dataset):
    """Those of each part, by name."""
    kinds = {"exact": "functionals", "wavelet": "cells", "spectra": "spectra"}
    parts = {part: vars(getattr(dataset, kinds[part])) for part in dataset.parts}
    return {part: {k: v for k, v in own.items() if k != "coverage"} for part, own in parts.items()}


def test_format_1_opens_whole():
    dataset = load_dataset(TESTS / "format_1")
    assert [c.band.frequency for c in dataset.channels] == [40, 100, 300]
    assert dataset.channels[0].band.table.shape == (21, 2)
    assert dataset.channels[1].band.width == 20
    assert dataset.channels[1].noise.spectrum[1, 2] == 3.0
    assert dataset.channels[2].noise.matrix.shape == (24, 24)
    assert [t.frequency for t in dataset.templates] == [40, 300]
    assert dataset.discarded_modes.shape == (1, 24)
    assert dataset.provenance["truth"]["r"] == 0.01
    assert dataset.mask.sum() == 9
    np.testing.assert_allclose(dataset.maps, np.arange(72).reshape(3, 2, 12))


@pytest.mark.parametrize("name", DATASETS)
def test_a_dataset_opens_whole_and_can_be_saved_again(name, tmp_path):
    dataset = migrated(load_dataset(TESTS / name))
    again = migrated(load_dataset(save_dataset(dataset, tmp_path)))
    np.testing.assert_equal(arrays(again), arrays(dataset))
    np.testing.assert_array_equal(again.maps, dataset.maps)
    assert again.findings == dataset.findings and again.provenance == dataset.provenance
    assert len(dataset.templates) == len(list((TESTS / name).glob("template_*")))
    assert bool(dataset.delensing) == (TESTS / name / "delensing.npz").exists()
    for part in ("exact", "wavelet", "spectra"):
        path = TESTS / name / f"{part}.npz"
        assert path.exists() == (part in dataset.parts)
        for key, stored in dict(np.load(path) if path.exists() else {}).items():
            assert key in ("levels", "modulated") or np.array_equal(
                arrays(dataset)[part][key], stored
            )


@pytest.mark.parametrize(
    ("name", "options", "moved", "expected"),
    [
        ("release_1/dataset", {}, {}, [205.302936, 44.632766]),
        (
            "release_1/dataset",
            {"foreground_prior": "modulated"},
            SCATTERS,
            [448.842972, 789.039413],
        ),
        ("format_2", {"parts": "exact", "path": "dense"}, {}, [57.657848, 127.027909]),
        ("release_2/even", {"parts": "exact"}, {}, [75.484386, 221.514936]),
        ("release_3/dataset", {"parts": "exact"}, {}, [104.658215, 171.256833]),
        ("release_3/dataset", {"parts": "exact"}, ANGLE, [81.036245, 171.256833]),
        ("release_3/dataset", UNIFORM_CELLS, {}, [3867.012263, 132.329668]),
        ("release_3/dataset", UNIFORM_CELLS, ANGLE, [3842.876193, 113.120552]),
        ("release_3/analysis", {"foregrounds": UNIFORM}, {}, [200.212213, 0.0]),
        ("release_4/smoothed", {"foregrounds": UNIFORM}, {}, [140229.804574, 85.806843]),
        ("release_4/plain", {"foregrounds": UNIFORM}, {}, [42152.962741, 372.32251]),
        ("release_4/spectra", {"foregrounds": UNIFORM}, {}, [1674.133764, 0.0]),
    ],
)
def test_the_values_are_those_of_its_release(name, options, moved, expected):
    """For the spectra that it had, where the likelihood has not changed since."""
    dataset = load_dataset(TESTS / name)
    options = options | {"systematics": list(moved.keys() & ANGLE.keys())}
    options |= {"spectra": reference_spectra(), "self_calibration": False}
    point = Posterior(dataset, **options).start | POINT | moved
    np.testing.assert_allclose(terms(dataset, point, **options), expected, atol=1e-3)


def test_a_stored_dataset_is_as_good_as_a_new_one(tmp_path):
    path = prepare(TESTS / "release_4/sky/survey.yaml", out=tmp_path, lmax=32, exact_lmax=3)
    dataset = load_dataset(path)
    cells = replace(dataset.cells, uncertain_noise=None)  # no release allowed for faint sources
    new = Posterior(replace(dataset, cells=cells), spectra=reference_spectra())
    for name in ("plain", "analysis"):
        old = Posterior(load_dataset(TESTS / "release_4" / name), spectra=new.spectra)
        for ours, theirs in zip(new.parts, old.parts, strict=True):
            point = new.start | POINT, new.spectra, "marginal"
            found, expected = (part.evaluate(*point).log_likelihood for part in (theirs, ours))
            assert found == pytest.approx(expected, abs=1e-2)


@pytest.mark.parametrize("name", ["format_2", "release_2/even"])
def test_cells_of_release_0_1_get_todays_prior_and_no_angles(name):
    dataset = load_dataset(TESTS / name)
    posterior = Posterior(dataset, parts="wavelet")
    assert not posterior.findings and not posterior.calibration.offsets["angle"].any()
    assert fit(posterior).converged
    assert "no EB" in dataset.eb_advice and posterior.parts[0].angle_fit() is None
    assert "no EB" in diagnostics._calibrated_angles(posterior)


def test_what_stands_in_for_a_missing_array_is_close_to_it(tmp_path):
    path = shutil.copytree(TESTS / "release_4/beams", tmp_path / "beams")
    stored = dict(np.load(path / "wavelet.npz"))
    np.savez(path / "wavelet.npz", **{k: stored[k] for k in stored.keys() - {"windowed"}})
    assert (stored["modulated"] / stored["windowed"]).max() > 1.2
    np.testing.assert_allclose(load_dataset(path).cells.windowed, stored["windowed"], rtol=0.04)


def codes(dataset):
    return [finding.code for finding in migrated(dataset).findings]


def test_only_maps_that_were_smoothed_first_get_that_finding():
    found = [name for name in DATASETS if "paper_preparation" in codes(load_dataset(TESTS / name))]
    assert found == ["release_4/smoothed"]


def test_an_old_wavelet_part_says_that_its_sources_were_left():
    for name in DATASETS:
        dataset = load_dataset(TESTS / name)
        left = any("point sources" in finding.message for finding in dataset.findings)
        prepared = str(dataset.provenance.get("made_by")).endswith("prepare")
        assert left == (prepared and (TESTS / name / "wavelet.npz").exists()), name


def test_splits_get_a_finding_if_they_were_raised_by_an_unknown_amount():
    sizes = {"nside": 32, "lmin": 12, "lmax": 64, "splits": 2}
    dataset = SurveySimulation("litebird", mask=0.1, **sizes).realize(1)
    assert dataset.cells.raised.any() and not codes(dataset)
    assert codes(replace(dataset, cells=replace(dataset.cells, raised=None))) == ["old_preparation"]
    cells = replace(dataset.cells, products=dataset.cells.noise, raised=None)
    assert not codes(replace(dataset, cells=cells))


@pytest.mark.parametrize(
    ("name", "model", "free", "lensing"),
    [
        ("release_1/dataset", "paper", ["r", "s"], None),
        ("release_4/smoothed", "paper", ["r", "s"], None),
        ("format_2", "default", ["r", "tau", "A_lens"], "A_lens"),
        ("release_4/plain", "default", ["r", "tau", "A_lens"], "A_lens"),
        ("release_4/analysis", "default", ["r", "tau", "A_lens"], "A_lens"),
        ("release_3/analysis", "default", ["r"], None),
        ("release_4/spectra", "default", ["r"], None),
    ],
)
def test_it_gets_todays_model(name, model, free, lensing):
    """These cross-spectra do not measure the lensing, and hold it."""
    found = resolve(load_dataset(TESTS / name))
    assert found.name == model and found.free[: len(free) + 1] == [*free, "beta_s"]
    assert found.cosmology.settings["H0"] == {"paper": 67.81, "default": 67.36}[model]
    priors = {key: str(prior) for key, prior in found.priors.items() if key in free}
    assert priors == ({lensing: "1 ± 0.02"} if lensing else {})
