"""Beam and pixel windows for Q and U."""

from dataclasses import dataclass
from functools import cache

import healpy as hp
import numpy as np
from scipy.special import eval_jacobi

from cobaya_deltamap.base.arrays import Array

ARCMIN = np.pi / 10800
_SHAPE_NSIDE = 32  # finer pixels have the same distribution of shapes, only smaller
_NODES = 6


def gaussian_beam(fwhm_arcmin: float, lmax: int) -> Array:
    """The spin-2 Gaussian beam b_ℓ."""
    ell = np.arange(lmax + 1)
    variance = (fwhm_arcmin * ARCMIN) ** 2 / (8 * np.log(2))
    return np.exp(-0.5 * np.maximum(ell * (ell + 1) - 4, 0) * variance)


def continued(beam: Array, reach: int) -> Array:
    """`beam` up to ℓ = `reach`: above its end, the Gaussian through its values there and at 2."""
    end, above = len(beam) - 1, np.arange(len(beam), reach + 1)
    powers = (above * (above + 1) - 6) / max(end * (end + 1) - 6, 1)
    return np.append(beam, beam[2] * min(beam[end] / beam[2], 1.0) ** powers)[: reach + 1]


def cosine_window(start: float, end: float, lmax: int) -> Array:
    """1 up to ℓ = `start`, and half a cosine down to 0 at `end`, as in Planck's coarse maps."""
    phase = np.clip((np.arange(lmax + 1) - start) / (end - start), 0, 1)
    return (1 + np.cos(np.pi * phase)) / 2


def pixel_window(nside: int, lmax: int) -> Array:
    """The HEALPix polarization pixel window, computed so that no table has to be downloaded.

    w_ℓ² is the mean of the Wigner function d^ℓ_22(β) over pairs of points in one pixel.
    """
    shape_nside = min(nside, _SHAPE_NSIDE)
    chords, weights = _squared_chords(shape_nside)
    cosine = 1 - chords * (shape_nside / nside) ** 2 / 2
    degree = np.arange(lmax - 1)[:, None]
    wigner = ((1 + cosine) / 2) ** 2 * eval_jacobi(degree, 0, 4, cosine)
    return np.concatenate([[1.0, 1.0], np.sqrt(wigner @ weights)])


@cache
def _squared_chords(nside: int) -> tuple[Array, Array]:
    """The distribution of the squared distance between two points of a pixel."""
    nodes, shares = np.polynomial.legendre.leggauss(_NODES)
    fine = 1 << 16  # subpixels per side, among which the quadrature nodes are placed
    x, y, i, j = np.ix_(*[np.arange(count) for count in (nside, nside, _NODES, _NODES)])
    offsets = ((nodes + 1) * fine / 2).astype(int)
    pair_weights = np.outer(*2 * [np.outer(shares, shares) / 4])
    chords, weights = [], []
    for face, share in ((0, 2 / 3), (4, 1 / 3)):  # a polar face and an equatorial one
        pixels = hp.xyf2pix(nside * fine, x * fine + offsets[i], y * fine + offsets[j], face)
        points = np.stack(hp.pix2vec(nside * fine, pixels), axis=-1).reshape(nside**2, -1, 3)
        squared = np.abs(2 - 2 * points @ points.transpose(0, 2, 1)).ravel()
        weight = np.tile(pair_weights.ravel(), nside**2) * share / nside**2
        bins = (squared * (200 / squared.max())).astype(int)
        totals = np.bincount(bins, weight)
        chords.append(np.bincount(bins, weight * squared)[totals > 0] / totals[totals > 0])
        weights.append(totals[totals > 0])
    return np.concatenate(chords), np.concatenate(weights)


@dataclass(frozen=True)
class Window:
    """The resolution, band limit and smoothing of a map."""

    nside: int
    lmax: int
    fwhm_arcmin: float = 0.0
    pixel_window: bool = False

    @classmethod
    def standard(
        cls, nside: int, lmax: int | None = None, fwhm_arcmin: float | None = None
    ) -> "Window":
        """The paper's choices where none is given: ℓ < 3 Nside and a beam of 2.5 pixels."""
        return cls(
            nside,
            3 * nside - 1 if lmax is None else lmax,
            8800.0 / nside if fwhm_arcmin is None else fwhm_arcmin,
        )

    @property
    def npix(self) -> int:
        return 12 * self.nside**2

    def transfer(self) -> Array:
        """The factor on each a_ℓm, for ℓ from 0 to `lmax`."""
        beam = gaussian_beam(self.fwhm_arcmin, self.lmax)
        return beam * pixel_window(self.nside, self.lmax) if self.pixel_window else beam

    def pixel_variance(self, level: float) -> float:
        """The variance in µK² of one pixel for white noise of `level` µK·arcmin."""
        return (level * ARCMIN) ** 2 * self.npix / (4 * np.pi)
