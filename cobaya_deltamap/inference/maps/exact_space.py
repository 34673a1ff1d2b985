"""The basis of the exact part of format 2: functionals of the sky that was masked first."""

import copy
from collections.abc import Callable
from functools import cache, cached_property, partial

import healpy as hp
import numpy as np
from scipy.linalg import eigh

from cobaya_deltamap.base import linalg
from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.data.dataset import Channel, Dataset, Template
from cobaya_deltamap.data.masked_dataset import MaskedDataset
from cobaya_deltamap.inference.model.expansions import PriorColumn
from cobaya_deltamap.inference.model.mixing import VariationPrior
from cobaya_deltamap.inference.model.modulated_prior import (
    find_template,
    modulated_covariance,
    template_overlaps,
    variation_priors,
)
from cobaya_deltamap.inference.model.sky_model import SkyModel
from cobaya_deltamap.physics.harmonics import (
    as_pairs,
    lmax_of,
    mode_count,
    multipoles,
    per_mode,
    quarter_turn,
    synthesis_matrix,
)
from cobaya_deltamap.physics.windows import ARCMIN

from .exact_noise import dense_cleaner, fast_cleaner, uniform_variances, whitener
from .matrix_space import MatrixSpace, mode_traces
from .uniform_cleaner import UniformCleaner

_SHOWN_WEIGHT = 0.25  # cleaned maps are given where the weight is above this


