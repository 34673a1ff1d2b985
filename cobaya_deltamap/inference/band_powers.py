"""The CMB's spectra in bands of multipoles, as a part measures them."""

from dataclasses import dataclass

import numpy as np

from cobaya_deltamap.base import linalg
from cobaya_deltamap.base.arrays import Array

from .maps.space import Space

_WIDTHS = (1, 3)  # of the bands of EE and of BB
_RESOLVED = 0.1  # eigenvalue of the bands' correlation below which they are not unmixed


@dataclass(frozen=True, eq=False)
class BandPowers:
    """`values` estimate Σ_ℓ `windows` × C_ℓ in µK², once the other field's leak is subtracted.

    `fields` is 0 for a band of EE and 1 for one of BB. Within the multipoles of the part,
    a window has unit sum, the mean `ell` and the rms `width`.
    """

    fields: Array
    ell: Array
    width: Array
    values: Array
    covariance: Array
    windows: Array

    @classmethod
    def normalized(
        cls,
        fields: Array,
        offsets: Array,
        covariance: Array,
        windows: Array,
        spectra: Array,
        scales: tuple[int, int],
    ) -> "BandPowers":
        """From estimates with any scale, given as `offsets` from their mean for these `spectra`.

        Their `windows` have an axis for EE and BB.
        """
        ell = np.arange(scales[0], scales[1] + 1)
        windows = windows[np.arange(len(fields)), fields]
        own = windows[:, ell]
        scale = 1 / own.sum(axis=1)
        peak = own * (own > 0.05 * own.max(axis=1, keepdims=True))  # without the side lobes
        peak /= peak.sum(axis=1, keepdims=True)
        width = np.sqrt((peak * (ell - (peak @ ell)[:, None]) ** 2).sum(axis=1))
        values = offsets + (windows * spectra[fields, : windows.shape[1]]).sum(axis=1)
        covariance = covariance * np.outer(scale, scale)
        windows = windows * scale[:, None]
        return cls(fields, peak @ ell, width, values * scale, covariance, windows)


def quadratic_band_powers(space: Space, total: Array, cmb: Array, spectra: Array) -> BandPowers:
    """One step of the quadratic estimator for a map with the covariance `total`, from `spectra`."""
    shapes, fields = [], []
    for field, width in enumerate(_WIDTHS):
        ell = np.arange(space.pixels.scales[0], space.pixels.scales[1] + 1)
        for band in np.array_split(ell, max(ell.size // width, 1)):
            shapes.append(np.zeros((2, space.lmax + 1)))
            shapes[-1][field, band] = 1.0
            fields.append(field)
    precision = linalg.symmetric(linalg.inverse(linalg.cholesky(total)))
    filtered, score, overlaps = precision @ cmb, [], []
    for shape in shapes:
        template = linalg.symmetric(space.signal(shape))
        score.append((filtered @ template @ filtered - np.vdot(precision, template)) / 2)
        overlaps.append(space.pixels.traces(precision @ template @ precision) / 2)
    # A patch cannot tell all bands apart, so each estimate keeps the width that the sky gives it.
    information = np.tensordot(overlaps, shapes, ([1, 2], [1, 2]))
    scale = information.diagonal() ** -0.5
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    unmixing = (vectors / np.maximum(values, _RESOLVED)) @ vectors.T * np.outer(scale, scale)
    covariance, windows = unmixing @ information @ unmixing.T, np.tensordot(unmixing, overlaps, 1)
    offsets, scales = unmixing @ score, space.pixels.scales
    return BandPowers.normalized(np.array(fields), offsets, covariance, windows, spectra, scales)
