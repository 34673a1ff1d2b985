"""Loading and saving a dataset of any format."""

from collections.abc import Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import yaml

from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.data.cross_spectra import SpectraDataset
from cobaya_deltamap.data.dataset import Dataset
from cobaya_deltamap.data.masked_dataset import MaskedDataset
from cobaya_deltamap.data.smoothed_dataset import SmoothedDataset
from cobaya_deltamap.files.output import staged, write_whole
from cobaya_deltamap.files.text import respelled
from cobaya_deltamap.inference.model.model import Model
from cobaya_deltamap.inference.model.resolve import check_changes, resolve, stated_model

from .delensing_format import with_delensing, write_delensing
from .finding_keys import finding_entries, read_findings
from .masked_format import read_masked, write_masked
from .migration import migrated
from .model_keys import MODEL_KEYS, model_entries, read_stated
from .reader import DATASET_FILE, open_dataset, read_smoothed
from .run_file import RUN_FILE, RUN_TEXT, note_stale_chain
from .spectra_format import read_spectra, write_spectra
from .writer import write_smoothed, write_templates


def load_dataset(path: str | PathLike[str]) -> Dataset:
    """Read a dataset. `path` is its YAML file, or the folder that holds `dataset.yaml`."""
    top = open_dataset(path)
    dataset: Dataset = (read_smoothed, read_masked, read_spectra)[top.format - 1](top)
    dataset = replace(dataset, stated=read_stated(top), findings=read_findings(top))
    dataset = with_delensing(dataset, top)
    try:
        check_changes(dataset.stated)
        dataset = migrated(dataset)
        stated_model(dataset, dataset.stated)
    except InputError as error:
        raise top.error(str(error)) from None
    return dataset


def save_dataset(
    dataset: Dataset,
    folder: str | PathLike[str],
    *,
    force: bool = False,
    inputs: Iterable[Path] = (),
) -> Path:
    """Write `dataset` and a run file into `folder`, and return the path of its YAML file.

    Existing files are replaced only with `force`, and those among `inputs` never.
    """
    folder = Path(folder)
    with staged(folder, force=force, inputs=inputs) as stage:
        if isinstance(dataset, MaskedDataset):
            content = write_masked(dataset, stage)
        elif isinstance(dataset, SpectraDataset):
            content = write_spectra(dataset, stage)
        else:
            assert isinstance(dataset, SmoothedDataset)
            content = write_smoothed(dataset, stage)
        extras = {
            **model_entries(resolve(dataset)),
            "templates": write_templates(dataset, stage),
            "delensing": write_delensing(dataset, stage),
            "findings": finding_entries(dataset.findings),
            "provenance": {**dataset.provenance},
        }
        content = {"format": dataset.format} | content | {k: v for k, v in extras.items() if v}
        (stage / RUN_FILE).write_text(RUN_TEXT, encoding="utf-8")
        (stage / DATASET_FILE).write_text(_text(content), encoding="utf-8")
    note_stale_chain(folder)
    return folder / DATASET_FILE


def store_model(folder: Path, model: Model) -> None:
    """Put `model` in the place of the one that the dataset in `folder` states."""
    path = folder / DATASET_FILE
    kept = respelled(yaml.safe_load(path.read_bytes()), MODEL_KEYS, str(path))
    entries = dict.fromkeys(MODEL_KEYS) | model_entries(model)
    write_whole(path, _text({k: v for k, v in (kept | entries).items() if v or k not in entries}))


def _text(content: dict[str, Any]) -> str:
    return yaml.safe_dump(content, sort_keys=False, default_flow_style=None, width=200)
