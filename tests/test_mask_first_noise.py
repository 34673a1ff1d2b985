"""Every kind of noise, drawn without the package, against the covariance that format 2 states."""

import healpy as hp
import numpy as np
import pytest
from support import ARCMIN, assert_white, draw_alm, observe, write_qu, write_survey
from surveys import latitude, write_mask

from cobaya_deltamap.preparation.masked.gaps import Mask
from cobaya_deltamap.preparation.masked.projector import Projector
from cobaya_deltamap.preparation.masked.scales import REACH, Scales
from cobaya_deltamap.preparation.survey import read_survey

DRAWS = 250


def pattern(nside):
    x, _, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    return np.exp(1.5 * x + np.sin(4 * z))


def white(folder, rng, nside):
    rms = 30 / hp.nside2resol(nside, arcmin=True)
    return {"noise": 30}, lambda: rng.normal(0, rms, (2, 12 * nside**2))


def hits(folder, rng, nside):
    counts = np.where(hp.pix2vec(nside, np.arange(12 * nside**2))[1] > 0.8, 0, pattern(nside))
    hp.write_map(folder / "hits.fits", counts, dtype=float)
    rms = 30 / hp.nside2resol(nside, arcmin=True) * np.sqrt(counts[counts > 0].mean())
    rms /= np.sqrt(np.where(counts > 0, counts, 1e-30))
    return {"noise": 30, "hits": "hits.fits"}, lambda: rms * rng.standard_normal((2, counts.size))


def variance(folder, rng, nside):
    a, b, c = pattern(nside), 0.8 * pattern(nside), 0.5 * pattern(nside)[::-1]
    columns = {"column_names": ["QQ", "UU", "QU"], "units": "mK_CMB^2"}
    write_qu(folder / "var.fits", 1e-6 * np.array([a**2, b**2 + c**2, a * b]), **columns)

    def draw():
        first, second = rng.standard_normal((2, a.size))
        return np.array([a * first, b * first + c * second])

    return {"variance": "var.fits"}, draw


def knee(folder, rng, nside):
    power = (30 * ARCMIN) ** 2 * (1 + (np.maximum(np.arange(3 * nside), 2) / 8) ** -2.0)
    keys = {"noise": 30, "knee_ell": 8, "knee_slope": -2}
    return keys, lambda: observe(draw_alm(rng, power, power), nside)


def spectrum(folder, rng, nside):
    ell = np.arange(3 * nside)
    ee, bb = 1e-3 / (ell + 1), 1e-5 * np.sqrt(ell + 1)
    np.savetxt(folder / "nl.txt", np.column_stack([ell, ee, bb])[2:], header="ell EE BB")
    return {"noise_spectrum": "nl.txt"}, lambda: observe(draw_alm(rng, ee, bb), nside)


def hits_and_knee(folder, rng, nside):
    hp.write_map(folder / "hits.fits", pattern(nside), dtype=float)
    keys, draw = knee(folder, rng, nside)
    rms = np.sqrt(pattern(nside).mean() / pattern(nside))
    return keys | {"hits": "hits.fits"}, lambda: rms * draw()


def covariance(folder, rng, nside):
    size = 24 * nside**2
    root = np.tile(pattern(nside), 2)[:, None] * sum(np.eye(size, k=k) for k in (0, 1, size // 2))
    np.save(folder / "cov.npy", root @ root.T)
    return {"noise_covariance": "cov.npy"}, lambda: (root @ rng.standard_normal(size)).reshape(
        2, -1
    )


@pytest.mark.parametrize(
    ("kind", "nside", "other_nside", "frame"),
    [
        *((kind, 8, 8, "G") for kind in (white, hits, variance, knee, spectrum, covariance)),
        *((kind, 16, 8, "G") for kind in (white, hits, spectrum, hits_and_knee)),
        *((kind, 8, 8, "C") for kind in (variance, covariance)),
    ],
)
def test_noise_has_the_stated_covariance(tmp_path, kind, nside, other_nside, frame):
    """The other channel sets the grid, and a beam so wide that it halves the power at ℓ = 5."""
    keys, draw = kind(tmp_path, np.random.default_rng(0), nside)
    blank = np.zeros((2, 12 * other_nside**2))
    channels = [
        {"frequency": 30, "map": write_qu(tmp_path / "a.fits", blank, coord="G"), "noise": 1e3},
        {"frequency": 90, "map": write_qu(tmp_path / "b.fits", draw(), coord=frame), **keys},
    ]
    channels[0]["fwhm_arcmin"] = 1200
    survey = read_survey(write_survey(tmp_path, channels), 4, REACH)
    mask = Mask(latitude(8) > -50)
    projector = Projector(survey.channels, Scales((2, 4), None), mask, source="test")
    datasets = [projector.dataset([blank, draw()], {}, flipped=False) for _ in range(DRAWS)]
    noise = datasets[0].channels[1].noise
    values = np.array([each.maps[1].ravel() for each in datasets])
    whitened = assert_white(values, noise.level**2 * noise.matrix, 3)
    assert (whitened.T @ whitened / DRAWS - np.eye(len(values.T))).std() < 1.1 / np.sqrt(DRAWS)


def test_fine_maps_with_hits_have_the_stated_covariance(tmp_path):
    keys, draw = hits(tmp_path, np.random.default_rng(0), 128)
    channels = [{"frequency": 90, "map": write_qu(tmp_path / "b.fits", draw()), **keys}]
    survey = read_survey(
        write_survey(tmp_path, channels, mask=write_mask(tmp_path, latitude(8) > 0)), 4, REACH
    )
    projector = Projector(
        survey.channels, Scales((2, 4), None), Mask(latitude(8) > 0), source="test"
    )
    datasets = [projector.dataset([draw()], {}, flipped=False) for _ in range(30)]
    noise = datasets[0].channels[0].noise
    values = np.array([each.maps.ravel() for each in datasets])
    chi2 = (values.T * np.linalg.solve(noise.level**2 * noise.matrix, values.T)).mean()
    assert abs(chi2 - 1) < 3.5 * np.sqrt(2 / values.size)
