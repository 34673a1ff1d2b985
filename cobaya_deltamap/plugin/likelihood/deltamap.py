"""The Cobaya likelihood: a thin adapter over `Posterior`."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from cobaya import mpi
from cobaya.likelihood import Likelihood
from cobaya.typing import empty_dict
from cobaya.yaml import yaml_dump

from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.findings import Finding, note
from cobaya_deltamap.base.linalg import NotConverged
from cobaya_deltamap.base.parameters import LENSING, TENSOR_RATIO
from cobaya_deltamap.base.resources import blas_threads
from cobaya_deltamap.base.version import NUMERICS, __version__
from cobaya_deltamap.data.dataset import Dataset
from cobaya_deltamap.data.systematics import optional_parameters
from cobaya_deltamap.inference.model.account import foregrounds_in_words, model_findings
from cobaya_deltamap.inference.model.model import REIONIZATION, Model
from cobaya_deltamap.inference.model.options import Options
from cobaya_deltamap.inference.model.resolve import resolve
from cobaya_deltamap.inference.part import Evaluation
from cobaya_deltamap.inference.posterior import Posterior
from cobaya_deltamap.inference.second_core import on_two_cores
from cobaya_deltamap.physics.cmb import reference_spectra
from cobaya_deltamap.physics.cosmological_model import FACTORS
from cobaya_deltamap.plugin.internals import check_model, dataset_may_move, model_being_set_up
from cobaya_deltamap.plugin.paths import dataset_for_run, is_built_in
from cobaya_deltamap.plugin.run_findings import keep
from cobaya_deltamap.plugin.runtime import reporting, share_cores

from .neighbours import (
    LISTING_OTHERS,
    measures_reionization,
    modes_counted_twice,
    require_own_names,
)
from .parameter_info import (
    CHI2,
    SHARED,
    Shared,
    adapt_to_priors,
    add_labels,
    default_params,
    departures,
    entry,
    plain_priors,
)
from .source import Source, require_named_simulation, require_same_numerics
from .theory_link import TheoryLink

_SHORTEST_THEORY_LMAX = 1000
_MOST_FAILURES = 10
_AMPLITUDE_NAMES = {"As", "logA", "A_s", "ln_A_s_1e10", "sigma8"}


@dataset_may_move
class DeltaMap(Likelihood):
    r"""The Delta-map likelihood \cite{Ichiki:2018dmap} of Q/U maps or of their cross-spectra.

    It removes foregrounds whose spectra vary over the sky, and marginalizes over the CMB.
    """

    dataset: str | None
    dataset_checksum: str | None
    dataset_cosmology: dict[str, Any] | None
    param_prefix: str
    theory_lmax: int
    speed: float
    params: dict[str, Any]
    posterior: Posterior
    _data: Dataset

    @classmethod
    def get_modified_defaults(
        cls, defaults: dict[str, Any], input_options: Mapping[str, Any] = empty_dict
    ) -> dict[str, Any]:
        """Fill in the dataset's model, with its parameters, and what guards a resume."""
        if LISTING_OTHERS.get():
            return defaults | {"params": {}}
        stated = input_options.get("dataset")
        named = isinstance(stated, str | os.PathLike) and not is_built_in(stated)
        if isinstance(input_options, dict) and named:
            # This is Cobaya's own copy of the options. It would record a path object as `true`.
            input_options["dataset"] = dataset_for_run(input_options)
        require_same_numerics()
        chosen = {**defaults, **input_options}
        if input_options.get("foregrounds") == {}:  # Cobaya would record it as null
            raise InputError("`foregrounds` is empty. Write `none`, or leave it out.")
        try:
            source = Source.of(chosen["dataset"])
        except (InputError, OSError):  # `initialize` says so, and no option is to be blamed
            return defaults | {"params": {"r": Shared(entry(TENSOR_RATIO))}}
        model = _model(source.dataset, chosen)
        params = default_params(model, chosen["param_prefix"] or "")
        require_own_names([name for name in params if name not in SHARED])
        return {
            **defaults,
            **vars(model.options),
            "dataset_checksum": source.checksum,
            "dataset_cosmology": model.cosmology.record(),
            "numerics": NUMERICS,
            "params": params | (defaults.get("params") or {}),
        }

    @classmethod
    def get_defaults(
        cls,
        return_yaml: bool = False,
        yaml_expand_defaults: bool = True,
        input_options: Mapping[str, Any] = empty_dict,
    ) -> Any:
        """As in Cobaya, except that the text for `cobaya-doc` also shows the parameters."""
        defaults = super().get_defaults(return_yaml, yaml_expand_defaults, input_options)
        if not return_yaml or cls is not DeltaMap:
            return defaults
        params = default_params(resolve(Source.of(None).dataset), "")
        return f"{defaults}\n{yaml_dump({'params': params})}"

    def initialize(self) -> None:
        if threads := share_cores():
            self.mpi_info("Using %d thread(s) per MPI rank.", threads)
        self._prefix, self._failures = self.param_prefix or "", 0
        self._noted: list[Finding] = []
        with reporting(self.log):
            if not isinstance(self.theory_lmax, int) or self.theory_lmax < _SHORTEST_THEORY_LMAX:
                raise InputError(
                    "theory_lmax must be at least 1000 to get the lensing B modes right."
                )
            self._source = Source.of(self.dataset)
            if self.dataset_checksum not in (None, self._source.checksum):
                raise InputError(
                    f"{self.dataset} has changed since this run was set up. Start a new chain, "
                    "from a file without `dataset_checksum`."
                )
            self._data = self._source.dataset
            self._model = _model(self._data, vars(self))
        self.cosmological_model = self._model.cosmology
        # A code such as CLASS gets only the parameters that nothing else claims, so r is not
        # claimed here. It comes in as a requirement, and a requirement with options claims nothing.
        self.params = {name: info for name, info in self.params.items() if name not in SHARED}
        lmax = max(self.theory_lmax, self._data.lmax)
        self.spectra_request = {"ee": lmax, "bb": lmax}

    def get_requirements(self) -> dict[str, Any]:
        return {"Cl": dict(self.spectra_request), "r": {}}

    def get_can_support_params(self) -> list[str]:
        return [self._prefix + name for name in optional_parameters(self._data.channels)]

    def get_version(self) -> str:
        return __version__

    def initialize_with_params(self) -> None:
        if hasattr(self, "posterior"):  # Cobaya calls this again if requirements are added
            return
        optional = self.get_can_support_params()
        chosen = [name.removeprefix(self._prefix) for name in optional if name in self.input_params]
        with reporting(self.log):
            # Cobaya decides what is free, and the theory code gives the spectra at each point.
            model = self._model.rescaling(reference_spectra(), *{LENSING.name} & set(chosen))
            others = {k: v for k, v in model.stated_priors.items() if k not in chosen}
            priors = others | plain_priors(model_being_set_up(), chosen, self._prefix)
            posterior = Posterior(
                self._data,
                model=replace(model, stated_priors=priors),
                systematics=chosen,
                progress=mpi.is_main_process(),
            )
        self.posterior = on_two_cores(posterior)
        self._factors = [name for name in FACTORS if name in posterior.start]
        self._describe()
        if self.speed <= 0:  # an estimate, until the sampler measures it
            self.speed = 1 / (
                4e-4 * len(self.posterior.parts) ** 2 + 3e-11 * self.posterior.matrix_size**3
            )

    def _describe(self) -> None:
        posterior, data = self.posterior, self._data
        sky = "" if np.isnan(data.sky_fraction) else f", {data.sky_fraction:.1%} of the sky"
        self.mpi_info(
            "%d channels, %s%s; %s.", len(data.channels), data.summary, sky, posterior.description
        )
        self.mpi_info(
            "%s has %d degrees of freedom.", self._prefix + CHI2, posterior.degrees_of_freedom
        )
        self.mpi_info("Foregrounds: %s.", foregrounds_in_words(self._model))

    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        model = provider.model
        check_model(model)
        amplitudes = [self._prefix + name for name in self._factors]
        with reporting(self.log):
            others = [str(name) for name, each in model.likelihood.items() if each is not self]
            require_named_simulation(self.dataset, others)
            self._link = TheoryLink(self, self._data.lmax, self._prefix, self._model.has_e_modes)
            self.mpi_info("Spectra %s.", self._link.description)
            # Cobaya calls this again if requirements are added.
            found = dict.fromkeys([*self._source.findings, *self._findings(model, amplitudes)])
            note(*(each for each in found if each not in self._noted))
            self._noted += found
            keep(*found, *self.posterior.findings)
        for name, inputs in model.parameterization.sampled_input_dependence().items():
            dependents = model.sampled_dependence[name]
            if "r" in (name, *inputs) and self not in dependents:
                dependents.append(self)  # so that the sampler knows the cost of a step in r
        ours = {"r": TENSOR_RATIO} | {
            self._prefix + p.name: p for p in self.posterior.parameters[1:]
        }
        add_labels(model, ours, self._prefix)
        for name in adapt_to_priors(model, [*ours, "tau"]):
            self.mpi_info("Moved the starting point of %s into its prior.", name)
        self._claim_chi2(model)

    def _findings(self, model: Any, amplitudes: list[str]) -> Iterator[Finding]:
        yield from model_findings(self._model, self._data)
        yield from departures(
            model, self._model, resolve(self._data), self._prefix, self._link.theory
        )
        yield from modes_counted_twice(self._data, self._model.options.parts, model)
        blind = (
            not each.posterior.keeps_maps
            if isinstance(each, DeltaMap)
            else not measures_reionization(each)
            for each in model.likelihood.values()
        )
        priors = zip(model.prior.params, model.prior.pdf, strict=True)
        flat = {name for name, pdf in priors if pdf.dist.name == "uniform"}
        if flat & REIONIZATION and all(blind):
            yield Finding(
                "degenerate_parameters",
                "A part without maps does not see reionization. The optical depth then acts only "
                "as the amplitude of the lensing B modes, which can shift r.",
                "Fix it, or give it a measured prior.",
            )
        if len(flat & set(amplitudes)) == 2 and not self.posterior.keeps_maps:
            message = "With B modes alone, {} and {} are one.".format(*amplitudes)
            yield Finding("degenerate_parameters", message, "Fix one.")
        if amplitudes[0] in flat and set(model.prior.params) & _AMPLITUDE_NAMES:
            message = f"{amplitudes[0]} is degenerate with A_s, which is sampled too."
            yield Finding("degenerate_parameters", message, "Fix it to 1.")

    def _claim_chi2(self, model: Any) -> None:
        """`post` turns a chain's derived parameters into NaN constants and copies their columns.
        If this likelihood is being added again, its χ² has to be written anew."""
        name = self._prefix + CHI2
        stale = np.isnan(model.parameterization.constant_params().get(name, 0.0))
        if stale and name not in self.output_params:
            self.output_params.append(name)
            model.output_params.append(name)

    def _unknown(self, params: Mapping[str, float], error: NotConverged) -> Evaluation:
        """Such a point is refused. That is harmless far out in a prior, where a chain seldom is."""
        self._failures += 1
        if self._failures == _MOST_FAILURES:
            raise InputError(
                f"At {self._failures} points {error}, the last of them {dict(params)}. Run `check` "
                "on the dataset, or narrow the priors."
            )
        self.log.warning("Zero likelihood at %s, because %s.", dict(params), error)
        return Evaluation(np.inf, 0.0)

    def logp(self, _derived: dict[str, float] | None = None, **params_values: float) -> float:
        with reporting(self.log), blas_threads(self.posterior.matrix_size):
            spectra, tensor_factor = self._link.spectra()
            params = {
                p.name: params_values[self._prefix + p.name] for p in self.posterior.parameters[1:]
            }
            try:
                result = self.posterior.evaluate(params | {"r": tensor_factor}, spectra)
            except NotConverged as error:
                result = self._unknown(params, error)
            except np.linalg.LinAlgError:
                # A sky with less lensing than a template removes has a negative BB, too.
                negative = min(self.provider.get_param("r"), *map(params.get, self._factors)) < 0
                if not (negative or self._data.delensing):
                    raise InputError(
                        f"A covariance is singular at {params}. Narrow the priors."
                    ) from None
                result = Evaluation(np.inf, 0.0)
        if _derived is not None and self._prefix + CHI2 in self.output_params:
            _derived[self._prefix + CHI2] = result.chi2
        return result.log_likelihood


def _model(dataset: Dataset, options: Mapping[str, Any]) -> Model:
    return resolve(dataset, **{name: options.get(name) for name in Options.names()})
