"""A survey file: full-resolution maps, each with its own beam, noise and conventions."""

import filecmp
import logging
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from pathlib import Path

import healpy as hp
import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.data.dataset import REGULARIZING_NOISE, check_channels, check_distinct
from cobaya_deltamap.files.datasets.reader import SHARED_CHANNEL_KEYS, SHARED_KEYS, open_mask
from cobaya_deltamap.files.maps.conventions import Hints, settle_frames
from cobaya_deltamap.files.maps.doubts import seems_misordered
from cobaya_deltamap.files.maps.healpix import MapFile, missing_pixels
from cobaya_deltamap.files.section import Section
from cobaya_deltamap.files.tables.bandpasses import number_repeats
from cobaya_deltamap.files.text import read_yaml

from .assumptions import describe_channel, tabulate
from .observation import (
    DETAIL_KEYS,
    NOISE_KEYS,
    Observation,
    check_noise_maps,
    read_observation,
)
from .windows import stated_fwhm

log = logging.getLogger("cobaya_deltamap")

SURVEY_KEYS = (
    *(*SHARED_KEYS, "cosine_window", "band_limit", "match_beams", "truth"),
    *(f"wavelet_{key}" for key in SHARED_KEYS if key.startswith("mask")),
)
SURVEY_CHANNEL_KEYS = (
    *(*SHARED_CHANNEL_KEYS, "beam", "cosine_window", "pixel_window", "band_limit"),
    *("transfer_function", "splits", *NOISE_KEYS, *DETAIL_KEYS),
)
_FILE_KEYS = (
    *("map", "bandpass", "beam", "hits", "variance", "noise_spectrum"),
    *("noise_covariance", "covariance_mask", "transfer_function"),
)
_REGULARIZING_KEYS = ("common_noise", "pixel_noise")
_MATCHING = ("kept_sky", "full_sky")
_NARROW_BEAM = 3.0  # arcmin
_OF_A_DATASET = {"exact", "wavelet", "provenance"}


@dataclass(frozen=True, eq=False, kw_only=True)
class SurveyChannel(Observation):
    """One input map. The `pixel_level` of its noise is the regularizing noise still to be added.

    With `splits`, the map is their mean, and `file` is the first of them. `fwhm_arcmin` is
    infinite if the beam is a table.
    """

    file: MapFile
    fwhm_arcmin: float
    splits: tuple[MapFile, ...] = ()
    _inspected: set[str] = field(default_factory=set, init=False)

    def read(self) -> Array:
        """Q and U in µK_CMB, with NaN where a file or the covariance has no value."""
        if not self.splits:
            return self._read(self.file)
        splits = self.read_splits()
        return np.where(np.any([*map(missing_pixels, splits)], axis=0), np.nan, splits.mean(axis=0))

    def read_splits(self) -> Array:
        """The same for each split or, if there are none, for the one map."""
        if not self.splits:
            return self._read(self.file)[None]
        return np.array([self._read(file) for file in self.splits])

    def _read(self, file: MapFile) -> Array:
        qu = file.read_qu(self.channel.band)
        if "ordering" not in self._inspected and seems_misordered(qu, file.nested):
            log.warning("%s", self.ordering_advice)
        self._inspected.add("ordering")
        if self.covariance:
            qu[:, self.covariance.missing()] = np.nan
        return qu

    @property
    def ordering_advice(self) -> str:
        """What to say if the map's values do not fit its ordering."""
        claimed, other = ("NESTED", "RING") if self.file.nested else ("RING", "NESTED")
        return (
            f"Channel {self.channel.name} seems to have the wrong pixel ordering: {self.file.path} "
            f"is read as {claimed}, but is smoother as {other}. Correct `ordering` or the header."
        )


@dataclass(frozen=True, eq=False)
class Survey:
    """A survey whose headers and small files have been read and checked. No map has been.

    `regularized` tells whether it asks for regularizing noise, and `full_sky_beams` whether the
    beams are to be matched before the mask is applied. `truth` holds a simulation's inputs.
    """

    path: Path
    channels: tuple[SurveyChannel, ...]
    mask: MapFile | None
    wavelet_mask: MapFile | None
    common_noise: float
    regularized: bool
    full_sky_beams: bool
    inputs: tuple[Path, ...]
    truth: dict[str, float]


def read_survey(path: Path, lmax: int, reach: int | None = None) -> Survey:
    """Read a survey file whose maps are to be used up to `lmax`.

    Beams and noise spectra are continued to `reach`, by default `lmax`. What each channel was
    taken to be is logged.
    """
    survey, summary = _read_survey(path, lmax, reach)
    log.info("%s", summary)
    for doubt in _doubts(survey.channels):
        log.warning("%s: %s", path, doubt)
    return survey


def _doubts(channels: Sequence[SurveyChannel]) -> Iterator[str]:
    """Slips that the fit cannot name, or does not even show."""
    for first, second in combinations(channels, 2):
        if _same_map(first.file, second.file):
            names = f"{first.channel.name} and {second.channel.name}"
            yield f"channels {names} have the same map. Check their file names."
            break
    widest = max(each.fwhm_arcmin for each in channels)
    pixel = min(hp.nside2resol(each.nside, arcmin=True) for each in channels)
    if 0 < widest < min(_NARROW_BEAM, pixel / 3):
        yield f"the widest beam is {widest:.2g} arcmin. If that is in degrees, multiply it by 60."


