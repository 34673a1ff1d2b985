"""One model for a dataset: its record, the commands and the run file."""

import json
import math
from dataclasses import replace

import pytest
from cobaya import get_model
from cobaya.yaml import yaml_load_file
from support import editing

from cobaya_deltamap import (
    InputError,
    Posterior,
    SpectraSimulation,
    SurveySimulation,
    check_robustness,
    fit,
    load_dataset,
    null_test,
    prepare,
    save_dataset,
)
from cobaya_deltamap.inference.model.resolve import resolve
from cobaya_deltamap.physics.cmb import PAPER_COSMOLOGY, Spectra, reference_spectra

CHANNELS = [
    {"frequency": nu, "noise": noise, "fwhm_arcmin": 30}
    for nu, noise in [(30, 30), (95, 4), (150, 4), (220, 8), (350, 30)]
]


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    return SurveySimulation(CHANNELS, nside=16).write(tmp_path_factory.mktemp("survey"), 1)


@pytest.fixture(scope="module")
def folder(survey):
    """Both parts."""
    options = {"lmax": 30, "exact_lmax": 5, "progress": False}
    return prepare(survey, out=survey.parent / "data", **options).parent


def recording(dataset, **record):
    return replace(dataset, stated={"cosmology": record})


def stating(survey, text):
    path = survey.with_name("stating.yaml")
    path.write_text(f"{survey.read_text()}\ncosmology: {text}\n")
    return path


def test_every_command_follows_the_record_and_says_so(command, folder, tmp_path, no_map_figure):
    found = json.loads(command("fit", folder, "--json").out)
    assert found["s"] == 1 and found["tau"] != 0.0544 and 0 < abs(found["A_lens"] - 1) < 0.05
    assert fit(Posterior(load_dataset(folder))).params["r"] == found["r"]
    for name, *options in (
        ["check"],
        ["forecast"],
        ["spectrum", "--out", tmp_path],
        ["clean", "--out", tmp_path],
        ["null-test", "--cmb", "95GHz", "150GHz", "--foregrounds", "{dust: modified_blackbody}"],
    ):
        text = command(name, folder, *options).out
        assert "r and tau are free. Assumes s = 1, A_lens = 1 ± 0.02, H0 = 67.36, ombh2" in text
        assert "omch2 = 0.12" in text and "r at 0.05/Mpc" in text
        assert name != "check" or f"r = {found['r']:.4g}, tau = {found['tau']:.4g}" in text
    assert f"r = {found['r']:.5g}" in (tmp_path / "spectrum.txt").read_text()


def test_the_wavelet_part_alone_holds_tau_where_all_the_data_put_it(folder):
    dataset = load_dataset(folder)
    assert Posterior(dataset, parts="wavelet").stated_values == {"tau": 0.0544, "s": 1}
    result = check_robustness(dataset)
    taus = {each.name: each.fit.params["tau"] for each in result.variations}
    assert taus["in the wavelet part alone"] == result.baseline.fit.params["tau"]
    assert taus["in the exact part alone"] != result.baseline.fit.params["tau"]


@pytest.mark.parametrize(
    "options, model",
    [
        (["--fix", "tau=0.05"], "r is free. Assumes tau = 0.05, s = 1, A_lens = 1 ± 0.02"),
        (["--fix", "s=1.1"], "r and tau are free. Assumes s = 1.1, A_lens = 1 ± 0.02"),
        (["--free", "A_lens", "s"], "r, tau, s and A_lens are free"),
        (
            ["--model", "paper", "--foregrounds", "{dust: power_law}"],
            "r and s are free. Assumes H0 = 67.81",
        ),
    ],
)
def test_an_option_overrides_the_record_and_says_so(command, folder, options, model):
    text = command("fit", folder, "--parts", "exact", *options).out
    assert f"from the dataset and the options: {model}" in text


def test_the_papers_cosmology_can_be_stated_by_its_values_or_by_its_spectra(folder):
    dataset = load_dataset(folder)
    stated = Posterior(dataset, cosmology={"free": ["s"], **PAPER_COSMOLOGY})
    given = Posterior(dataset, spectra=reference_spectra())
    assert given.parameters == stated.parameters and "s" in given.model.free
    assert given.log_likelihood(**stated.start) == stated.log_likelihood(**stated.start)


def test_the_profile_of_r_is_lowest_at_the_fit_and_as_wide_as_its_error(command, folder):
    def fitted(*options):
        return json.loads(command("fit", folder, "--json", *options).out)

    best = fitted()
    above = fitted("--fix", f"r={best['r'] + best['sigma_r']}")
    assert 0.5 < above["minus_2_log_posterior"] - best["minus_2_log_posterior"] < 1.5
    assert best["minus_2_log_posterior"] == pytest.approx(best["chi2"], rel=0.15)


def test_check_finds_a_wrong_unit_although_s_is_not_free(command, small, tmp_path):
    spoilt = replace(recording(small, free=[]), maps=1e3 * small.maps)
    found = command("check", save_dataset(spoilt, tmp_path), status=3)
    assert "All channels seem a factor of 1000 too large" in found.err


def test_recorded_factors_multiply_the_spectra(small):
    ours = fit(Posterior(recording(small, free=[], s=1.2, A_lens=0.4)))
    usual = reference_spectra()
    spectra = Spectra(usual.scalar * [[1.2], [1.2 * 0.4]], usual.tensor)
    theirs = fit(Posterior(small, spectra=spectra), fixed={"s": 1})
    assert ours.params["r"] == pytest.approx(theirs.params["r"], rel=1e-4)
    assert ours.degrees_of_freedom == theirs.degrees_of_freedom


