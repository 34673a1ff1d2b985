"""The Delta-map posterior, without a sampler."""

import copy
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from ..dataset import Dataset
from ..errors import InputError, choose, unknown
from ..parameters import AMPLITUDES, SCALAR_AMPLITUDE, TENSOR_RATIO
from ..physics.cmb import REFERENCE_LMAX, Spectra, reference_spectra
from ..physics.foregrounds import parse_foregrounds
from . import linalg
from .cleaning import Cleaned, Mixing, VariationPrior
from .harmonic_space import HarmonicSpace
from .modulated_prior import find_template, modulated_covariances, variation_prior
from .options import Options
from .pixel_space import PixelSpace
from .recent import Recent
from .sky_model import SkyModel
from .space import Covariance, Space


@dataclass(frozen=True)
class Evaluation:
    """The two terms of −2 ln L at one point. `log_det` holds up to a constant."""

    chi2: float
    log_det: float

    @property
    def log_likelihood(self) -> float:
        return -0.5 * (self.chi2 + self.log_det)


class Posterior:
    """The CMB-marginalized likelihood of r, s and the foreground parameters for one dataset.

    The keyword `options` are those of `Options`. `spectra` is the cosmology that r and s rescale,
    by default the paper's. `systematics` names the instrument parameters that are to be free,
    such as "gain_40GHz".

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
        for name in options:
            choose("option", name, Options.names())
        self.options = settings = Options(**options)
        self.spectra = spectra or reference_spectra()
        components = parse_foregrounds(settings.foregrounds)
        if settings.modulated:
            components = tuple(
                replace(c, reference_frequency=find_template(dataset, c).frequency)
                if c.varying
                else c
                for c in components
            )
        self.model = SkyModel(
            dataset.channels,
            components,
            order=settings.expansion_order,
            modulated=settings.modulated,
            systematics=systematics,
        )
        self.model.check_solvable(dataset.source)
        if systematics and settings.determinant != "marginal":
            raise InputError("Instrument systematics need `determinant: marginal`.")
        self.parameters = (TENSOR_RATIO, SCALAR_AMPLITUDE, *self.model.parameters)
        self._names = {parameter.name for parameter in self.parameters}
        self.space = self._build_space(dataset, progress)
        self.noiseless = not any(c.noise.level or c.noise.pixel_level for c in dataset.channels)
        self._templates: tuple[Recent[Array], Recent[Array]] = (Recent(), Recent())
        self._signals: Recent[Array] = Recent()
        self._reference = self.space.signal(reference_spectra().total(settings.reference_r, 1.0))
        self._load(dataset)
        self._priors = self._build_priors()
        self._check_covariance()

    def _build_space(self, dataset: Dataset, progress: bool) -> Space:
        settings, needs = self.options, self.model.needs
        if dataset.window.lmax > REFERENCE_LMAX:
            raise InputError(f"{dataset.source}: lmax can be at most {REFERENCE_LMAX}.")
        if settings.space == "harmonic":
            return HarmonicSpace(dataset, needs, settings.sky_fraction)
        return PixelSpace(dataset, needs, dense=settings.path == "dense", progress=progress)

    def _load(self, dataset: Dataset) -> None:
        """Set everything that depends on the values in the maps."""
        self.dataset = dataset
        self._maps, self._turned = self.space.project(dataset)
        self._cleanings: Recent[Cleaned] = Recent()
        self._normalizations: Recent[float] = Recent()
        self._covariance: tuple[Hashable, Covariance] | None = None

    def _build_priors(self) -> tuple[VariationPrior, ...]:
        orders = range(1, self.options.expansion_order + 1)
        built: dict[str, list[VariationPrior]] = {}
        for component, _ in self.model.prior_terms:
            if component.name not in built:
                assert isinstance(self.space, PixelSpace)
                template = find_template(self.dataset, component)
                slope = self.options.prior_slope
                covariances = modulated_covariances(self.space, template, slope, orders)
                built[component.name] = [variation_prior(c) for c in covariances]
        return tuple(built[c.name][len(term) - 1] for c, term in self.model.prior_terms)

    def _check_covariance(self) -> None:
        if not isinstance(self.space, PixelSpace):
            return
        noise = self.clean(self.start).noise
        if not linalg.is_well_conditioned(self.space.total(self._reference, noise)):
            raise InputError(
                f"{self.dataset.source}: the covariance of the cleaned map is singular, because "
                "the maps are band-limited and have no noise in the remaining modes. Add the same "
                "white noise to every map and state it as common_noise (the paper uses 0.2)."
            )

    def with_maps(self, dataset: Dataset) -> "Posterior":
        """The posterior of another realization of the same dataset, sharing the set-up."""
        mine = self.dataset
        if not (
            (dataset.window, dataset.channels) == (mine.window, mine.channels)
            and dataset.common_noise == mine.common_noise
            and dataset.discarded_modes is mine.discarded_modes
            and np.array_equal(dataset.mask, mine.mask)
            and [t.frequency for t in dataset.templates] == [t.frequency for t in mine.templates]
        ):
            raise InputError(
                "with_maps needs a dataset that differs in its maps alone: another realization "
                "of one Simulation, or dataclasses.replace(dataset, maps=...)."
            )
        other = copy.copy(self)
        other._load(dataset)
        if dataset.templates is not mine.templates:
            other._priors = other._build_priors()
        return other

    @property
    def start(self) -> dict[str, float]:
        """The default starting point."""
        return {parameter.name: parameter.start for parameter in self.parameters}

    @property
    def degrees_of_freedom(self) -> int:
        """The mean of χ² at the true parameters."""
        return round((len(self.dataset.channels) - self.model.needs.flat_columns) * self.space.size)

    @property
    def matrix_size(self) -> int:
        """The size of the largest matrices that a step factorizes, roughly."""
        if not isinstance(self.space, PixelSpace):
            return len(self.dataset.channels)
        blocks = self.model.needs.prior_columns or 1
        return round(self.space.size * (blocks if self.space.fast else blocks + 3))

    @property
    def description(self) -> str:
        """The evaluation path, in words."""
        return f"{self.options.space} space, {self.space.cleaner.description}"

    def log_likelihood(self, **params: float) -> float:
        """ln L up to a constant, for a value of every one of `parameters`."""
        return self.evaluate(params).log_likelihood

    def evaluate(self, params: Mapping[str, float], spectra: Spectra | None = None) -> Evaluation:
        """χ² and the log-determinant, with `spectra` in place of the posterior's own if given.

        Raises `numpy.linalg.LinAlgError` if r or s is so negative that there is no covariance.
        """
        self.check_names(params)
        cleaned, covariance = self.clean(params), self.covariance(params, spectra)
        chi2 = cleaned.misfit + covariance.quadratic(cleaned.cmb)
        determinant = self.options.determinant
        if determinant == "profile":
            signal = self._signal(params, spectra)[1]
            return Evaluation(chi2, self.space.factorize(signal, self._coadded_noise).log_det)
        if determinant == "cleaned":
            return Evaluation(chi2, covariance.log_det)
        return Evaluation(chi2, covariance.log_det + self._normalization(params))

    def check_names(self, params: Mapping[str, float]) -> None:
        """Refuse a point with an unknown or a missing parameter."""
        if params.keys() != self._names:
            for name in params.keys() - self._names:
                raise unknown("parameter", name, self.start)
            raise InputError(f"Give a value for {', '.join(sorted(self._names - params.keys()))}.")

    def chi2(self, params: Mapping[str, float]) -> float:
        """χ² alone, which spares the determinant's normalization."""
        cleaned = self.clean(params)
        return cleaned.misfit + self.covariance(params).quadratic(cleaned.cmb)

    def _key(self, params: Mapping[str, float]) -> Hashable:
        return tuple([params[parameter.name] for parameter in self.model.parameters])

    def mixing(self, params: Mapping[str, float]) -> Mixing:
        """The mixing matrix at these parameters."""
        return self.model.mixing(params, self._priors)

    def aligned_maps(self, mixing: Mixing) -> Array:
        """The maps in the basis of `space`, each turned back by its polarization angle."""
        if mixing.angles is None:
            return self._maps
        twice = 2 * mixing.angles[:, None]
        return np.cos(twice) * self._maps - np.sin(twice) * self._turned

    def _fit(self, mixing: Mixing) -> Cleaned:
        cleaned = self.space.cleaner.clean(mixing, self.aligned_maps(mixing))
        if not math.isfinite(cleaned.misfit + cleaned.log_volume):
            raise np.linalg.LinAlgError("the foreground spectra are degenerate or not finite")
        return cleaned

    def clean(self, params: Mapping[str, float]) -> Cleaned:
        """The cleaned map and its noise. It does not depend on r or s."""
        return self._cleanings.get(self._key(params), lambda: self._fit(self.mixing(params)))

    def covariance(self, params: Mapping[str, float], spectra: Spectra | None = None) -> Covariance:
        """S + N_c, factorized."""
        signal_key, signal = self._signal(params, spectra)
        key = (signal_key, None if self.noiseless else self._key(params))
        if self._covariance is None or self._covariance[0] != key:
            self._covariance = None  # free the old factor first
            self._covariance = key, self.space.factorize(signal, self.clean(params).noise)
        return self._covariance[1]

    def _normalization(self, params: Mapping[str, float]) -> float:
        """What turns ln|S + N_c| into the `marginal` determinant."""

        def compute() -> float:
            reference = cleaned = self.clean(params)
            if self.model.has_own_reference:
                reference = self._fit(self.mixing(params).nominal())
            log_det = self.space.factorize(self._reference, reference.noise).log_det
            return cleaned.log_volume - reference.log_volume - log_det

        constant = self.noiseless and not self.model.has_own_reference
        return self._normalizations.get(None if constant else self._key(params), compute)

    @cached_property
    def _coadded_noise(self) -> Array:
        return self.space.cleaner.coadded_noise()

    def signal_templates(self, spectra: Spectra | None = None) -> tuple[Array, Array]:
        """The covariances that r and s multiply."""
        tensor, scalar = (
            cache.get(part.tobytes(), lambda part=part: self.space.signal(part))  # type: ignore[misc]
            for cache, part in zip(self._templates, self._band_limited(spectra), strict=True)
        )
        return tensor, scalar

    def _band_limited(self, spectra: Spectra | None) -> tuple[Array, Array]:
        spectra, count = spectra or self.spectra, self.dataset.window.lmax + 1
        tensor, scalar = spectra.tensor[..., :count], spectra.scalar[..., :count]
        if not tensor.shape == scalar.shape == (2, count):
            raise InputError(f"The spectra need rows EE and BB that reach ℓ = {count - 1}.")
        return tensor, scalar

    def _signal(
        self, params: Mapping[str, float], spectra: Spectra | None
    ) -> tuple[Hashable, Array]:
        r, s = (params[name] for name in AMPLITUDES)
        tensor, scalar = self._band_limited(spectra)

        def compute() -> Array:
            if r == s == 1:  # nothing to rescale: one product instead of two templates
                return self.space.signal(tensor + scalar)
            per_r, per_s = self.signal_templates(spectra)
            return linalg.weighted_sum(r, per_r, s, per_s)

        key = (r, s, tensor.tobytes(), scalar.tobytes())
        return key, self._signals.get(key, compute)
