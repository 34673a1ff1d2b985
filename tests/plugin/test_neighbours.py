"""Beside other likelihoods and theories: shared names, shared modes and missing spectra."""

from types import SimpleNamespace

import pytest
import theories
from cobaya import run
from cobaya.likelihoods.bicep_keck_2018 import bicep_keck_2018
from cobaya.likelihoods.planck_2018_highl_plik.TT_lite_native import TT_lite_native
from cobaya.likelihoods.planck_2018_highl_plik.TTTEEE_lite_native import TTTEEE_lite_native
from cobaya.likelihoods.planck_2018_lowl.EE import EE
from cobaya.likelihoods.planck_2018_lowl.TT import TT
from cobaya.log import LoggedError
from models import NAME, TABLE, deviance, model
from support import POINT

from cobaya_deltamap import Simulation, SpectraSimulation
from cobaya_deltamap.base.findings import collecting, trusted
from cobaya_deltamap.plugin.likelihood.neighbours import modes_counted_twice
from cobaya_deltamap.plugin.sampling.chains import Run

TWICE, PERHAPS = "modes_counted_twice", "modes_may_count_twice"


def spectra(prefix):
    channels = [
        {"frequency": nu, "noise": 5, "fwhm_arcmin": 30, "name": f"{prefix}{nu}"}
        for nu in (30, 95, 150, 220)
    ]
    return SpectraSimulation(channels, mask=0.1, lmin=30, lmax=74).realize(0)


DATASETS = {
    "to 11": lambda: Simulation().realize(),
    "to 47": lambda: Simulation(nside=16, mask=1.0).realize(),
    "BICEP's": lambda: spectra("BK15_"),
    "other spectra": lambda: spectra("SAT_"),
}


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ("to 11", {"EE": TWICE}),
        ("to 47", {"EE": TWICE, "TTTEEE_lite_native": TWICE, "bicep_keck_2018": PERHAPS}),
        ("BICEP's", {"bicep_keck_2018": TWICE}),
        ("other spectra", {"bicep_keck_2018": PERHAPS}),
    ],
)
def test_the_likelihoods_that_measure_our_modes(data, expected):
    kinds = (TT, EE, TT_lite_native, TTTEEE_lite_native, bicep_keck_2018)
    others = SimpleNamespace(likelihood={kind.__name__: kind.__new__(kind) for kind in kinds})
    found = modes_counted_twice(DATASETS[data](), "all", others)
    assert {each.subject: each.code for each in found} == expected


class Renamed(EE):
    install_options = None

    def initialize(self):
        pass

    def logp(self, **params):
        return 0.0


def test_a_run_that_counts_the_sky_twice_is_not_trusted():
    with collecting() as found:
        model(others={"mine": Renamed}, dataset="built_in_simulation")
    assert not trusted(found) and "E modes from ℓ = 2 to 11" in " ".join(map(str, found))


def test_plot_knows_that_too_until_the_run_is_replaced(command, tmp_path):
    own, root = {NAME: {"dataset": "built_in_simulation"}}, str(tmp_path / "run")
    info = {"theory": TABLE, "output": root, "force": True}
    info["sampler"] = {"mcmc": {"max_samples": 60, "measure_speeds": False, "seed": 1}}
    run(info | {"likelihood": own | {"mine": Renamed}})
    assert "counts twice" in command("plot", root, "--params", "r", status=3).err
    run(info | {"likelihood": own})
    assert not Run.open(root).findings()


def test_a_resume_keeps_what_only_an_evaluation_finds(tmp_path):
    info = {"likelihood": {NAME: None}, "theory": {"bare": theories.Unlensed}, "params": {"s": 1}}
    info["sampler"] = {"mcmc": {"max_samples": 20, "measure_speeds": False, "seed": 1}}
    for more in ({}, {"resume": True, "test": True}):
        run(info | {"output": str(tmp_path / "run")} | more)
        assert [each.code for each in Run.open(tmp_path / "run").findings()] == ["no_lensing"]


def test_cross_spectra_can_reach_the_largest_scales():
    channels = [{"frequency": nu, "noise": 5} for nu in (30, 95, 150, 220)]
    low = SpectraSimulation(channels, mask=0.5, lmin=2, lmax=46).realize(0)
    kind = type("lowlB", (), {"__module__": "planck_2020_lollipop"})
    others = SimpleNamespace(likelihood={"lowlB": kind()})
    assert [each.code for each in modes_counted_twice(low, "all", others)] == [TWICE]
    assert not list(modes_counted_twice(spectra("SAT_"), "all", others))


def test_names_that_another_likelihood_owns_get_the_remedy():
    with pytest.raises(LoggedError, match="beta_s, beta_d, T_d.*param_prefix"):
        model(others={"mflike": theories.LikeMFLike}, dataset="built_in_simulation")


class WithoutBB(theories.Table):
    def get_Cl(self, **options):
        return {k: v for k, v in super().get_Cl(**options).items() if k != "bb"}


def test_a_theory_without_b_modes_is_named():
    with pytest.raises(LoggedError, match="networks gives no BB spectrum.*FastCAMB"):
        deviance(model({"networks": WithoutBB}), POINT)
