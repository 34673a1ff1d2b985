"""Seeded B-mode cross-spectra, as an experiment's own pipeline would deliver them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
import yaml

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.data.cross_spectra import CrossSpectra, SpectraDataset
from cobaya_deltamap.files.maps.healpix import MapFile
from cobaya_deltamap.files.output import staged
from cobaya_deltamap.files.section import Section
from cobaya_deltamap.files.spectra.sacc_files import write_sacc
from cobaya_deltamap.physics.cmb import Spectra, reference_spectra
from cobaya_deltamap.physics.harmonics import analyze, multipoles, synthesize
from cobaya_deltamap.physics.masks import coverage
from cobaya_deltamap.preparation.spectra.default_model import default_model
from cobaya_deltamap.preparation.survey.observation import Observation, read_observation
from cobaya_deltamap.preparation.survey.reader import SURVEY_CHANNEL_KEYS

from .instrument import channel_entries, read_mask
from .presets import NOMINAL_SKY, survey_preset
from .signal import Signal, generators
from .sky import Sky
from .survey import SURVEY_FILE

_BAND_WIDTH = 15
_HIGHEST = 512
_TAPER = np.radians(8.0)  # FWHM of the smoothing that rounds off the mask


class SpectraSimulation:
    """The BB spectra between an instrument's channels, in bands of about 15 from `lmin` to `lmax`.

    The foregrounds' spectra are measured once, on the `sky` inside the `mask`. A realization adds
    as many Gaussian modes of the CMB and the noise as that area has in each band. `write` saves
    one as SACC files with a survey file, and `realize` gives its dataset. The other arguments, and
    `truth`, are those of `SurveySimulation`.
    """

    def __init__(
        self,
        channels: str | Sequence[Mapping[str, Any]] = "so_sat",
        *,
        r: float = 0.01,
        s: float = 1.0,
        sky: Sky | None = None,
        mask: float | str | PathLike[str] | Array | MapFile | None = None,
        lmin: int = 30,
        lmax: int = 255,
        systematics: Mapping[str, float] | None = None,
        spectra: Spectra | None = None,
    ) -> None:
        if not 2 <= lmin <= lmax <= _HIGHEST:
            raise InputError(f"Cross-spectra need 2 ≤ lmin ≤ lmax ≤ {_HIGHEST}.")
        if any(name.startswith("angle_") for name in systematics or {}):
            raise InputError("Simulated cross-spectra hold only BB, and have no angles.")
        nside = max(1 << int(np.ceil(np.log2(lmax / 2))), 16)
        listed = survey_preset(channels) if isinstance(channels, str) else channels
        entries = channel_entries(listed, SURVEY_CHANNEL_KEYS)
        observations = [_observation(entry, nside, lmin, lmax) for entry in entries]
        described = [each.channel for each in observations]
        if mask is None:
            mask = NOMINAL_SKY.get(channels, 0.7) if isinstance(channels, str) else 0.7
        kept, frame = read_mask(mask, nside)
        kept = coverage(kept, nside, frame)
        self._signal = Signal(
            described,
            sky or Sky(),
            kept,
            r=r,
            s=s,
            nside=nside,
            lmax=min(3 * nside - 1, round(1.25 * lmax)),
            systematics=systematics or {},
            spectra=spectra,
        )
        self.truth, self.spectra = self._signal.truth, spectra

        ell = np.arange(lmax + 1)
        windows, centres = _windows(lmin, lmax)
        self._modes = np.maximum(np.rint(kept.mean() * (windows > 0) @ (2 * ell + 1)), 1)
        gains = np.outer(self._signal.gains, self._signal.gains)
        self._foregrounds = gains * _binned_products(self._signal.foregrounds, kept, windows)
        noise = np.array([np.diag(each) for each in windows @ _noise(observations, lmax).T])
        cmb, lensing = (
            (windows @ each[1, ell])[:, None, None]
            for each in (self._signal.cmb, reference_spectra().scalar)
        )
        self._random, fiducial = gains * cmb + noise, self._foregrounds + lensing
        expected = CrossSpectra(
            ell=centres,
            values=self._foregrounds + gains * cmb,
            windows=windows,
            window_rows=np.arange(len(windows))[:, None, None] * np.ones(gains.shape, int),
            noise=noise,
            fiducial=fiducial,
            covariance=wishart_covariance(fiducial + noise, self._modes),
        )
        if self._modes[0] < len(described):
            raise InputError(
                f"The first band has {self._modes[0]:.0f} modes, fewer than there are channels. "
                "Raise lmin, or keep more of the sky."
            )
        names, bands = [c.name for c in described], [c.band for c in described]
        dataset = SpectraDataset.of(names, bands, expected, source="the simulation")
        self.expected = replace(dataset, stated_model=default_model(dataset))
        """The dataset with the mean of all realizations."""

    def realize(self, seed: int | Sequence[int] = 0) -> SpectraDataset:
        """The dataset with the CMB and the noise that `seed` draws."""
        (rng,), spectra = generators(seed, 1), self.expected.spectra
        bands = zip(self._foregrounds, self._random, self._modes.astype(int), strict=True)
        measured = np.array([_mean_product(*band, rng) for band in bands])
        return replace(
            self.expected,
            spectra=replace(spectra, values=measured - spectra.noise),
            provenance=self._signal.provenance(seed),
        )

    def write(
        self, folder: str | PathLike[str], seed: int | Sequence[int] = 0, *, force: bool = False
    ) -> Path:
        """Write the three SACC files and the survey file, and return the path of that."""
        dataset = self.realize(seed)
        files = {
            "spectra": ("cls_coadd.fits", dataset.spectra.values),
            "spectra_noise": ("cls_noise.fits", dataset.spectra.noise),
            "spectra_fiducial": ("cls_fid.fits", dataset.spectra.fiducial),
        }
        with staged(Path(folder), force=force) as stage:
            for key, (name, values) in files.items():
                assert values is not None
                write_sacc(dataset, values, stage / name, covariance=key == "spectra")
            content = {key: name for key, (name, _) in files.items()} | {"truth": self.truth}
            text = yaml.safe_dump(content, sort_keys=False, default_flow_style=None, width=200)
            (stage / SURVEY_FILE).write_text(text, encoding="utf-8")
        return Path(folder) / SURVEY_FILE


def wishart_covariance(total: Array, modes: Array) -> Array:
    """Cov(R_ij, R_kl) = (C_ik C_jl + C_il C_jk) / ν in each band, and none between bands."""
    i, j = np.tril_indices(total.shape[-1])
    blocks = total[:, i][..., i] * total[:, j][..., j] + total[:, i][..., j] * total[:, j][..., i]
    return np.einsum("ab,apq->apbq", np.diag(1 / modes), blocks)


def _observation(entry: Section, nside: int, lmin: int, lmax: int) -> Observation:
    top = Section({"fwhm_arcmin": 0}, ["fwhm_arcmin"], entry.where, entry.folder)
    found = read_observation(top, entry, nside, lmax, lmax)
    found.require_multipoles(lmin, lmax)
    if found.anisotropic or not found.channel.noise.level:
        raise entry.error("cross-spectra need even noise above zero: `noise` or `noise_spectrum`.")
    return found


def _windows(lmin: int, lmax: int) -> tuple[Array, Array]:
    """Weights on C_ℓ that give the mean D_ℓ of each band, and the bands' centres."""
    ell = np.arange(lmin, lmax + 1)
    bands = np.array_split(ell, max(round(ell.size / _BAND_WIDTH), 1))
    windows = np.zeros((len(bands), lmax + 1))
    for window, band in zip(windows, bands, strict=True):
        window[band] = band * (band + 1) / (2 * np.pi * band.size)
    return windows, np.array([band.mean() for band in bands])


