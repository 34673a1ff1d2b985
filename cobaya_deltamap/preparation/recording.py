"""The model that `prepare` records in a dataset."""

import logging
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

from cobaya_deltamap.analysis.default_model import default_model
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.data.dataset import Dataset
from cobaya_deltamap.data.stated_model import StatedModel
from cobaya_deltamap.files.datasets.run_file import run_cosmology, suited_foregrounds
from cobaya_deltamap.inference.posterior import NO_REIONIZATION
from cobaya_deltamap.physics.cmb import REFERENCE_LMAX, amplitude_advice, check_settings
from cobaya_deltamap.physics.cosmological_model import FREEABLE, CosmologicalModel
from cobaya_deltamap.physics.cosmology import Cosmology, lensed
from cobaya_deltamap.physics.foregrounds import DEFAULT_FOREGROUNDS

log = logging.getLogger("cobaya_deltamap")

Change = Callable[[CosmologicalModel], CosmologicalModel] | Mapping[str, Any]


def with_model(dataset: Dataset, *changes: Change | None, where: str) -> Dataset:
    """The dataset with what its cross-spectra can bear and, unless all `changes` are None, with a
    cosmology: that of its run file, after each of them in turn."""
    given = [each for each in changes if each is not None]
    if dataset.format == 3:
        fixed = _changed(CosmologicalModel(), given).updated({"free": []})
        spectra = lensed(Cosmology.of(fixed, REFERENCE_LMAX).at({})[1], fixed.values)
        dataset = replace(dataset, stated_model=default_model(dataset, spectra))
    stated = dataset.stated_model
    if given:
        stated = _recorded(dataset, _changed(run_cosmology(dataset), given), where)
        log.info("Cosmology at preparation: %s.", stated.cosmology)
    for note in stated.notes():
        log.warning("%s", note)
    return replace(dataset, stated_model=stated)


def adjusted(
    model: CosmologicalModel, values: Mapping[str, Any], free_tau: bool, free: Collection[str]
) -> CosmologicalModel:
    """`model` with these `values`, then with τ in place of s, and then with `free` free too."""
    changed = model.updated(values)
    check_settings(changed.settings)
    if free_tau:
        changed = changed.freeing("tau", instead_of={"s"} - values.keys())
    return changed.freeing(*FREEABLE.keys() & free)


def _changed(model: CosmologicalModel, changes: list[Change]) -> CosmologicalModel:
    for each in changes:
        model = each(model) if callable(each) else model.updated(each)
    return model


def _recorded(dataset: Dataset, model: CosmologicalModel, where: str) -> StatedModel:
    if not dataset.sees_reionization:
        if "tau" in model.free:
            raise InputError(f"{where}: {NO_REIONIZATION} Give it a value in `cosmology`.")
        model = model.for_b_modes()
    if advice := amplitude_advice(model.settings):
        log.warning("%s: %s", where, advice)
    stated, foregrounds = dataset.stated_model.with_cosmology(model), suited_foregrounds(dataset)
    return (
        stated if foregrounds == DEFAULT_FOREGROUNDS else replace(stated, foregrounds=foregrounds)
    )
