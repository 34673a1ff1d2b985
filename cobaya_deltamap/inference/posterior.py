"""The Delta-map posterior, without a sampler: the sum of its parts."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError, unknown
from cobaya_deltamap.base.parameters import LENSING
from cobaya_deltamap.data.dataset import Dataset
from cobaya_deltamap.data.stated_model import Prior
from cobaya_deltamap.physics.cmb import Spectra, reference_spectra
from cobaya_deltamap.physics.cosmological_model import FREEABLE
from cobaya_deltamap.physics.cosmology import Cosmology

from .maps.map_fit import MapFit
from .model.sky_model import SkyModel
from .options import Options
from .part import Evaluation, Part
from .parts import build_parts

NO_REIONIZATION = "tau needs an exact part: B modes alone do not measure reionization."


@dataclass(frozen=True, eq=False)
class Terms:
    """The costly set-up of a posterior, which does not depend on its cosmology."""

    dataset: Dataset
    options: Options
    model: SkyModel
    parts: tuple[Part, ...]

    @classmethod
    def of(
        cls, dataset: Dataset, given: Mapping[str, Any], systematics: Sequence[str], progress: bool
    ) -> "Terms":
        if given.get("foregrounds") is None:
            given = {**given, "foregrounds": dataset.stated_model.foregrounds}
        options = Options.for_parts(dataset.parts, given)
        model = SkyModel(dataset, options, systematics)
        return cls(dataset, options, model, build_parts(dataset, model, options, progress))


class Posterior:
    """The CMB-marginalized likelihood of r, s and the foreground parameters for one dataset.

    The keyword `options` are those of `Options`. The cosmology is the one that the dataset records,
    or else the paper's with s free. `cosmology` changes it, with the keys of that record, and
    `spectra` replaces it with two spectra that r and s rescale. `systematics` names the optional
    parameters that are to be free, such as "gain_40GHz", "A_lens" or, for all channels, "angle_*".
    `priors` has those that the dataset states, and the values at which the cosmology holds any of
    `parameters`. They are not part of the likelihood: `fit` and Cobaya add them.

    Public: `parameters`, `degrees_of_freedom`, `description`, `evaluate`, `log_likelihood` and
    `with_maps`. The other members serve this package, which can also give the constructor `Terms`
    that are set up already, and a whole `Cosmology`.
    """

    def __init__(
        self,
        dataset: Dataset | Terms,
        *,
        cosmology: Mapping[str, Any] | None = None,
        spectra: Spectra | Cosmology | None = None,
        systematics: Sequence[str] = (),
        progress: bool = False,
        **options: Any,
    ) -> None:
        instrument = [name for name in systematics if name not in FREEABLE]
        terms = (
            dataset
            if isinstance(dataset, Terms)
            else Terms.of(dataset, options, instrument, progress)
        )
        self.terms, self.dataset, self.options = terms, terms.dataset, terms.options
        self.model, self.parts = terms.model, terms.parts
        if not isinstance(spectra, Cosmology):
            spectra = _cosmology(self.dataset, cosmology or {}, spectra, systematics)
        self.cosmology = spectra
        self.priors = self._priors()
        self.parameters = tuple(
            replace(p, start=self.priors[p.name].mean) if p.name in self.priors else p
            for p in (*self.cosmology.parameters, *self.model.parameters)
        )
        self._names = {parameter.name for parameter in self.parameters}

    def _priors(self) -> dict[str, Prior]:
        """B modes alone do not measure τ, so they hold it unless it has a Gaussian prior."""
        model, own = self.cosmology.model, self.cosmology.parameters
        stated = self.dataset.stated_model.with_cosmology(model).priors_for(
            self.options.foregrounds
        )
        free = [name for name in model.free if name != "tau" or self.keeps_maps]
        priors = {p.name: Prior(p.start, 0) for p in own[1:] if p.name not in free} | stated
        return {p.name: priors[p.name] for p in (*own, *self.model.parameters) if p.name in priors}

    def with_maps(self, dataset: Dataset) -> "Posterior":
        """The posterior of another realization of the same dataset, sharing the set-up."""
        if not self.dataset.has_setup_of(dataset):
            raise InputError(
                "with_maps needs a dataset that differs in its maps alone: another realization "
                "of one Simulation, or dataclasses.replace(dataset, maps=...)."
            )
        parts = tuple(part.with_maps(dataset) for part in self.parts)
        return Posterior(replace(self.terms, dataset=dataset, parts=parts), spectra=self.cosmology)

    def rebuilt(self, dataset: Dataset, **changes: Any) -> "Posterior":
        """A new set-up with the same cosmology, systematics and options, but for `changes`."""
        options, systematics = vars(self.options) | changes, self.model.systematics
        return Posterior(dataset, spectra=self.cosmology, systematics=systematics, **options)

    @property
    def start(self) -> dict[str, float]:
        """The default starting point."""
        return {parameter.name: parameter.start for parameter in self.parameters}

    @property
    def stated_values(self) -> dict[str, float]:
        """The parameters that `priors` fix."""
        return {name: prior.mean for name, prior in self.priors.items() if not prior.width}

    @property
    def spectra(self) -> Spectra:
        """What r and s rescale at the starting point."""
        return self.cosmology.at(self.start)[1]

    @property
    def degrees_of_freedom(self) -> int:
        """The mean of χ² at the true parameters."""
        return sum(part.degrees_of_freedom for part in self.parts)

    def degrees_of_freedom_after(self, fitted: Collection[str]) -> int:
        """The mean of χ² at the best values of these parameters.

        Products between channels measure the angles by their EB, which is no part of χ².
        """
        from_eb = not self.parts[-1].maps
        return self.degrees_of_freedom - sum(
            not (from_eb and name.startswith("angle_")) for name in fitted
        )

    @property
    def matrix_size(self) -> int:
        """The size of the largest matrices that a step factorizes, roughly."""
        return max(part.matrix_size for part in self.parts)

    @property
    def description(self) -> str:
        """The evaluation path, in words."""
        return "; ".join(part.description for part in self.parts)

    @property
    def keeps_maps(self) -> bool:
        return any(part.maps for part in self.parts)

    @property
    def lensing_is_s(self) -> bool:
        """Whether `A_lens` is a parameter that does what s does: with B modes alone."""
        return {"s", LENSING.name} <= self._names and not self.keeps_maps

    @property
    def maps(self) -> MapFit:
        """The fit of the CMB and the foregrounds to the maps of the largest scales."""
        for part in self.parts:
            if part.maps:
                return part.maps
        raise InputError(
            f"{self.dataset.source}: this needs the maps of an exact part. Here there are only "
            "products between channels, which `spectrum` shows."
        )

    def log_likelihood(self, **params: float) -> float:
        """ln L up to a constant, for a value of every one of `parameters`."""
        return self.evaluate(params).log_likelihood

    def log_prior(self, params: Mapping[str, float]) -> float:
        """That of the Gaussian `priors`, up to a constant."""
        gaussian = [(params[name], p) for name, p in self.priors.items() if p.width]
        return -sum(((value - p.mean) / p.width) ** 2 for value, p in gaussian) / 2

    def evaluate(self, params: Mapping[str, float], spectra: Spectra | None = None) -> Evaluation:
        """χ² and the log-determinant, with `spectra` in place of the posterior's own if given.

        Raises `numpy.linalg.LinAlgError` if r or s is so negative that there is no covariance.
        """
        cosmology = self.cosmology
        if spectra is not None:
            if not isinstance(cosmology.source, Spectra):
                raise InputError("With tau free, the spectra follow from it and cannot be given.")
            cosmology = Cosmology(spectra, cosmology.model)
        return self._sum(params, cosmology, self.options.determinant)

    def evaluate_cleaned(self, params: Mapping[str, float]) -> Evaluation:
        """χ² and ln|S + N_c|, which spares the determinant's normalization."""
        return self._sum(params, self.cosmology, "cleaned")

    def _sum(
        self, params: Mapping[str, float], cosmology: Cosmology, determinant: str
    ) -> Evaluation:
        self.check_names(params)
        point, spectra = cosmology.at(params)
        terms = [part.evaluate(point, spectra, determinant) for part in self.parts]
        return Evaluation(sum([t.chi2 for t in terms]), sum([t.log_det for t in terms]))

    def noise_level(self, params: Mapping[str, float]) -> float:
        """The cleaned noise of the largest scales, in µK·arcmin."""
        return self.parts[0].noise_level(*self.cosmology.at(params))

    def check_names(self, params: Mapping[str, float]) -> None:
        """Refuse a point with an unknown or a missing parameter."""
        if params.keys() != self._names:
            for name in params.keys() - self._names:
                raise unknown("parameter", name, self.start)
            raise InputError(f"Give a value for {', '.join(sorted(self._names - params.keys()))}.")

    def chi2(self, params: Mapping[str, float]) -> float:
        """χ² alone."""
        return self.evaluate_cleaned(params).chi2

    def fisher(self, params: Mapping[str, float], fixed: Collection[str] = ()) -> Array:
        """The Fisher matrix of r and of s or τ, at fixed foreground parameters.

        It is marginalized over the cosmology's other parameters that are not `fixed` or held.
        Their ranges hold them where the data do not.
        """
        point, spectra = self.cosmology.at(params)
        changes = self.cosmology.derivatives(params)
        found = np.sum([part.information(point, spectra, changes) for part in self.parts], axis=0)
        for index, p in enumerate(self.cosmology.parameters):
            if (prior := self.priors.get(p.name)) and prior.width:
                found[index, index] += prior.width**-2
        for index, p in enumerate(self.cosmology.parameters[2:], start=2):
            if p.name not in (*fixed, *self.stated_values):
                own = found[index, index] + 12 / (p.maximum - p.minimum) ** 2
                found = found - np.outer(found[index], found[index]) / own
        return found[:2, :2]

    def lowest_r(self, params: Mapping[str, float]) -> float:
        """How far below zero r can go before a covariance is singular."""
        null = self.cosmology.at({**params, "r": 0.0})
        return -1 / max(part.tensor_ratio(*null) for part in self.parts)


