"""A survey of cross-spectra: a YAML file with the key `spectra`, or the release's own file."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError, choose
from cobaya_deltamap.data.delensing import TemplateSpectra
from cobaya_deltamap.files.datasets.model_keys import read_cosmology
from cobaya_deltamap.files.datasets.reader import read_provenance
from cobaya_deltamap.files.known_errors import ERROR_KEYS, read_errors
from cobaya_deltamap.files.section import Section
from cobaya_deltamap.files.spectra.cosmomc import INSTALLED, find_installed, read_cosmomc
from cobaya_deltamap.files.spectra.release import Release
from cobaya_deltamap.files.spectra.sacc_files import read_sacc
from cobaya_deltamap.files.tables.multipole_kinds import C_OR_D
from cobaya_deltamap.files.tables.template_spectra import (
    TABLE_KEYS,
    TEMPLATE_KEY,
    read_template_spectra,
)
from cobaya_deltamap.files.text import read_yaml, require_file

log = logging.getLogger("cobaya_deltamap")

_SACC_KEYS = ("spectra_noise", "spectra_fiducial", "spectra_units", "spectra_form")
SPECTRA_SURVEY_KEYS = (
    "spectra",
    *_SACC_KEYS,
    "modes",
    TEMPLATE_KEY,
    "cosmology",
    "truth",
    "channels",
    *ERROR_KEYS,
)
_SACC_STARTS = (b"SIMPLE  =", b"\x1f\x8b", b"\x89HDF")
_COSMOMC = ".dataset"
_BBPOWER = ("cls_coadd", "cls_noise", "cls_fid")


@dataclass(frozen=True, eq=False)
class SpectraSurvey:
    """`path` is the file that the user named. `template` is from the file `table`.

    `errors` has each channel's stated ones, if there is a survey file.
    """

    path: Path
    release: Release
    modes: Array | None = None
    truth: dict[str, Any] = field(default_factory=dict)
    cosmology: dict[str, Any] | None = None
    template: TemplateSpectra | None = None
    table: Path | None = None
    errors: Sequence[Mapping[str, float]] = ()

    @property
    def inputs(self) -> list[Path]:
        named = [file for file in (self.path, self.table) if file and file.is_file()]
        return list(dict.fromkeys((*named, *self.release.files)))


def read_spectra_survey(path: Path, channels: Sequence[str]) -> SpectraSurvey | None:
    """The survey, with the spectra of these `channels` or else of all. None if it has maps."""
    if _is_release(path):
        return SpectraSurvey(path, _read_release(path, channels))
    keys = set(content) if isinstance(content := read_yaml(path), dict) else set()
    # A dataset of format 3 has `spectra` too, and the reader of maps names it as a dataset.
    if not keys & {"spectra", "modes", *_SACC_KEYS} or "provenance" in keys:
        return None
    top = Section.of_file(content, path, SPECTRA_SURVEY_KEYS)
    named = Path(INSTALLED) if top.text("spectra") == INSTALLED else top.file("spectra")
    noise, fiducial = (top.file(key) if key in top else None for key in _SACC_KEYS[:2])
    stated = isinstance(top.raw(TEMPLATE_KEY), dict)
    delens = (stated or top.flag(TEMPLATE_KEY)) if TEMPLATE_KEY in top else None
    if not any(key in top for key in _SACC_KEYS):
        release = _read_release(named, channels, delens)
    elif named.suffix == _COSMOMC or named == Path(INSTALLED):
        raise top.error(
            "a CosmoMC dataset names its own noise and fiducial spectra, and holds D_ℓ in µK². "
            f"Remove {', '.join(key for key in _SACC_KEYS if key in top)}."
        )
    else:
        units = top.text("spectra_units") if "spectra_units" in top else ""
        form = C_OR_D.stated(top, "spectra_")
        release = read_sacc(named, channels, noise, fiducial, delens, units, form)
    modes = np.array(top.numbers("modes", minimum=1)) if "modes" in top else None
    truth = read_provenance(top, "truth")
    survey = SpectraSurvey(
        path,
        release,
        modes,
        truth,
        read_cosmology(top),
        errors=_read_errors(top, release),
    )
    if delens and not release.template:
        raise top.error(
            f"{release.path} has no lensing template. That is a SACC tracer of the type Map, with "
            f"its BB against every channel. Add it, or remove `{TEMPLATE_KEY}`."
        )
    if not stated:
        return survey
    section = top.section(TEMPLATE_KEY, TABLE_KEYS)
    return replace(survey, template=read_template_spectra(section), table=section.file("spectra"))


def _read_errors(top: Section, release: Release) -> list[dict[str, float]]:
    """Those at the top, and those of the entries of `channels`, which need not list them all."""
    entries = top.entries("channels", ("name", *ERROR_KEYS)) if "channels" in top else []
    for entry in entries:
        choose("channel", entry.text("name"), release.offered, entry.where)
    return [
        read_errors(band.frequency, top, *(e for e in entries if e.text("name") == name))
        for name, band in zip(release.names, release.bands, strict=True)
    ]


def _is_release(path: Path) -> bool:
    if path.suffix == _COSMOMC or str(path) == INSTALLED:
        return True
    if path.is_dir():
        return bool(_releases_in(path))
    with require_file(path).open("rb") as stream:
        return stream.read(9).startswith(_SACC_STARTS)


def _releases_in(folder: Path) -> list[Path]:
    return sorted([*folder.glob(f"*{_COSMOMC}"), *_sacc_in(folder, _BBPOWER[0])])


def _sacc_in(folder: Path, stem: str) -> Iterator[Path]:
    return (path for kind in ("fits", "hdf5", "sacc") for path in folder.glob(f"{stem}.{kind}*"))


def _read_release(path: Path, channels: Sequence[str], delens: bool | None = None) -> Release:
    if str(path) == INSTALLED:
        path, settings = find_installed()
        return read_cosmomc(path, channels, settings)
    if path.is_dir():
        path, *others = _releases_in(path)
        if others:
            raise InputError(f"{path.parent} holds several datasets. Name one, such as {path}.")
        if path.suffix != _COSMOMC:
            noise, fiducial = (next(_sacc_in(path.parent, name), None) for name in _BBPOWER[1:])
            log.info(
                "Reading %s.", ", ".join(str(each) for each in (path, noise, fiducial) if each)
            )
            return read_sacc(path, channels, noise, fiducial, delens)
    if path.suffix == _COSMOMC:
        return read_cosmomc(require_file(path), channels)
    return read_sacc(require_file(path), channels, delens=delens)
