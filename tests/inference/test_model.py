"""What `resolve` makes of a dataset and of a user's changes, and what the data say of that."""

import math
from dataclasses import replace

import numpy as np
import pytest
import yaml

from cobaya_deltamap import (
    InputError,
    Posterior,
    Sky,
    SurveySimulation,
    fit,
    load_dataset,
    prepare,
    save_dataset,
)
from cobaya_deltamap.base.findings import trusted
from cobaya_deltamap.inference.model.account import model_findings
from cobaya_deltamap.inference.model.resolve import resolve
from cobaya_deltamap.physics.cmb import (
    PAPER_COSMOLOGY,
    PLANCK_2018,
    fixed_spectra,
    polarization,
    run_camb,
)
from cobaya_deltamap.physics.cosmological_model import DEFAULT_COSMOLOGY
from validation.harness.instruments import channels_of


def maps(*frequencies, **options):
    channels = channels_of(dict.fromkeys(frequencies, 3))
    return SurveySimulation(channels, nside=16, lmax=7, **options).realize(1)


def test_the_papers_maps_have_its_model_and_masked_maps_the_default(small):
    paper, default = resolve(small), resolve(maps(30, 60, 100, 150, 220, 350))
    assert paper.free == ["r", "s", "beta_s", "beta_d", "T_d"] and not paper.priors
    assert paper.cosmology.settings.items() >= PAPER_COSMOLOGY.items()
    assert (
        default.free[:3] == ["r", "tau", "A_lens"] and str(default.priors["A_lens"]) == "1 ± 0.02"
    )
    assert default.cosmology.settings.items() >= PLANCK_2018.items() and not default.stated_priors


@pytest.mark.parametrize("name", ["paper", "default"])
def test_a_record_gives_its_model_back(small, name):
    changes = {
        "cosmology": {"zrei": 8, "A_lens": 0.5},
        "priors": {"gain_40GHz": [1, 0.01], "T_d": 20},
    }
    model = resolve(small, name, **changes)
    again = resolve(small, **yaml.safe_load(yaml.safe_dump(model.record(), sort_keys=False)))
    assert (again.parameters, again.priors) == (model.parameters, model.priors)
    assert (again.cosmology, again.options) == (model.cosmology, model.options)


@pytest.mark.parametrize("changes", [{"zrei": 10}, {"pivot_scalar": 0.002, "tau": 0.08}])
def test_tau_and_the_pivot_leave_the_small_scales_as_they_were_measured(changes):
    moved, usual = (
        fixed_spectra(model.settings).scalar[0, 300:600]
        for model in (DEFAULT_COSMOLOGY.updated(changes), DEFAULT_COSMOLOGY)
    )
    assert moved == pytest.approx(usual, rel=3e-3)
    assert DEFAULT_COSMOLOGY.updated(changes | {"As": 2e-9}).settings["As"] == 2e-9


def test_the_shipped_table_of_planck_2018_is_cambs():
    table, computed = fixed_spectra(PLANCK_2018), polarization(run_camb(PLANCK_2018, 300), 300)
    assert table.total(0.1, 1)[:, :301] == pytest.approx(computed.total(0.1, 1), rel=2e-3)


def test_two_high_frequencies_are_cleaned_of_dust():
    dataset = maps(140, 337, sky=Sky(synchrotron="none", scatter=0))
    posterior = Posterior(dataset)
    found = fit(posterior)
    assert (
        list(posterior.options.foregrounds) == ["dust"] and posterior.stated_values["T_d"] == 19.6
    )
    assert abs(found.params["r"] - 0.01) < 3 * found.sigma_r < 0.05
    far = posterior.evaluate(found.params | {"beta_d": 1.0})  # uncertain noise cannot excuse this
    assert -2 * far.log_likelihood > 0.4 * far.chi2 > 1e3
    assert trusted(model_findings(posterior.model, dataset))


def test_r_from_channels_that_cannot_separate_what_they_see_is_not_trusted():
    for frequencies in [(40, 220), (150,)]:
        dataset = maps(*frequencies)
        assert not trusted(model_findings(resolve(dataset), dataset))


def test_an_index_gets_its_prior_where_the_likelihood_is_not_convex(shared, tmp_path):
    modes = [10.1, 42.3, 77.7, 111.2, 139.2, 186.0, 224.9, 260.6, 306.8]
    survey = {"spectra": str(shared / "data/bk15/BK15_dust.dataset"), "modes": modes}
    (tmp_path / "survey.yaml").write_text(yaml.safe_dump(survey))
    channels = ["BK15_150", "P030", "P217", "P353"]
    path = prepare(tmp_path / "survey.yaml", out=tmp_path / "data", channels=channels)
    assert str(resolve(load_dataset(path)).priors["beta_s"]) == "-3.1 ± 0.3"


def test_the_marginalized_error_has_what_a_free_gain_adds(noisy):
    posterior = Posterior(noisy, priors={"gain_140GHz": [1, 0.05], "gain_230GHz": [1, 0.05]})
    best = fit(posterior)
    steps = best.sigma_r * np.array([-0.3, 0.3])
    profile = [
        fit(posterior, fixed={"r": best.params["r"] + step}, start=best.params) for step in steps
    ]
    rise = np.mean([each.minus_2_log_posterior for each in profile]) - best.minus_2_log_posterior
    assert math.sqrt(rise) == pytest.approx(0.3, rel=0.25)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"model": "papers"}, "Did you mean 'paper'"),
        ({"priors": {"beta": [1, 1]}}, "unknown parameter 'beta'"),
        ({"priors": {"beta_d": [1, -1]}}, "mean, standard deviation"),
        ({"priors": [1]}, "name: value"),
        ({"cosmology": {"lensing_error": 2}}, "far too large"),
    ],
)
def test_a_bad_change_is_refused(small, changes, message):
    with pytest.raises(InputError, match=message):
        resolve(small, **changes)


def test_a_selection_of_channels_leaves_out_the_systematics_of_the_others(small, tmp_path):
    first, second, *rest = (channel.name for channel in small.channels)
    priors = {f"gain_{first}": [np.float64(1), 0.01]}
    stated = {"systematics": [f"angle_{first}", f"angle_{second}"], "priors": priors}
    path = save_dataset(replace(small, stated=stated), tmp_path)
    model = resolve(load_dataset(path).select([second, *rest]))
    assert [p.name for p in model.systematics] == [f"angle_{second}"] and not model.priors
    path.write_text(path.read_text().replace(f"angle_{first}", "angle_41GHz"))
    with pytest.raises(InputError, match="Unknown systematic 'angle_41GHz'"):
        load_dataset(path)


def test_three_frequencies_keep_both_components_under_their_priors():
    model = resolve(maps(85, 140, 340))
    assert list(model.options.foregrounds) == ["synchrotron", "dust"]
    assert model.stated_priors.keys() >= {"beta_s", "beta_d"}


def test_a_fit_reaches_a_prior_outside_the_usual_range(small):
    found = fit(Posterior(small, priors={"T_d": [45, 0.01]}))
    assert found.params["T_d"] == pytest.approx(45, abs=0.03) and "T_d" not in found.at_bounds
