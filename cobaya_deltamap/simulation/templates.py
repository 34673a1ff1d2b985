"""The maps from which foregrounds are simulated: synthetic ones, or a user's."""

import logging
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import healpy as hp
import numpy as np
from scipy.optimize import brentq

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.files.maps.conventions import Hints
from cobaya_deltamap.files.maps.healpix import MapFile
from cobaya_deltamap.physics.bands import Band
from cobaya_deltamap.physics.harmonics import (
    analyze,
    as_complex,
    as_pairs,
    mode_count,
    multipoles,
    smooth_scalar,
    synthesize,
)
from cobaya_deltamap.physics.masks import galactic_cut

SYNCHROTRON_FREQUENCY = 30.0
DUST_FREQUENCY = 353.0
AME_POLARIZATION = 0.02
STANDARD_SKY_FRACTION = 0.56
_LOCAL_ARCMIN = 300.0  # the FWHM over which a template's local power is averaged


@dataclass(frozen=True, eq=False)
class Templates:
    """Galactic maps. Q/U are in µK_RJ: synchrotron and 2%-polarized AME at 30 GHz, dust at 353."""

    synchrotron: Array
    beta_s: Array
    dust: Array
    beta_d: Array
    temperature: Array
    ame: Array | None


def read_templates(path: Path) -> Templates:
    """Read a file with columns SYNCH_Q, _U, _BETA, DUST_Q, _U, _BETA, _TEMP and maybe AME_Q, _U."""
    file = MapFile.open(path)
    names = {name.upper(): name for name in file.columns}
    if file.frame not in (None, "G"):
        raise InputError(f"{path}: the templates must be in Galactic coordinates. Rotate them.")

    def read(*wanted: str, frequency: float | None = None) -> Array:
        for name in wanted:
            if name not in names:
                raise InputError(f"{path}: the column {name} is missing. See docs/simulation.md.")
        columns = [names[name] for name in wanted]
        if frequency is None:
            maps = file.read(columns)[0]
        else:
            band = Band.top_hat(frequency)
            pair = MapFile.open(path, Hints(columns=tuple(columns)))
            maps = pair.read_qu(band) / band.cmb_per_rayleigh_jeans()
        if np.isnan(maps).any():
            raise InputError(f"{path}: {wanted[0]} has missing pixels. Templates must be full-sky.")
        return maps

    return Templates(
        synchrotron=read("SYNCH_Q", "SYNCH_U", frequency=SYNCHROTRON_FREQUENCY),
        beta_s=read("SYNCH_BETA"),
        dust=read("DUST_Q", "DUST_U", frequency=DUST_FREQUENCY),
        beta_d=read("DUST_BETA"),
        temperature=read("DUST_TEMP"),
        ame=read("AME_Q", "AME_U", frequency=SYNCHROTRON_FREQUENCY) if "AME_Q" in names else None,
    )


@lru_cache(maxsize=1)
def synthetic_templates(nside: int, seed: int) -> Templates:
    """Random maps with the amplitudes, spectra and index scatter of the PySM d1s1 sky."""
    streams = [np.random.default_rng(s) for s in np.random.SeedSequence([0x736B79, seed]).spawn(5)]
    dust = _polarized_field(streams[1], nside, rms=17.0, rms_kept=4.2)
    return Templates(
        synchrotron=_polarized_field(streams[0], nside, rms=20.0, rms_kept=7.4),
        beta_s=-3.0 + 0.063 * _scalar_field(streams[2], nside, -2.5),
        dust=dust,
        beta_d=1.54 + 0.037 * _scalar_field(streams[3], nside, -2.0),
        temperature=20.9 + 2.15 * _scalar_field(streams[4], nside, -2.5),
        ame=0.44 * dust,
    )


def very_variable(maps: Templates, nside: int, seed: int) -> Templates:
    """A stand-in for PySM's d10s5: these amplitudes at `nside` or finer, with new index maps.

    The dust's indices vary about as much as those of Planck's GNILC maps, which d10 uses, with a
    correlation of −0.8.
    """
    nside = max(nside, hp.npix2nside(maps.beta_d.size))
    rngs = [np.random.default_rng(s) for s in np.random.SeedSequence([0x766172, seed]).spawn(6)]
    synchrotron, dust, other = (_scalar_field(rng, nside, -2.0) for rng in rngs[:3])
    return Templates(
        synchrotron=_continued(maps.synchrotron, nside, rngs[3]),
        beta_s=-3.1 + 0.1 * synchrotron,
        dust=_continued(maps.dust, nside, rngs[4]),
        beta_d=1.6 + 0.13 * dust,
        temperature=19.4 + 1.3 * (-0.8 * dust + 0.6 * other),
        ame=None if maps.ame is None else _continued(maps.ame, nside, rngs[5]),
    )


