"""The CMB's spectra as a function of the parameters that a posterior leaves free."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import joblib
import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.parameters import LENSING, OPTICAL_DEPTH, TENSOR_RATIO, Parameter
from cobaya_deltamap.base.recent import Recent

from .cmb import Spectra, damped_amplitude, optical_depth, polarization
from .emulator import Emulator

_DERIVATIVE_STEP = 1 / 30  # of a parameter's own step
_EMULATORS: Recent[Emulator] = Recent()


@dataclass(frozen=True, eq=False)
class Cosmology:
    """The sky's spectra are s × scalar + r × tensor, with `A_lens` on the scalar B modes.

    `source` holds those two spectra, or gives them for a point. `scalar` is the parameter that
    sets the scalar spectra: s, or one that `source` follows. s and `A_lens` are 1 unless free.
    """

    source: Spectra | Callable[[Mapping[str, float]], Spectra]
    scalar: Parameter
    lensing: bool

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (TENSOR_RATIO, self.scalar, *[LENSING] * self.lensing)

    def at(self, params: Mapping[str, float]) -> tuple[dict[str, float], Spectra]:
        """The point with a value for s, and the spectra that its r and s rescale."""
        spectra = self.source if isinstance(self.source, Spectra) else self.source(params)
        return {"s": 1.0, **params}, lensed(spectra, params)

    def total(self, params: Mapping[str, float]) -> Array:
        """EE and BB of the sky."""
        point, spectra = self.at(params)
        return spectra.total(point["r"], point["s"])

    def derivatives(self, params: Mapping[str, float]) -> list[Array]:
        """Those of `total` for each of `parameters`. They are exact for the three amplitudes."""
        found = []
        for parameter in self.parameters:
            name, step = parameter.name, _DERIVATIVE_STEP * parameter.step
            above, below = (self.total({**params, name: params[name] + d}) for d in (step, -step))
            found.append((above - below) / (2 * step))
        return found

    def with_free_tau(self, settings: Mapping[str, Any], lmax: int) -> "Cosmology":
        """τ in the place of s. A_s exp(−2τ) and all else are those of the CAMB `settings`."""
        others = {name: value for name, value in settings.items() if name != "zrei"}
        emulator = _EMULATORS.get(
            joblib.hash((others, lmax)), lambda: Emulator(others, ("tau", "As"), lmax)
        )
        source = _OfTau(emulator, damped_amplitude(settings), lmax, Recent())
        return Cosmology(
            source, replace(OPTICAL_DEPTH, start=optical_depth(settings)), self.lensing
        )


@dataclass(frozen=True, eq=False)
class _OfTau:
    """The spectra at the τ of a point, for a fixed `amplitude` A_s exp(−2τ)."""

    emulator: Emulator
    amplitude: float
    lmax: int
    recent: Recent[Spectra]

    def __call__(self, params: Mapping[str, float]) -> Spectra:
        tau = params["tau"]

        def compute() -> Spectra:
            found = self.emulator(tau=tau, As=self.amplitude * np.exp(2 * tau))
            return polarization(found, self.lmax)

        return self.recent.get(tau, compute)


def lensed(spectra: Spectra, params: Mapping[str, float]) -> Spectra:
    """The spectra with their scalar BB times `A_lens`, if that is among `params`."""
    if LENSING.name not in params:
        return spectra
    return Spectra(spectra.scalar * [[1.0], [params[LENSING.name]]], spectra.tensor)
