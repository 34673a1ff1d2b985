"""The preparation that masks first: what it leaves out, and what its modes see of the sky."""

import logging

import healpy as hp
import numpy as np
import pytest
from support import ARCMIN, assert_white, draw_alm, draw_cmb, observe, write_qu, write_survey
from surveys import BEAMS, latitude, noisy_sky, prepared, write_mask

from cobaya_deltamap import InputError, Posterior, prepare
from cobaya_deltamap.base.linalg import symmetric
from cobaya_deltamap.physics.cmb import reference_spectra
from cobaya_deltamap.physics.harmonics import per_mode
from cobaya_deltamap.physics.windows import pixel_window
from cobaya_deltamap.preparation.masked.exact.basis import Basis
from cobaya_deltamap.preparation.masked.footprint import make_footprint
from cobaya_deltamap.preparation.masked.grid import Grid


def holes(nside):
    kept = np.abs(latitude(nside)) > 15
    for centre in np.random.default_rng(1).integers(0, kept.size, 12):
        kept[hp.query_disc(nside, hp.pix2vec(nside, centre), np.radians(1.5))] = False
    return kept


def patch(nside):
    return hp.pix2vec(nside, np.arange(12 * nside**2))[1] > 0.8


# Each gives the mask to write, its frame, and the pixels of a Galactic Nside 32 map under it.
MASKS = {
    "plane": lambda: (np.abs(latitude(32)) > 15, "G", np.abs(latitude(32)) <= 15),
    "holes": lambda: (holes(32), "G", ~holes(32)),
    "patch": lambda: (patch(32), "G", ~patch(32)),
    "apodized": lambda: (np.clip(np.abs(latitude(32)) / 30, 0, 1), "G", np.abs(latitude(32)) < 15),
    "finer": lambda: (np.abs(latitude(128)) > 15, "G", np.abs(latitude(32)) <= 15),
    "coarser": lambda: (patch(4), "G", hp.ud_grade(1.0 * patch(4), 32) == 0),
    "equatorial": lambda: (np.abs(latitude(64, "C")) > 15, "C", np.abs(latitude(32)) < 14.5),
}


@pytest.fixture(scope="module")
def sky():
    return noisy_sky(32)


def assert_same(first, second):
    np.testing.assert_array_equal(first.maps, second.maps)
    for a, b in zip(first.templates, second.templates, strict=True):
        np.testing.assert_array_equal(a.qu, b.qu)
    for a, b in zip(first.channels, second.channels, strict=True):
        np.testing.assert_array_equal(
            a.noise.level * a.noise.matrix, b.noise.level * b.noise.matrix
        )


@pytest.mark.parametrize("name", MASKS)
def test_nothing_under_the_mask_has_any_effect(tmp_path, sky, name):
    mask, frame, under = MASKS[name]()
    top = {"mask": write_mask(tmp_path, mask, coord=frame), "frame": "G"}
    spoilt = [
        np.where(under, bad, qu) for qu, bad in zip(sky, (1e6, hp.UNSEEN, np.nan, 0), strict=True)
    ]
    clean = prepared(tmp_path, sky, **top)
    assert_same(clean, prepared(tmp_path, spoilt, **top))
    coverage = clean.coverage
    assert coverage.kept == pytest.approx(1 - under.mean(), abs=0.04)
    assert 0.5 * coverage.kept < coverage.effective < coverage.inside_margin < coverage.kept


def test_a_pixel_that_one_channel_lacks_is_used_in_none(tmp_path, sky):
    cap = latitude(32) > 60
    masked = prepared(tmp_path, sky, mask=write_mask(tmp_path, ~cap))
    lacking = [
        np.where(cap, bad, qu) for qu, bad in zip(sky, (1e6, hp.UNSEEN, 1, -1e6), strict=True)
    ]
    assert_same(masked, prepared(tmp_path, lacking))


