"""Self-calibration, against the errors that a simulation was given."""

from dataclasses import replace

import numpy as np
import pytest
from models import NAME, model
from rescaled import SurveySimulation
from support import editing

from cobaya_deltamap import (
    InputError,
    Posterior,
    Sky,
    SpectraSimulation,
    fit,
    load_dataset,
    prepare,
    save_dataset,
)
from cobaya_deltamap.analysis.checks.diagnostics import diagnose
from cobaya_deltamap.base.findings import collecting
from cobaya_deltamap.data.cross_spectra import CrossSpectra
from cobaya_deltamap.inference.calibration.correcting import corrected
from cobaya_deltamap.inference.calibration.measuring import calibrate
from cobaya_deltamap.inference.model.account import model_findings
from cobaya_deltamap.inference.model.resolve import resolve
from cobaya_deltamap.physics.cmb import reference_spectra
from validation.harness.instruments import channels_of
from validation.harness.skies import litebird

SMALL = {"nside": 32, "lmax": 64, "exact_lmax": 6, "r": 0.01, "sky": Sky(sources=0.011)}
ON = {"self_calibration": True}
SPECTRA = {"spectra": reference_spectra()}


@pytest.fixture(scope="module")
def simulation():
    return SurveySimulation("litebird", flawed=2, **SMALL)


@pytest.fixture(scope="module")
def flawed(simulation):
    return simulation.realize(1)


@pytest.fixture(scope="module")
def flawless(simulation):
    """The same sky and white noise."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(simulation, "_flawed", 0)
        return simulation.realize(1)


def measured(dataset, **options):
    return calibrate(dataset, resolve(dataset, **ON, **options))[0]


def true_excess(flaws, ell):
    """Each channel's noise power at this ℓ over its white level."""
    return 1 + np.array([flaws.excess(index, ell)[ell] for index in range(flaws.knees.size)])


def with_errors(dataset, **errors):
    return replace(dataset, channels=tuple(replace(c, errors=errors) for c in dataset.channels))


def with_noise(dataset, factors):
    """As if the survey had stated its noise so many times higher."""
    pairs = zip(dataset.channels, factors, strict=True)
    channels = [replace(c, noise=replace(c.noise, level=c.noise.level * f)) for c, f in pairs]
    cells, noise = dataset.cells, dataset.cells.noise * np.outer(factors, factors)
    cells = replace(cells, noise=noise, ee=cells.ee + cells.noise - noise)
    return replace(dataset, channels=tuple(channels), cells=cells)


@pytest.mark.parametrize("parts", ["all", "exact", "wavelet"])
def test_the_values_are_the_true_ones_within_their_errors(simulation, flawed, parts):
    found, flaws = measured(flawed, parts=parts), simulation.flaws(1)
    truth = {"gain": flaws.gains, "shift": flaws.shifts, "angle": flaws.angles}
    for kind, wanted in truth.items():
        values, errors = found.values(kind)
        assert np.abs((values - wanted) / errors).max() < 4
    ell = {"exact": 4, "all": 8, "wavelet": 30}[parts]
    power = found.values("noise")[0] ** 2 * found.excess(ell)[0]
    ratios = power / (flaws.noises**2 * true_excess(flaws, ell))
    assert np.log(ratios).mean() == pytest.approx(0, abs=0.1)
    if parts != "exact":
        assert np.corrcoef(found.values("angle")[0], flaws.angles)[0, 1] > 0.8
        assert np.log(ratios).std() < 0.6 * np.log(power / ratios).std()


def test_a_flawed_survey_passes_the_check_only_once_it_is_calibrated(flawed, flawless):
    right, found = fit(Posterior(flawless)), diagnose(Posterior(flawed, **ON))
    assert not found.findings
    assert abs(found.fit.params["r"] - right.params["r"]) < 2 * found.fit.sigma_r
    stated = Posterior(flawed)
    assert stated.chi2(found.fit.params) > 1.2 * stated.degrees_of_freedom


def test_a_flawless_survey_keeps_its_r_its_error_and_its_path(flawless):
    plain, calibrated = Posterior(flawless), Posterior(flawless, **ON)
    before = fit(plain)
    after = fit(calibrated, start=before.params)
    assert abs(after.params["r"] - before.params["r"]) < 0.7 * before.sigma_r
    errors = [each.fisher(before.params)[0, 0] ** -0.5 for each in (plain, calibrated)]
    assert 1 < errors[1] / errors[0] < 1.1
    assert "uniform noise" in calibrated.description
    assert (calibrated.calibration.excess(4)[0] == 1).all()
    assert calibrated.calibration.offsets["noise"].mean() == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("splits", [1, 2])
