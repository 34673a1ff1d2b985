"""The modulated prior against a dense Gaussian, the flat limit, and simulations."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from scipy import stats
from support import OTHER, POINT, SCATTERS
from uncentred import evaluated, terms

from cobaya_deltamap import InputError, Posterior, Simulation, Sky, fit, forecast, save_dataset
from cobaya_deltamap.analysis.checks.expansion_order import ExpansionCheck
from cobaya_deltamap.base.findings import RARE
from cobaya_deltamap.inference.sky.mixing import VariationPrior
from cobaya_deltamap.inference.sky.modulated_prior import modulated_covariance, template_overlaps
from cobaya_deltamap.physics.harmonics import analyze, field_spectrum, multipoles, synthesize
from tests.literal.paper import Literal, columns, g

MODULATED = {"foreground_prior": "modulated"}


@pytest.fixture(scope="module")
def priors(small):
    """P for each template and order, in the pixel basis, with its floor."""
    space = Posterior(small, path="dense").maps.space
    patterns = [synthesize(row.reshape(2, -1), 16) for row in space.modes.T]
    overlaps = [template_overlaps(patterns, each, False)[0] for each in small.templates]
    found = [[modulated_covariance(each, -2.0, power) for power in (1, 2)] for each in overlaps]
    return [[p + 1e-10 * p.diagonal().mean() * np.eye(len(p)) for p in pair] for pair in found]


def test_prior_covariance_is_w_f_xi_f_w(small, priors):
    template, window = small.templates[1], small.window
    cosines = np.transpose(hp.pix2vec(16, np.arange(3072))) @ hp.pix2vec(16, np.arange(3072))
    power = (2 * np.arange(48) + 1) / (np.arange(48) + 1.0) ** 2
    grid = np.linspace(-1, 1, 200001)
    xi = np.interp(cosines, grid, np.polynomial.legendre.legval(grid, power / power.sum()))
    beam = window.transfer()[multipoles(window.lmax)]
    response = []
    for pixel in range(3072):  # W diag(f), one column at a time
        qu = np.zeros((2, 3072))
        qu[:, pixel] = template.qu[:, pixel] / g(template.frequency)
        response.append(synthesize(analyze(qu, window.lmax) * beam, 2)[:, small.mask].ravel())
    response = np.array(response)
    # Ξ² reaches beyond the band limit that its transform keeps.
    for order, tolerance in ((1, 1e-5), (2, 1e-2)):
        expected = response.T @ xi**order @ response
        assert np.abs(priors[1][order - 1] - expected).max() < tolerance * expected.max()


def test_the_slope_reaches_the_prior(small):
    fitted = Posterior(small, path="dense", prior_slope=-3, **MODULATED).maps
    patterns = [synthesize(row.reshape(2, -1), 16) for row in fitted.space.modes.T]
    overlaps = template_overlaps(patterns, small.templates[0], False)[0]
    expected = modulated_covariance(overlaps, -3, 1)
    np.testing.assert_allclose(fitted.priors[0].covariance, expected, atol=1e-9 * expected.max())


def test_field_has_unit_variance():
    assert (2 * np.arange(48) + 1) @ field_spectrum(-2.5, 1, 47) == pytest.approx(4 * np.pi)


@pytest.mark.parametrize("path", ["auto", "dense"])
@pytest.mark.parametrize("order", [1, 2])
def test_literal_dense_gaussian(small, priors, path, order):
    literal, names = Literal(small), ["beta_s", "beta_d", "T_d"]
    sigma = [SCATTERS[f"sigma_{name}"] for name in names]
    owner, slopes = [0, 1, 1], [1, 3, 4]

    def at(**changes):
        return columns(literal.nu, POINT | changes, low=40.0, high=400.0)

    def second(j, k):
        moved = [at(**{names[k]: POINT[names[k]] + step})[:, slopes[j]] for step in (1e-4, -1e-4)]
        return (moved[0] - moved[1]) / 2e-4

    flat = at()[:, [0, 2]]
    gaussians = [(sigma[j] * at()[:, slopes[j]], priors[owner[j]][0]) for j in range(3)]
    if order == 2:
        for j in range(3):
            flat[:, owner[j]] += sigma[j] ** 2 * second(j, j) / 2
            gaussians.append((sigma[j] ** 2 * second(j, j) / 2**0.5, priors[owner[j]][1]))
        gaussians.append((sigma[1] * sigma[2] * second(1, 2), priors[1][1]))
    variations = sum(np.kron(np.outer(column, column), prior) for column, prior in gaussians)
    mixing = np.kron(flat, literal.identity)
    ours = literal.terms(literal.covariance(POINT["r"], POINT["s"]) + variations, mixing)
    reference = literal.terms(literal.covariance(0, 1), mixing)
    found = terms(small, POINT | SCATTERS, path=path, expansion_order=order, **MODULATED)
    np.testing.assert_allclose(found, [ours[0], sum(ours[1:]) - sum(reference[1:])], atol=1e-3)


def test_a_wide_prior_recovers_the_flat_one(small):
    """χ² at every p, and the determinant up to the prior volume, which does not depend on θ."""
    posterior = Posterior(small, **MODULATED)
    posterior.maps.priors = 3 * (VariationPrior.of(1e8 * np.eye(posterior.maps.space.size)),)

    def wide(point):
        return evaluated(posterior, point | SCATTERS)

    for point in (POINT, OTHER):
        volume = wide(point | {"r": 0, "s": 1})[1]
        np.testing.assert_allclose(wide(point) - [0, volume], terms(small, point), atol=1e-3)


def test_a_prior_of_zero_width_is_the_uniform_template(small):
    uniform = {
        "synchrotron": {"model": "power_law", "derivatives": False},
        "dust": {"model": "modified_blackbody", "derivatives": False},
    }
    narrow = terms(small, POINT | dict.fromkeys(SCATTERS, 0.0), **MODULATED)
    np.testing.assert_allclose(narrow, terms(small, foregrounds=uniform), rtol=1e-8, atol=1e-3)


def test_recovers_the_scatter_and_gains_sensitivity():
    dataset = Simulation("litebird", r=0.001).realize()
    posterior = Posterior(dataset, **MODULATED)
    found = fit(posterior)
    assert found.converged
    np.testing.assert_allclose([found.params[k] for k in SCATTERS], [0.063, 0.037, 2.15], rtol=0.3)
    assert found.params["r"] < 0.004
    narrow = forecast(posterior, found.params | {"r": 0.0}).sigma_r
    assert forecast(Posterior(dataset)).sigma_r > 8 * narrow


def test_the_robustness_check_sees_what_chi2_does_not(command, tmp_path):
    dataset = Simulation(r=0.001, sky=Sky(scatter=3)).realize()
    found = command("robustness", save_dataset(dataset, tmp_path), status=3)
    assert "first-order expansion fails" in found.err
    first, second = np.array([line.split()[1:] for line in found.out.splitlines()[1:3]], float)
    assert first[0] - 0.001 > 2 * first[1] and abs(second[0] - 0.001) < 2 * second[1]
    assert stats.chi2.sf(*first[2:]) > RARE  # so `check` passes it


def test_the_robustness_check_warns_beyond_the_second_order(small):
    found = fit(Posterior(small))
    passed, failed = (ExpansionCheck((found, found), (1.0, 1.0), gain) for gain in (5, 400))
    assert not passed.warnings and "second order may fail" in failed.warnings[1]


def test_templates_can_be_assigned_by_component(small):
    assigned = tuple(
        replace(t, component=name)
        for t, name in zip(small.templates, ("synchrotron", "dust"), strict=True)
    )
    decoy = replace(small.templates[0], frequency=10.0)
    both = replace(small, templates=(decoy, *assigned))
    point = POINT | SCATTERS
    np.testing.assert_array_equal(terms(both, point, **MODULATED), terms(small, point, **MODULATED))


@pytest.mark.parametrize(("kept", "remedy"), [(0, "prepare"), (1, "Drop the component")])
def test_a_missing_template_says_what_to_do(small, kept, remedy):
    with pytest.raises(InputError, match=f"needs an amplitude template.*{remedy}"):
        Posterior(replace(small, templates=small.templates[:kept]), **MODULATED)
