"""A part whose values are Gaussian with a known covariance: the paper's likelihood in any basis."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.recent import Recent
from cobaya_deltamap.data.dataset import Dataset
from cobaya_deltamap.inference.band_powers import BandPowers, quadratic_band_powers
from cobaya_deltamap.inference.cmb_covariance import CmbCovariance
from cobaya_deltamap.inference.constant import rough_log_det
from cobaya_deltamap.inference.part import Evaluation, Residuals
from cobaya_deltamap.inference.sky.sky_model import SkyModel
from cobaya_deltamap.physics.cmb import Spectra

from .map_fit import MapFit
from .space import Covariance, Setup, Space

_NEGLIGIBLE = 0.05  # an error of the noise power that widens r by at most 2%
_FARTHEST = 0.5  # in ln N_c. Beyond it, a parabola could gain more than a poor fit's whole χ²


@dataclass(frozen=True, eq=False)
class SkyCovariances:
    """The CMB in one space: `cmb` for any spectra, and the `reference` of the determinant.

    `reference_log_det` gives ln|S_ref + N_c| from N_c.
    """

    reference_r: float
    cmb: CmbCovariance
    reference: Array
    reference_log_det: Callable[[Array], float]

    @classmethod
    def of(cls, space: Space, dataset: Dataset, reference_r: float) -> "SkyCovariances":
        cmb = CmbCovariance.of(space.signal, space.lmax, dataset)
        reference = cmb.reference(reference_r)
        return cls(reference_r, cmb, reference, space.log_det_with(reference))


class GaussianPart:
    """The `Part` of the `maps` in one space. `GaussianPart.of` starts from a dataset."""

    def __init__(self, setup: Setup, maps: MapFit, sky: SkyCovariances) -> None:
        self._setup, self.maps, self._sky = setup, maps, sky
        self._noiseless = maps.dataset.noiseless
        self._normalizations: Recent[float] = Recent()
        self._constants: dict[str, float] = {}
        self._covariance: tuple[Hashable, Covariance] | None = None

    @classmethod
    def of(
        cls, dataset: Dataset, setup: Setup, model: SkyModel, reference_r: float
    ) -> "GaussianPart":
        """`reference_r` is that of the `marginal` determinant."""
        maps = MapFit(dataset, model, *setup.space_and_priors(dataset, model))
        sky = SkyCovariances.of(maps.space, dataset, reference_r)
        start = {parameter.name: parameter.start for parameter in model.parameters}
        maps.space.check(sky.reference, maps.clean(start).noise, dataset.source)
        return cls(setup, maps, sky)

    def with_maps(self, dataset: Dataset) -> "GaussianPart":
        model, space, priors, sky = self.maps.model, self.maps.space, self.maps.priors, self._sky
        if priors and dataset.templates is not self.maps.dataset.templates:
            space, priors = self._setup.space_and_priors(dataset, model)
        if space is not self.maps.space:
            sky = SkyCovariances.of(space, dataset, sky.reference_r)
        return GaussianPart(self._setup, MapFit(dataset, model, space, priors), sky)

    @property
    def name(self) -> str:
        return self.maps.space.name

    @property
    def description(self) -> str:
        return f"{self.name}, {self.maps.space.cleaner.description}"

    @property
    def degrees_of_freedom(self) -> int:
        spare = len(self.maps.dataset.channels) - self.maps.model.needs.flat_columns
        return round(spare * self.maps.space.size)

    @property
    def matrix_size(self) -> int:
        return self.maps.space.matrix_size

    def evaluate(
        self, params: Mapping[str, float], spectra: Spectra, determinant: str
    ) -> Evaluation:
        if determinant not in self._constants:
            self._constants[determinant] = self._constant(determinant)
        return self._terms(params, spectra, determinant).less(self._constants[determinant])

    def _constant(self, determinant: str) -> float:
        """That of the fastest path, so that it does not depend on which is taken."""
        dataset, model, part = self.maps.dataset, self.maps.model, self
        if model.has_own_reference and determinant != "marginal":  # asked for its χ² alone
            return 0.0
        if (fastest := self._setup.fastest(model)) is not self._setup:
            part = GaussianPart.of(dataset, fastest, model, self._sky.reference_r)
        return rough_log_det(partial(part._terms, determinant=determinant), model)

    def _terms(self, params: Mapping[str, float], spectra: Spectra, determinant: str) -> Evaluation:
        cleaned, covariance = self.maps.clean(params), self._factorized(params, spectra)
        chi2 = cleaned.misfit + covariance.quadratic(cleaned.cmb)
        if determinant == "profile":
            signal = self._sky.cmb.total(params, spectra)[1]
            return Evaluation(chi2, self.maps.space.factorize(signal, self._coadded_noise).log_det)
        if determinant == "cleaned":
            return Evaluation(chi2, covariance.log_det)
        gain = self._gain_of_noise(params, spectra)
        return Evaluation(chi2, covariance.log_det + self._normalization(params) - gain)

    def _gain_of_noise(self, params: Mapping[str, float], spectra: Spectra) -> float:
        """What −2 ln L gains if N_c may vary within its error, from a parabola through ±1σ."""
        space, cleaned = self.maps.space, self.maps.clean(params)
        if space.noise_error < _NEGLIGIBLE:
            return 0.0
        signal = self._sky.cmb.total(params, spectra)[1]
        factors = np.exp(space.noise_error * np.array([-1, 1]))
        low, high = (space.factorize(signal, each * cleaned.noise) for each in factors)
        below, here, above = (
            each.quadratic(cleaned.cmb) + each.log_det
            for each in (low, self._factorized(params, spectra), high)
        )
        slope, curvature = abs(above - below) / 2, max(above - 2 * here + below, 0) + 2
        sigmas = min(slope / curvature, _FARTHEST / space.noise_error)
        return slope * sigmas - curvature * sigmas**2 / 2

    def information(
        self, params: Mapping[str, float], spectra: Spectra, changes: Sequence[Array]
    ) -> Array:
        covariance = self._factorized(params, spectra)
        whitened = [covariance.whitened(self.maps.space.signal(each)) for each in changes]
        if (error := self.maps.space.noise_error) >= _NEGLIGIBLE:
            noise = error * self.maps.clean(params).noise
            whitened.append(covariance.whitened(np.diag(noise) if noise.ndim == 1 else noise))
        found = np.array([[covariance.trace(a, b) / 2 for a in whitened] for b in whitened])
        own, shared = found[: len(changes), : len(changes)], found[len(changes) :]
        return own - sum(np.outer(row[:-1], row[:-1]) / (1 + row[-1]) for row in shared)

    def tensor_ratio(self, params: Mapping[str, float], spectra: Spectra) -> float:
        return self._factorized(params, spectra).largest_ratio(self._sky.cmb.templates(spectra)[0])

    def noise_level(self, params: Mapping[str, float], spectra: Spectra) -> float:
        return self.maps.space.white_level(self.maps.clean(params).noise)

    def residuals(self, params: Mapping[str, float], spectra: Spectra) -> Residuals:
        return Residuals(self.maps.over_noise(self.maps.clean(params).residuals))

    def band_powers(self, params: Mapping[str, float], spectra: Spectra) -> BandPowers:
        space, signal = self.maps.space, self._sky.cmb.total(params, spectra)[1]
        cleaned, total = self.maps.clean(params), spectra.total(params["r"], params["s"])
        covariance = space.pixels.total(signal, cleaned.noise)
        return quadratic_band_powers(space, covariance, cleaned.cmb, total)

    def eb_powers(self, params: Mapping[str, float], spectra: Spectra) -> None:
        return None

    def angle_fit(self) -> None:
        return None

    def _factorized(self, params: Mapping[str, float], spectra: Spectra) -> Covariance:
        """S + N_c."""
        signal_key, signal = self._sky.cmb.total(params, spectra)
        key = (signal_key, None if self._noiseless else self.maps.model.key(params))
        if self._covariance is None or self._covariance[0] != key:
            self._covariance = None  # free the old factor first
            self._covariance = key, self.maps.space.factorize(signal, self.maps.clean(params).noise)
        return self._covariance[1]

    def _normalization(self, params: Mapping[str, float]) -> float:
        """What turns ln|S + N_c| into the `marginal` determinant.

        With M = (D, A), |C| |Dᵀ C⁻¹ D| = |N| |Mᵀ N⁻¹ M| |S + N_c|. The middle factor cancels
        against that of the reference, unless gains or priors make the two differ.
        """
        maps = self.maps

        def compute() -> float:
            reference = cleaned = maps.clean(params)
            if maps.model.has_own_reference:
                reference = maps.fit(maps.mixing(params).nominal())
            log_det = self._sky.reference_log_det(reference.noise)
            return cleaned.log_volume - reference.log_volume - log_det

        constant = self._noiseless and not maps.model.has_own_reference
        return self._normalizations.get(None if constant else maps.model.key(params), compute)

    @cached_property
    def _coadded_noise(self) -> Array:
        return self.maps.space.cleaner.coadded_noise()
