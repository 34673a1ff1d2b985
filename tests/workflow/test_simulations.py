"""`analyze --simulations`."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from scipy import stats
from small_analysis import CHANNELS, SHORT, again, contents, simulation
from support import editing

from cobaya_deltamap import (
    InputError,
    Posterior,
    Sky,
    SurveySimulation,
    fit,
    load_dataset,
    prepare,
)
from cobaya_deltamap.base import spreading
from cobaya_deltamap.preparation.simulated import preparer
from cobaya_deltamap.results.simulations import simulation_findings, simulations_summary
from cobaya_deltamap.workflow import preparing, sampling, simulations

PATTERN = "sims/*/survey.yaml"


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    root, instrument = tmp_path_factory.mktemp("simulations"), simulation(r=0.0)
    for seed in range(4):
        instrument.write(root / str(seed), 10 + seed)
    return root


@pytest.fixture
def sims(copy, written, monkeypatch):
    shutil.copytree(written, "sims")
    monkeypatch.setattr(spreading, "usable_cores", lambda: 1)
    monkeypatch.setattr("cobaya_deltamap.workflow.outcome.simulations_figure", lambda *_: None)
    picture = {"png": "", "pdf": ""}
    monkeypatch.setattr("cobaya_deltamap.workflow.outcome.from_figure", lambda _: picture)


def test_they_get_the_datas_model_and_are_added_without_repeating_work(sims, monkeypatch):
    for module, name in [(preparing, "prepare"), (sampling, "cobaya")]:
        monkeypatch.setattr(module, name, None)
    with editing(Path("sims/0/survey.yaml")) as content:
        content["cosmology"] = {"s": 0.5}
    chain, calls, one = contents("out/chains"), [], simulations.simulation_fit

    def counted(posterior):
        calls.append(posterior)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return one(posterior)

    monkeypatch.setattr(simulations, "simulation_fit", counted)
    with pytest.raises(KeyboardInterrupt):
        again(simulations=PATTERN)
    result = again(simulations=[*Path("sims").iterdir(), "sims/1/survey.yaml"])
    found, stated = result["simulations"], load_dataset("out").stated
    assert len(calls) == 5 and found["count"] == 4 and contents("out/chains") == chain
    values = []
    for seed in range(10, 14):
        dataset = replace(simulation(r=0.0).realize(seed), stated=stated)
        values.append(fit(Posterior(dataset), negative_r=True).params["r"])
    assert found["bias_r"] == pytest.approx(np.mean(values), abs=2e-5)
    assert found["scatter_r"] == pytest.approx(np.std(values, ddof=1), abs=2e-5)
    assert found["against_zero"]["simulated"] == 1 / 5 and result["trusted"]

    fewer = again(simulations="sims/[01]/survey.yaml")
    assert any("2 of the simulations that" in each["message"] for each in fewer["warnings"])
    again(simulations=[*Path("sims").iterdir()])

    blind = again(blind=True)["simulations"]
    assert blind == found | {"against_zero": None} and len(calls) == 5
    with pytest.raises(InputError, match="in/survey.yaml has the same data as the survey"):
        again(simulations=[PATTERN, "in"])

    for path in Path().glob(PATTERN):
        with editing(path) as content:
            content["truth"]["r"] = 0.05
    result = again(simulations=PATTERN)
    assert len(calls) == 9 and not result["trusted"]
    assert result["warnings"][0]["code"] == "simulations_biased"
    assert "fails on the simulations" in Path("out/report.html").read_text(encoding="utf-8")


def test_their_bias_outlasts_a_new_preparation_of_the_same_data(sims):
    for path in Path().glob(PATTERN):
        with editing(path) as content:
            content["truth"]["r"] = 0.05
    again(simulations=PATTERN)
    shutil.rmtree("out/chains")
    Path("in/survey.yaml").write_text(Path("in/survey.yaml").read_text() + "# a remark\n")
    assert "simulations_biased" in [each["code"] for each in again(mcmc=SHORT)["warnings"]]


def test_every_one_that_does_not_suit_is_named(sims, command):
    simulation(channels=[*CHANNELS[:4], CHANNELS[4] | {"noise": 120}]).write("sims/noisy", 1)
    simulation(channels=CHANNELS[:4]).write("sims/fewer", 1)
    simulation(mask=0.2).write("sims/wider", 1)
    shutil.copytree("sims/0", "sims/copy")
    with editing(Path("sims/1/survey.yaml")) as content:
        del content["truth"]
    Path("sims/2/cls_noise.fits").unlink()
    before, line = (
        Path("out/result.json").read_bytes(),
        ("analyze", "in/survey.yaml", "--out", "out"),
    )
    said = command(*line, "--simulations", *Path().glob(PATTERN), status=1).err
    assert "the number of modes is" in said
    assert "5 of the simulations" in said and "sims/1/survey.yaml does not state its r" in said
    assert "sims/noisy/survey.yaml is not of the data's instrument: the noise of 350GHz is" in said
    assert "sims/fewer/survey.yaml is not" in said and "sims/2/cls_noise.fits" in said
    said = command(*line, "--simulations", "sims/0", "sims/copy", status=1).err
    assert "sims/copy/survey.yaml has the same data as" in said
    assert "nowhere/* does not exist" in command(*line, "--simulations", "nowhere/*", status=1).err
    assert Path("out/result.json").read_bytes() == before


def test_maps_share_a_setup_only_with_the_same_galaxy_and_gaps(tmp_path, monkeypatch):
    bands = [{"frequency": nu, "noise": 10, "fwhm_arcmin": 60} for nu in (40, 100, 150, 340)]
    options = {"lmax": 32, "exact_lmax": 4}

    def survey(name, seed, channels=bands, **others):
        return SurveySimulation(channels, nside=16, **others).write(tmp_path / name, seed)

    def with_gap(path, pixels):
        qu = hp.read_map(file := path.with_name("map_100GHz.fits"), field=None)
        qu[:, :pixels] = hp.UNSEEN
        columns = {"column_names": ["Q", "U"], "column_units": "uK_CMB"}
        hp.write_map(file, qu, coord="G", overwrite=True, **columns)
        return path

    path, first, setups, set_up = survey("data", 0), survey("first", 1), [], preparer.set_up
    data = load_dataset(prepare(path, out=tmp_path / "out", progress=False, **options))
    monkeypatch.setattr(preparer, "set_up", lambda *given: setups.append(1) or set_up(*given))
    own = preparer.Preparer(path, options, data, first)
    alone = load_dataset(prepare(survey("b", 2), out=tmp_path / "own", progress=False, **options))
    shared = own.dataset(tmp_path / "b/survey.yaml", 0)
    np.testing.assert_allclose(shared.maps, alone.maps, atol=1e-6 * np.abs(alone.maps).max())
    totals = [np.einsum("br,brii->bi", d.cells.modes, d.cells.products) for d in (shared, alone)]
    np.testing.assert_allclose(*totals, rtol=0.02)
    assert len(setups) == 1 and shared.stated == data.stated
    own.dataset(survey("galaxy", 3, sky=Sky(seed=5)), 0)
    assert len(setups) == 2
    with pytest.raises(InputError, match="gap/survey.yaml keeps .* Give its maps the data's gaps"):
        own.dataset(with_gap(survey("gap", 3), 200), 0)
    with editing(repeated := survey("repeated", 3)) as content:
        content["channels"][2]["map"] = content["channels"][1]["map"]
    assert "repeated_map" in [each.code for each in own.dataset(repeated, 0).findings]
    for change, words in (
        ({"mask": 0.69}, "the mask differs"),
        ({"splits": 2}, "the number of splits of 40GHz is 2, not 0"),
        ({"channels": [bands[0] | {"fwhm_arcmin": 62}, *bands[1:]]}, "the beam or pixel window of"),
        ({"channels": [bands[0] | {"bandwidth": 12}, *bands[1:]]}, "the bandpass of 40GHz"),
        ({"channels": [bands[0] | {"knee_ell": 9, "knee_slope": -1}, *bands[1:]]}, "spectrum"),
    ):
        with pytest.raises(InputError, match=words):
            own.read(survey(words, 1, **change))


@pytest.mark.parametrize(
    ("count", "bias", "width", "codes"),
    [
        (1, 2.0, 1, []),
        (1000, 0.0, 1, []),
        (1000, 0.15, 1, ["small_bias"]),
        (20, -1.0, 1, ["simulations_biased"]),
        (100, 0.0, 1.5, ["simulations_not_covered"]),
    ],
)
def test_the_statistics_of_gaussian_fits(count, bias, width, codes):
    levels = (np.arange(count) + 0.5) / count
    fits = [
        {"input": 0.01, "r": 0.01 + 1e-3 * z, "sigma_r": 1e-3, "delta_chi2": z**2, "failed": []}
        | {"reduced_chi2": {"part": stats.chi2.ppf(level, 50) / 50}}
        for level, z in zip(levels, bias + width * stats.norm.ppf(levels), strict=True)
    ]
    check = {"parts": [{"name": "part", "chi2": 60, "dof": 50, "p_value": stats.chi2.sf(60, 50)}]}
    found = json.loads(json.dumps(simulations_summary(fits, check, None)))
    assert [each.code for each in simulation_findings(found)] == codes
    covered = np.diff(stats.norm.cdf([-1.96, 1.96], bias, width)).item()
    assert found["coverage_95"] == pytest.approx(covered, abs=1 / count)
    assert np.ptp(list(found["p_values"]["part"].values())) < 1.5 / count


def test_one_that_fails_the_check_is_named_and_hides_no_bias():
    good = {"input": 0, "r": 1e-3, "sigma_r": 1e-3, "delta_chi2": 1.0, "failed": []}
    broken = good | {"r": 0.3, "sigma_r": 500, "failed": ["input_slip"], "survey": "sims/7"}
    found = simulations_summary([good] * 30 + [broken], {"parts": []}, None)
    failed, biased = simulation_findings(found)
    assert "sims/7 (input_slip)" in failed.message and biased.code == "simulations_biased"
    assert (found["count"], found["used"], found["bias_r"]) == (31, 30, pytest.approx(1e-3))
