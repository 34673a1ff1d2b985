"""The result of `spectrum`: one entry for each band power."""

import numpy as np

from cobaya_deltamap.analysis.spectrum import BandSpectrum
from cobaya_deltamap.base.columns import Rows

from . import Summary

_COLUMNS = ("ell", "ell_rms", "C_ell", "error", "D_ell", "D_error")


def band_summaries(*spectra: BandSpectrum | None) -> list[Summary]:
    """In µK². D_ℓ is taken at a band's mean ℓ."""
    bands = []
    for each in filter(None, spectra):
        factor = each.ell * (each.ell + 1) / (2 * np.pi)
        columns = [each.ell, each.width, each.values, each.errors]
        rows = np.transpose([*columns, factor * each.values, factor * each.errors]).tolist()
        for field, row in zip(each.fields, rows, strict=True):
            bands.append({"field": field, **dict(zip(_COLUMNS, row, strict=True))})
    return bands


def band_table(bands: list[Summary]) -> Rows:
    rows = [[band[key] for key in ("field", "ell", "D_ell", "D_error")] for band in bands]
    return [["field", "ell", "D_ell (µK²)", "error"], *rows]
