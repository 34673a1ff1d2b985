"""--chain asks the run's own Cobaya model, so a fit must be the maximum of that run's posterior."""

import json

import numpy as np
import pytest
import theories
from cobaya import get_model, run
from models import NAME
from scipy import optimize

from cobaya_deltamap import Simulation, save_dataset
from cobaya_deltamap.physics.cmb import PAPER_COSMOLOGY

FIXED, FAST = "cobaya_deltamap.FixedCAMB", "cobaya_deltamap.FastCAMB"
HELD = {"beta_s": -3.0, "T_d": 21.0}
START = {"r": 0.04, "s": 1.0, "beta_d": 1.54, "tau": 0.06, "logr": -1.4, "x": 0.0, "zrei": 8.0}
START["A_lens"] = 1.0


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return save_dataset(Simulation(r=0.05).realize(1), tmp_path_factory.mktemp("data"))


def evaluated(data, root, theory, params, others=None, options=None, **more):
    """The input of a run that has evaluated one point into `root`."""
    info = {
        "likelihood": {NAME: {"dataset": str(data), **(options or {})}, **(others or {})},
        **{"theory": theory, "params": params, **more},
    }
    sampled = get_model(info).prior.params
    point = {name: START.get(name, START.get(name.removeprefix("a_"))) for name in sampled}
    run(info | {"sampler": {"evaluate": {"override": point}}, "output": str(root)})
    return info, point


def flat(low, high, proposal=None):
    return {"prior": {"min": low, "max": high}, "proposal": proposal or (high - low) / 50}


class Slow(theories.Table):
    """A theory code that is not ours, in which x scales all the spectra."""

    params = {"r": None, "x": None}

    def calculate(self, state, want_derived=True, **params):
        state.update(params)

    def get_Cl(self, **_):
        return self.get_lensed_scal_Cl(r=self.current_state["r"])

    def get_lensed_scal_Cl(self, r=0.0, **_):
        factor = np.exp(self.current_state["x"])
        return {name: factor * each for name, each in theories.table(r).items()}


RUNS = {
    "a narrow flat range": ({FIXED: None}, {"s": flat(0.97, 1.0), **HELD}, {}),
    "another distribution": (
        {FIXED: None},
        {"s": {"prior": {"dist": "lognorm", "s": 0.03, "scale": 1.2}}, **HELD},
        {},
    ),
    "a prior block": (
        {FIXED: None},
        HELD,
        {"prior": {"p": "lambda r, s: -((r * s - 0.1) / 0.005)**2"}},
    ),
    "a likelihood as a prior": (
        {FAST: None},
        {"tau": flat(0.02, 0.12), "s": 1, **HELD},
        {"others": {"planck": "lambda tau: -0.5 * ((tau - 0.05) / 0.003)**2"}},
    ),
    "a logarithm of r": (
        {FIXED: {"cosmology": {"pivot_tensor": 0.002, "ns": 0.93}}},
        {
            "logr": {"prior": {"dist": "norm", "loc": -1, "scale": 0.05}, "drop": True},
            "r": "lambda logr: 10**logr",
            **HELD,
        },
        {},
    ),
    "tied parameters": (
        {FIXED: None},
        {
            "x": flat(-1, 1),
            "beta_d": "lambda x: 1.54 + x",
            "T_d": "lambda x: 21 - 9 * x",
            "beta_s": -3,
        },
        {},
    ),
    "a theory with total spectra": ({"total": theories.TotalOnly}, {"s": 1, **HELD}, {}),
    "a prefix": (
        {FIXED: None},
        {"a_beta_s": -3, "a_T_d": 21, "a_A_lens": 0.5, "a_gain_40GHz": 1.001},
        {"options": {"param_prefix": "a_"}},
    ),
}


@pytest.mark.parametrize("case", RUNS)
def test_a_fit_is_the_maximum_of_the_runs_posterior(command, data, tmp_path, case):
    theory, params, more = RUNS[case]
    info, point = evaluated(data, tmp_path / "run", theory, params, **more)
    model = get_model(info)
    scales = np.array([0.01 if name != "tau" else 0.001 for name in point])
    best = optimize.minimize(
        lambda x: -model.logpost(x * scales),
        np.array(list(point.values())) / scales,
        method="Nelder-Mead",
        options={"xatol": 1e-3},
    )
    expected = model.parameterization.to_input(best.x * scales)
    printed = command("fit", data, "--chain", tmp_path / "run", "--json")
    found = json.loads(printed.out[printed.out.rindex('{"r"') :])
    assert found["r"] == pytest.approx(expected["r"], abs=0.02 * found["sigma_r"])
    for name in {"s", "tau", "beta_d", "T_d"} & expected.keys():
        assert found[name] == pytest.approx(expected[name], rel=3e-3)


