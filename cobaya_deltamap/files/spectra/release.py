"""What every reader of cross-spectra returns, and the steps that they share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError, choose
from cobaya_deltamap.data.cross_spectra import CrossSpectra, pair_numbers
from cobaya_deltamap.files.tables.bandpasses import MOST_ROWS
from cobaya_deltamap.files.tables.table import limit_rows
from cobaya_deltamap.physics.bands import Band
from cobaya_deltamap.physics.cmb import reference_spectra

_GHZ = (1.0, 3000.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Release:
    """The `spectra` between the channels `names`, in every band that the `files` have.

    It has `offered` those and any others.
    `recommended` marks the bands that the release itself selects, and `unused` says in words what
    was left out. `lacking` says why there is no covariance, if there is none. `e_fault` says why
    its EE and EB could not be read, if it has any. If it has a lensing template of the name
    `template`, then `with_template` is its BB with that as the last tracer. Unless
    `unit_known`, only their size can show that the spectra are in µK_CMB².
    """

    path: Path
    names: list[str]
    offered: list[str]
    bands: list[Band]
    spectra: CrossSpectra
    recommended: Array
    convention: str
    unused: list[str]
    lacking: str
    files: list[Path]
    e_fault: str
    template: str = ""
    with_template: CrossSpectra | None = None
    unit_known: bool = True


def with_e_modes(
    spectra: CrossSpectra, values: Array, windows: Array, eb_covariance: Array | None
) -> CrossSpectra:
    """`values` and `windows` have, for each band, the `pairs_of` EE and then each E with each B.

    A turn leaks E modes into BB through the window of BB. So each value is scaled by what that
    window makes of the CMB's EE, over what its own does.
    """
    shape, cmb = spectra.values.shape, reference_spectra().scalar[0]
    own, of_bb = (w[..., : cmb.size] @ cmb[: w.shape[-1]] for w in (windows, spectra.windows))
    pairs = shape[-1] * (shape[-1] + 1) // 2
    places = np.array(
        [pair_numbers(shape[-1]), pairs + np.arange(shape[-1] ** 2).reshape(shape[1:])]
    )
    with np.errstate(divide="ignore", invalid="ignore"):  # it may be in a band that is not used
        factors = of_bb[spectra.window_rows][:, None] / own[:, places]
        ee, eb = np.swapaxes(factors * values[:, places], 0, 1)
        if eb_covariance is not None:
            scale = np.multiply.outer(factors[:, 1], factors[:, 1])
            eb_covariance = eb_covariance.reshape(scale.shape) * scale
    return replace(spectra, ee=ee, eb=eb, eb_covariance=eb_covariance)


def chosen_channels(known: Sequence[str], wanted: Sequence[str], where: str) -> list[str]:
    """The `wanted` channels, once each, or else all that are `known`."""
    return list(dict.fromkeys(choose("channel", name, known, where) for name in wanted or known))


def band_of(nu: Array, response: Array, where: str) -> Band:
    """The band with this response to spectral radiance at `nu` GHz, named for its centre."""
    limit_rows(f"{where}: the bandpass", nu.size, MOST_ROWS)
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
