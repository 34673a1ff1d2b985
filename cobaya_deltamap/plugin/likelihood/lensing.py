"""Making sure that a theory code gets the lensing B modes right, which few do by default."""

import inspect
from typing import Any

from cobaya.theories.camb import CAMB
from cobaya.theories.classy import classy

from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.findings import Finding, note
from cobaya_deltamap.physics.camb_accuracy import may_lose_accuracy, require_accuracy
from cobaya_deltamap.plugin.run_findings import keep

# Without these, CLASS's lensing B modes at ℓ < 10 are up to 16% low when it has tensors.
_CLASS_LENSING = {"accurate_lensing": 1, "k_max_tau0_over_l_max": 12}
_OFF = {"none", "no", "n", "false", "0", ""}
_LENSED_ELL, _LEAST_BB_OVER_EE = 1000, 1e-4  # lensing gives 2e-3 there, and tensors none


def require_lensing_settings(theory: Any) -> None:
    """Supply the settings that the user left open, and refuse those that are known to be wrong."""
    if isinstance(theory, CAMB):
        _set_up_camb(theory)
    elif isinstance(theory, classy):
        _set_up_class(theory.extra_args)


def check_lensing(theory: Any, provider: Any) -> None:
    """Check the spectra that `theory` has just computed."""
    if isinstance(theory, CAMB):
        settings = theory.extra_args | theory.initial_power_args
        if may_lose_accuracy({k: v for k, v in settings.items() if k != "lmax"}):
            require_accuracy(provider.get_CAMB_transfers()[1], settings)
        return
    found = provider.get_Cl()
    ee, bb = (found[name][_LENSED_ELL : _LENSED_ELL + 1] for name in ("ee", "bb"))
    if any(bb < _LEAST_BB_OVER_EE * ee):
        message = f"The spectra of {theory} have no lensing B modes. That biases r high."
        note(finding := Finding("no_lensing", message, "Switch on its lensing."))
        keep(finding)


def _set_up_camb(theory: Any) -> None:
    """Old versions of CAMB default to linear lensing."""
    option, settings = "lens_potential_accuracy", theory.extra_args
    default = inspect.signature(theory.camb.CAMBparams.set_for_lmax).parameters[option].default
    if option not in settings and default == 0:
        settings[option] = 1
    if settings.get(option) is not None and settings[option] < 1:
        raise InputError(
            f"CAMB's {option} below 1 loses lensing B modes: at 0 they are 13% low. Set it to 1."
        )
    if settings.get("AccuracyBoost", 1) < 1:
        raise InputError("CAMB's AccuracyBoost below 1 loses lensing B modes: 45% of them at 0.5.")
    if not settings.get("DoLensing", True):
        raise InputError("CAMB computes no lensing B modes with `DoLensing: false`. Remove it.")


def _set_up_class(settings: dict[str, Any]) -> None:
    for name, value in _CLASS_LENSING.items():
        settings.setdefault(name, value)
    wrong = [
        name
        for name in ("non_linear", "accurate_lensing", "lensing")
        if str(settings.get(name, "yes")).strip().lower() in _OFF
    ]
    reach = "k_max_tau0_over_l_max"
    if float(settings[reach]) < _CLASS_LENSING[reach]:
        wrong.append(reach)
    if wrong:
        stated = ", ".join(f"`{name}: {settings[name]}`" for name in wrong)
        raise InputError(f"CLASS loses lensing B modes with {stated}. Remove that from extra_args.")
