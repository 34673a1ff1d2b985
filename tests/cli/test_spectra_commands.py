"""The commands and Cobaya on cross-spectra, from the simulator's own SACC files."""

import json
from dataclasses import replace

import band_releases as releases
import numpy as np
import pytest
from cobaya import get_model, run
from cobaya.yaml import yaml_load_file
from models import NAME, model

from cobaya_deltamap import Posterior, SpectraSimulation, load_dataset, prepare, save_dataset
from cobaya_deltamap.cli.main import main
from cobaya_deltamap.inference.model.priors import PUBLISHED_PRIORS
from cobaya_deltamap.simulation.ensemble import run_ensemble

CHANNELS = [
    {"frequency": nu, "noise": noise, "fwhm_arcmin": 30, "bandwidth": nu / 5}
    for nu, noise in [(30, 60), (95, 5), (150, 5), (220, 15), (350, 100)]
]


@pytest.fixture(scope="module")
def simulation():
    return SpectraSimulation(CHANNELS, r=0.05, mask=0.1, lmin=30, lmax=104)


@pytest.fixture(scope="module")
def folder(simulation, tmp_path_factory):
    root = tmp_path_factory.mktemp("spectra")
    return prepare(simulation.write(root / "survey", 3), out=root / "data").parent


def test_the_files_give_the_dataset_that_an_ensemble_sees(simulation, folder):
    ours, stored = Posterior(simulation.realize(3)), Posterior(load_dataset(folder))
    assert stored.priors == ours.priors and stored.dataset.provenance["truth"]["r"] == 0.05
    assert stored.chi2(ours.start) == pytest.approx(ours.chi2(ours.start), rel=1e-3)


def test_an_ensemble_recovers_r(simulation):
    rows = run_ensemble(simulation, 30, jobs=1, progress=False)
    r, excess = np.transpose([(row["r"], row["chi2"] - row["dof"]) for row in rows])
    assert abs(r.mean() - 0.05) < 0.6 * r.std() < 0.01
    assert abs(excess.mean()) < 0.6 * excess.std()


def test_every_command_works_or_says_why_not(command, folder, tmp_path):
    checked = command("check", folder)
    assert "Hamimeche-Lewis" in checked.out and "nan" not in checked.out
    assert "warning" not in checked.err
    found = json.loads(command("fit", folder, "--json").out)
    sigma = json.loads(command("forecast", folder, "--json", "--params", "r=0.05").out)["sigma_r"]
    assert found["converged"] and abs(found["r"] - 0.05) < 3 * sigma
    assert sigma == pytest.approx(found["sigma_r"], rel=0.2)
    assert found["sigma_r"] < 0.05 / 3  # so these spectra detect their tensors
    assert found["T_d"] == 19.6
    robust = command("robustness", folder).out
    assert (
        "without the band at ℓ = 37" in robust and "allows no fit without the brightest" in robust
    )
    command("spectrum", folder, "--out", tmp_path)
    assert np.loadtxt(tmp_path / "spectrum.txt", usecols=1) == pytest.approx(
        [38, 53, 68, 83, 98], abs=1.5
    )
    assert "needs the maps" in command("clean", folder, "--out", tmp_path, status=1).err
    assert (
        "needs the maps" in command("null-test", folder, "--cmb", "95GHz", "150GHz", status=1).err
    )
    assert "reionization" in command("fit", folder, "--free-tau", status=1).err


def test_a_release_without_its_noise_says_what_is_not_known(command, folder, tmp_path):
    command("prepare", folder.parent / "survey" / "cls_coadd.fits", "--out", tmp_path, "--lmin", 50)
    for name in ("check", "forecast"):
        text = command(name, tmp_path).out
        assert "not known" in text and "nan" not in text


def test_simulate_writes_spectra(command, tmp_path):
    options = ["--frequencies", 95, 150, 220, "--noise", 3, 3, 9, "--lmax", 60, "--out", tmp_path]
    assert "analyze" in command("simulate", "--spectra", *options).out
    assert load_dataset(prepare(tmp_path / "survey.yaml", out=tmp_path / "data")).format == 3
    assert main(["simulate", "--spectra", "--splits", "2", "--out", str(tmp_path / "b")]) == 1


