"""What a cell's mean product owes to each multipole of the sky and to the noise in each pixel.

White noise in the cell's region is taken back through the transposed analysis. Without the
weight's derivatives the mean square of the result is known exactly, so the random probes measure
only a small correction, and a few of them suffice.
"""

from dataclasses import dataclass

import healpy as hp
import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.physics.harmonics import to_harmonics

from .needlets import Needlet
from .pure_b import PureB

PROBES = 8  # they leave about 0.1 of a cell's own statistical error


@dataclass(frozen=True, eq=False)
class CellResponse:
    """`total` is the cell's sum of squares for white noise of unit power.

    `pixels` is the share of that from each pixel, and `spectra` from EE and BB at each ℓ.
    """

    total: float
    pixels: Array
    spectra: Array


def cell_response(
    pure: PureB, needlet: Needlet, region: Array, reach: int, rng: np.random.Generator
) -> CellResponse:
    """The response of one band in one region, with multipoles up to `reach`."""
    area = 4 * np.pi / region.size
    correction, spectra, control = (
        np.zeros(region.size),
        np.zeros((2, reach + 1)),
        np.zeros(reach + 1),
    )
    probed = 0.0
    for _ in range(PROBES):
        alm = needlet.transposed(region * rng.choice([-1.0, 1.0], region.size) / np.sqrt(area))
        pattern, plain = pure.transposed(alm, needlet.lmax)
        squares = (pattern**2).sum(axis=0)
        correction += (squares - (plain**2).sum(axis=0)) / PROBES
        probed += area * squares.sum()
        spectra += [_power(each, reach) for each in to_harmonics(pattern, reach, 2)]
        control[: needlet.lmax + 1] += _power(alm, needlet.lmax)
    pixels = area * (pure.weight**2 * needlet.spread(region) + correction)
    spectra /= probed
    # The probes' own spectrum is known on average, which takes most of the scatter out of BB.
    expected = (2 * np.arange(len(needlet.band)) + 1) * needlet.band**2
    spectra[1, : expected.size] += expected / expected.sum()
    spectra[1] -= control / control.sum()
    total = float(pixels.sum())
    return CellResponse(total, (pixels / total).astype(np.float32), spectra)


def _power(alm: Array, lmax: int) -> Array:
    """Σ_m |a_ℓm|²."""
    return (2 * np.arange(lmax + 1) + 1) * hp.alm2cl(alm)
