"""Foreground emission laws, in Rayleigh-Jeans units, with their derivatives.

A new law subclasses `Spectrum` and is listed in `SPECTRA`. Every part gets its columns from there,
so only tests/physics/test_foregrounds.py and the table in docs/likelihood.md need it too.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.parameters import Parameter

from .bands import KELVIN_PER_GHZ

SYNCHROTRON_INDEX = Parameter("beta", -4.0, -2.0, -3.0, 0.03, r"\beta", scatter=0.07)
DUST_INDEX = Parameter("beta", 1.0, 2.0, 1.55, 0.02, r"\beta", scatter=0.05)
ANY_INDEX = Parameter("beta", -5.0, 5.0, -2.0, 0.05, r"\beta", scatter=0.1)


class Spectrum(ABC):
    """An emission law D(ν; p). Subclass it to add your own.

    Set `parameters` and write `brightness`. `log_gradient` is optional. Both take frequencies in
    GHz and then the parameter values in the order of `parameters`. Any further options that the
    component has in `foregrounds` are passed to the constructor.
    """

    parameters: tuple[Parameter, ...] = ()

    @abstractmethod
    def brightness(self, nu: Array, *values: Any) -> Array:
        """Rayleigh-Jeans temperature: positive, with any normalization."""

    def log_gradient(self, nu: Array, *values: Any) -> Sequence[Array]:
        """∂ ln D / ∂p for each parameter. By default, from finite differences."""
        return differentiate(lambda *p: np.log(self.brightness(nu, *p)), self.parameters, values)

    def parameters_for(self, component: str) -> tuple[Parameter, ...]:
        """The parameters with the defaults that suit a component of this name."""
        return self.parameters


def differentiate(
    function: Callable[..., Any], parameters: Sequence[Parameter], values: Sequence[float]
) -> list[Array]:
    """The derivative with respect to each parameter, by a fourth-order central difference."""
    derivatives = []
    for index, parameter in enumerate(parameters):
        step = 0.05 * parameter.step * np.eye(len(values))[index]
        far, near = (
            np.subtract(function(*(values + k * step)), function(*(values - k * step)))
            for k in (2, 1)
        )
        derivatives.append((8 * near - far) / (12 * step[index]))
    return derivatives


class PowerLaw(Spectrum):
    """D ∝ ν^β."""

    parameters = (SYNCHROTRON_INDEX,)

    def brightness(self, nu: Array, *values: Any) -> Array:
        return nu ** values[0]

    def log_gradient(self, nu: Array, *values: Any) -> Sequence[Array]:
        return [np.log(nu)]

    def parameters_for(self, component: str) -> tuple[Parameter, ...]:
        index = {"synchrotron": SYNCHROTRON_INDEX, "dust": DUST_INDEX}.get(component, ANY_INDEX)
        return (index, *self.parameters[1:])


@dataclass
class CurvedPowerLaw(PowerLaw):
    """D ∝ (ν/pivot)^(β + C ln(ν/pivot)), so β is the local index at the pivot, in GHz."""

    pivot: float = 40.0
    parameters = (SYNCHROTRON_INDEX, Parameter("C", -0.5, 0.5, 0.0, 0.03, "C", scatter=0.03))  # type: ignore[assignment]

    def __post_init__(self) -> None:
        self.pivot = float(self.pivot)
        if not self.pivot > 0:
            raise ValueError("the pivot must be a positive frequency in GHz")

    def brightness(self, nu: Array, *values: Any) -> Array:
        beta, curvature = values
        log_nu = np.log(nu / self.pivot)
        return np.exp(log_nu * (beta + curvature * log_nu))

    def log_gradient(self, nu: Array, *values: Any) -> Sequence[Array]:
        log_nu = np.log(nu / self.pivot)
        return [log_nu, log_nu**2]


class ModifiedBlackbody(Spectrum):
    """D ∝ ν^(β+1) / (exp(hν/kT) − 1): `eq:MBBequation`."""

    parameters = (DUST_INDEX, Parameter("T", 5.0, 40.0, 20.0, 0.5, "T", 2.0, logarithmic=True))

    def brightness(self, nu: Array, *values: Any) -> Array:
        beta, temperature = values
        x = nu * (-KELVIN_PER_GHZ / temperature)
        return nu ** (beta + 1) * np.exp(x) / -np.expm1(x)

    def log_gradient(self, nu: Array, *values: Any) -> Sequence[Array]:
        temperature = values[1]
        x = nu * (-KELVIN_PER_GHZ / temperature)
        return [np.log(nu), x / (temperature * np.expm1(x))]


SPECTRA: dict[str, type[Spectrum]] = {
    "power_law": PowerLaw,
    "curved_power_law": CurvedPowerLaw,
    "modified_blackbody": ModifiedBlackbody,
}
