"""The keys in which a dataset, or a survey, states its model."""

from typing import Any

import numpy as np

from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.data.stated_model import Prior, StatedModel
from cobaya_deltamap.files.section import Section, typed
from cobaya_deltamap.physics.cmb import check_settings
from cobaya_deltamap.physics.cosmological_model import CosmologicalModel
from cobaya_deltamap.physics.foregrounds import parse_foregrounds

MODEL_KEYS = ("cosmology", "foregrounds", "priors")


def read_cosmology(top: Section) -> dict[str, Any] | None:
    """The key `cosmology`, checked, as changes to a model. None if it is absent."""
    if "cosmology" not in top:
        return None
    changes = typed(top.raw("cosmology"))
    if not isinstance(changes, dict):
        raise top.error("cosmology takes a mapping, such as {free: [tau], ns: 0.965}.")
    for name, value in changes.items():
        if value in (None, ""):
            raise top.error(f"cosmology: {name} has no value. Give one, or remove the key.")
    try:
        check_settings(CosmologicalModel().updated(changes).settings)
    except InputError as error:
        raise top.error(f"cosmology: {error}") from None
    return changes


def read_stated_model(top: Section) -> StatedModel:
    """`foregrounds` as in the likelihood, and `priors`: a value, or a mean and a width."""
    foregrounds, changes = typed(top.raw("foregrounds")), read_cosmology(top)
    if changes is not None and "free" not in changes:
        raise top.error("cosmology must list the free parameters, as in `free: [tau]`.")
    cosmology = None if changes is None else CosmologicalModel().updated(changes)
    if "priors" not in top:
        return StatedModel(foregrounds, {}, cosmology)
    names = ["s", *(p.name for c in parse_foregrounds(foregrounds) for p in c.parameters)]
    listed = Section(top.raw("priors"), names, f"{top.where}: priors", top.folder)
    priors = {}
    for name in filter(listed.__contains__, names):
        mean, *width = listed.numbers(name, minimum=-np.inf)
        if len(width) > 1 or min(width, default=0) < 0:
            raise listed.error(f"{name} takes a value, or [mean, standard deviation].")
        priors[name] = Prior(mean, sum(width))
    if cosmology and "s" in priors and not (priors["s"].width and "s" in cosmology.free):
        raise listed.error("`cosmology` says whether s is free, and its value if not. Remove s.")
    return StatedModel(foregrounds, priors, cosmology)


def stated_keys(model: StatedModel) -> dict[str, Any]:
    """What `read_stated_model` reads. A key is None or empty if the model leaves it open."""
    return {
        "cosmology": model.cosmology and model.cosmology.record(),
        "foregrounds": model.foregrounds,
        "priors": {k: [p.mean, p.width] if p.width else p.mean for k, p in model.priors.items()},
    }