def _noise(observations: Sequence[Observation], lmax: int) -> Array:
    """N_ℓ of each channel's B modes, with the beam and the filtering divided out."""
    found = []
    for each in observations:
        seen = (each.smoothing * each.filtering[1])[: lmax + 1] ** 2
        power = each.channel.noise.level**2 * each.channel.noise.power(lmax)[1]
        found.append(np.divide(power, seen, out=np.zeros(lmax + 1), where=seen > 0))
    return np.array(found)


def _binned_products(modes: Array, kept: Array, windows: Array) -> Array:
    """The pseudo-spectra in B of these E and B `modes` of each channel, on the `kept` sky."""
    nside, lmax = hp.npix2nside(kept.size), windows.shape[1] - 1
    weight = np.clip(2 * hp.smoothing(1.0 * kept, _TAPER, lmax=2 * nside, iter=0) - 1, 0, 1) ** 2
    b = np.array([analyze(weight * synthesize(each, nside), lmax)[1] for each in modes])
    ell = multipoles(lmax)
    shares = windows[:, ell] / ((2 * ell + 1) * np.mean(weight**2))
    return np.array([(b * share) @ b.T for share in shares])


def _mean_product(fixed: Array, random: Array, modes: int, rng: np.random.Generator) -> Array:
    """Of `modes` values, each a Gaussian with the covariance `random` plus a part that is the
    same in every realization, and whose own mean product is `fixed`."""
    values = rng.standard_normal((modes, len(fixed))) @ np.linalg.cholesky(random).T
    powers, axes = np.linalg.eigh(fixed)
    values[: len(fixed)] += (axes * np.sqrt(modes * np.maximum(powers, 0))).T
    return values.T @ values / modes
