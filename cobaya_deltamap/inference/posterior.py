"""The Delta-map posterior, without a sampler: the sum of its parts."""

import copy
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError, unknown
from cobaya_deltamap.base.parameters import SCALAR_AMPLITUDE, TENSOR_RATIO
from cobaya_deltamap.data.dataset import Dataset
from cobaya_deltamap.physics.cmb import Spectra, reference_spectra
from cobaya_deltamap.physics.lensing import LENSING, lensed

from .information import information
from .maps.map_fit import MapFit
from .model.sky_model import SkyModel
from .options import Options
from .part import Evaluation
from .parts import build_parts


class Posterior:
    """The CMB-marginalized likelihood of r, s and the foreground parameters for one dataset.

    The keyword `options` are those of `Options`. `spectra` is the cosmology that r and s rescale,
    by default the paper's. `systematics` names the optional parameters that are to be free,
    such as "gain_40GHz" or "A_lens".

    Public: `parameters`, `degrees_of_freedom`, `description`, `evaluate`, `log_likelihood` and
    `with_maps`. The other members serve this package.
    """

    def __init__(
        self,
        dataset: Dataset,
        *,
        spectra: Spectra | None = None,
        systematics: Sequence[str] = (),
        progress: bool = False,
        **options: Any,
    ) -> None:
        self.dataset = dataset
        self.options = Options.for_parts(dataset.parts, options)
        self.spectra = spectra or reference_spectra()
        self.model = SkyModel(dataset, self.options, [n for n in systematics if n != LENSING.name])
        lensing = [LENSING] * (LENSING.name in systematics)
        self.parameters = (TENSOR_RATIO, SCALAR_AMPLITUDE, *lensing, *self.model.parameters)
        self._names = {parameter.name for parameter in self.parameters}
        self.parts = build_parts(dataset, self.model, self.options, progress)

    def with_maps(self, dataset: Dataset) -> "Posterior":
        """The posterior of another realization of the same dataset, sharing the set-up."""
        if not self.dataset.has_setup_of(dataset):
            raise InputError(
                "with_maps needs a dataset that differs in its maps alone: another realization "
                "of one Simulation, or dataclasses.replace(dataset, maps=...)."
            )
        other = copy.copy(self)
        other.dataset = dataset
        other.parts = tuple(part.with_maps(dataset) for part in self.parts)
        return other

    def rebuilt(self, dataset: Dataset, **changes: Any) -> "Posterior":
        """A new set-up with the same spectra, free parameters and options, but for `changes`."""
        options = vars(self.options) | changes
        optional = [*self.model.systematics, *self._names & {LENSING.name}]
        return Posterior(dataset, spectra=self.spectra, systematics=optional, **options)

    @property
    def start(self) -> dict[str, float]:
        """The default starting point."""
        return {parameter.name: parameter.start for parameter in self.parameters}

    @property
    def degrees_of_freedom(self) -> int:
        """The mean of χ² at the true parameters."""
        return sum(part.degrees_of_freedom for part in self.parts)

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
        return LENSING.name in self._names and not self.keeps_maps

    @property
    def maps(self) -> MapFit:
        """The fit of the CMB and the foregrounds to the maps of the largest scales."""
        for part in self.parts:
            if part.maps:
                return part.maps
        raise InputError(
            f"{self.dataset.source}: this needs the maps of the exact part. The wavelet part keeps "
            "only products between channels, which `spectrum` shows."
        )

    def log_likelihood(self, **params: float) -> float:
        """ln L up to a constant, for a value of every one of `parameters`."""
        return self.evaluate(params).log_likelihood

    def evaluate(self, params: Mapping[str, float], spectra: Spectra | None = None) -> Evaluation:
        """χ² and the log-determinant, with `spectra` in place of the posterior's own if given.

        Raises `numpy.linalg.LinAlgError` if r or s is so negative that there is no covariance.
        """
        self.check_names(params)
        return self._sum(params, spectra or self.spectra, self.options.determinant)

    def evaluate_cleaned(self, params: Mapping[str, float]) -> Evaluation:
        """χ² and ln|S + N_c|, which spares the determinant's normalization."""
        return self._sum(params, self.spectra, "cleaned")

    def _sum(self, params: Mapping[str, float], spectra: Spectra, determinant: str) -> Evaluation:
        spectra = lensed(spectra, params)
        terms = [part.evaluate(params, spectra, determinant) for part in self.parts]
        return Evaluation(sum([t.chi2 for t in terms]), sum([t.log_det for t in terms]))

    def spectra_at(self, params: Mapping[str, float]) -> Spectra:
        """The spectra that r and s rescale at this point."""
        return lensed(self.spectra, params)

    def noise_level(self, params: Mapping[str, float]) -> float:
        """The cleaned noise of the largest scales, in µK·arcmin."""
        return self.parts[0].noise_level(params, self.spectra_at(params))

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
        """The Fisher matrix of r and s, at fixed foreground parameters.

        It is marginalized over `A_lens` unless that is `fixed`, or `lensing_is_s`.
        """
        spectra = self.spectra_at(params)
        if LENSING.name in params and not self.lensing_is_s:
            return self.fisher_with(params, spectra.scalar, fixed)
        return np.sum([part.fisher(params, spectra) for part in self.parts], axis=0)

    def fisher_with(
        self, params: Mapping[str, float], change: Array, fixed: Collection[str]
    ) -> Array:
        """The same for r and a parameter by which the derivative of EE and BB is `change`."""
        total = self.spectra_at(params).total(params["r"], params["s"])
        changes = [self.spectra.tensor, change]
        if LENSING.name not in params or LENSING.name in fixed:
            return information(self.parts, params, total, changes)
        changes.append(self.spectra.scalar * [[0.0], [params["s"]]])
        found = information(self.parts, params, total, changes)
        of_range = 12 / (LENSING.maximum - LENSING.minimum) ** 2  # if the maps say less
        return found[:2, :2] - np.outer(found[2, :2], found[2, :2]) / (found[2, 2] + of_range)

    def lowest_r(self, params: Mapping[str, float]) -> float:
        """How far below zero r can go before a covariance is singular."""
        null = {**params, "r": 0.0}
        return -1 / max(part.tensor_ratio(null, self.spectra_at(null)) for part in self.parts)
