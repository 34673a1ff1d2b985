"""The products of a difference between splits with the sky and with itself, in needlet bands.

A product X = ∫ τ D is taken between the difference D, made white and filtered with a wide W_ℓ,
and the other map τ, which gets the band's filter. If D is noise and independent of τ, then

    Var X = ∫ τ² D² × 4π / Σ (2ℓ + 1) W_ℓ²

That holds for any foreground and any pattern of the noise.
Two bands have the covariance ∫ τ τ′ D², which on a small patch is more than their filters' overlap.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import healpy as hp
import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import roots_legendre

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.physics.harmonics import to_harmonics
from cobaya_deltamap.preparation.masked.wavelet.needlets import Needlet

_REACH = 2  # bands on either side, whose smooth sum keeps D² from spreading over the sky
_SAMPLED = 20_000  # harmonics, which show how alike two bands' differences are
_SMOOTHING = 3.0  # multipoles, of the spectrum that makes a difference white


def as_numbers(harmonics: Array, factors: Array) -> Array:
    """Real numbers whose products are integrals over the sky, after these `factors` for each ℓ."""
    ell, m = hp.Alm.getlm(len(factors) - 1)
    (used,) = np.nonzero(factors[ell])
    return (harmonics.take(used, axis=-1) * (factors[ell] * np.sqrt(1 + (m > 0)))[used]).view(float)


def whitening(bands: Array, differences: Array) -> Array:
    """The factor of each harmonic that makes the `differences` white. It is 0 outside the bands."""
    ell, m = hp.Alm.getlm(bands.shape[1] - 1)
    squares = (np.abs(differences) ** 2).sum(axis=(0, 1)) * (1 + (m > 0))
    power = np.bincount(ell, squares) / (2 * np.arange(bands.shape[1]) + 1)
    return (bands.any(axis=0) / np.sqrt(gaussian_filter1d(power, _SMOOTHING)))[ell]


@dataclass(frozen=True, eq=False)
class BandProducts:
    """`sigmas` has, for the gain, the angle and EB, a value for each difference and band.

    `correlations` has the matrix between the bands for each of the three. For each band, `power` is
    the differences' mean sum of squares in B, and `modes` the number behind one of them.
    """

    sigmas: Array
    correlations: Array
    power: Array
    modes: Array

    @classmethod
    def of(cls, bands: Array, inputs: Iterable[tuple[Array, Array]]) -> "BandProducts":
        """For each band's differences and sky. Their last two axes are the harmonics of B and E."""
        lmax = bands.shape[1] - 1
        ell, orders, nside = hp.Alm.getlm(lmax)[0], 2 * np.arange(lmax + 1) + 1, max(8, lmax // 3)
        rows, skies, whites, patterns = [], [], [], np.zeros((2, hp.nside2npix(nside)))
        for index, (band, (differences, sky)) in enumerate(zip(bands, inputs, strict=True)):
            factors, count = whitening(bands, differences), len(differences)
            wide = np.linalg.norm(bands[max(index - _REACH, 0) : index + _REACH + 1], axis=0)
            others = np.vstack([sky, differences[:, 1]]) * band[ell] ** 2
            others = np.divide(others, factors, out=0 * others, where=factors > 0)
            white = differences.reshape(2 * count, -1) * factors
            maps = Needlet(1.0 * (wide > 0), nside).maps(np.vstack([others, white * wide[ell]]))
            own_sky, own_e, noise = np.split(maps, [2, 2 + count])
            b, e = noise.reshape(count, 2, -1).swapaxes(0, 1) ** 2
            either = (b + e) @ (own_sky**2).sum(axis=0) / 2
            variances = np.array([either, either, (b * own_e**2).sum(axis=1)])
            variances *= (4 * np.pi) ** 2 / (wide**2 @ orders) / b.shape[1]
            rows.append(_in_band(band, differences, sky, variances))
            skies.append(own_sky.astype(np.float32))
            whites.append(white.ravel()[:: 1 + white.size // _SAMPLED].copy().view(float))
            patterns += b.sum(axis=0), e.sum(axis=0)
        sigmas, power, modes = (np.stack(each, axis=-1) for each in zip(*rows, strict=True))
        pattern = patterns.sum(axis=0)
        of_skies = np.array([[np.vdot(a, b) for b in skies] for a in (pattern * s for s in skies)])
        alike = np.inner(whites, whites) ** 2  # the cleaned CMB is another map in each band
        covariances = of_skies, of_skies, alike * _of_powers(bands, patterns)
        return cls(sigmas, np.array([_normalized(each) for each in covariances]), power, modes)


def _in_band(band: Array, differences: Array, sky: Array, variances: Array) -> list[Array]:
    """Its `sigmas`, `power` and `modes`."""
    (d_b, d_e), (t_b, t_e) = (as_numbers(each, band) for each in (differences.swapaxes(0, 1), sky))
    products = np.array([d_b @ t_b + d_e @ t_e, d_b @ t_e - d_e @ t_b, (d_b * d_e).sum(axis=1)])
    sigmas = np.divide(products, variances**0.5, out=np.nan * products, where=variances > 0)
    powers = (d_b**2).sum(axis=1), (d_e**2).sum(axis=1)
    return [sigmas, powers[0].mean(), (powers[0] * powers[1]).sum() / variances[2].sum()]


def _of_powers(bands: Array, patterns: Array) -> Array:
    """The covariance of the bands' powers, from two independent maps of the noise's variance."""
    lmax = bands.shape[1] - 1
    spectrum = hp.alm2cl(*(to_harmonics(each[None], lmax // 2, 0)[0] for each in patterns))
    x, weights = roots_legendre(2 * lmax)
    terms = np.polynomial.legendre.legvander(x, lmax) * (2 * np.arange(lmax + 1) + 1)
    kernels = terms @ bands.T**2
    return (kernels.T * weights * (terms[:, : spectrum.size] @ np.maximum(spectrum, 0))) @ kernels


def _normalized(covariance: Array) -> Array:
    norms = np.maximum(np.sqrt(covariance.diagonal()), 1e-150)
    return np.where(np.eye(norms.size), 1.0, covariance / norms / norms[:, None])