class ExactSpace(MatrixSpace):
    """The dataset's n real functionals, or combinations of them: the rows of `transform`."""

    name = "exact part"
    common_noise: Array | float = 0.0

    def __init__(self, dataset: MaskedDataset, model: SkyModel, *, dense: bool) -> None:
        assert dataset.functionals
        needs, self._functionals = model.needs, dataset.functionals
        self.lmax = dataset.functionals.reach
        if needs.separate_qu:
            raise InputError(
                f"{dataset.source}: separate_qu has no meaning for a dataset of format 2, whose "
                "modes mix Q and U. Leave it out, or prepare the maps with --nside."
            )
        n = self._functionals.size
        self.size: float = n
        self._bands = self._functionals.bands.reshape(-1, n * n).astype(float)
        self.transform = whitener(dataset, needs)
        variances = None if dense else uniform_variances(dataset, self.transform)
        # The fast path gives one diagonal prior to the main component and to small corrections.
        self._diagonal = [
            column.power == 1 if component.name == model.main_component else not column.leading
            for component, columns in model.priors_by_component
            for column in columns
        ]
        full = self._diagonal.count(False)
        if variances is None:
            self.cleaner = dense_cleaner(dataset, needs, self.channel_noise)
        else:
            self.cleaner = fast_cleaner(dataset, needs, variances, full)
        self._uniform = isinstance(self.cleaner, UniformCleaner)
        self.matrix_size = n * max(full if self._uniform else needs.prior_columns + 3, 1)

    def with_priors(
        self, dataset: Dataset, model: SkyModel
    ) -> tuple["ExactSpace", tuple[VariationPrior, ...]]:
        by_component = {
            c.name: self._priors(find_template(dataset, c), model.prior_slope, columns)
            for c, columns in model.priors_by_component
        }
        priors = [prior for each in by_component.values() for prior in each]
        if not (priors and self._uniform):
            return self, tuple(priors)
        main, space = by_component[model.main_component][0], copy.copy(self)
        assert main.vectors is not None
        rotation, space.transform = main.vectors.T, main.vectors.T @ self.transform

        @cache
        def rotated(prior: VariationPrior, diagonal: bool) -> VariationPrior:
            if not diagonal:
                return VariationPrior(prior.variances, rotation @ prior.vectors)
            scale = prior.variances.sum() / main.variances.sum()
            turned = None if main.turned is None else scale * main.turned
            return VariationPrior(scale * main.variances, None, turned)

        return space, tuple(map(rotated, priors, self._diagonal))

    def _priors(
        self, template: Template, slope: float, columns: list[PriorColumn]
    ) -> list[VariationPrior]:
        plain, turned = template_overlaps(
            self._functionals.patterns(template.nside), template, True
        )
        # An imaginary part weights the sky with the turned pattern of the real one.
        of_power = cache(partial(modulated_covariance, np.vstack([plain, -turned]), slope))

        def covariance(power: int, is_turned: bool) -> Array:
            matrix = of_power(power)
            return self._rotated(linalg.turned_covariance(matrix) if is_turned else matrix)

        return variation_priors(covariance, columns)

    def _rotated(self, matrix: Array) -> Array:
        return self.transform @ matrix @ self.transform.T

    def project(self, dataset: Dataset) -> tuple[Array, Array]:
        maps, turned = (m.reshape(len(m), -1) for m in (dataset.maps, quarter_turn(dataset.maps)))
        return maps @ self.transform.T, turned @ self.transform.T

    @cached_property
    def _modes(self) -> Array:
        """One row for each E and then B mode of the low multipoles: its values in the basis."""
        values = as_pairs(self._functionals.response.T)
        return (
            np.concatenate([values, quarter_turn(values)]).reshape(2 * len(values), -1)
            @ self.transform.T
        )

    def signal(self, spectra: Array) -> Array:
        functionals = self._functionals
        weights = spectra[:, : self.lmax + 1] @ functionals.band_weights.T
        n = functionals.size
        from_e, from_b = (weights @ self._bands).reshape(2, n, n)
        total = linalg.weighted_gram(self._modes, per_mode(spectra, lmax_of(functionals.response)))
        total += self._rotated(from_e + linalg.turned_covariance(from_b)).T
        return total

    def check(self, signal: Array, noise: Array, source: str) -> None:
        if not linalg.is_well_conditioned(self.total(signal, noise)):
            raise InputError(
                f"{source}: the covariance of the cleaned map is singular: some modes hold neither "
                "sky nor noise. Prepare the maps with a lower --lmax."
            )

    def log_det_with(self, signal: Array) -> Callable[[Array], float]:
        if not self._uniform:
            return super().log_det_with(signal)
        eigenvalues = eigh(signal, eigvals_only=True)
        return lambda noise: float(np.log(eigenvalues + noise).sum())

    def pixel_noise_as_white(self, level: float) -> float:
        return level

    def white_level(self, noise: Array) -> float:
        power = (noise if noise.ndim == 1 else noise.diagonal()).mean()
        return float(np.sqrt(power) / ARCMIN)

    @property
    def pixels(self) -> "ExactSpace":
        return self

    @cached_property
    def mask(self) -> Array:
        nside = 1 << int(np.ceil(np.log2(self._functionals.lmax / 2)))
        weight = hp.ud_grade(self._functionals.weight, max(nside, 8))
        return weight > _SHOWN_WEIGHT * weight.max()

    @cached_property
    def _to_sky(self) -> Array:
        """Gives the smallest sky with these values, up to the functionals' ℓ and with no beam."""
        lmax, n = self._functionals.lmax, self._functionals.size
        modes = self._modes.reshape(2, -1, n)[:, : mode_count(lmax)].reshape(-1, n)
        nside = hp.npix2nside(self.mask.size)
        return np.linalg.pinv(modes) @ synthesis_matrix(nside, lmax, self.mask)

    @property
    def scales(self) -> tuple[int, int]:
        used = multipoles(self._functionals.lmax)[
            np.abs(self._functionals.basis).max(axis=0) > 1e-9
        ]
        return int(used[0]), int(used[-1])

    def traces(self, matrix: Array) -> Array:
        own = self.transform.T @ matrix @ self.transform
        bands = np.array(
            [self._bands @ each.ravel() for each in (own, linalg.turned_covariance(own))]
        )
        return mode_traces(self._modes, matrix, self.lmax) + bands @ self._functionals.band_weights

    def to_pixels(self, values: Array) -> Array:
        return values @ self._to_sky

    def channel_noise(self, channel: Channel) -> Array:
        noise = channel.noise
        if noise.matrix is None:
            return np.zeros_like(self.transform)
        return noise.level**2 * self._rotated(noise.matrix)
