"""The keys in which a dataset, or a survey, states its model."""

from typing import Any

from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.files.section import Section, typed
from cobaya_deltamap.inference.model.model import Model
from cobaya_deltamap.inference.model.options import Options
from cobaya_deltamap.physics.cosmological_model import DEFAULT_COSMOLOGY

_OPTIONS = [name for name in Options.names() if name != "foregrounds"]
MODEL_KEYS = ("model", "cosmology", "foregrounds", "options", "systematics", "priors")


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
        DEFAULT_COSMOLOGY.updated(changes)
    except InputError as error:
        raise top.error(f"cosmology: {error}") from None
    return changes


def read_stated(top: Section) -> dict[str, Any]:
    """What a dataset says of its model, as keywords of `resolve`."""
    stated = {key: typed(top.raw(key)) for key in MODEL_KEYS if key in top}
    if "options" in top:
        options = top.section("options", _OPTIONS)
        stated["options"] = {name: typed(options.raw(name)) for name in _OPTIONS if name in options}
        if "self_calibration" in options:
            stated["options"]["self_calibration"] = options.flag("self_calibration")
    return stated.pop("options", {}) | stated | {"cosmology": read_cosmology(top)}


def model_entries(model: Model) -> dict[str, Any]:
    """What `read_stated` reads."""
    record = model.record()
    record["options"] = {name: record[name] for name in _OPTIONS}
    return {key: record[key] for key in MODEL_KEYS}
