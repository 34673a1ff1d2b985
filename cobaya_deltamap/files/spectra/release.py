"""What every reader of cross-spectra returns, and the steps that they share."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError, choose
from cobaya_deltamap.data.cross_spectra import CrossSpectra
from cobaya_deltamap.physics.bands import Band

_GHZ = (1.0, 3000.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Release:
    """The `spectra` between the channels `names`, in every band that the `files` have.

    `recommended` marks the bands that the release itself selects, and `unused` says in words what
    was left out. `lacking` says why there is no covariance, if there is none.
    """

    path: Path
    names: list[str]
    bands: list[Band]
    spectra: CrossSpectra
    recommended: Array
    convention: str
    unused: list[str]
    lacking: str
    files: list[Path]


def chosen_channels(known: Sequence[str], wanted: Sequence[str], where: str) -> list[str]:
    """The `wanted` channels, once each, or else all that are `known`."""
    return list(dict.fromkeys(choose("channel", name, known, where) for name in wanted or known))


def band_of(nu: Array, response: Array, where: str) -> Band:
    """The band with this response to spectral radiance at `nu` GHz, named for its centre."""
    if not (nu.size and np.isfinite([nu, response]).all()) or np.unique(nu).size < nu.size:
        raise InputError(f"{where}: the bandpass needs one finite response for each frequency.")
    order = np.argsort(nu)
    nu, response = nu[order], response[order]
    area = response * (np.gradient(nu) if nu.size > 1 else 1.0)
    if not area.sum() > -2 * area[area < 0].sum():
        raise InputError(f"{where}: the bandpass must be mostly positive, on a linear scale.")
    centre = float(area @ nu / area.sum())
    if not (_GHZ[0] <= centre <= _GHZ[1] and nu[0] >= 0):
        raise InputError(
            f"{where}: the bandpass is centred on {centre:.4g}. Give its frequencies in GHz."
        )
    if np.count_nonzero(response) == 1:
        return Band.top_hat(float(nu[response != 0][0]))
    return Band.tabulated(float(f"{centre:.4g}"), nu, response)
