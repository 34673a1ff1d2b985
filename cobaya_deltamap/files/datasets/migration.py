"""All that is known of earlier releases: what their datasets lack, and what stands in for it.

`completed_cells` acts on the stored arrays, and `migrated` on the dataset that they make. Cells
without EB need nothing: like spectra without it, they have no angles.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.findings import Finding
from cobaya_deltamap.data.cells import up_to_floor
from cobaya_deltamap.data.dataset import Channel, Dataset
from cobaya_deltamap.data.masked_dataset import MaskedDataset
from cobaya_deltamap.data.smoothed_dataset import SMOOTHED_FIRST, SmoothedDataset

from .arrays import REMEDY

CHANGED_ARRAYS = ("levels", "windowed", "modulated")
"""Release 0.1 stored only the last of these, which is `windowed` without the beam and filter."""
_ON_THE_FLOOR = 1e-6  # of the noise

_RAISE_UNKNOWN = Finding(
    "old_preparation",
    "This dataset is from release 0.1, which did not record how much it added to the products "
    "between splits to keep them positive. So χ² is too high, most of all for many channels on "
    "little sky. That does not affect r.",
    "Prepare it again to test the fit.",
)
_SOURCES_LEFT = Finding(
    "old_preparation",
    "This dataset is from a release that removed only the point sources of a catalogue. Any others "
    "pass for tensors in its wavelet part.",
    "Prepare it again.",
)


def completed_cells(
    arrays: dict[str, Array], channels: Sequence[Channel], rows: Sequence[int]
) -> dict[str, Array]:
    """The `arrays` of a wavelet part, as they are now stored. The `channels` have these `rows`."""
    levels = np.zeros(len(arrays["splits"]))
    levels[list(rows)] = [channel.noise.level for channel in channels]
    arrays = {"levels": levels} | arrays
    plain = arrays.pop("modulated", None)
    if "windowed" not in arrays:
        if plain is None:
            raise InputError(f"The wavelet part is incomplete. {REMEDY}")
        frequencies = [channel.band.frequency for channel in channels]
        ends = [rows[frequencies.index(end(frequencies))] for end in (min, max)]
        arrays["windowed"] = plain * _squared_beams(arrays, ends)[:, None]
    return arrays


def _squared_beams(arrays: dict[str, Array], rows: Sequence[int]) -> Array:
    """For each band and each of these channels, from how its noise rises once they are undone.

    A rise towards large scales is taken to be the noise's own.
    """
    white = arrays["response"].sum(axis=(2, 3))[..., None]
    noise = (arrays["noise"][..., rows, rows] / white).mean(axis=1)
    lowest_above = np.minimum.accumulate(noise[::-1])[::-1]
    return np.divide(lowest_above[0], lowest_above, out=np.ones_like(noise), where=lowest_above > 0)


def migrated(dataset: Dataset) -> Dataset:
    """With what an earlier release did not store. Any other dataset stays as it is."""
    known = {finding.code for finding in dataset.findings}
    applying = {
        SMOOTHED_FIRST: _smoothed_first(dataset),
        _RAISE_UNKNOWN: _raise_unknown(dataset),
        _SOURCES_LEFT: _sources_left(dataset),
    }
    new = [finding for finding, holds in applying.items() if holds and finding.code not in known]
    return replace(dataset, findings=(*dataset.findings, *new))


def _prepared(dataset: Dataset) -> bool:
    return str(dataset.provenance.get("made_by")).endswith(" prepare")


def _smoothed_first(dataset: Dataset) -> bool:
    return _prepared(dataset) and isinstance(dataset, SmoothedDataset)


def _sources_left(dataset: Dataset) -> bool:
    searched = "found_sources" in dataset.provenance
    return _prepared(dataset) and "wavelet" in dataset.parts and not searched


def _raise_unknown(dataset: Dataset) -> bool:
    """Whether any product between splits lies on the floor, by an amount that was not kept."""
    cells = dataset.cells if isinstance(dataset, MaskedDataset) else None
    if cells is None or cells.raised is not None or cells.splits.max() == 1:
        return False
    return bool(up_to_floor(cells.products - (1 + _ON_THE_FLOOR) * cells.noise, cells.noise).any())
