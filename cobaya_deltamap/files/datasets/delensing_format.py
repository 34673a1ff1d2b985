"""The file in which a dataset of format 2 or 3 keeps its `Delensing`."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from cobaya_deltamap.data.dataset import Dataset
from cobaya_deltamap.data.delensing import Delensing
from cobaya_deltamap.files.section import Section

from .arrays import read_archive

_FILE = "delensing.npz"


def write_delensing(dataset: Dataset, stage: Path) -> str | None:
    """Write it into `stage` if there is any, and return its name."""
    if not dataset.delensing:
        return None
    np.savez(stage / _FILE, **{k: v for k, v in vars(dataset.delensing).items() if v is not None})
    return _FILE


def with_delensing(dataset: Dataset, top: Section) -> Dataset:
    """`dataset`, with what the top level of its YAML file says of a lensing template."""
    if "delensing" not in top:
        return dataset
    arrays = read_archive(top.file("delensing"), ("ell", "power", "slope"), ("removed", "values"))
    return replace(dataset, delensing=Delensing(**arrays))
