"""How the likelihood gets its spectra from a theory code, and the checks that r reaches them."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
from cobaya.theories.camb import CAMB
from cobaya.theories.classy import classy
from cobaya.theories.cosmo import BoltzmannBase

from ..arrays import Array
from ..errors import InputError
from ..physics.cmb import Spectra
from .fixed_camb import FixedCAMB

# Without these, CLASS's lensing B modes at ℓ < 10 are up to 16% low when it has tensors.
_CLASS_LENSING = {"accurate_lensing": 1, "k_max_tau0_over_l_max": 12}
_HOLD_TENSORS = {"Cl", "unlensed_Cl", "CAMBdata"}
_USE_FIXED_CAMB = "use the theory cobaya_deltamap.FixedCAMB, which rescales r for every likelihood"


def requirement_names(component: Any) -> set[str]:
    """The names of what a Cobaya component always needs."""
    return {
        item if isinstance(item, str) else item[0] for item in component.get_requirements() or ()
    }


class TheoryLink:
    """Spectra from the provider of `Cl`, for the likelihood `owner`.

    `request` is what the owner asked for, `lmax` what it uses, and `s_name` its name for s.
    """

    def __init__(self, owner: Any, request: Mapping[str, int], lmax: int, s_name: str) -> None:
        self._provider, self._count = owner.provider, lmax + 1
        model = self._provider.model
        theory = self._theory = self._provider.requirement_providers["Cl"]
        constants = model.parameterization.constant_params()
        self._fixed = theory.unit_spectra(lmax) if isinstance(theory, FixedCAMB) else None
        self._template_r: float | None = None
        self._previous: tuple[float, Array] | None = None
        if isinstance(theory, CAMB):
            _require_accurate_lensing(theory)
            self._template_r = _template_r(theory, owner)
            if self._template_r:  # as Cobaya does when r is a parameter, so that the routes agree
                theory.extra_attrs["Accuracy.AccurateBB"] = True
        elif isinstance(theory, classy):
            for name, value in _CLASS_LENSING.items():
                theory.extra_args.setdefault(name, value)
        takes_r = any(
            "r" in {*c.input_params, *requirement_names(c)} for c in model.theory.values()
        )
        has_r = "r" in model.parameterization.input_params()
        if self._template_r is None and has_r and not takes_r and constants.get("r") != 0:
            raise InputError(
                f"r has no effect on the spectra: {theory} does not take it as a parameter. "
                f"Give r to the theory code or, for a fixed cosmology, {_USE_FIXED_CAMB}."
            )
        self._split = self._template_r is not None or constants.get(s_name) != 1
        if self._split and not self._fixed:
            method = getattr(type(theory), "get_lensed_scal_Cl", None)
            if method in (None, BoltzmannBase.get_lensed_scal_Cl):
                raise InputError(
                    f"{theory} gives only total spectra (no lensed_scal_Cl), so the scalar part "
                    f"cannot be rescaled. Fix it with `{s_name}: 1` in `params`."
                )
            # Asked for here, because until now it was not known which code would have to give it.
            theory.must_provide(lensed_scal_Cl=dict(request))

    @property
    def rescales_r(self) -> bool:
        """Whether r goes to the likelihood alone."""
        return self._template_r is not None

    @property
    def description(self) -> str:
        once = self._fixed or self.rescales_r
        return f"from {self._theory}, " + ("rescaled in r" if once else "recomputed for each r")

    def spectra(self) -> tuple[Spectra, float]:
        """The current spectra, and the factor on their tensor part."""
        r = self._provider.get_param("r")
        if self._fixed:
            return self._fixed, r
        total = self._polarization(self._provider.get_Cl)
        scalar = self._polarization(self._theory.get_lensed_scal_Cl) if self._split else total
        spectra = Spectra(scalar, total - scalar)
        blind = self._split and (self._template_r or r) > 1e-6 and not spectra.tensor[1].any()
        if self._template_r is None and self._previous:
            blind |= abs(r - self._previous[0]) > 1e-6 and np.array_equal(total, self._previous[1])
        if blind:
            raise InputError(
                f"r has no effect on the spectra of {self._theory}. Switch on its tensor modes."
            )
        self._previous = r, total
        return spectra, (r / self._template_r if self._template_r else 1.0)

    def _polarization(self, getter: Any) -> Array:
        found = getter(ell_factor=False, units="FIRASmuK2")
        values = np.array([found[name][: self._count] for name in ("ee", "bb")], dtype=float)
        values[:, :2] = 0.0
        if not np.isfinite(values).all():
            raise InputError(f"{self._theory} returned spectra that are not finite.")
        return values


def _require_accurate_lensing(theory: Any) -> None:
    """Linear lensing makes the B modes 13% low. Old versions of CAMB default to it."""
    option = "lens_potential_accuracy"
    default = inspect.signature(theory.camb.CAMBparams.set_for_lmax).parameters[option].default
    if theory.extra_args.get(option) == 0:
        raise InputError(f"CAMB's `{option}: 0` makes the lensing B modes 13% low. Set it to 1.")
    if theory.extra_args.get("AccuracyBoost", 1) < 1:
        raise InputError("CAMB's AccuracyBoost below 1 loses lensing B modes: 45% of them at 0.5.")
    if option not in theory.extra_args and default == 0:
        theory.extra_args[option] = 1


def _template_r(theory: Any, owner: Any) -> float | None:
    """The r in CAMB's `extra_args`, if there is one and rescaling it is safe."""
    fixed = theory.initial_power_args
    if "r" not in fixed:
        return None
    if not (fixed["r"] > 0 and theory.extra_args.get("WantTensors")):
        raise InputError(
            "r has no effect on the spectra: with r in CAMB's extra_args, they need `r: 1`, "
            f"`nt: 0` and `WantTensors: true`. Or {_USE_FIXED_CAMB}."
        )
    if fixed.get("nt") is None and "nt" not in theory.input_params:
        raise InputError(
            "With r in CAMB's extra_args, add `nt: 0`. CAMB's default tilt of -r/8 would stay "
            "that of the fixed r, and the rescaled spectra would be wrong."
        )
    model = owner.provider.model
    peers = [c for c in model.components if hasattr(c, "spectra_request")]
    ours = [peer.spectra_request for peer in peers]
    others = [
        c for c in model.components if c not in peers and requirement_names(c) & _HOLD_TENSORS
    ]
    requests = model.requested().get(theory.get_name(), [])
    foreign = any(q.name in _HOLD_TENSORS and q.options not in ours for q in requests)
    if others or foreign:
        raise InputError(
            f"CAMB's extra_args fix r = {fixed['r']}, so {others or 'another component'} would see "
            f"that value instead of the sampled r. Remove r from extra_args, or {_USE_FIXED_CAMB}."
        )
    return float(fixed["r"])