def test_variances_under_the_mask_have_no_effect(tmp_path, sky):
    kept, found = np.abs(latitude(32)) > 15, []
    for bad in (1.0, 1e20, np.nan):
        variance = np.where(kept, 1 + latitude(32) / 100, bad) * np.ones((2, 1))
        keys = {"variance": write_qu(tmp_path / "variance.fits", variance, "uK_CMB^2")}
        entries = [{"frequency": nu, "fwhm_arcmin": b, **keys} for nu, b in BEAMS.items()]
        found.append(prepared(tmp_path, sky, keys=entries, mask=write_mask(tmp_path, kept)))
    assert_same(found[0], found[1])
    assert_same(found[0], found[2])


def test_a_full_sky_keeps_every_mode(tmp_path):
    alm = draw_alm(np.random.default_rng(0), *np.ones((2, 5)))
    dataset = prepared(tmp_path, [observe(alm, 32)], keys=[{"frequency": 90, "noise": 10}])
    power = ((2 * np.arange(5) + 1) * hp.alm2cl(alm)[1:3].sum(axis=0))[2:].sum()
    assert dataset.maps.shape == (1, 2, 21) and dataset.coverage.effective == 1
    assert (dataset.maps**2).sum() == pytest.approx(power, rel=1e-3)
    np.testing.assert_allclose(dataset.channels[0].noise.matrix / ARCMIN**2, np.eye(42), atol=1e-6)


def test_every_channel_sees_the_same_sky(tmp_path):
    """Whatever its beam, window, Nside and frame, to a part in 3000 of the signal."""
    ell = np.arange(41)
    alm = draw_alm(np.random.default_rng(0), *2 * [(ell + 1.0) ** -3])
    rotated = hp.Rotator(coord=["G", "C"]).rotate_alm(alm)
    windowed = np.array([hp.almxfl(part, pixel_window(64, 40)) for part in alm])
    np.savetxt(tmp_path / "beam.txt", hp.gauss_beam(90 * ARCMIN, 60, pol=True)[:, 1])
    cases = [
        (observe(alm, 32, 120), {"fwhm_arcmin": 120}),
        (observe(alm, 32, 20), {"fwhm_arcmin": 20}),
        (observe(alm, 32, 90), {"beam": "beam.txt"}),
        (observe(alm, 128, 30), {"fwhm_arcmin": 30}),
        (observe(windowed, 64, 30), {"fwhm_arcmin": 30, "pixel_window": True}),
        (observe(rotated, 32, 60), {"fwhm_arcmin": 60, "frame": "C"}),
    ]
    keys = [{"frequency": 30 + i, "noise": 1, "frame": "G", **k} for i, (_, k) in enumerate(cases)]
    mask = write_mask(tmp_path, np.abs(latitude(32)) > 15, coord="G")
    first, *others = prepared(tmp_path, [qu for qu, _ in cases], keys=keys, mask=mask).maps
    assert np.std(others - first, axis=(1, 2)).max() < 3e-4 * first.std()


def test_beams_matched_on_the_full_sky_need_no_margin(tmp_path, sky, caplog):
    kept = np.abs(latitude(32)) > 15
    keys = [{"frequency": nu, "fwhm_arcmin": 5 * b, "noise": 10} for nu, b in BEAMS.items()]
    with caplog.at_level(logging.INFO):
        narrow = prepared(tmp_path, sky, keys=keys, mask=write_mask(tmp_path, kept)).coverage
        assert "match_beams: full_sky" in caplog.text and "after a taper" in caplog.text
        wide = prepared(tmp_path, sky, keys=keys, mask="mask.fits", match_beams="full_sky").coverage
    assert narrow.margin == pytest.approx(np.sqrt(600**2 - 100**2) / 60, rel=0.01)
    assert wide.inside_margin == wide.kept > narrow.inside_margin + 0.1
    assert "emission from under the mask reaches" in caplog.text


def synthesized(alm):
    return observe(alm, 8, 100)


def averaged(alm):
    return hp.ud_grade(observe(alm, 64, 100), 8)


