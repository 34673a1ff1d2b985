"""Whether a map's values fit the pixel ordering that its file claims."""

import healpy as hp
import numpy as np

from cobaya_deltamap.base.arrays import Array

_SAMPLE = 100_000
_SIGMAS = 6.0


def seems_misordered(qu: Array, nested: bool) -> bool:
    """Whether neighbouring pixels would be clearly more alike in the other ordering.

    `qu` is the RING map that came from a file read as `nested`, or not. White noise has no order,
    so it is never suspected.
    """
    npix = qu.shape[-1]
    nside = hp.npix2nside(npix)
    pixels = np.arange(npix) if npix <= _SAMPLE else np.random.default_rng(0).choice(npix, _SAMPLE)
    # The south-west and south-east neighbours always exist, and are on another ring.
    pairs = np.array([np.tile(pixels, 2), hp.get_all_neighbours(nside, pixels)[[0, 6]].ravel()])
    other = (hp.nest2ring if nested else hp.ring2nest)(nside, pairs)
    agreements, counts = [], []
    for indices in (pairs, other):
        products = np.nan_to_num(np.sign(qu[:, indices])).prod(axis=1)
        counts.append(max(np.count_nonzero(products), 1))
        agreements.append(products.sum() / counts[-1])
    claimed, alternative = agreements
    return bool(
        alternative - max(claimed, 0) > _SIGMAS * np.sqrt(2 * (1 - claimed**2) / min(counts)) + 0.02
    )
