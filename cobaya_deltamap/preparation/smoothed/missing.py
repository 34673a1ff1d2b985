"""Missing pixels. Smoothing would spread them, so the patterns that they can reach are discarded.

The same pixels are set to zero in every channel, which keeps the foregrounds within the model.
The output then differs from that of complete maps only by a combination of the discarded patterns,
and the likelihood does not depend on what the missing values were.
"""

from collections.abc import Sequence

import healpy as hp
import numpy as np
from scipy.linalg import eigh

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.physics.masks import coverage
from cobaya_deltamap.preparation.survey.reader import SurveyChannel

from .resampling import Resampler

TOLERANCE = 1e-5
"""Patterns that the missing pixels reach with less than this relative amplitude are kept."""
_FEWEST_KEPT = 0.25  # of the modes of the kept sky


def widen(missing: Array, nside: int) -> Array:
    """The pixels at `nside` that overlap a missing pixel."""
    coarse = np.zeros(12 * nside**2, bool)
    own = hp.npix2nside(missing.size)
    if own < nside:
        return hp.ud_grade(missing.astype(float), nside) > 0
    coarse[hp.ring2nest(own, np.flatnonzero(missing)) // (own // nside) ** 2] = True
    return hp.reorder(coarse, n2r=True)


def check_masked(source: SurveyChannel, holes: Array, masked: Array | None) -> None:
    """Refuse missing pixels that lie wholly inside the kept sky of the Galactic mask `masked`."""
    nside = hp.npix2nside(holes.size)
    exposed = holes if masked is None else holes & (coverage(masked, nside, "G", source.frame) == 1)
    if exposed.any():
        raise InputError(
            f"{source.file.path}: there are missing pixels (NaN, UNSEEN, zero, or never hit) "
            "inside the kept sky. Give a `mask` that covers them, or run `prepare` without "
            "--nside and --seed, which takes a partly observed sky."
        )


def discarded_modes(
    resampler: Resampler, sources: Sequence[SurveyChannel], holes: Array, mask: Array
) -> Array:
    """One row for each pattern in the kept pixels that values in `holes` could produce."""
    window, keep = resampler.window, np.tile(mask, 2)
    reach = np.zeros((keep.sum(), keep.sum()))
    in_modes: dict[int, Array] = {}
    for source in sources:
        nside = source.nside
        if nside not in in_modes:
            in_modes[nside] = _reach_in_modes(resampler, holes, nside)
        weights = window.transfer() / source.smoothing
        covariance = resampler.pixel_covariance(in_modes[nside], source.frame, weights)
        reach += covariance[np.ix_(keep, keep)] / len(sources)
    # Unit white noise on the whole sky would give the largest pattern a variance of Npix / 4π.
    values, vectors = eigh(reach * 4 * np.pi / window.npix)
    affected = vectors[:, values > TOLERANCE**2]
    if affected.shape[1] > (1 - _FEWEST_KEPT) * keep.sum():
        raise InputError(
            f"The missing pixels ({holes.mean():.1%} of the sky) would be smoothed into the kept "
            f"sky: they reach {affected.shape[1]} of its {keep.sum()} modes through the "
            f"{window.fwhm_arcmin:g}′ beam. Run `prepare` without --nside and --seed, which "
            "masks first and takes a partly observed sky, or use maps that are complete."
        )
    modes = np.zeros((affected.shape[1], keep.size))
    modes[:, keep] = affected.T
    return modes


def _reach_in_modes(resampler: Resampler, holes: Array, nside: int) -> Array:
    working = min(nside, resampler.working_nside)
    region = widen(holes, working)
    if nside > working:  # the neighbours' centres enclose every finer pixel of the holes
        neighbours = hp.get_all_neighbours(working, np.flatnonzero(region))
        region[neighbours[neighbours >= 0]] = True
    power = np.outer([1.0, 1.0, 0.0], region)
    return resampler.mode_covariance(power, least_squares=nside == working)
