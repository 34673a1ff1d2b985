"""Every kind of noise that a survey can state, drawn without the package.

Each kind writes its files into `folder`, and returns a channel's keys and a function that draws.
"""

import healpy as hp
import numpy as np
from support import ARCMIN, draw_alm, observe, write_qu


def pattern(nside):
    x, _, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    return np.exp(1.5 * x + np.sin(4 * z))


def white(folder, rng, nside):
    rms = 30 / hp.nside2resol(nside, arcmin=True)
    return {"noise": 30}, lambda: rng.normal(0, rms, (2, 12 * nside**2))


def hits(folder, rng, nside, seen=True):
    counts = seen * pattern(nside)
    hp.write_map(folder / "hits.fits", hp.reorder(counts, r2n=True), nest=True, dtype=float)
    rms = 30 / hp.nside2resol(nside, arcmin=True) * np.sqrt(counts[counts > 0].mean())
    rms /= np.sqrt(np.where(counts > 0, counts, 1e-30))
    return {"noise": 30, "hits": "hits.fits"}, lambda: rms * rng.standard_normal((2, counts.size))


def partial_hits(folder, rng, nside):
    return hits(folder, rng, nside, hp.pix2vec(nside, np.arange(12 * nside**2))[1] <= 0.8)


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