def test_few_channels_all_keep_the_1_over_f_that_some_of_them_show(splits):
    channels = channels_of({40: 20, 60: 12, 100: 5, 140: 4, 230: 8, 340: 18})
    own = SurveySimulation(channels, **SMALL | {"exact_lmax": 11}, flawed=1, splits=splits)
    for seed in (5, 6, 11, 19):  # in these, each channel's own shape fits as well as a shared one
        dataset, flaws = own.realize(seed), own.flaws(seed)
        found, pairs = measured(dataset), zip(dataset.channels, channels, strict=True)
        levels = np.array([c.noise.level / stated["noise"] for c, stated in pairs])
        power = (levels * found.values("noise")[0]) ** 2 * found.excess(5)[0]
        ratios = np.log(power / (flaws.noises**2 * true_excess(flaws, 5)))
        assert abs(ratios.mean()) < 0.5
        assert splits == 1 or abs(ratios).max() < 0.5  # only splits see every channel's noise


def test_most_of_a_faint_1_over_f_is_found_by_data_that_start_above_its_knee():
    simulation = SurveySimulation("so_sat", nside=64, lmin=30, flawed=0.5, sky=SMALL["sky"])
    tilts, true = [], []
    for seed in range(6):
        found, flaws = measured(simulation.realize(seed)), simulation.flaws(seed)
        tilts.append(np.log(found.excess(30)[0] / found.excess(128)[0]))
        true.append(np.log(true_excess(flaws, 30) / true_excess(flaws, 128)))
    assert np.mean(tilts) == pytest.approx(np.mean(true), rel=0.5)


def test_an_exact_part_alone_still_measures_the_mean_spectra():
    noises = {23: 600, 30: 210, 44: 240, 70: 200, 100: 118, 143: 70, 217: 105, 353: 440}
    simulation = SurveySimulation(channels_of(noises), nside=16, lmax=11, mask=0.8)
    best = fit(Posterior(simulation.realize(2), **ON)).params
    assert best["beta_d"] == pytest.approx(simulation.truth["beta_d"], abs=0.3)


def test_bright_foregrounds_in_few_modes_give_the_calibration(shared):
    simulation = litebird("d1s1", 0.001, 80, lmax=11, flawed=1)
    for index in (2, 22, 71):
        assert not measured(simulation.realize((5, index))).findings


def test_the_stated_noise_hardly_matters(flawless):
    factors = np.exp(0.1 * np.random.default_rng(0).standard_normal(15))
    right, wrong = measured(flawless), measured(with_noise(flawless, factors))
    values, errors = wrong.values("noise")
    assert np.abs((values * factors - right.values("noise")[0]) / errors).max() < 1.5


def test_the_noises_spectrum_has_not_been_through_the_skys_filter(flawed):
    own = flawed.functionals
    kept = 1 / (1 + (10 / np.maximum(np.arange(own.reach + 1), 1)) ** 2)
    filtered = replace(flawed, functionals=replace(own, filtering=np.sqrt([kept, kept])))
    found = measured(flawed, parts="exact")
    plain, other = (corrected(each, found, "exact").dataset for each in (flawed, filtered))
    levels = [[c.noise.level for c in each.channels] for each in (flawed, plain, other)]
    assert np.median(np.divide(levels[1], levels[0])) > 2
    np.testing.assert_allclose(levels[2], levels[1], rtol=0.15)


def test_errors_of_zero_hold_the_stated_values(flawed):
    held = with_errors(flawed, gain=0, shift=0, angle=0, noise=0)
    posterior = Posterior(held, **ON)
    assert posterior.calibration is None
    assert posterior.chi2(posterior.start) == Posterior(flawed).chi2(posterior.start)
    found = measured(with_errors(flawed, gain=0, shift=3))
    assert not found.offsets["gain"].any() and found.offsets["shift"].all()


@pytest.mark.parametrize("parts", ["exact", "wavelet"])
def test_noise_that_the_channels_cannot_measure_widens_r(flawless, parts):
    few = flawless.select([flawless.channels[row].name for row in (0, 6, 14)])
    errors = []
    for noise in (0.0, 0.2):
        posterior = Posterior(with_errors(few, noise=noise), parts=parts, **ON)
        point = posterior.start | {"r": 0.01}
        errors.append(np.linalg.inv(posterior.fisher(point, ["s"]))[0, 0] ** 0.5)
        low, middle, high = (posterior.log_likelihood(**point | {"r": r}) for r in (0, 0.05, 0.1))
        errors.append(2 * middle - low - high)
    assert errors[2] > 1.05 * errors[0] and errors[3] < errors[1]


