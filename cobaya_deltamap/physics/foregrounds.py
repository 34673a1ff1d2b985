"""A foreground component and its expansion in the variation of its spectral parameters."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError, choose, unknown
from cobaya_deltamap.base.parameters import Parameter

from .emission import SPECTRA, Spectrum, differentiate

DEFAULT_FOREGROUNDS = {"synchrotron": "power_law", "dust": "modified_blackbody"}
_SUFFIXES = {"synchrotron": "s", "dust": "d"}
_REFERENCE_FREQUENCIES = {"synchrotron": 30.0, "dust": 353.0}

Term = tuple[int, ...]
"""The parameters a column is differentiated by: () is the spectrum, (0, 1) a second derivative."""


@dataclass(frozen=True, eq=False)
class Component:
    """One foreground.

    `varying` lists the parameters that get derivative columns, and `split` those with separate
    means for Q and U, both by position. Amplitudes are in µK_RJ at `reference_frequency` (ν*).
    """

    name: str
    spectrum: Spectrum
    varying: tuple[int, ...]
    split: tuple[int, ...]
    reference_frequency: float

    @cached_property
    def means(self) -> tuple[Parameter, ...]:
        """The spectrum's parameters under their public names, such as `beta_s`."""
        return tuple(map(self.named, self.spectrum.parameters_for(self.name)))

    def named(self, parameter: Parameter) -> Parameter:
        """The parameter with this component's suffix on its name and its label."""
        suffix = _SUFFIXES.get(self.name, self.name)
        label = suffix.replace("_", r"\_")
        latex = rf"{parameter.latex or parameter.name}_\mathrm{{{label}}}"
        return replace(parameter, name=f"{parameter.name}_{suffix}", latex=latex)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """The free parameters: `means`, with each split one replaced by its Q and U versions."""
        free = []
        for index, p in enumerate(self.means):
            pair = [replace(p, name=f"{p.name}_{s}", latex=f"{p.latex}^{s}") for s in "QU"]
            free += pair if index in self.split else [p]
        return tuple(free)

    def values(self, params: Mapping[str, float], stokes: str = "Q") -> list[float]:
        """The mean parameters that apply to one Stokes map."""
        return [
            params[f"{p.name}_{stokes}" if index in self.split else p.name]
            for index, p in enumerate(self.means)
        ]

    def terms(self, order: int) -> list[Term]:
        """All terms of the expansion up to `order`."""
        return [t for k in range(order + 1) for t in combinations_with_replacement(self.varying, k)]

    def expand(self, nu: Array, values: Sequence[float], terms: Sequence[Term]) -> Array:
        """The Taylor coefficients of D(ν)/D(ν*) in δp, one row for each of `terms`."""
        grid = np.append(nu, self.reference_frequency)
        brightness = self.spectrum.brightness(grid, *values)
        slopes = [row - row[-1] for row in self.spectrum.log_gradient(grid, *values)]
        rows = np.empty((len(terms), grid.size))
        bends = None
        for row, term in zip(rows, terms, strict=True):
            if len(term) < 2:
                row[:] = slopes[term[0]] if term else 1.0
                continue
            if bends is None:
                bends = differentiate(
                    lambda *p: self.spectrum.log_gradient(grid, *p), self.means, values
                )
            j, k = term
            row[:] = slopes[j] * slopes[k] + bends[j][k] - bends[j][k][-1]
            row /= 2 if j == k else 1
        return rows[:, :-1] * (brightness[:-1] / brightness[-1])


def parse_foregrounds(foregrounds: Mapping[str, Any] | str | None) -> tuple[Component, ...]:
    """The components that a `foregrounds` option describes; None stands for the default."""
    foregrounds = DEFAULT_FOREGROUNDS if foregrounds is None else foregrounds
    if foregrounds == "none":  # Cobaya cannot tell an empty mapping from a missing one
        return ()
    if not isinstance(foregrounds, Mapping):
        raise InputError(
            f"foregrounds: expected a mapping such as {DEFAULT_FOREGROUNDS}, not {foregrounds!r}."
        )
    components = tuple(_parse_component(str(name), spec) for name, spec in foregrounds.items())
    names = [p.name for component in components for p in component.parameters]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"foregrounds: two components have a parameter {name}. Rename one.")
    return components


