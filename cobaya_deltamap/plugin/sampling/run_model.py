"""The model of a stored Cobaya run: its own theory code, parameters and priors, asked directly."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import optimize

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.parameters import Parameter
from cobaya_deltamap.base.recent import Recent
from cobaya_deltamap.inference.model.model import REIONIZATION
from cobaya_deltamap.inference.model.priors import Prior
from cobaya_deltamap.physics.cmb import Spectra
from cobaya_deltamap.physics.cosmological_model import FACTORS
from cobaya_deltamap.physics.cosmology import Cosmology, Point
from cobaya_deltamap.physics.interpolation import on_lattice
from cobaya_deltamap.plugin.internals import param_info, suppliers
from cobaya_deltamap.plugin.likelihood.parameter_info import run_name
from cobaya_deltamap.plugin.prior_range import prior_range
from cobaya_deltamap.plugin.theories.fast_camb import FastCAMB
from cobaya_deltamap.plugin.theories.parameter_routes import evaluate_theory

from .rebuilding import Rebuilt

_LEAST_S = 1e-3


class CobayaRunModel:
    """A `RunModel` for the likelihood's parameters `own`, about the run's `best` point.

    A fit varies the run's sampled parameters on which those or the spectra depend. r is always one
    of its parameters, so if the run computes r, one of the sampled ones follows from r instead.
    If other data were left out, they still hold the cosmology at `best`, but for reionization.
    """

    def __init__(self, rebuilt: Rebuilt, own: list[str], best: Mapping[str, float]) -> None:
        self._model, self._link, self._priors = rebuilt.model, rebuilt.link, rebuilt.priors
        self._names = {name: run_name(name, rebuilt.prefix) for name in own}
        parameters, prior = self._model.parameterization, self._model.prior
        self._pdfs = dict(zip(prior.params, prior.pdf, strict=True))
        self._best = {name: float(best[name]) for name in prior.params}
        self._values = self._inputs(self._best)
        self._bounds = {name: pdf.support() for name, pdf in self._pdfs.items()}
        direct = {key for key in self._names.values() if key in self._pdfs}

        def behind(names: Any) -> list[str]:
            found = {
                k for name in names for k in {name, *parameters.input_dependencies.get(name, ())}
            }
            return [name for name in self._pdfs if name in found]

        theories = suppliers(self._model, self._link.theory)
        taken = {name for each in theories for name in each.input_params} - {"r"}
        of_r = [] if "r" in direct else behind(["r"])
        self._pivot = min(of_r, key=lambda name: name in behind(taken), default=None)
        self._axes = [name for name in behind(taken) if name not in (*direct, self._pivot)]
        self.held = [k for k in self._axes if rebuilt.left_out and k not in REIONIZATION]
        self._axes = [name for name in self._axes if name not in self.held]
        hidden = behind(self._names.values())
        self._varied = [
            name
            for name in dict.fromkeys([*self._axes, *hidden])
            if name not in (*direct, self._pivot, *self.held)
        ]
        self.tied = {
            k: key for k, key in self._names.items() if key not in direct and behind([key])
        }
        self.tied.pop("r", None)
        self._recent: Recent[Spectra] = Recent()
        self._node = cache(self._at_node)
        self._offset = 0.0
        self._offset = self.log_prior(self.point)

    @property
    def point(self) -> dict[str, float]:
        """The best point, under the names of a posterior."""
        own = {name: self._values[key] for name, key in self._names.items() if key in self._values}
        return own | {name: self._best[name] for name in self._varied}

    @property
    def description(self) -> str:
        theory = self._link.theory
        if isinstance(theory, FastCAMB):
            text = theory.description
        else:
            constants = self._model.parameterization.constant_params()
            taken = (k for each in suppliers(self._model, theory) for k in each.input_params)
            settings = {k: constants[k] for k in taken if k in constants}
            settings |= self._model.info()["theory"][theory.get_name()].get("extra_args") or {}
            text = ", ".join(f"{name} = {value}" for name, value in settings.items())
        held = [f"{name} = {self._best[name]:.5g}" for name in self.held]
        more = ", ".join([*self._model.prior.external, *map(str, self._priors)])
        priors = f", with the run's further priors: {more}" * bool(more)
        return ", ".join(filter(None, [*held, text, f"in {theory}{priors}"]))

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(map(self._sampled, self._axes))

    @cached_property
    def hidden(self) -> tuple[Parameter, ...]:
        return tuple(self._sampled(name) for name in self._varied if name not in self._axes)

    def _sampled(self, name: str) -> Parameter:
        pdf, info = self._pdfs[name], param_info(self._model, name)
        step = min(info.get("proposal") or np.inf, pdf.std() / (1 if info.get("proposal") else 10))
        low, high = prior_range(pdf).tolist()
        return Parameter(name, low, high, self._best[name], float(step), info.get("latex", ""))

    def adapted(self, parameter: Parameter) -> Parameter:
        key = self._names.get(parameter.name)
        if key not in self._values:
            return parameter
        low, high, start = parameter.minimum, parameter.maximum, self._values[key]
        if key in self._pdfs or (key == "r" and self._pivot):
            name = self._pivot if key not in self._pdfs else key
            own = self._sampled(str(name))
            ends = ({**self._best, own.name: end} for end in (own.minimum, own.maximum))
            low, high = sorted(self._inputs(point)[key] for point in ends)
        if parameter.name in FACTORS:
            low = max(low, _LEAST_S * (parameter.name == "s"))
        elif parameter.name.startswith("sigma_"):  # its start is also its typical size
            low, start = max(low, 0.0), float(np.clip(parameter.start, low, high))
        return replace(parameter, minimum=low, maximum=high, start=start)

    @cached_property
    def priors(self) -> dict[str, Prior]:
        found = {}
        for name, key in (self._names | {name: name for name in self._varied}).items():
            pdf = self._pdfs.get(key)
            if pdf is None and key in self._values and not (key == "r" and self._pivot):
                found[name] = Prior(self._values[key])
            elif pdf is not None and pdf.dist.name == "norm":
                found[name] = Prior(float(pdf.mean()), float(pdf.std()))
        return found

    @cached_property
    def cosmology(self) -> Cosmology:
        return Cosmology(self._spectra, self._completed)

    def log_prior(self, params: Point) -> float:
        """From that at the best point. Beyond a bound, where a fit may look, it stays as it is."""
        sampled = {
            name: float(np.clip(value, *self._bounds[name]))
            for name, value in self._run_point(params).items()
        }
        values = self._inputs(sampled)
        total = self._model.prior.logps_internal(np.array(list(sampled.values())))
        total += sum(self._model.prior.logps_external(values))
        for likelihood in self._priors:
            computed = evaluate_theory(self._model, likelihood, values)
            total += likelihood.current_logp if computed else -np.inf
        return float(total) - self._offset

    def _inputs(self, sampled: Mapping[str, float]) -> dict[str, float]:
        return dict(self._model.parameterization.to_input(dict(sampled)))

    def _run_point(self, params: Point) -> dict[str, float]:
        """The run's sampled parameters at a point of the posterior."""
        given = {self._names.get(name, name): value for name, value in params.items()}
        sampled = {name: given.get(name, value) for name, value in self._best.items()}
        if pivot := self._pivot:
            own = self._sampled(pivot)

            def miss(value: float) -> float:
                return self._inputs(sampled | {pivot: value})["r"] - params["r"]

            ends = sorted((own.minimum, own.maximum), key=lambda end: abs(miss(end)))
            inside = miss(ends[0]) * miss(ends[1]) < 0
            sampled[pivot] = (
                optimize.brentq(miss, *ends, xtol=1e-9 * own.step) if inside else ends[0]
            )
        return sampled

    def _completed(self, params: Point) -> Point:
        if not self.tied:
            return params
        values = self._inputs(self._run_point(params))
        return {**params, **{name: values[key] for name, key in self.tied.items()}}

    def _spectra(self, params: Point) -> Spectra:
        moved = {name: params[name] for name in self._axes}
        return self._recent.get(tuple(moved.values()), lambda: self._interpolated(moved))

    def _interpolated(self, moved: dict[str, float]) -> Spectra:
        """A Boltzmann code is too slow and too rough for a fit, so it runs only at whole steps of
        one parameter from the best point. The changes that they make multiply."""
        if isinstance(self._link.theory, FastCAMB) and not self._link.theory.needs_own_table:
            return self._link.unit_spectra(self._inputs(self._best | moved))
        table = centre = self._node("", 0)
        for p in self.parameters:
            place = (moved[p.name] - p.start) / p.step
            found = on_lattice(lambda k, name=p.name: self._node(name * bool(k), k), place)  # type: ignore[misc]
            table = table * np.divide(found, centre, out=np.ones_like(found), where=centre != 0)
        return Spectra(*table)

    def _at_node(self, name: str, steps: int) -> Array:
        moved = {p.name: p.start + steps * p.step for p in self.parameters if p.name == name}
        try:
            found = self._link.unit_spectra(self._inputs(self._best | moved))
        except np.linalg.LinAlgError as error:
            if not steps:
                raise InputError(f"The run's theory code gives no spectra: {error}.") from None
            inner = steps - int(np.sign(steps))  # as for a mass below zero
            near, far = (self._node(name * bool(k), k) for k in (inner, 2 * inner - steps))
            return 2 * near - far
        return np.array([found.scalar, found.tensor])