def test_a_spectrum_of_the_noise_that_nothing_measures_is_a_finding(flawless):
    def codes(dataset, *rows):
        few = dataset.select([dataset.channels[row].name for row in rows])
        return {each.code for each in model_findings(resolve(few, **ON), few)} - {"stated_prior"}

    assert codes(flawless, 0, 6, 14) == {"noise_spectrum_unstated"}
    assert not codes(flawless, 0, 6, 9, 14) | codes(with_errors(flawless, noise=0), 0, 6, 14)


def test_a_value_far_outside_its_prior_is_named_and_not_absorbed(flawless):
    factors = np.where(np.arange(15) == 5, 0.5, 1.0)
    wrong = with_noise(flawless, factors)
    with collecting() as findings:
        posterior = Posterior(wrong, **ON)
    (finding,) = findings
    assert (finding.code, finding.subject) == ("calibration_outside_prior", wrong.channels[5].name)
    assert "times its stated noise" in finding.message and "`noise_error`" in finding.remedy
    assert posterior.chi2(posterior.start) == Posterior(wrong).chi2(posterior.start)
    assert not measured(with_errors(wrong, noise=0.3)).findings


def test_a_wrong_gain_is_not_shared_out_among_channels_that_measure_it_poorly():
    channels = channels_of({27: 35, 39: 21, 93: 2.6, 145: 3.3, 225: 6.3, 280: 16})
    options = {"nside": 32, "lmin": 30, "lmax": 64, "mask": 0.2, "faint_source_power": 0}
    dataset = SurveySimulation(channels, systematics={"gain_93GHz": 1.08}, **options).realize(1)
    found = measured(dataset)
    assert np.abs(found.offsets["gain"]).max() < 4 * 0.01
    assert [each.subject for each in found.findings] == ["93GHz"]


def test_an_explicit_parameter_keeps_its_meaning():
    errors = {"gain_140GHz": 1.08, "angle_140GHz": 3.0}
    dataset = SurveySimulation("litebird", lmin=12, systematics=errors, **SMALL).realize(1)
    assert measured(dataset).findings[0].subject == "140GHz"
    posterior = Posterior(dataset, systematics=list(errors), **ON)
    found = fit(posterior, start=errors).params
    assert not posterior.findings
    assert found["gain_140GHz"] == pytest.approx(1.08, abs=0.02)
    assert found["angle_140GHz"] == pytest.approx(3.0, abs=0.2)


@pytest.mark.parametrize(
    ("name", "kind", "value"),
    [("angle_140GHz", "angle", 0.3), ("gain_140GHz", "gain", 1.02), ("shift_140GHz", "shift", 0.5)],
)
def test_the_others_are_calibrated_against_a_fixed_parameter(flawless, name, kind, value):
    """The data measure gains and angles relative to each other, so its neighbours follow it."""
    row, options = flawless.index("140GHz"), {"parts": "wavelet"}
    found = measured(flawless, priors={name: value}, **options)
    assert [each[row] for each in found.values(kind)] == [pytest.approx(value), 0]
    free = measured(flawless, systematics=[name], **options)
    step = found.offsets[kind][row] - free.offsets[kind][row]
    followed = (found.offsets[kind] - free.offsets[kind])[[row - 1, row + 1]] / step
    assert kind == "shift" or followed.min() > 0.5


def test_a_run_tells_the_calibration_what_it_fixes(flawless, tmp_path):
    path = save_dataset(flawless, tmp_path)
    params = {
        "gain_140GHz": 1.01,
        "angle_100GHz": {"prior": {"dist": "norm", "loc": 0, "scale": 0.01}},
    }
    params["shift_60GHz"] = {"prior": {"min": 0.0, "max": 0.02}}
    run = model(params=params, dataset=str(path), parts="wavelet", **ON)
    priors = {"gain_140GHz": 1.01, "angle_100GHz": [0, 0.01], "shift_60GHz": [0.01, 0.02 / 12**0.5]}
    expected = measured(load_dataset(path), priors=priors, parts="wavelet")
    for kind, offsets in run.likelihood[NAME].posterior.calibration.offsets.items():
        np.testing.assert_allclose(offsets, expected.offsets[kind], atol=1e-9)
    with pytest.raises(InputError, match="gain_140GHz is about 0"):
        measured(flawless, priors={"gain_140GHz": 0})


