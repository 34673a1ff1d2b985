"""Cobaya's `params` block for a choice of options, and its repair where a user changed it."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.findings import Finding
from cobaya_deltamap.base.parameters import LENSING, Parameter
from cobaya_deltamap.inference.model.model import Model
from cobaya_deltamap.inference.model.priors import Prior
from cobaya_deltamap.plugin.internals import (
    input_being_completed,
    output_being_set_up,
    param_info,
    recorded_params,
)
from cobaya_deltamap.plugin.prior_range import prior_range
from cobaya_deltamap.plugin.theories.fast_camb import FastCAMB, leaves_tau_open, own_model

SHARED = ("r", "tau")
"""The parameters that take no prefix."""
CHI2 = "chi2_deltamap"
_CONFIDENCE = 0.9999  # of the interval that stands for an unbounded prior
_LEAST_OVERLAP = 0.5


class Shared(dict[str, Any]):
    """The defaults of a parameter that other components may declare too.

    Cobaya refuses two unequal defaults for one name. A bare `r: null`, which only says that a
    theory code or a likelihood takes r, is no conflict.
    """

    def __ne__(self, other: object) -> bool:
        return other is not None and super().__ne__(other)


def run_name(name: str, prefix: str) -> str:
    return name if name in SHARED else prefix + name


def default_params(model: Model, prefix: str) -> dict[str, Any]:
    """The prior, reference point, proposal and label of each of the model's parameters.

    τ belongs to the theory code, and is among them only if that takes it from the dataset.
    """
    if not isinstance(prefix, str) or not re.fullmatch(r"([A-Za-z]\w*)?", prefix):
        raise InputError(f"param_prefix must be a word that starts with a letter, not {prefix!r}.")
    tag, own = _tag(prefix), dict[str, Any]()
    for p in model.parameters:
        if p.name not in SHARED:
            own[prefix + p.name] = entry(p, model.priors.get(p.name), tag)
        elif p.name == "r" or ("tau" in model.free and leaves_tau_open(input_being_completed())):
            own[p.name] = Shared(entry(p, model.priors.get(p.name)))
    return {
        **own,
        **{name: info for name, info in _recorded_labels(prefix).items() if name not in own},
        prefix + CHI2: {"derived": True, "latex": r"\chi^2_\Delta" + tag},
    }


def _recorded_labels(prefix: str) -> dict[str, Any]:
    """What `add_labels` gave the chain that is being resumed. Cobaya compares labels too."""
    output = output_being_set_up()
    recorded = output.get_updated_info() if output and output.is_resuming() else None
    optional = re.compile(re.escape(prefix) + rf"({LENSING.name}|(gain|angle|shift)_\w+)")
    return {
        name: {"latex": info["latex"]}
        for name, info in ((recorded or {}).get("params") or {}).items()
        if optional.fullmatch(name) and isinstance(info, dict) and "latex" in info
    }


def add_labels(model: Any, parameters: Mapping[str, Parameter], prefix: str) -> None:
    """Label the optional parameters, which have no defaults, in what the run records.

    GetDist reads the name of an unlabelled parameter as TeX, and `gain_K_band` is not valid TeX.
    """
    for name, info in recorded_params(model).items():
        if name in parameters and isinstance(info, dict):
            info.setdefault("latex", parameters[name].latex + _tag(prefix))


def adapt_to_priors(model: Any, names: Iterable[str]) -> list[str]:
    """Adapt those of `names` that are sampled, and return the ones whose start has moved.

    Cobaya merges a narrowed `prior` with the old `ref` and `proposal`, and gives up if they do not
    overlap.
    """
    prior, moved = model.prior, []
    for name in (name for name in names if name in prior.params):
        index, info = prior.params.index(name), param_info(model, name)
        low, high = prior.pdf[index].interval(_CONFIDENCE)
        width, start = high - low, prior.ref_pdf[index]
        if (info.get("proposal") or 0) > width / 4:
            info["proposal"] = float(width / 10)
        if hasattr(start, "cdf") and start.cdf(high) - start.cdf(low) < _LEAST_OVERLAP:
            scale = min(start.std(), width / 20)
            centre = np.clip(start.median(), low + 3 * scale, high - 3 * scale)
            prior.set_reference({name: {"dist": "norm", "loc": centre, "scale": scale}})
            moved.append(name)
    return moved


def _tag(prefix: str) -> str:
    return r"\,(\mathrm{" + prefix.strip("_").replace("_", r"\_") + "})" if prefix else ""


def entry(parameter: Parameter, prior: Prior | None = None, tag: str = "") -> dict[str, Any]:
    """A parameter's block under `params`: flat in its range, unless it has a `prior`."""
    if prior and not prior.width:
        return {"value": prior.mean, "latex": parameter.latex + tag}
    flat = {"min": parameter.minimum, "max": parameter.maximum}
    step = min(parameter.step, prior.width) if prior else parameter.step
    near = prior.width / 10 if prior else step
    return {
        "prior": {"dist": "norm", "loc": prior.mean, "scale": prior.width} if prior else flat,
        "ref": {"dist": "norm", "loc": parameter.start, "scale": min(step, near)},
        "proposal": step,
        "latex": parameter.latex + tag,
    }


def departures(
    run: Any, model: Model, stated: Model, prefix: str, theory: Any
) -> Iterator[Finding]:
    """Where Cobaya's `run`, whose options give `model`, departs from the dataset's `stated` one."""
    changed = [k for k, value in vars(model.options).items() if value != vars(stated.options)[k]]
    recorded = recorded_params(run)
    for p in model.parameters[1:]:
        info, usual = recorded.get(run_name(p.name, prefix)), entry(p, model.priors.get(p.name))
        if info is None or any(info.get(key) != usual.get(key) for key in ("prior", "value")):
            changed.append(p.name)
    changed += [] if isinstance(theory, FastCAMB) else ["theory code"]  # ours speak for themselves
    if changed:
        yield own_model(changed)


def plain_priors(run: Any, names: Iterable[str], prefix: str) -> dict[str, Prior]:
    """Of those of our parameters `names` that Cobaya's `run` fixes or samples. Any but a Gaussian
    counts as flat over its range."""
    found = {name: Prior(value) for name, value in run.parameterization.constant_params().items()}
    for name, pdf in zip(run.prior.params, run.prior.pdf, strict=True):
        if pdf.dist.name == "norm":
            found[name] = Prior(float(pdf.mean()), float(pdf.std()))
        else:
            found[name] = Prior.like_flat(*prior_range(pdf).tolist())
    return {name: found[key] for name in names if (key := run_name(name, prefix)) in found}
