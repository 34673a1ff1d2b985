"""A survey file: full-resolution maps, each with its own beam, noise and conventions."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..dataset import REGULARIZING_NOISE, Channel, Noise, check_channels, template_window
from ..errors import InputError
from ..files.bandpasses import read_band, read_name
from ..files.conventions import Hints, settle_frames
from ..files.dataset_reader import SHARED_CHANNEL_KEYS, SHARED_KEYS, open_mask
from ..files.healpix import MapFile
from ..files.noise import read_by_multipole, read_matrix, read_noise_spectrum
from ..files.section import Section
from ..physics.windows import ARCMIN, Window, gaussian_beam, pixel_window

log = logging.getLogger("cobaya_deltamap")

_NOISE_KEYS = ("hits", "knee_ell", "knee_slope", "variance", "variance_units", "noise_spectrum")
_CHANNEL_KEYS = (*SHARED_CHANNEL_KEYS, "beam", "pixel_window", *_NOISE_KEYS)
_FILE_KEYS = ("map", "bandpass", "beam", "hits", "variance", "noise_spectrum", "noise_covariance")
_LARGEST_COVARIANCE_NSIDE = 32
_LARGEST_BOOST = 100.0  # of the common window over a channel's own


@dataclass(frozen=True, eq=False)
class SurveyChannel:
    """One input map.

    `channel.noise` describes the noise in that map as it is, except that its `pixel_level` is
    the regularizing noise still to be added. At most one of `hits` and `variance` modulates it.
    `transfer` is the beam and pixel window that the sky has in the map.
    """

    channel: Channel
    file: MapFile
    frame: str
    transfer: Array
    hits: MapFile | None
    variance: MapFile | None

    def analysis_lmax(self, window: Window) -> int:
        """How far the map is analyzed: far enough for the dataset and for a template."""
        return max(window.lmax, min(template_window(window.nside).lmax, 2 * self.file.nside))


@dataclass(frozen=True, eq=False)
class Survey:
    """A survey whose headers and small files have been read and checked. No map has been."""

    channels: tuple[SurveyChannel, ...]
    mask: MapFile | None
    common_noise: float
    inputs: tuple[Path, ...]


def read_survey(path: Path, window: Window) -> Survey:
    """Read a survey file, and check that it can be brought to `window`."""
    top = Section.open(path, SHARED_KEYS)
    entries = top.entries("channels", _CHANNEL_KEYS)
    channels = [_read_channel(top, entry, window) for entry in entries]
    check_channels([c.channel for c in channels], top.where)
    mask = open_mask(top) if "mask" in top else None
    files = [c.file for c in channels] + ([mask] if mask else [])
    frames = settle_frames({str(file.path): file.frame for file in files})

    regularizer = REGULARIZING_NOISE if any(c.channel.noise.level for c in channels) else 0.0
    for index, (entry, found) in enumerate(zip(entries, channels, strict=True)):
        frame = frames[str(found.file.path)]
        for other in filter(None, (found.hits, found.variance)):
            if other.nside != found.file.nside or other.frame not in (None, frame):
                raise InputError(
                    f"{other.path}: it needs the Nside and frame of {found.file.path}."
                )
        noise = replace(found.channel.noise, pixel_level=entry.number("pixel_noise", regularizer))
        channels[index] = replace(found, frame=frame, channel=replace(found.channel, noise=noise))
    inputs = [entry.file(key) for entry in entries for key in _FILE_KEYS if key in entry]
    return Survey(
        channels=tuple(channels),
        mask=mask,
        common_noise=top.number("common_noise", REGULARIZING_NOISE),
        inputs=(path, *inputs, *([mask.path] if mask else [])),
    )


def _read_channel(top: Section, entry: Section, window: Window) -> SurveyChannel:
    band, hints = read_band(entry), Hints.of(top, entry)
    file = MapFile.open(entry.file("map"), hints)
    file.hints.unit(file.columns[file.stokes_columns()[0]], str(file.path), quiet=True)
    if window.lmax > 2 * file.nside:
        raise InputError(
            f"{file.path}: a map of Nside {file.nside} is reliable up to ℓ = {2 * file.nside}, "
            f"not {window.lmax}. Lower --nside or --lmax."
        )
    transfer = _read_beam(top, entry, window.lmax)
    if (entry if "pixel_window" in entry else top).flag("pixel_window"):
        transfer = transfer * pixel_window(file.nside, window.lmax)
    if np.any(window.transfer() > _LARGEST_BOOST * transfer):
        raise entry.error(
            "its beam is much wider than the common one, and cannot be deconvolved. Beams are in "
            "arcmin. Lower --nside, or raise --fwhm."
        )
    layout = {key: value for key, value in hints.values.items() if key != "units"}
    hits = MapFile.open(entry.file("hits"), Hints(layout)) if "hits" in entry else None
    variance = None
    if "variance" in entry:
        stated = Hints.of(entry, prefix="variance_")
        variance = MapFile.open(
            entry.file("variance"), replace(stated, values=layout | {**stated.values})
        )
    channel = Channel(read_name(entry), band, _read_noise(entry, file.nside, window.lmax))
    return SurveyChannel(channel, file, "G", transfer, hits, variance)


def _read_beam(top: Section, entry: Section, lmax: int) -> Array:
    if entry.at_most_one("fwhm_arcmin", "beam") == "beam":
        beam = read_by_multipole(entry.file("beam"), lmax, 1)[0]
        if not 0.5 < beam[2] < 1.5:
            raise InputError(
                f"{entry.file('beam')}: b_ℓ must be close to 1 at low ℓ. Normalize it."
            )
        return beam
    if "fwhm_arcmin" not in entry and "fwhm_arcmin" not in top:
        log.warning("%s: taken to have no beam. Set fwhm_arcmin (0 for none).", entry.where)
    return gaussian_beam(entry.number("fwhm_arcmin", top.number("fwhm_arcmin", 0.0)), lmax)


def _read_noise(entry: Section, nside: int, lmax: int) -> Noise:
    kind = entry.at_most_one("noise", "variance", "noise_spectrum", "noise_covariance")
    modifier = entry.at_most_one("hits", "knee_ell")
    if kind is None or (modifier and kind != "noise"):
        raise entry.error(
            "describe the noise by one of `noise` (µK·arcmin; with `hits` or `knee_ell` if it is "
            "not white), `variance`, `noise_spectrum` and `noise_covariance`."
        )
    if "knee_slope" in entry and modifier != "knee_ell":
        raise entry.error("knee_slope needs knee_ell.")
    if kind == "variance":
        return Noise(1.0)
    if kind == "noise_spectrum":
        return Noise(1.0, spectrum=read_noise_spectrum(entry.file(kind), lmax) / ARCMIN**2)
    if kind == "noise_covariance":
        if nside > _LARGEST_COVARIANCE_NSIDE:
            raise entry.error("noise_covariance is for maps up to Nside 32. Use `variance`.")
        return Noise(1.0, matrix=read_matrix(entry.file(kind), nside), source=str(entry.file(kind)))
    if modifier != "knee_ell":
        return Noise(entry.number("noise"))
    slope = entry.number("knee_slope", minimum=-np.inf)
    if slope >= 0:
        raise entry.error("knee_slope must be negative: N_ℓ ∝ 1 + (ℓ / knee_ell)^knee_slope.")
    excess = (entry.number("knee_ell") / np.maximum(np.arange(lmax + 1), 2)) ** -slope
    return Noise(entry.number("noise"), spectrum=np.tile(1 + excess, (2, 1)))