def test_a_survey_states_errors_for_one_channel_or_for_all(tmp_path):
    survey = SurveySimulation("quickstart", nside=8).write(tmp_path / "raw")
    with editing(survey) as content:
        content |= {"gain_error": "0.2%", "shift_error": "1 %"}
        content["channels"][0] |= {
            "gain_error": 0,
            "angle_error": "6 arcmin",
            "shift_error": "300 MHz",
        }
    dataset = load_dataset(prepare(survey, out=tmp_path / "data", lmax=4, progress=False))
    again = load_dataset(save_dataset(dataset, tmp_path / "again"))
    assert again.channels[0].errors == pytest.approx({"gain": 0, "shift": 0.3, "angle": 0.1})
    assert again.channels[1].errors == pytest.approx({"gain": 0.002, "shift": 0.6})
    paper = load_dataset(prepare(survey, out=tmp_path / "paper", nside=2, seed=1, progress=False))
    assert any("`gain_error` is not used" in each.message for each in paper.findings)
    with editing(survey) as content:
        content["noise_error"] = 5
    with pytest.raises(InputError, match="survey.yaml: noise_error is 5, but.*such as 0.1 or 10%"):
        prepare(survey, out=tmp_path / "other", lmax=4, progress=False)


def test_cross_spectra_are_calibrated_only_where_they_state_errors(tmp_path):
    errors = {"shift_93GHz": 1.5, "shift_225GHz": -4.0, "gain_145GHz": 1.02}
    options = {"lmax": 128, "r": 0.01, **SPECTRA}
    right = fit(Posterior(SpectraSimulation(**options).realize(1), **SPECTRA), negative_r=True)
    survey = SpectraSimulation(systematics=errors, **options).write(tmp_path / "raw", 1)
    held = Posterior(load_dataset(prepare(survey, out=tmp_path / "held")), **SPECTRA)
    with editing(survey) as content:
        content |= {"shift_error": "2%", "channels": [{"name": "145GHz", "gain_error": 0.02}]}
    free = Posterior(load_dataset(prepare(survey, out=tmp_path / "free")), **SPECTRA)
    assert held.calibration is None and free.start.keys() == held.start.keys()
    assert np.flatnonzero(free.calibration.offsets["gain"]).tolist() == [3]
    chosen = {"channels": ["93GHz", "225GHz", "280GHz"], "force": True}
    prepare(survey, out=tmp_path / "held", **chosen)
    with editing(survey) as content:
        content["channels"][0]["name"] = "145Ghz"
    with pytest.raises(InputError, match="Did you mean '145GHz'"):
        prepare(survey, out=tmp_path / "held", **chosen)
    before, after = (fit(each, negative_r=True) for each in (held, free))
    assert after.chi2 < before.chi2 - 25 and after.sigma_r > right.sigma_r
    assert abs(after.params["r"] - right.params["r"]) < 0.6 * after.sigma_r


def test_windows_that_differ_between_channels_do_not_pass_for_gains():
    dataset = SpectraSimulation(lmax=128, **SPECTRA).expectation().dataset
    plain, (ee, bb) = dataset.spectra, reference_spectra().scalar
    first, second = np.tril_indices(len(dataset.channels))
    tilts = np.outer(1.0 * (first == 2) + (second == 2), np.arange(plain.lmax + 1) - 80) / 30
    moved = CrossSpectra.with_windows(
        plain.windows[:, None] * np.exp(tilts), ell=plain.ell, values=plain.values
    )
    factor = moved.smooth_foreground() / plain.smooth_foreground()
    seen = replace(
        plain,
        windows=moved.windows,
        window_rows=moved.window_rows,
        values=(plain.values - plain.binned(bb)) * factor + moved.binned(bb),
        ee=(plain.ee - plain.binned(ee)) * factor + moved.binned(ee),
        eb=plain.eb * factor,
        noise=plain.noise * factor,
    )
    found = measured(with_errors(replace(dataset, spectra=seen), gain=0.01)).offsets["gain"]
    assert np.ptp(found) < 1e-3


def test_few_modes_with_little_noise_leave_the_common_angle_to_its_prior():
    simulation = SurveySimulation("quickstart", nside=16, lmax=6)
    common = [measured(simulation.realize(seed)).offsets["angle"].mean() for seed in range(6)]
    assert np.abs(common).max() < 0.5 / 8**0.5


@pytest.mark.parametrize("fault", [{"gain_60GHz": 0.5}, {"angle_140GHz": 0.5}])
def test_on_large_scales_alone_a_wrong_gain_or_a_held_angle_does_not_pass_for_noise(fault):
    channels = channels_of(dict.fromkeys((30, 60, 100, 140, 220, 340), 3))
    dataset = SurveySimulation(channels, nside=16, lmax=6, systematics=fault).realize(1)
    found = diagnose(Posterior(with_errors(dataset, angle=0.0), **ON))
    assert found.failed and any(each.code != "poor_fit" for each in found.findings)