def _continued(qu: Array, nside: int, rng: np.random.Generator) -> Array:
    """Q and U at `nside`. From ℓ = 1.5 to 2 times their own Nside, they give way to a random field
    with C_ℓ ∝ ℓ^−2.5. That has the local power, and the shares of E and B, of their last octave.

    Every filter is smooth, or the Galactic plane would ring across the sky.
    """
    own = hp.npix2nside(qu.shape[-1])
    if nside == own:
        return qu
    known, low = analyze(qu, 2 * own, iterations=1), multipoles(2 * own)
    octave = np.sin(np.pi * np.clip(low / own - 1, 0, 1)) ** 2
    measured = (synthesize(known * octave, nside) ** 2).sum(axis=0, keepdims=True)
    local = np.maximum(smooth_scalar(measured, _LOCAL_ARCMIN), 0)
    powers = ((known * octave) ** 2).sum(axis=1, keepdims=True)
    of_the_law = octave**2 @ low**-2.5 / (4 * np.pi)
    ell = multipoles(3 * nside - 1)
    handover = np.pi / 2 * np.sin(np.pi / 2 * np.clip(2 * ell / own - 3, 0, 1)) ** 2
    rms = np.sqrt(powers / powers.sum() * ell**-2.5 / of_the_law) * np.sin(handover)
    added = synthesize(rms * rng.standard_normal((ell.size, 2)).T, nside)
    return synthesize(known * np.cos(handover[: low.size]), nside) + np.sqrt(local) * added


def two_clouds(maps: Templates, seed: int) -> tuple[Templates, Templates]:
    """The dust split into a near and a far cloud, which add up to it at 353 GHz.

    The far one has 40% of the amplitude, and a polarization angle that differs by 20° rms. Its
    indices are independent of the near one's, with the same rms, β higher by 0.05 and T lower by
    10%.
    """
    nside, sequence = hp.npix2nside(maps.beta_d.size), np.random.SeedSequence([0x636C64, seed])
    turn, beta, log_t = (
        _scalar_field(np.random.default_rng(stream), nside, -2.5) for stream in sequence.spawn(3)
    )
    dust = as_pairs(0.4 * as_complex(maps.dust) * np.exp(2j * np.radians(20) * turn))
    own = np.log(maps.temperature)
    far = replace(
        maps,
        dust=dust,
        beta_d=maps.beta_d.mean() + 0.05 + maps.beta_d.std() * beta,
        temperature=0.9 * np.exp(own.mean() + own.std() * log_t),
    )
    return replace(maps, dust=maps.dust - dust), far


def _polarized_field(rng: np.random.Generator, nside: int, rms: float, rms_kept: float) -> Array:
    """C_ℓ ∝ ℓ^−2.7, brightened and aligned in the plane to the given rms in and out of a cut."""
    lmax = 2 * nside
    modes = rng.standard_normal((mode_count(lmax), 2)).T * multipoles(lmax) ** -1.35
    field = synthesize(modes, nside)
    field /= np.sqrt(2 * np.mean(field**2))
    x, _, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    plane = np.exp(-np.abs(z) / 0.12) * (1 + 0.5 * x)
    disc = plane * (field + [[0.7], [0.0]])
    kept = galactic_cut(nside, STANDARD_SKY_FRACTION)

    def mismatch(boost: float) -> float:
        power = ((field + boost * disc) ** 2).sum(axis=0)
        return power.mean() / power[kept].mean() - (rms / rms_kept) ** 2

    field += brentq(mismatch, 0, 1e3) * disc
    return field * rms / np.sqrt(2 * np.mean(field**2))


def _scalar_field(rng: np.random.Generator, nside: int, slope: float) -> Array:
    """A Gaussian field with zero mean, unit rms and C_ℓ ∝ (ℓ+1)^slope."""
    ell, m = hp.Alm.getlm(2 * nside)
    real, imaginary = rng.standard_normal((2, ell.size))
    alm = np.where(m == 0, real, (real + 1j * imaginary) / np.sqrt(2)) * (ell + 1.0) ** (slope / 2)
    log = logging.getLogger("healpy")  # it reports a beam of zero width into Cobaya's log
    disabled, log.disabled = log.disabled, True
    field = hp.alm2map(alm, nside)
    log.disabled = disabled
    return (field - field.mean()) / field.std()
