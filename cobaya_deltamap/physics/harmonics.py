"""Spherical harmonic transforms in terms of real, orthonormal modes.

A Q/U map of shape (2, Npix) corresponds to E and B coefficients of shape (2, modes). Modes are
sorted by ℓ from 2 upwards, so a lower band limit keeps a leading slice. A Gaussian field has
independent coefficients of variance C_ℓ.
"""

from functools import cache

import healpy as hp
import numpy as np

from ..arrays import Array


def mode_count(lmax: int) -> int:
    """The number of E (or B) modes with 2 ≤ ℓ ≤ `lmax`."""
    return (lmax + 1) ** 2 - 4


@cache
def multipoles(lmax: int) -> Array:
    """The ℓ of each mode."""
    ell = np.arange(2, lmax + 1)
    return np.repeat(ell, 2 * ell + 1)


@cache
def _layout(lmax: int) -> tuple[Array, Array]:
    """For each mode, its place in healpy's a_ℓm viewed as real numbers, and its norm."""
    ell = multipoles(lmax)
    m = np.arange(4, (lmax + 1) ** 2) - ell * (ell + 1)
    return 2 * hp.Alm.getidx(lmax, ell, np.abs(m)) + (m < 0), np.where(m == 0, 1.0, np.sqrt(2))


def _lmax_of(modes: Array) -> int:
    return round(np.sqrt(modes.shape[-1] + 4)) - 1


def _to_alm(modes: Array) -> Array:
    lmax = _lmax_of(modes)
    places, norms = _layout(lmax)
    alm = np.zeros((len(modes), 2 * hp.Alm.getsize(lmax)))
    alm[:, places] = modes / norms
    return alm.view(complex)


def _from_alm(alm: Array, lmax: int) -> Array:
    places, norms = _layout(lmax)
    return np.ascontiguousarray(alm).view(float)[:, places] * norms


def synthesize(modes: Array, nside: int) -> Array:
    """The Q/U map, in RING order, of E and B coefficients."""
    return np.array(hp.alm2map_spin(list(_to_alm(modes)), nside, 2, _lmax_of(modes)))


def analyze(qu: Array, lmax: int, iterations: int = 0) -> Array:
    """E and B coefficients of a Q/U map. Iterations converge to the least-squares solution."""
    modes = _from_alm(np.array(hp.map2alm_spin(list(qu), 2, lmax)), lmax)
    for _ in range(iterations):
        modes += analyze(qu - synthesize(modes, hp.npix2nside(qu.shape[-1])), lmax)
    return modes


def rotate_to_galactic(modes: Array, frame: str) -> Array:
    """Coefficients given in `frame` (G, C or E), expressed in Galactic coordinates."""
    if frame == "G":
        return modes
    rotator = hp.Rotator(coord=[frame, "G"])
    return _from_alm(np.array([rotator.rotate_alm(alm) for alm in _to_alm(modes)]), _lmax_of(modes))


def quarter_turn(pairs: Array) -> Array:
    """(Q, U) → (−U, Q), or (E, B) → (−B, E), on the second-to-last axis."""
    return np.stack([-pairs[..., 1, :], pairs[..., 0, :]], axis=-2)


def synthesis_matrix(nside: int, lmax: int, mask: Array | None = None) -> Array:
    """The matrix of `synthesize`, transposed: one row per mode, E then B.

    Its columns are Q then U in the pixels that `mask` keeps.
    """
    keep = np.ones(12 * nside**2, bool) if mask is None else mask
    count = mode_count(lmax)
    matrix = np.empty((2, count, 2, np.count_nonzero(keep)))
    unit = np.zeros((2, count))
    for index in range(count):
        unit[0, index] = 1.0
        matrix[0, index] = synthesize(unit, nside)[:, keep]
        unit[0, index] = 0.0
    matrix[1] = quarter_turn(matrix[0])
    return matrix.reshape(2 * count, -1)


def per_mode(spectra: Array, lmax: int) -> Array:
    """EE and BB spectra, or one spectrum for both, as one value per row of `synthesis_matrix`."""
    return np.broadcast_to(spectra[..., multipoles(lmax)], (2, mode_count(lmax))).ravel()
