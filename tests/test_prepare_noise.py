"""Monte Carlo: noise maps that go through `prepare` have the covariance that it reports."""

import healpy as hp
import numpy as np
import pytest
from support import ARCMIN, assert_white, draw_alm, observe, write_qu, write_survey

from cobaya_deltamap import InputError, Posterior, load_dataset, prepare
from cobaya_deltamap.inference.pixel_noise import noise_covariance

CHANNELS = 120  # realizations, as the channels of one survey


def pixel_rms(level, nside):
    return level * ARCMIN / hp.nside2resol(nside)


def depth_pattern(nside):
    x, _, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    return np.exp(2 * x + z)


def white(folder, rng, nside=8):
    return {"noise": 30}, lambda: rng.normal(0, pixel_rms(30, nside), (2, 12 * nside**2))


def beamed(folder, rng):
    keys, draw = white(folder, rng)
    return keys | {"fwhm_arcmin": 2000, "pixel_window": True}, draw


def hits(folder, rng, nside=8):
    counts = depth_pattern(nside)
    hp.write_map(folder / "hits.fits", hp.reorder(counts, r2n=True), nest=True)
    rms = pixel_rms(30, nside) * np.sqrt(counts.mean() / counts)
    return {"noise": 30, "hits": "hits.fits"}, lambda: rms * rng.standard_normal((2, rms.size))


def rotated_hits(folder, rng):
    keys, draw = hits(folder, rng)
    return keys | {"frame": "ecliptic"}, draw


def fine_hits(folder, rng):
    return hits(folder, rng, 128)


def variance(folder, rng):
    rms = pixel_rms(30, 8) * depth_pattern(8) ** 0.5
    names = ["QQ_COV", "QU_COV", "UU_COV"]
    write_qu(
        folder / "var.fits", np.outer([1, 1.6, 4], rms**2) / 1e6, "mK_CMB^2", column_names=names
    )
    mix = np.linalg.cholesky([[1, 1.6], [1.6, 4]])
    return {"variance": "var.fits"}, lambda: rms * (mix @ rng.standard_normal((2, rms.size)))


def knee(folder, rng):
    power = (30 * ARCMIN) ** 2 * (1 + (np.maximum(np.arange(13), 2) / 8) ** -2.0)
    keys = {"noise": 30, "knee_ell": 8, "knee_slope": -2}
    return keys, lambda: observe(draw_alm(rng, power, power), 8)


def spectrum(folder, rng):
    ell = np.arange(13)
    ee, bb = 1e-3 / (ell + 1), 1e-5 * (ell + 1)
    np.savetxt(folder / "nl.txt", np.column_stack([ell, ee, bb])[2:], header="ell EE BB")
    return {"noise_spectrum": "nl.txt"}, lambda: observe(draw_alm(rng, ee, bb), 8)


def covariance(folder, rng):
    root = np.diag(np.tile(depth_pattern(4), 2)) @ (
        np.eye(384) + np.eye(384, k=1) + np.eye(384, k=192)
    )
    np.save(folder / "cov.npy", 1e-3 * root @ root.T)
    return {"noise_covariance": "cov.npy"}, lambda: (
        1e-3**0.5 * root @ rng.standard_normal(384)
    ).reshape(2, -1)


def prepared(folder, entries, **options):
    survey = write_survey(folder, entries, common_noise=0)
    return load_dataset(
        prepare(survey, nside=2, seed=0, out=folder / "out", progress=False, force=True, **options)
    )


@pytest.mark.parametrize(
    "kind", [white, beamed, hits, rotated_hits, fine_hits, variance, knee, spectrum, covariance]
)
def test_noise_has_the_reported_covariance(tmp_path, kind):
    keys, draw = kind(tmp_path, np.random.default_rng(0))
    count = CHANNELS // 4 if kind in (fine_hits, covariance) else CHANNELS
    entries = [
        {"frequency": 30 + i, "map": write_qu(tmp_path / f"{i}.fits", draw()), **keys}
        for i in range(count)
    ]
    dataset = prepared(tmp_path, entries)
    assert "fast" in Posterior(dataset, foregrounds={}).description
    modes = Posterior(dataset.select(["30GHz"]), foregrounds={}, path="dense").maps.space.modes
    stated = noise_covariance(dataset, dataset.channels[0], modes, None)
    whitened = assert_white(dataset.maps.reshape(count, -1), stated, 3)
    assert (whitened.T @ whitened / count - np.eye(96)).std() < 1.07 / np.sqrt(count)


def test_unequal_beams_are_exact_unless_approximated(tmp_path):
    _, draw = white(tmp_path, np.random.default_rng(0))
    entries = [
        {
            "frequency": 30 + i,
            "map": write_qu(tmp_path / f"{i}.fits", draw()),
            "noise": 30,
            "fwhm_arcmin": fwhm,
        }
        for i, fwhm in enumerate((20, 120, 200))
    ]
    exact, quick = (prepared(tmp_path, entries, approximate_beams=flag) for flag in (False, True))
    np.testing.assert_array_equal(exact.maps, quick.maps)
    assert "dense" in Posterior(exact, foregrounds={}).description
    assert "fast" in Posterior(quick, foregrounds={}).description
    ratios = [
        b.noise.level**2 * b.noise.power(5) / (a.noise.level**2 * a.noise.power(5))
        for a, b in zip(exact.channels, quick.channels, strict=True)
    ]
    assert np.abs(np.array(ratios) - 1).max() == pytest.approx(
        quick.provenance["noise_variance_error"]
    )
    entries[0]["fwhm_arcmin"] = 2000
    with pytest.raises(InputError, match="limit is 5%"):
        prepared(tmp_path, entries, approximate_beams=True)
