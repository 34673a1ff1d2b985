"""The survey file for Planck and WMAP, unchanged, on small files in its layouts."""

import pytest

from cobaya_deltamap import Posterior, Sky, fit, load_dataset, prepare
from cobaya_deltamap.physics.masks import galactic_cut
from cobaya_deltamap.simulation.presets import survey_preset
from scripts.planck_wmap import write_set


def test_the_shipped_survey_reads_its_layouts(tmp_path, caplog):
    survey = write_set(tmp_path, Sky(scatter=0.0), galactic_cut(8, 0.8), nside=8, lmax=8, seed=0)
    dataset = load_dataset(prepare(survey, out=tmp_path / "out", lmax=5, progress=False))
    assert "no transfer_function is given for Planck_100" in caplog.text
    stated = {entry["name"]: entry for entry in survey_preset("planck_wmap")}
    assert {channel.name for channel in dataset.channels} == set(stated)
    for channel in dataset.channels:
        assert channel.band.frequency == stated[channel.name]["frequency"]
        assert 1 < dataset.depth(channel) / stated[channel.name]["noise"] < 2  # the 1/ℓ excess
    assert "fast path (uneven noise)" in Posterior(dataset).description
    found = fit(Posterior(dataset, foreground_prior="flat"))
    dof = found.degrees_of_freedom
    assert found.chi2 == pytest.approx(dof, abs=3 * (2 * dof) ** 0.5)
