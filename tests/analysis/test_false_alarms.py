"""What the tests of robustness must not take for a fault, and the study that counts such alarms."""

from dataclasses import replace

import pytest
from small_analysis import simulation

from cobaya_deltamap import Posterior, Simulation, Sky, SurveySimulation, check_robustness, fit
from cobaya_deltamap.analysis.checks import robustness
from validation.studies.masked.false_alarms import ThroughFiles, verdict


@pytest.mark.parametrize(("r", "codes"), [(-1.0, set()), (1.0, {"r_moves", "robustness_untested"})])
def test_a_fit_that_runs_to_the_lowest_r_is_no_alarm(monkeypatch, r, codes):
    def running_away(posterior, **options):
        found = fit(posterior, **options)
        away = {"params": found.params | {"r": r}, "converged": False, "at_bounds": ("r",)}
        return replace(found, **away) if "start" in options else found

    monkeypatch.setattr(robustness, "fit", running_away)
    found = check_robustness(simulation(r=0.0).realize(1))
    assert {each.code for each in found.findings} == codes
    assert all(abs(each.shift) > 0.9 for each in found.variations)


def test_a_fit_to_fewer_data_keeps_the_scatters_that_all_of_them_measure():
    """Without the lowest channel `sigma_beta_s` would run to zero, and r would move."""
    channels = [{"frequency": nu, "noise": 8} for nu in (40, 70, 100, 140, 220, 340)]
    dataset = SurveySimulation(channels, nside=8, lmax=4).realize(1)
    found = check_robustness(dataset, cosmology={"tau": 0.0544})
    fits = {each.name: each.fit.params for each in found.variations}
    best = found.baseline.fit.params
    assert fits["without 40GHz"]["sigma_beta_s"] == best["sigma_beta_s"]
    assert fits["without 40GHz"]["beta_s"] != best["beta_s"]
    assert fits["with prior_slope -3"]["sigma_beta_d"] != best["sigma_beta_d"]


def test_a_wide_scatter_counts_only_if_the_data_demand_it():
    def scattered(sky):
        dataset = Simulation(nside=4, sky=sky).realize(1)
        posterior = Posterior(dataset, foreground_prior="modulated")
        best = fit(posterior, fixed={"sigma_T_d": 5 * posterior.start["sigma_T_d"]})
        return robustness._scattered(posterior, best)

    assert scattered(Sky()) == [] and "sigma_T_d" in scattered(Sky(scatter=8.0))


def test_the_study_meets_the_findings_of_an_analysis():
    dataset = ThroughFiles(simulation(), {}).realize(3)
    assert verdict(Posterior(dataset))["codes"] == ""
    spectra = replace(dataset.spectra, covariance=0.2 * dataset.spectra.covariance)
    assert "poor_fit" in verdict(Posterior(replace(dataset, spectra=spectra)))["codes"]