def misordered_maps(path: Path, names: Collection[str]) -> list[str]:
    """Advice for each of these channels of a survey whose map does not fit its ordering."""
    channels = [c for c in _read_survey(path, 2, 2)[0].channels if c.channel.name in names]
    return [
        c.ordering_advice
        for c in channels
        if seems_misordered(c.file.read(c.file.stokes_columns()), c.file.nested)
    ]


def _read_survey(path: Path, lmax: int, reach: int | None) -> tuple[Survey, str]:
    if isinstance(content := read_yaml(path), dict) and content.keys() & _OF_A_DATASET:
        raise InputError(
            f"{path} is a dataset, which is prepared already. Give the survey that lists the maps."
        )
    top = Section.open(path, SURVEY_KEYS)
    entries = number_repeats(top.entries("channels", SURVEY_CHANNEL_KEYS))
    channels = [_read_channel(top, entry, lmax, reach or lmax) for entry in entries]
    described = [c.channel for c in channels]
    check_channels(described, top.where)
    check_distinct(described, lambda i, j: _same_map(channels[i].file, channels[j].file), top.where)
    for first, second in combinations([file for c in channels for file in c.splits], 2):
        if _same_map(first, second):
            raise top.error(
                f"the splits {first.path} and {second.path} are the same map. Each needs its own "
                "noise: list every split once."
            )
    mask = open_mask(top) if "mask" in top else None
    wavelet_mask = open_mask(top, "wavelet_mask") if "wavelet_mask" in top else None
    files = [file for c in channels for file in c.splits or [c.file]]
    files += filter(None, (mask, wavelet_mask))
    frames = settle_frames({str(file.path): file.frame for file in files})

    regularizer = REGULARIZING_NOISE if any(c.channel.noise.level for c in channels) else 0.0
    for index, (entry, found) in enumerate(zip(entries, channels, strict=True)):
        noise = replace(found.channel.noise, pixel_level=entry.number("pixel_noise", regularizer))
        channel = replace(found.channel, noise=noise)
        channels[index] = replace(found, frame=frames[str(found.file.path)], channel=channel)
        check_noise_maps(channels[index], found.file.path)
    inputs = [entry.file(key) for entry in entries for key in _FILE_KEYS if key in entry]
    rows = [describe_channel(top, e, c, c.file) for e, c in zip(entries, channels, strict=True)]
    survey = Survey(
        path=path,
        channels=tuple(channels),
        mask=mask,
        wavelet_mask=wavelet_mask,
        common_noise=top.number("common_noise", REGULARIZING_NOISE),
        regularized=any(s.number(key, 0.0) for s in (top, *entries) for key in _REGULARIZING_KEYS),
        full_sky_beams=top.choice("match_beams", _MATCHING, _MATCHING[0]) == "full_sky",
        inputs=(path, *inputs, *(f.path for f in files if f.path not in inputs)),
        truth=_read_truth(top),
    )
    masks = {"Mask": mask, "Wavelet mask": wavelet_mask}
    return survey, tabulate(rows, channels, {name: file for name, file in masks.items() if file})


def _read_channel(top: Section, entry: Section, lmax: int, reach: int) -> SurveyChannel:
    splits = _open_splits(top, entry) if "splits" in entry else ()
    file = splits[0] if splits else MapFile.open(entry.file("map"), Hints.of(top, entry))
    if lmax > 2 * file.nside:
        raise InputError(
            f"{file.path}: a map of Nside {file.nside} is reliable up to ℓ = {2 * file.nside}, "
            f"not {lmax}. Lower --lmax, or --nside if you gave one."
        )
    observation = read_observation(top, entry, file.nside, lmax, reach, file.convention)
    observation = replace(observation, split_count=len(splits))
    fwhm = np.inf if "beam" in entry else stated_fwhm(top, entry)
    return SurveyChannel(**vars(observation), file=file, fwhm_arcmin=fwhm, splits=splits)


def _same_map(first: MapFile, second: MapFile) -> bool:
    same_part = (first.hdu, first.stokes_columns()) == (second.hdu, second.stokes_columns())
    return same_part and filecmp.cmp(first.path, second.path, shallow=False)


def _open_splits(top: Section, entry: Section) -> tuple[MapFile, ...]:
    paths = entry.files("splits")
    if len({path.resolve() for path in paths}) < max(len(paths), 2):
        raise entry.error("splits must list two or more different maps, as in [a.fits, b.fits].")
    if "map" in entry:
        log.info("%s: the mean of the splits is used in place of `map`.", entry.where)
    hints = Hints.of(top, entry)
    files = tuple(MapFile.open(path, hints) for path in paths)
    if len({(file.nside, file.frame) for file in files}) > 1:
        raise entry.error("the splits need one Nside and one frame.")
    return files


def _read_truth(top: Section) -> dict[str, float]:
    if "truth" not in top:
        return {}
    listed = top.raw("truth")
    truth = Section(listed, listed, f"{top.where}: truth", top.folder)
    return {name: truth.number(name, minimum=-np.inf) for name in listed}
