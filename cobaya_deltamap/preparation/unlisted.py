"""Telling the user of point sources that a survey does not list, with a catalogue to give back."""

import logging
from itertools import count
from pathlib import Path

import numpy as np

from cobaya_deltamap.base.errors import BIASES_R
from cobaya_deltamap.files.output import staged
from cobaya_deltamap.files.tables.catalogues import write_catalogue

from .masked.wavelet.source_search import THRESHOLD, FoundSources
from .survey.reader import Survey

log = logging.getLogger("cobaya_deltamap")


def report_unlisted(found: FoundSources, survey: Survey, folder: Path, force: bool) -> None:
    """Write the `found` sources into `folder`, followed by the listed ones, and warn."""
    listed = np.zeros((2, 0)) if survey.catalogue is None else survey.catalogue
    unknown, flux = np.full(listed.shape[1], np.nan), found.polarized_flux
    columns = {
        "polarized_flux_Jy": np.append(flux, unknown),
        "significance": np.append(found.significance, unknown),
    }
    path = _free_path(folder, survey, force)
    with staged(folder, force=force) as stage:
        write_catalogue(stage / path.name, np.hstack([found.positions, listed]), columns)
    log.warning(
        "%s: the maps hold %d unlisted point %s above %g sigma, with a polarized flux of up to "
        "%.2g Jy at 100 GHz. Such sources pass for tensors, and chi-squared does not show it. Set "
        "`sources: %s` in the survey, and prepare it again.%s A radio catalogue does better, "
        "because it reaches fainter ones.",
        *(survey.path, flux.size, "sources" if flux.size > 1 else "source", THRESHOLD, flux.max()),
        path.resolve(),
        " That file has the listed ones too, and needs no `sources_` keys." * bool(listed.size),
        extra=BIASES_R,
    )


def _free_path(folder: Path, survey: Survey, force: bool) -> Path:
    """An earlier catalogue is replaced only with `force`, and never if the survey reads it."""
    inputs = {path.resolve() for path in survey.inputs}
    paths = (folder / f"found_sources{f'_{n}' * (n > 1)}.csv" for n in count(1))
    return next(p for p in paths if not p.exists() or (force and p.resolve() not in inputs))