def test_camb_is_asked_for_its_own_spectra_in_any_parametrization(command, data, tmp_path):
    """σ₈ and z_re, with both pivots moved. The sky is that of the run with FastCAMB."""
    pivots = {"pivot_scalar": 0.002, "pivot_tensor": 0.002}
    background = {k: PAPER_COSMOLOGY[k] for k in ("H0", "ombh2", "omch2", "ns")}
    params = {**background, "sigma8": 0.8163, "zrei": 8.73, "s": 1, **HELD}
    evaluated(data, tmp_path / "camb", {"camb": {"extra_args": {"nt": 0, **pivots}}}, params)
    evaluated(
        data, tmp_path / "ours", {FIXED: {"cosmology": pivots | {"zrei": 8.73}}}, {"s": 1, **HELD}
    )
    camb, ours = (
        json.loads(command("fit", data, "--chain", tmp_path / name, "--json").out.splitlines()[-1])
        for name in ("camb", "ours")
    )
    assert camb["r"] == pytest.approx(ours["r"], rel=0.02)


def test_a_slow_theory_is_interpolated_in_what_the_run_samples(command, data, tmp_path):
    evaluated(data, tmp_path / "run", {"slow": Slow}, {"x": flat(-1, 1, 0.1), "s": 1, **HELD})
    found, plain = (
        json.loads(command("fit", data, "--json", *options).out.splitlines()[-1])
        for options in (
            ["--chain", tmp_path / "run"],
            ["--estimator", "joint", "--fix", "beta_s=-3", "T_d=21"],
        )
    )
    assert np.exp(found["x"]) == pytest.approx(plain["s"], rel=2e-3) != 1
    assert np.exp(found["x"]) * found["r"] == pytest.approx(plain["r"], rel=5e-3)


def test_options_change_the_runs_cosmology_and_keep_its_amplitude(command, data, tmp_path):
    theory = {FIXED: {"cosmology": {"tau": 0.066, "As": 2.137e-9}}}
    evaluated(data, f"{tmp_path}/", theory, HELD)
    for options in (["--cosmology", "tau=0.05", "ns=0.95"], ["--free-tau"]):
        chain, plain = (
            json.loads(command("fit", data, "--json", *options, *more).out.splitlines()[-1])
            for more in (
                ["--chain", f"{tmp_path}/"],
                ["--estimator", "joint", "--fix", "beta_s=-3", "T_d=21"],
            )
        )
        assert chain["r"] == pytest.approx(plain["r"], rel=2e-3)


@pytest.mark.parametrize("name", ["s", "A_lens"])
def test_an_option_frees_the_lensing_or_is_refused_if_no_code_takes_it(
    command, data, tmp_path, name
):
    narrow = {"prior": {"dist": "norm", "loc": 1, "scale": 1e-3}}
    evaluated(data, f"{tmp_path}/", {"table": theories.Table}, HELD | {"s": 1} | {name: narrow})
    line = "fit", data, "--json", "--chain", f"{tmp_path}/"
    found = json.loads(command(*line, "--free", name).out.splitlines()[-1])
    assert abs(found[name] - 1) > 0.01
    assert (
        "cannot be given ns, tau"
        in command(*line, "--cosmology", "tau=0.04", "ns=0.9", status=1).err
    )
    sigmas = [
        json.loads(command("forecast", *line[1:], *more).out.splitlines()[-1])["sigma_r"]
        for more in (["--r", 0], ["--params", "r=0"], [])
    ]
    assert sigmas[0] == sigmas[1] < sigmas[2]


def test_a_model_that_misses_the_stored_chi2_is_not_trusted(command, data, tmp_path):
    evaluated(data, tmp_path / "run", {FIXED: None}, HELD)
    record = tmp_path / "run.updated.yaml"
    record.write_text(record.read_text().replace("value: 21", "value: 25"))
    assert (
        "this is not its model" in command("fit", data, "--chain", tmp_path / "run", status=3).err
    )


def test_other_data_are_left_out_and_hold_the_cosmology(command, data, tmp_path):
    params = {"x": flat(-1, 1), "s": 1, **HELD}
    evaluated(data, tmp_path / "run", {"slow": Slow}, params, {"other": theories.BB80})
    printed = command("fit", data, "--chain", tmp_path / "run")
    assert "leave out the data of other" in printed.err and "hold x at" in printed.err
    assert "r is free. Assumes s = 1, x = 0, in slow" in printed.out
