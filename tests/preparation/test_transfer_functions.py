"""Transfer functions and other tables against ℓ, from the survey to the likelihood."""

import logging

import healpy as hp
import numpy as np
import pytest
from support import draw_cmb, observe, terms, write_qu, write_survey
from surveys import BEAMS, latitude, noisy_sky, prepared, write_mask

from cobaya_deltamap import InputError, Posterior, Spectra
from cobaya_deltamap.physics.cmb import reference_spectra
from cobaya_deltamap.preparation.masked.scales import REACH, choose_scales
from cobaya_deltamap.preparation.survey.reader import read_survey

ELL = np.arange(300)
SHARES = np.array([np.interp(ELL, [2, 30], [0.3, 1.0]), np.interp(ELL, [2, 8], [0.9, 0.6])])


def write_shares(folder, name, shares, rows=slice(None)):
    np.savetxt(folder / name, np.c_[ELL, shares.T][rows], header="ell EE BB")
    return name


def test_e_and_b_are_filtered_each_by_its_own_column(tmp_path):
    """To the likelihood, a filtered sky is one whose spectra are lower by the same shares."""
    maps, mask = noisy_sky(8), write_mask(tmp_path, abs(latitude(8)) > 20)
    shares = SHARES[:, ELL.clip(0, 12)]  # constant where multipoles are merged into bands
    table = write_shares(tmp_path, "tf.txt", shares)
    keys = [{"frequency": nu, "fwhm_arcmin": fwhm, "noise": 10} for nu, fwhm in BEAMS.items()]
    plain = prepared(tmp_path, maps, 5, keys, mask=mask)
    stated = prepared(
        tmp_path, maps, 5, [k | {"transfer_function": table} for k in keys], mask=mask
    )
    full = reference_spectra()
    lowered = Spectra(full.scalar[:, :300] * shares, full.tensor[:, :300] * shares)
    options = {"foreground_prior": "flat", "foregrounds": {"dust": {"model": "power_law"}}}
    points = [{"r": r, "s": s, "beta_d": 1.57} for r, s in ((0.02, 0.9), (0.3, 1.4))]
    found, expected, ignored = (
        np.subtract(*(terms(dataset, point, spectra=spectra, **options) for point in points))
        for dataset, spectra in ((stated, full), (plain, lowered), (plain, full))
    )
    np.testing.assert_allclose(found, expected, atol=1e-4)
    assert np.abs(found - ignored).min() > 0.1
    # Band powers and Fisher errors take the derivatives of the signal from `traces`.
    spaces = [Posterior(each, **options).parts[0].maps.space for each in (stated, plain)]
    traces = [space.traces(np.eye(len(space.transform))) for space in spaces]
    np.testing.assert_allclose(traces[0], traces[1] * shares[:, : traces[1].shape[1]], rtol=1e-6)


def survey_of(folder, *tables, nside=32, **keys):
    skies = [observe(draw_cmb(np.random.default_rng(i), 0, 4), nside) for i in range(len(tables))]
    channels = [
        {"frequency": 90 + i, "map": write_qu(folder / f"{i}.fits", qu), "noise": 5, **keys}
        | ({"transfer_function": table} if table else {})
        for i, (table, qu) in enumerate(zip(tables, skies, strict=True))
    ]
    return read_survey(write_survey(folder, channels, pixel_window=False), 11, REACH).channels


def test_channels_that_lose_different_e_modes_are_refused(tmp_path):
    """As in Planck PR4. The wavelet part has B modes alone, and does not mind."""
    only_e = np.array([np.interp(ELL, [2, 8], [0.36, 1.0]), np.ones(300)])
    channels = survey_of(tmp_path, write_shares(tmp_path, "tf.txt", only_e), None)
    with pytest.raises(InputError, match="ℓ = 2, 90GHz keeps 40% less.*than 91GHz.*--lmin 8"):
        choose_scales(channels, None, 11, None, "test")
    assert choose_scales(channels, 8, 11, None, "test").exact == (8, 11)
    assert choose_scales(channels, 20, None, None, "test").wavelet == (20, 64)


def test_the_multipoles_stay_within_the_tables(tmp_path, caplog):
    channels = survey_of(tmp_path, write_shares(tmp_path, "tf.txt", SHARES, slice(15, 56, 10)))
    with pytest.raises(InputError, match="tf.txt: the table covers ℓ = 15 to 55.*--lmin 15"):
        choose_scales(channels, None, 11, None, "test")
    with pytest.raises(InputError, match="--lmax 55"):
        choose_scales(channels, 20, 60, None, "test")
    assert choose_scales(channels, 20, None, None, "test").wavelet == (20, 55)
    assert "tf.txt ends at ℓ = 55" in caplog.text


def test_the_summary_shows_the_curves(tmp_path, caplog):
    caplog.set_level(logging.INFO, "cobaya_deltamap")
    table = write_shares(tmp_path, "tf.txt", SHARES, slice(5, None, 5))
    survey_of(tmp_path, table, table, fwhm_arcmin=300, knee_ell=30, knee_slope=-2)
    lines = {" ".join(line.split()) for line in caplog.text.splitlines()}
    beam = hp.gauss_beam(np.radians(5), 30, pol=True)[[2, 5, 10, 30], 1]
    assert {
        "ℓ 2 5 10 30 channels",
        "beam {:#.4g} {:#.4g} {:#.4g} {:#.4g} all".format(*beam),
        "transfer function, EE - 0.3750 0.5000 1.000 all",
        "transfer function, BB - 0.7500 0.6000 0.6000 all",
        "noise in uK arcmin, EE and BB 75.17 30.41 15.81 7.071 all",
        "tf.txt: EE and BB against ell; ℓ = 5 to 295; interpolated between 59 rows",
    } <= lines


@pytest.mark.parametrize(
    ("keys", "shown"),
    [({"noise": 5}, "5 uK arcmin, hits"), ({"sigma0": "3 mK_CMB"}, "3000 uK in one hit, hits")],
)
def test_the_summary_shows_the_level_that_goes_with_hits(tmp_path, caplog, keys, shown):
    caplog.set_level(logging.INFO, "cobaya_deltamap")
    hp.write_map(tmp_path / "hits.fits", np.ones(768), column_names=["HITS"], dtype=float)
    channel = {"frequency": 90, "map": write_qu(tmp_path / "m.fits", np.ones((2, 768)))}
    read_survey(write_survey(tmp_path, [channel | {"hits": "hits.fits", **keys}]), 2, REACH)
    assert shown in caplog.text
