"""A survey of cross-spectra: a YAML file with the key `spectra`, or the release's own file."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.files.datasets.reader import read_provenance
from cobaya_deltamap.files.section import Section
from cobaya_deltamap.files.spectra.cosmomc import INSTALLED, find_installed, read_cosmomc
from cobaya_deltamap.files.spectra.release import Release
from cobaya_deltamap.files.spectra.sacc_files import read_sacc
from cobaya_deltamap.files.text import read_yaml, require_file

_SACC_KEYS = ("spectra_noise", "spectra_fiducial")
_KEYS = ("spectra", *_SACC_KEYS, "modes", "truth")
_SACC_STARTS = (b"SIMPLE  =", b"\x1f\x8b", b"\x89HDF")
_COSMOMC = ".dataset"


@dataclass(frozen=True, eq=False)
class SpectraSurvey:
    """`path` is the file that the user named."""

    path: Path
    release: Release
    modes: Array | None = None
    truth: dict[str, Any] = field(default_factory=dict)

    @property
    def inputs(self) -> list[Path]:
        named = [self.path] * self.path.is_file()
        return list(dict.fromkeys(file.resolve() for file in (*named, *self.release.files)))


def holds_spectra(path: Path) -> bool:
    """Whether this is a survey of cross-spectra, and not one of maps."""
    if _is_release(path):
        return True
    content = read_yaml(path)
    # A dataset of format 3 has that key too, and the reader of maps knows to name it as such.
    return isinstance(content, dict) and "spectra" in content and "provenance" not in content


def read_spectra_survey(path: Path, channels: Sequence[str]) -> SpectraSurvey:
    """The survey, with the spectra of these `channels` or else of all."""
    if _is_release(path):
        return SpectraSurvey(path, _read_release(path, channels))
    top = Section.open(path, _KEYS)
    named = Path(INSTALLED) if top.text("spectra") == INSTALLED else top.file("spectra")
    noise, fiducial = (top.file(key) if key in top else None for key in _SACC_KEYS)
    if not (noise or fiducial):
        release = _read_release(named, channels)
    elif named.suffix == _COSMOMC or named == Path(INSTALLED):
        raise top.error("a CosmoMC dataset names its own noise and fiducial spectra. Remove these.")
    else:
        release = read_sacc(named, channels, noise, fiducial)
    modes = np.array(top.numbers("modes", minimum=1)) if "modes" in top else None
    truth = read_provenance(top, "truth")
    return SpectraSurvey(path, release, modes, truth)


def _is_release(path: Path) -> bool:
    if path.suffix == _COSMOMC or str(path) == INSTALLED:
        return True
    if path.is_dir():
        return any(path.glob(f"*{_COSMOMC}"))
    with require_file(path).open("rb") as stream:
        return stream.read(9).startswith(_SACC_STARTS)


def _read_release(path: Path, channels: Sequence[str]) -> Release:
    if str(path) == INSTALLED:
        path, settings = find_installed()
        return read_cosmomc(path, channels, settings)
    if path.is_dir():
        path, *others = sorted(path.glob(f"*{_COSMOMC}"))
        if others:
            raise InputError(f"{path.parent} holds several datasets. Name one, such as {path}.")
    read = read_cosmomc if path.suffix == _COSMOMC else read_sacc
    return read(require_file(path), channels)