def test_the_run_file_has_the_priors_and_samples(folder, tmp_path, caplog):
    caplog.set_level("INFO")
    dataset = load_dataset(folder)
    priors = {name: prior.record() for name, prior in PUBLISHED_PRIORS.items()}
    path = save_dataset(
        replace(dataset, stated={"cosmology": {"free": []}, "priors": priors}), tmp_path
    )
    info, posterior = yaml_load_file(str(tmp_path / "run.yaml")), Posterior(load_dataset(path))
    point = {k: v for k, v in posterior.start.items() if k != "T_d"}
    moved = point | {"beta_d": 1.59 + 0.11, "beta_s": -3.1 + 0.6, "s": 1.02}
    assert posterior.model.log_prior(posterior.start | moved) == pytest.approx(-3)
    found = get_model(info | {"output": None})
    assert set(found.parameterization.sampled_params()) == set(point)
    expected = posterior.log_likelihood(**posterior.start)
    assert found.loglikes(point)[0][0] == pytest.approx(expected, abs=1e-3)
    assert found.logprior(moved) - found.logprior(point) == pytest.approx(-3)
    assert "hardly measure beta_d" in caplog.text and "arXiv:1810.05216" in caplog.text
    assert "This run" not in caplog.text
    get_model(info | {"output": None, "params": {"s": {"prior": {"min": 0, "max": 3}}}})
    assert "This run has its own s." in caplog.text
    sampler = run(tmp_path / "run.yaml", override={"sampler": {"mcmc": {"max_samples": 30}}})[1]
    assert len(sampler.samples()) == 30


def test_every_command_warns_of_a_component_that_is_left_out(command, folder, tmp_path):
    """With channels on both sides of the foregrounds' minimum, it is sure to be there."""
    survey, options = folder.parent / "survey" / "survey.yaml", ["--out", tmp_path, "--channels"]
    both_sides = command("prepare", survey, *options, "30GHz", "150GHz")
    command("fit", tmp_path, status=3)
    assert "serious warning: These channels cannot separate" in both_sides.err
    command("prepare", survey, "--force", *options, "150GHz", "350GHz")
    for name in ("fit", "forecast", "robustness"):
        assert "cannot separate synchrotron" in command(name, tmp_path).err


def test_spectra_and_maps_run_jointly(tmp_path):
    path = save_dataset(releases.dataset(seed=1), tmp_path)
    bands = {"class": NAME, "dataset": str(path), "param_prefix": "b_"}
    joint = model(others={"bands": bands}, dataset="built_in_simulation")
    spectra = Posterior(load_dataset(path))
    point = spectra.start | {f"b_{k}": v for k, v in spectra.start.items() if k != "r"}
    assert joint.loglikes(point)[0][1] == pytest.approx(spectra.log_likelihood(**spectra.start))


@pytest.mark.parametrize(
    "r",
    [
        0,
        {"prior": {"min": -1, "max": 1}},
        {"prior": {"min": 0.2, "max": 1}, "ref": 0.3},
        {"prior": {"dist": "norm", "loc": 0.01, "scale": 1e-3}},
    ],
)
def test_a_chains_prior_on_r_changes_neither_its_error_nor_robustness(
    command, capsys, folder, tmp_path, r
):
    info = yaml_load_file(str(folder / "run.yaml"))
    info |= {"params": {"r": r}, "sampler": {"evaluate": {"seed": 1}}}
    run(info, output=(root := str(tmp_path / "run")))
    capsys.readouterr()

    def results(*options):
        fitted = json.loads(command("fit", folder, "--json", "--fix", "r=0.2", *options).out)
        rows = command("robustness", folder, *options).out.splitlines()
        (baseline,) = (row.split() for row in rows if row.startswith("as it is"))
        return fitted["sigma_r"], float(baseline[3])

    assert results("--chain", root) == pytest.approx(results(), rel=0.02)
