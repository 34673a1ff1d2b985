"""The CMB's spectra as a function of the parameters that a posterior leaves free."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import joblib
import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.parameters import LENSING, TENSOR_RATIO, Parameter
from cobaya_deltamap.base.recent import Recent

from .cmb import (
    REFERENCE_LMAX,
    Spectra,
    damped_amplitude,
    polarization,
    reference_spectra,
    run_camb,
)
from .cosmological_model import FACTORS, FREEABLE, CosmologicalModel
from .emulator import Emulator

_DERIVATIVE_STEP = 1 / 30  # of a parameter's own step
_EMULATORS: Recent[Emulator] = Recent()


@dataclass(frozen=True, eq=False)
class Cosmology:
    """The sky's spectra are s × scalar + r × tensor, with `A_lens` on the scalar B modes.

    `source` holds those two spectra, or gives them for a point if τ is free in the `model`.
    """

    source: Spectra | Callable[[Mapping[str, float]], Spectra]
    model: CosmologicalModel

    @classmethod
    def of(cls, model: CosmologicalModel, lmax: int) -> "Cosmology":
        """The spectra up to `lmax` come from CAMB, unless the cosmology is the paper's."""
        settings = model.settings
        if "tau" in model.free:
            amplitude = damped_amplitude(settings)
            return cls(_OfTau(model.beyond_reionization, amplitude, lmax, Recent()), model)
        if not settings:
            return cls(reference_spectra(), model)
        return cls(polarization(run_camb(settings, REFERENCE_LMAX), REFERENCE_LMAX), model)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """r, then τ or s, then any others. The model may hold them at their `start`."""
        model = self.model
        names = ["tau" if "tau" in model.free else "s"]
        names += [name for name in FACTORS if name in model.free or name in model.values]
        own = [replace(FREEABLE[name], start=model.value(name)) for name in dict.fromkeys(names)]
        return (TENSOR_RATIO, *own)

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

    def rescaling(self, params: Mapping[str, float]) -> "Cosmology":
        """The spectra of this point with s free, as in the paper."""
        return Cosmology(self.at(params)[1], CosmologicalModel())


@dataclass(frozen=True, eq=False)
class _OfTau:
    """The spectra at the τ of a point, for a fixed `amplitude` A_s exp(−2τ)."""

    settings: Mapping[str, Any]
    amplitude: float
    lmax: int
    recent: Recent[Spectra]

    @cached_property
    def emulator(self) -> Emulator:
        return _EMULATORS.get(
            joblib.hash((self.settings, self.lmax)),
            lambda: Emulator(self.settings, ("tau", "As"), self.lmax),
        )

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