def test_the_null_test_has_one_error_for_s_and_for_a_tau_that_acts_like_it(noisy):
    dataset = noisy.select(["40GHz", "60GHz", "100GHz", "140GHz", "230GHz", "340GHz", "400GHz"])
    s, tau, held = (
        null_test(recording(dataset, free=free), ["100GHz", "140GHz"]).differences[0].sigma
        for free in (["s"], ["tau"], [])
    )
    assert [tau, held] == pytest.approx([s, s], rel=0.15) and len({s, tau, held}) == 3


@pytest.mark.parametrize(
    "record",
    [
        {"free": ["tau", "A_lens"], "tau": 0.05},
        {"free": [], "A_lens": 0.5, "s": 1.1},
        {"free": ["tau"]},
    ],
)
def test_the_run_file_has_the_likelihood_of_the_commands(folder, record, tmp_path, caplog):
    path = save_dataset(recording(load_dataset(folder), **record), tmp_path)
    posterior = Posterior(load_dataset(path))
    model = get_model(yaml_load_file(str(tmp_path / "run.yaml")) | {"output": None})
    free = posterior.start.keys() - posterior.stated_values.keys()
    assert set(model.prior.params) == free
    moved = {name: 1.1 * posterior.start[name] for name in ("r", *record["free"])}
    moved |= {"A_lens": 1.03} if "A_lens" in free else {}
    points = [posterior.start, posterior.start | moved]
    ours = [posterior.log_likelihood(**point) for point in points]
    theirs = [model.loglikes({name: point[name] for name in free})[0][0] for point in points]
    assert theirs == pytest.approx(ours, abs=0.02)
    assert "H0 = 67.36" in caplog.text and "This run" not in caplog.text


@pytest.mark.parametrize(
    "params, warning",
    [
        ({"s": {"prior": [0.5, 2]}}, "its own s."),
        ({"A_lens": 1, "tau": 0.06}, "its own tau, A_lens."),
        ({"tau": 0.06, "As": 2.137e-9}, "its own As."),
        ({"tau": {"prior": {"dist": "norm", "loc": 0.06, "scale": 0.01}}}, "its own tau."),
    ],
)
def test_a_run_file_does_not_differ_from_the_record_silently(folder, params, warning, caplog):
    info = yaml_load_file(str(folder / "run.yaml"))
    get_model(info | {"output": None, "params": params})
    assert [r.levelname for r in caplog.records if warning in r.getMessage()] == ["WARNING"]


def test_fixed_camb_follows_the_free_tau_of_the_dataset_unless_it_is_told_one(folder):
    info = yaml_load_file(str(folder / "run.yaml")) | {"output": None}
    fast = get_model(info)
    fixed, told = (
        get_model(info | {"theory": {"cobaya_deltamap.FixedCAMB": {"cosmology": cosmology}}})
        for cosmology in ({}, {"tau": 0.06})
    )
    start = Posterior(load_dataset(folder)).start | {"tau": 0.06}
    found = [m.loglikes({k: start[k] for k in m.prior.params})[0][0] for m in (fast, fixed, told)]
    assert "tau" not in told.prior.params and found == pytest.approx(3 * [found[0]], abs=0.01)


def test_prepare_stores_the_whole_model_and_an_edit_of_tau_keeps_the_amplitude(survey, tmp_path):
    path = prepare(stating(survey, "{ns: 0.96}"), out=tmp_path, lmax=3, progress=False)
    with editing(path) as content:
        assert content["model"] == "default" and content["options"]["expansion_order"] == "all"
        assert content["cosmology"].items() >= {"free": ["tau"], "ns": 0.96, "H0": 67.36}.items()
        content["cosmology"] |= {"free": [], "tau": 0.0644}
    settings = resolve(load_dataset(path)).cosmology.settings
    assert settings["As"] == pytest.approx(2.1e-9 * math.exp(0.02), rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "text, message",
    [
        ("planck", "takes a mapping"),
        ("{free: [ns]}", "Choose from: tau, s, A_lens"),
        ("{tau: free}", r"write `free: \[tau\]`"),
        ("{tau: -0.05}", "must be positive"),
        ("{As: 2.1}", "far too large"),
        ("{a_lens: 0.5}", "Did you mean 'A_lens'"),
        ("{tau: }", "no value"),
        ("{n_s: 0.96}", "Did you mean 'ns'"),
        ("{r: 0.01}", "r is free"),
    ],
)
def test_a_bad_cosmology_is_refused_with_the_survey(survey, text, message, tmp_path):
    with pytest.raises(InputError, match=f"stating.yaml: cosmology.*{message}"):
        prepare(stating(survey, text), out=tmp_path)


def test_cross_spectra_record_what_they_can_bear(tmp_path):
    simulation = SpectraSimulation(CHANNELS, r=0.05, mask=0.01, lmin=30, lmax=60)
    survey = simulation.write(tmp_path / "survey", 3)
    plain, freed = (
        resolve(load_dataset(prepare(path, out=tmp_path / str(n))))
        for n, path in enumerate([survey, stating(survey, "{free: [s, A_lens]}")])
    )
    assert str(plain.priors["s"]) == "1" and "A_lens" not in plain.free
    assert str(freed.priors["s"]) == "1" and "A_lens" not in freed.priors
    with pytest.raises(InputError, match="reionization"):
        prepare(stating(survey, "{free: tau}"), out=tmp_path / "bad")


def test_one_channel_is_prepared_but_its_r_is_trusted_only_if_it_is_said_to_be_clean(
    command, survey, tmp_path
):
    said = command("prepare", survey, "--out", tmp_path, "--lmax", 3, "--channels", "150GHz").err
    assert said.count("cannot separate dust") == 1
    assert "cannot separate dust" in command("fit", tmp_path, status=3).err
    assert "cannot separate" not in command("fit", tmp_path, "--foregrounds", "none").err
