"""A check of CAMB's polarization spectra against a run of the same model with safe settings."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cobaya_deltamap.base.errors import InputError

_TOLERANCE = 0.01
_SAFE_LMAX = 1500
_HARMLESS = {"WantTensors", "pivot_scalar", "pivot_tensor", "num_massive_neutrinos"}
_COMPARED = (  # name, CAMB's key and column, and the highest multipole
    ("lensing B modes", "lensed_scalar", 2, 300),
    ("scalar E modes", "lensed_scalar", 1, 300),
    ("tensor B modes", "tensor", 2, 10),
)


def cosmological_names() -> set[str]:
    """The arguments of `camb.set_params` that describe the universe, and not the computation."""
    import camb

    return set(camb.get_valid_numerical_params())


def may_lose_accuracy(settings: Mapping[str, Any]) -> list[str]:
    """The names among `settings` that are not known to leave the accuracy alone."""
    harmless = cosmological_names() | _HARMLESS
    if (settings.get("lens_potential_accuracy") or 0) >= 1:
        harmless.add("lens_potential_accuracy")
    return [name for name in settings if name not in harmless]


def require_accuracy(results: Any, settings: Mapping[str, Any]) -> None:
    """Refuse CAMB's `results` if they are off by more than 1%. It costs one more run."""
    import camb

    suspects = ", ".join(f"{name}: {settings[name]}" for name in may_lose_accuracy(settings))
    remedy = f"Remove the cause, which is among {{{suspects}}}."
    params = results.Params
    if not (params.DoLensing and params.WantScalars):
        raise InputError(f"CAMB computes no lensing B modes with these settings. {remedy}")
    safe = camb.get_results(_with_safe_settings(params))
    for name, kind, column, lmax in _COMPARED:
        if kind == "tensor" and not params.WantTensors:
            continue
        found, expected = (
            each.get_cmb_power_spectra(lmax=lmax, spectra=[kind])[kind][2:, column]
            for each in (results, safe)
        )
        errors = np.divide(found - expected, expected, out=0 * found, where=expected > 0)
        worst = int(np.argmax(np.abs(errors)))
        if not abs(errors[worst]) <= _TOLERANCE:
            raise InputError(
                f"CAMB's {name} are {abs(errors[worst]):.1%} too "
                f"{'low' if errors[worst] < 0 else 'high'} at ℓ = {worst + 2}, against a run with "
                f"safe accuracy settings. {remedy}"
            )


def _with_safe_settings(params: Any) -> Any:
    import camb

    safe, default = params.copy(), camb.CAMBparams()
    for name, *_ in default.Accuracy._fields_:
        # Some switches are stored under a private name, behind a property.
        name = name.removeprefix("_")
        setattr(safe.Accuracy, name, max(getattr(p.Accuracy, name) for p in (params, default)))
    for name in ("max_l_tensor", "max_eta_k_tensor"):
        setattr(safe, name, max(getattr(params, name), getattr(default, name)))
    safe.Want_CMB = safe.Want_CMB_lensing = True
    safe.min_l = min(params.min_l, default.min_l)
    return safe.set_for_lmax(_SAFE_LMAX, lens_potential_accuracy=4)
