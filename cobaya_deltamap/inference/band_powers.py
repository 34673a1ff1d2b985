"""The CMB's spectra in bands of multipoles, as a part measures them."""

from dataclasses import dataclass

import numpy as np

from cobaya_deltamap.base import linalg
from cobaya_deltamap.base.arrays import Array

from .maps.space import Space

_WIDTHS = (1, 3)  # of the bands of EE and of BB
_RESOLVED = 0.1  # eigenvalue of the bands' correlation below which they are not unmixed
_SIDE_LOBE = 0.05  # of a window's peak


@dataclass(frozen=True, eq=False)
class BandPowers:
    """`values` estimate Σ_ℓ `windows` × C_ℓ in µK², once the other field's leak is subtracted.

    `fields` is 0 for a band of EE, 1 for BB and 2 for EB. Each window has unit sum, and without its
    side lobes the mean `ell` and the rms `width`.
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
    ) -> "BandPowers":
        """From estimates with any scale, given as `offsets` from their mean for these `spectra`.

        Their `windows` have an axis for EE and BB. Whatever an estimate responds to outside the
        window of its own field is thereby subtracted, at these `spectra`.
        """
        windows, ell = windows[np.arange(len(fields)), fields], np.arange(windows.shape[-1])
        scale = 1 / windows.sum(axis=1)
        peak = windows * (windows > _SIDE_LOBE * windows.max(axis=1, keepdims=True))
        peak /= peak.sum(axis=1, keepdims=True)
        width = np.sqrt((peak * (ell - (peak @ ell)[:, None]) ** 2).sum(axis=1))
        values = offsets + (windows * spectra[fields, : windows.shape[1]]).sum(axis=1)
        covariance = covariance * np.outer(scale, scale)
        windows = windows * scale[:, None]
        return cls(fields, peak @ ell, width, values * scale, covariance, windows)

    @classmethod
    def of_eb(cls, values: Array, covariance: Array, windows: Array) -> "BandPowers":
        """From estimates with any scale, whose mean is the sum of `windows` times the sky's EB."""
        fields, none = np.full(len(values), 2), np.zeros((3, windows.shape[1]))
        return cls.normalized(fields, values, covariance, none + windows[:, None], none)


def quadratic_band_powers(space: Space, total: Array, cmb: Array, spectra: Array) -> BandPowers:
    """One step of the quadratic estimator for a map with the covariance `total`, from `spectra`.

    On a cut sky the estimates also see multipoles outside the part. The windows of BB keep those.
    EE falls a hundredfold across the part, so a mean that included them would be far from any C_ℓ
    of its band. They are subtracted, like the leak between E and B.
    """
    shapes, fields, ell = [], [], np.arange(space.pixels.scales[0], space.pixels.scales[1] + 1)
    for field, width in enumerate(_WIDTHS):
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
    windows[:, 0] *= np.isin(np.arange(space.lmax + 1), ell)
    return BandPowers.normalized(np.array(fields), unmixing @ score, covariance, windows, spectra)
