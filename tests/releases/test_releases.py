"""What earlier releases stored. Never regenerate these files, nor the values that they gave."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from cobaya import run
from support import POINT, SCATTERS, terms

from cobaya_deltamap import Posterior, load_dataset

TESTS = Path(__file__).parent


@pytest.fixture
def release_1(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(TESTS / "release_1", tmp_path / "copy"))


def test_format_1_still_opens_whole():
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


def test_a_dataset_gives_the_same_values():
    path = TESTS / "release_1" / "dataset"
    np.testing.assert_allclose(terms(path), [205.302936, 44.632766], atol=1e-4)
    found = terms(path, POINT | SCATTERS, foreground_prior="modulated")
    np.testing.assert_allclose(found, [448.842972, 789.039413], atol=1e-3)


def test_an_ensemble_extends(release_1, command):
    before = Path("ensemble/fits.jsonl").read_text()
    options = ["--nside", 2, "--mask", 0.75, "--jobs", 1]
    command("simulate", *options, "--realizations", 4, "--out", "ensemble")
    command("simulate", *options, "--realizations", 3, "--out", "again")
    after = Path("ensemble/fits.jsonl").read_text()
    assert after.startswith(before) and len(after.splitlines()) == 5
    old, new = (text.splitlines()[1:] for text in (before, Path("again/fits.jsonl").read_text()))
    for first, second in zip(old, new, strict=True):
        assert json.loads(second) == pytest.approx(json.loads(first), rel=2e-3)


@pytest.mark.usefixtures("scratch")
@pytest.mark.parametrize("release", ["release_2", "release_3"])
def test_a_survey_ensemble_resumes_with_the_same_realizations(release, command):
    *kept, last = (
        (TESTS / release / "ensemble" / "fits.jsonl").read_text().splitlines(keepends=True)
    )
    Path("fits.jsonl").write_text("".join(kept))
    survey = ["--survey", "--nside", 16, "--lmax", 32, "--exact-lmax", 4]
    command("simulate", *survey, "--realizations", 2, "--jobs", 1, "--out", ".")
    *before, again = Path("fits.jsonl").read_text().splitlines(keepends=True)
    assert before == kept
    old, new = json.loads(last), json.loads(again)
    assert new.keys() == old.keys() and new["dof"] == old["dof"]
    assert new["chi2"] == pytest.approx(old["chi2"], abs=0.5)
    assert new["r"] == pytest.approx(old["r"], abs=1e-4)


def test_a_chain_resumes_and_plots(release_1, command):
    before = np.loadtxt("chain/run.1.txt")
    run("run.yaml", resume=True, override={"sampler": {"mcmc": {"max_samples": 150}}})
    after = np.loadtxt("chain/run.1.txt")
    assert len(after) == 150
    np.testing.assert_array_equal(after[: len(before)], before)
    assert "Wrote" in command("plot", "chain/run", "--params", "r", "s").out


@pytest.mark.parametrize(
    ("parts", "debiased", "expected"),
    [
        ("exact", True, [57.657848, 127.027909]),
        ("wavelet", False, [826.636345, 5.6116]),
        ("wavelet", True, [826.636345, 4.326039]),
    ],
)
def test_format_2_gives_the_same_values(monkeypatch, parts, debiased, expected):
    """The dataset has splits. Its first values lack only the correction of ln|R| for those.

    Its noise is uneven, which took the dense path then.
    """
    if not debiased:
        monkeypatch.setattr("cobaya_deltamap.inference.cells.split_noise._ONSET", np.inf)
    dataset = load_dataset(TESTS / "format_2")
    assert dataset.channels[1].band.width == 20 and dataset.provenance["truth"]["r"] == 0.01
    point = Posterior(dataset, parts=parts).start | POINT
    np.testing.assert_allclose(
        terms(dataset, point, parts=parts, path="dense"), expected, atol=1e-3
    )
