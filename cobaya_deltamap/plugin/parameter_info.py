"""Cobaya's `params` block for a choice of options."""

import re
from collections.abc import Mapping
from typing import Any

from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.parameters import SCALAR_AMPLITUDE, TENSOR_RATIO, Parameter
from cobaya_deltamap.inference.model.sky_model import foreground_parameters
from cobaya_deltamap.inference.options import Options

CHI2 = "chi2_deltamap"


class _Shared(dict[str, Any]):
    """The defaults of a parameter that other components may declare too.

    Cobaya refuses two unequal defaults for one name. A bare `r: null`, which only says that a
    theory code or a likelihood takes r, is no conflict.
    """

    def __ne__(self, other: object) -> bool:
        return other is not None and super().__ne__(other)


def default_params(settings: Mapping[str, Any], options: Options) -> dict[str, Any]:
    """Priors, reference points, proposals and labels for the likelihood's `settings` and model."""
    prefix = settings["param_prefix"] or ""
    if not isinstance(prefix, str) or not re.fullmatch(r"([A-Za-z]\w*)?", prefix):
        raise InputError(f"param_prefix must be a word that starts with a letter, not {prefix!r}.")
    tag = _tag(prefix)
    if not settings["foregrounds"]:  # Cobaya stores an empty mapping as null
        raise InputError("`foregrounds` is empty. Write `none`, or leave it out for the default.")
    foregrounds = foreground_parameters(options)
    return {
        "r": _Shared(_sampled(TENSOR_RATIO, "")),
        **{prefix + p.name: _sampled(p, tag) for p in (SCALAR_AMPLITUDE, *foregrounds)},
        prefix + CHI2: {"derived": True, "latex": r"\chi^2_\Delta" + tag},
    }


def add_labels(model: Any, parameters: Mapping[str, Parameter], prefix: str) -> None:
    """Label the optional parameters, which have no defaults, in what the run records.

    GetDist reads the name of an unlabelled parameter as TeX, and `gain_K_band` is not valid TeX.
    """
    for name, info in model._updated_info["params"].items():
        if name in parameters and isinstance(info, dict):
            info.setdefault("latex", parameters[name].latex + _tag(prefix))


def _tag(prefix: str) -> str:
    return r"\,(\mathrm{" + prefix.strip("_").replace("_", r"\_") + "})" if prefix else ""


def _sampled(parameter: Parameter, tag: str) -> dict[str, Any]:
    return {
        "prior": {"min": parameter.minimum, "max": parameter.maximum},
        "ref": {"dist": "norm", "loc": parameter.start, "scale": parameter.step},
        "proposal": parameter.step,
        "latex": parameter.latex + tag,
    }
