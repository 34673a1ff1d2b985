"""A chain of an earlier release can be read, and is never changed."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from cobaya import run
from cobaya.log import LoggedError
from cobaya.yaml import yaml_load_file
from models import NAME

from cobaya_deltamap import FixedCAMB, InputError, Posterior, analyze, load_dataset
from cobaya_deltamap.plots import triangle
from cobaya_deltamap.plugin.sampling.chains import Run
from cobaya_deltamap.plugin.sampling.run_input import read_input

TESTS = Path(__file__).parent
CHAINS = {  # each folder's dataset and chain
    "release_1": ("dataset", "chain/run"),
    "release_2/even": (".", "chains/run"),
    "release_3/analysis": (".", "chains/run"),
    "release_4/analysis": (".", "chains/run"),
}


def contents():
    """Without the empty file that keeps a second analysis out."""
    files = (path for path in Path().rglob("*") if path.is_file() and path.name != "lock")
    return {path: path.read_bytes() for path in files}


@pytest.fixture(params=CHAINS)
def old(request, tmp_path, monkeypatch):
    """The dataset and the chain, in a copy of their folder that must stay as it is."""
    monkeypatch.chdir(shutil.copytree(TESTS / request.param, tmp_path / "old"))
    before = contents()
    yield CHAINS[request.param]
    assert contents() == before


def test_plot_reads_it(old, command, monkeypatch):
    monkeypatch.setattr(triangle, "triangle_figure", lambda *_: triangle.Figure())
    rows = np.genfromtxt(f"{old[1]}.1.txt", names=True)
    said = command("plot", old[1], "--params", "r", "--burn-in", 0, "--out", "../plot.png")
    mean = float(said.out.partition("\nr ")[2].split()[0])
    assert mean == pytest.approx(np.average(rows["r"], weights=rows["weight"]), rel=1e-3)


def test_its_own_cosmology_is_that_of_planck_2015(old, command):
    said = command("forecast", old[0], "--chain", old[1])
    assert "H0 = 67.81, ombh2 = 0.02226, omch2 = 0.1186" in said.out and "±" not in said.out
    assert "other data" not in said.err and "not its model" not in said.err


@pytest.mark.parametrize("old", ["release_1", "release_4/analysis"], indirect=True)
def test_a_fit_with_its_model_is_that_of_the_papers_cosmology(old, command):
    """Only the analysis of maps has another likelihood today, and no longer gives back its χ²."""
    options = ["--estimator", "joint", *["--free-tau"] * (old[0] == ".")]
    options += ["--cosmology", "H0=67.81", "ombh2=0.02226", "omch2=0.1186", "ns=0.9677"]
    options += ["tau=0.066", "As=2.137e-9", "lensing_error=0"]
    of_maps = Path("exact.npz").exists()
    held = [
        "beta_d=1.55",
        "T_d=21",
        *["corr_beta_d_T_d=0"] * of_maps,
    ]  # four channels have two peaks
    ours, stated = (
        command("fit", old[0], "--json", *each, "--fix", *held)
        for each in (["--chain", old[1]], options)
    )
    found, expected = (json.loads(each.out) for each in (ours, stated))
    assert found["r"] == pytest.approx(expected["r"], abs=0.02 * found["sigma_r"])
    assert ("χ²" in ours.err) == of_maps


def test_its_python_objects_and_its_r_in_cambs_arguments_are_read(tmp_path):
    shutil.copytree(TESTS / "release_4/analysis/chains", tmp_path, dirs_exist_ok=True)
    info = yaml_load_file(str(tmp_path / "run.updated.yaml"))
    info["theory"] = {"camb": {"extra_args": {"r": 1, "nt": 0}}, "own": {"external": FixedCAMB}}
    info["theory"]["own"]["cosmology"] = None
    pickled = pickle.dumps(info, 0).replace(b"plugin.theories.fixed_camb", b"plugin.fixed_camb")
    (tmp_path / "run.updated.dill_pickle").write_bytes(pickled)
    theory = read_input(Run.open(tmp_path / "run"), NAME)["theory"]
    assert theory["own"]["external"] is FixedCAMB and theory["camb"]["extra_args"] == {"nt": 0}


def test_cobaya_does_not_resume_it(old):
    for source in ("run.yaml", old[1]):
        with pytest.raises(LoggedError, match="sampled by another release.*another `output`"):
            run(source, resume=True)


@pytest.mark.parametrize(
    ("old", "survey", "options"),
    [
        ("release_3/analysis", "release_3/survey", {"systematics": ["angle_*"]}),
        ("release_4/analysis", "release_4/sky", {"lmax": 32, "exact_lmax": 3}),
    ],
    indirect=["old"],
)
def test_analyze_does_not_resume_it(old, survey, options):
    with pytest.raises(InputError, match="from another release.*Move chains away"):
        analyze(TESTS / survey / "survey.yaml", out=".", progress=False, **options)


def post(root, **block):
    run({"output": root, "post": {"output": "../new", "suffix": "a", **block}})
    return Run.open("../new.post.a")


def test_post_adds_a_prior(old):
    before = np.genfromtxt(f"{old[1]}.1.txt", names=True)
    samples = post(old[1], add={"prior": {"tilt": "lambda r: -30 * r"}}).samples(0)
    weights = before["weight"] * np.exp(-30 * before["r"])
    assert samples.mean("r") == pytest.approx(np.average(before["r"], weights=weights), rel=1e-4)


@pytest.mark.parametrize("old", ["release_4/analysis"], indirect=True)
def test_post_gives_it_todays_likelihood_once_the_new_parameter_is_fixed(old):
    def again(**params):
        block = yaml_load_file("run.yaml")["likelihood"]
        return post(
            old[1], remove={"likelihood": NAME}, add={"likelihood": block, "params": params}
        )

    with pytest.raises(LoggedError, match="new sampled parameter 'A_lens'.*Try fixing it"):
        again()
    best = again(A_lens=1).best_point()
    posterior = Posterior(load_dataset("."), cosmology={"damped_As": 1.8727e-9})
    point = {name: best[name] for name in posterior.start}
    assert best["chi2_deltamap"] == pytest.approx(posterior.chi2(point), abs=0.02)