@pytest.mark.parametrize(
    ("observed", "reach", "keys"),
    [
        (synthesized, 23, {}),
        (synthesized, 80, {"band_limit": 80}),
        (averaged, 128, {"pixel_window": True}),
    ],
)
def test_the_signal_covariance_is_that_of_the_maps(tmp_path, observed, reach, keys):
    """Small-scale E modes alone, which only reach the modes through the mask and the pixels."""
    rng, count = np.random.default_rng(0), 60
    spectra = reference_spectra().total(0.01, 1.0) * (np.arange(1001) > 12)
    maps = [observed(draw_alm(rng, *spectra[:, : reach + 1])) for _ in range(count)]
    entries = [{"frequency": 30 + i, "noise": 1, "fwhm_arcmin": 100, **keys} for i in range(count)]
    mask = write_mask(tmp_path, np.abs(latitude(8)) > 15)
    dataset = prepared(tmp_path, maps, keys=entries, mask=mask)
    space = Posterior(dataset, foregrounds={}).maps.space
    assert_white(space.project(dataset)[0], symmetric(space.signal(spectra)), 2)


def test_bands_stand_for_their_multipoles(tmp_path, monkeypatch):
    """The wide bands against a sum over every mode, for spectra that are not the reference."""
    kept, grid = np.abs(latitude(32)) > 15, Grid(32, "G", 95)
    qu, keys = observe(draw_cmb(np.random.default_rng(0), 0, 95), 32), {"frequency": 90, "noise": 1}
    dataset = prepared(tmp_path, [qu], 6, [keys], mask=write_mask(tmp_path, kept))
    basis = Basis.of(grid, make_footprint(grid, ~kept, ~kept, 0.0).weight, 2, 6)
    real = basis.sky_harmonics().astype(float)
    rows = np.concatenate([real, np.stack([-real[:, 1], real[:, 0]], 1)]).reshape(2 * len(real), -1)
    spectra = reference_spectra().total(0.1, 1.0)[:, :96] * (1 + 0.2 * np.sin(np.arange(96) / 15))
    exact = (rows * per_mode(spectra, 95)) @ rows.T
    space = Posterior(dataset, foregrounds={}).maps.space
    ratios = np.linalg.eigvals(np.linalg.solve(exact, symmetric(space.signal(spectra)))).real
    assert np.abs(ratios - 1).max() < 0.01
    tabulated = symmetric(space.signal(spectra))
    monkeypatch.setattr("cobaya_deltamap.inference.maps.exact_space._LARGEST_TABLE", 0)
    assert abs(symmetric(space.signal(spectra)) - tabulated).max() < 1e-13 * tabulated.max()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": 1}, "--seed belongs to the paper's"),
        ({"fwhm_arcmin": 0.0}, "--fwhm belongs"),
        ({"approximate_beams": True}, "--approximate-beams belongs"),
        ({"nside": 2}, "needs --seed"),
        ({"lmax": 1}, "lmax must be"),
        ({"lmax": 20}, "reliable up to ℓ = 16"),
    ],
)
def test_options_without_meaning_are_refused(tmp_path, options, message):
    channel = {"frequency": 90, "noise": 1, "map": write_qu(tmp_path / "m.fits", np.ones((2, 768)))}
    with pytest.raises(InputError, match=message):
        prepare(write_survey(tmp_path, [channel]), out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_too_little_sky_is_refused(tmp_path, sky):
    scattered = np.random.default_rng(0).random(12 * 32**2) < 0.9
    with pytest.raises(InputError, match="too little sky is left.*scattered"):
        prepared(tmp_path, [np.where(scattered, np.nan, qu) for qu in sky])


@pytest.mark.parametrize(
    ("line", "message"),
    [("hits: h.fits", "`hits` belongs to a channel"), ("fwhm: 30", "Did you mean 'fwhm_arcmin'")],
)
def test_a_key_at_the_top_that_nearly_fits_gets_its_remedy(tmp_path, line, message):
    survey = write_survey(tmp_path, [{"frequency": 90, "map": "m.fits", "noise": 10}])
    survey.write_text(f"{survey.read_text()}{line}\n")
    with pytest.raises(InputError, match=message):
        prepare(survey, out=tmp_path / "out")