def _cosmology(
    dataset: Dataset, changes: Mapping[str, Any], spectra: Spectra | None, freed: Sequence[str]
) -> Cosmology:
    stated = dataset.stated_model.cosmological_model
    if spectra is not None and "tau" in stated.free:
        stated = stated.freeing("s", instead_of=["tau"])
    model = stated.updated(changes).freeing(*(name for name in freed if name in FREEABLE))
    if "tau" in model.free and "tau" not in stated.free and not dataset.sees_reionization:
        raise InputError(NO_REIONIZATION)
    if spectra is None:
        return Cosmology.of(model, dataset.lmax)
    if "tau" in model.free or model.settings != stated.settings:
        raise InputError("`spectra` fixes tau and CAMB's other parameters. Give it, or them.")
    return Cosmology(spectra, model)


def free_tau(posterior: Posterior, cosmology: Mapping[str, Any] | None = None) -> Posterior:
    """`posterior` with the parameter "tau" instead of "s", which is 1.

    A_s exp(−2τ) and all else keep their values, which `cosmology` updates with arguments of
    `camb.set_params`. CAMB runs at the first use of a cosmology.
    """
    if not posterior.keeps_maps:
        raise InputError(NO_REIONIZATION)
    model, source = posterior.cosmology.model, posterior.cosmology.source
    own = isinstance(source, Spectra) and source is not reference_spectra() and not model.settings
    if cosmology is None and own:
        raise InputError("This posterior has spectra of its own. Give free_tau their `cosmology`.")
    model = model.updated(cosmology or {}).freeing("tau", instead_of=["s"])
    return Posterior(posterior.terms, spectra=Cosmology.of(model, posterior.dataset.lmax))