def _parse_component(name: str, spec: Any) -> Component:
    where = f"foregrounds: {name}"
    # An identifier can also hold the combining marks that many scripts need.
    if not (re.fullmatch(r"\w+", name) or name.isidentifier()):
        raise InputError(f"{where}: use only letters, digits and _ in a component's name.")
    options = dict(spec) if isinstance(spec, Mapping) else {"model": spec}
    law = _find_spectrum(options.pop("model", None), where)
    varying, split = options.pop("derivatives", True), options.pop("separate_qu", False)
    reference = options.pop("reference_frequency", _REFERENCE_FREQUENCIES.get(name, 100.0))
    if isinstance(reference, bool) or not isinstance(reference, int | float) or reference <= 0:
        raise InputError(f"{where}: reference_frequency must be a positive number of GHz.")
    try:
        spectrum = law(**options)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{where}: {law.__name__} cannot be built with {options} ({error}). Besides its own "
            "options, a component takes model, derivatives, separate_qu and reference_frequency."
        ) from error
    component = Component(name, spectrum, (), (), float(reference))
    _check_spectrum(component, where)
    return replace(
        component,
        varying=_select(varying, component, f"{where}: derivatives"),
        split=_select(split, component, f"{where}: separate_qu"),
    )


def _find_spectrum(model: Any, where: str) -> type[Spectrum]:
    if isinstance(model, str) and "." in model:
        module, _, attribute = model.rpartition(".")
        try:
            model = getattr(import_module(module), attribute)
        except (ImportError, AttributeError, ValueError) as error:
            raise InputError(
                f"{where}: cannot import the model {model} ({error}). Put its module on PYTHONPATH."
            ) from error
        if not (isinstance(model, type) and issubclass(model, Spectrum)):
            raise InputError(f"{where}: {attribute} must subclass cobaya_deltamap.Spectrum.")
    if isinstance(model, type) and issubclass(model, Spectrum):
        return model
    return SPECTRA[choose("model", model, SPECTRA, where)]


def _select(choice: Any, component: Component, where: str) -> tuple[int, ...]:
    """Positions of the chosen parameters: true for all, false for none, or their names."""
    if choice is True or choice == "all":
        return tuple(range(len(component.means)))
    if choice is False or choice is None or choice == "none":
        return ()
    public = {p.name: index for index, p in enumerate(component.means)}
    positions = public | {p.name: i for i, p in enumerate(component.spectrum.parameters)}
    names = choice if isinstance(choice, list | tuple) else [choice]
    for name in names:
        if not isinstance(name, str) or name not in positions:
            raise unknown("parameter", name, public, where)
    return tuple(sorted({positions[name] for name in names}))


def _check_spectrum(component: Component, where: str) -> None:
    """Refuse a spectrum that is not positive, or whose derivatives do not belong to it."""
    spectrum, nu = component.spectrum, np.geomspace(30.0, 350.0, 8)
    values = [p.start for p in component.means]
    brightness = np.asarray(spectrum.brightness(nu, *values))
    if brightness.shape != nu.shape or not np.all(np.isfinite(brightness) & (brightness > 0)):
        raise InputError(f"{where}: brightness must return one positive number per frequency.")
    given = np.array(spectrum.log_gradient(nu, *values))
    expected = np.array(Spectrum.log_gradient(spectrum, nu, *values))
    if given.shape != expected.shape or not np.allclose(
        given - given[..., :1], expected - expected[..., :1], rtol=1e-4, atol=1e-7
    ):
        raise InputError(
            f"{where}: log_gradient is not the derivative of ln(brightness). Correct it, or "
            "remove it to use finite differences."
        )
