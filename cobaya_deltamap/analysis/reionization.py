"""The posterior with the optical depth τ in the place of s, for fits and forecasts."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import joblib
import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.parameters import OPTICAL_DEPTH
from cobaya_deltamap.base.recent import Recent
from cobaya_deltamap.inference.part import Evaluation
from cobaya_deltamap.inference.posterior import Posterior
from cobaya_deltamap.physics.cmb import (
    Spectra,
    damped_amplitude,
    optical_depth,
    polarization,
    reference_spectra,
)
from cobaya_deltamap.physics.emulator import Emulator
from cobaya_deltamap.physics.lensing import lensed

_STEP = 1e-4  # of the derivative with respect to τ
_EMULATORS: Recent[Emulator] = Recent()


def free_tau(posterior: Posterior, cosmology: Mapping[str, Any] | None = None) -> Posterior:
    """`posterior` with the parameter "tau" instead of "s", which is 1.

    A_s exp(−2τ) and all else keep their values in `cosmology`, which updates the paper's with
    arguments of `camb.set_params`. CAMB runs at the first call for a cosmology and a reach in ℓ.
    """
    if "s" not in posterior.start:
        raise InputError("tau is free in this posterior already.")
    if not posterior.keeps_maps:
        raise InputError("tau needs the exact part: the wavelet part does not see reionization.")
    if cosmology is None and posterior.spectra is not reference_spectra():
        raise InputError("This posterior has spectra of its own. Give free_tau their `cosmology`.")
    return _FreeTau(posterior, cosmology or {})


class _FreeTau(Posterior):
    def __init__(self, posterior: Posterior, cosmology: Mapping[str, Any]) -> None:
        vars(self).update(vars(posterior))
        tau = replace(OPTICAL_DEPTH, start=optical_depth(cosmology))
        self.parameters = tuple(tau if p.name == "s" else p for p in posterior.parameters)
        self._names = set(self.start)
        self._amplitude = damped_amplitude(cosmology)
        settings = {name: value for name, value in cosmology.items() if name != "zrei"}
        lmax = posterior.dataset.lmax
        self._emulator = _EMULATORS.get(
            joblib.hash((settings, lmax)), lambda: Emulator(settings, ("tau", "As"), lmax)
        )
        self._recent: Recent[Spectra] = Recent()

    def _of_tau(self, tau: float) -> Spectra:
        def compute() -> Spectra:
            found = self._emulator(tau=tau, As=self._amplitude * np.exp(2 * tau))
            return polarization(found, self.dataset.lmax)

        return self._recent.get(tau, compute)

    def _fixed_at(self, spectra: Spectra) -> Posterior:
        """An ordinary posterior that shares this one's parts."""
        fixed = object.__new__(Posterior)
        vars(fixed).update(vars(self), spectra=spectra, _names=self._names - {"tau"} | {"s"})
        return fixed

    def _split(self, params: Mapping[str, float]) -> tuple[Posterior, dict[str, float]]:
        self.check_names(params)
        rest = {**params, "s": 1.0}
        return self._fixed_at(self._of_tau(rest.pop("tau"))), rest

    def evaluate(self, params: Mapping[str, float], spectra: Spectra | None = None) -> Evaluation:
        if spectra is not None:
            raise InputError("With tau free, the spectra follow from it and cannot be given.")
        fixed, rest = self._split(params)
        return fixed.evaluate(rest)

    def evaluate_cleaned(self, params: Mapping[str, float]) -> Evaluation:
        fixed, rest = self._split(params)
        return fixed.evaluate_cleaned(rest)

    def spectra_at(self, params: Mapping[str, float]) -> Spectra:
        return lensed(self._of_tau(params["tau"]), params)

    def noise_level(self, params: Mapping[str, float]) -> float:
        fixed, rest = self._split(params)
        return fixed.noise_level(rest)

    def lowest_r(self, params: Mapping[str, float]) -> float:
        fixed, rest = self._split(params)
        return fixed.lowest_r(rest)

    def fisher(self, params: Mapping[str, float], fixed: Collection[str] = ()) -> Array:
        """The Fisher matrix of r and τ, at fixed foreground parameters."""
        at_tau, rest = self._split(params)
        r, tau = params["r"], params["tau"]
        above, below = (
            self.spectra_at({**params, "tau": tau + step}).total(r, 1.0) for step in (_STEP, -_STEP)
        )
        return at_tau.fisher_with(rest, (above - below) / (2 * _STEP), fixed)
