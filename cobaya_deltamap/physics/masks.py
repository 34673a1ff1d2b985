"""Changing the resolution and the frame of masks."""

from collections.abc import Sequence

import healpy as hp
import numpy as np

from cobaya_deltamap.base.arrays import Array

from .harmonics import smooth_scalar

_FINE_NSIDE = 256
_BRIGHTNESS_SMOOTHING = 600.0  # arcmin


def coverage(mask: Array, nside: int, frame: str = "G", to_frame: str = "G") -> Array:
    """The fraction of each pixel at `nside`, in `to_frame`, that a mask in `frame` keeps."""
    own = hp.npix2nside(mask.size)
    kept = hp.ud_grade(mask.astype(np.float32), min(own, max(nside, _FINE_NSIDE)))
    if frame != to_frame:
        fine = max(nside, _FINE_NSIDE)
        directions = hp.Rotator(coord=[to_frame, frame])(hp.pix2vec(fine, np.arange(12 * fine**2)))
        kept = kept[hp.vec2pix(hp.npix2nside(kept.size), *directions)]
    return hp.ud_grade(kept, nside)


def degrade_mask(mask: Array, nside: int, frame: str = "G") -> Array:
    """The Galactic mask at `nside` that keeps each pixel of which more than half was kept."""
    return coverage(mask, nside, frame) > 0.5


def foreground_rank(maps: Sequence[Array], weight: Array) -> Array:
    """For each pixel, the share of the weighted sky that is fainter in these Q/U maps together."""
    squared = weight**2
    powers = np.array([(qu**2).sum(axis=0) * squared for qu in maps])
    *smooth, norm = smooth_scalar(np.vstack([powers, squared]), _BRIGHTNESS_SMOOTHING)
    local = np.maximum(smooth, 0) / np.maximum(norm, 1e-3 * norm.max())
    typical = np.median(local[:, weight > 0], axis=1, keepdims=True)
    order = np.argsort((local / np.maximum(typical, 1e-30)).sum(axis=0), kind="stable")
    rank = np.empty(weight.size)
    rank[order] = squared[order].cumsum() / squared.sum()
    return rank


def galactic_cut(nside: int, sky_fraction: float) -> Array:
    """Keeps `sky_fraction` of the pixels, with a cut along the plane that widens at the centre."""
    x, y, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    distance = np.abs(z - 0.02 * y) / (1 + 0.35 * x + 0.01 * y)
    return distance.argsort(kind="stable").argsort() >= round((1 - sky_fraction) * z.size)
