"""The set-up of the exact part: its path, and the basis and the priors that its templates give."""

from functools import cache, partial

import numpy as np

from cobaya_deltamap.base import linalg
from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.data.dataset import Dataset, Template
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

from .exact_noise import dense_path, uniform_path, uniform_variances, whitening_transform
from .exact_space import ExactSpace
from .uniform_cleaner import UniformCleaner


class ExactSetup:
    """Whitens the functionals by the channels' mean noise, and chooses the cleaner."""

    def __init__(self, dataset: MaskedDataset, model: SkyModel, *, dense: bool) -> None:
        assert dataset.functionals
        needs, self._functionals = model.needs, dataset.functionals
        if needs.separate_qu:
            raise InputError(
                f"{dataset.source}: separate_qu has no meaning for a dataset of format 2, whose "
                "modes mix Q and U. Leave it out, or prepare the maps with --nside."
            )
        transform = whitening_transform(dataset, needs)
        variances = None if dense else uniform_variances(dataset, transform)
        full = _share_one_prior(model).count(False)
        if variances is None:
            cleaner = dense_path(dataset, needs, transform)
        else:
            cleaner = uniform_path(dataset, needs, variances, full)
        blocks = full if isinstance(cleaner, UniformCleaner) else needs.prior_columns + 3
        size = self._functionals.size * max(blocks, 1)
        self._whitened = ExactSpace(self._functionals, transform, cleaner, size)

    def space_and_priors(
        self, dataset: Dataset, model: SkyModel
    ) -> tuple[ExactSpace, tuple[VariationPrior, ...]]:
        by_component = {
            c.name: self._priors(find_template(dataset, c), model.prior_slope, columns)
            for c, columns in model.priors_by_component
        }
        space, priors = self._whitened, [prior for each in by_component.values() for prior in each]
        if not (priors and isinstance(space.cleaner, UniformCleaner)):
            return space, tuple(priors)
        main = by_component[model.main_component][0]
        assert main.vectors is not None
        transform = main.vectors.T @ space.transform
        return (
            ExactSpace(self._functionals, transform, space.cleaner, space.matrix_size),
            tuple(map(cache(partial(_in_eigenbasis, main)), priors, _share_one_prior(model))),
        )

    def _priors(
        self, template: Template, slope: float, columns: list[PriorColumn]
    ) -> list[VariationPrior]:
        patterns, transform = self._functionals.patterns(template.nside), self._whitened.transform
        plain, turned = template_overlaps(patterns, template, True)
        # An imaginary part weights the sky with the turned pattern of the real one.
        of_power = cache(partial(modulated_covariance, np.vstack([plain, -turned]), slope))

        def covariance(power: int, is_turned: bool) -> Array:
            matrix = linalg.turned_covariance(of_power(power)) if is_turned else of_power(power)
            return transform @ matrix @ transform.T

        return variation_priors(covariance, columns)


def _share_one_prior(model: SkyModel) -> list[bool]:
    """Which columns take the main prior on the fast path: its own, and small corrections."""
    return [
        column.power == 1 if component.name == model.main_component else not column.leading
        for component, columns in model.priors_by_component
        for column in columns
    ]


def _in_eigenbasis(main: VariationPrior, prior: VariationPrior, shared: bool) -> VariationPrior:
    """`prior` in the eigenbasis of `main`. If `shared`, it is `main` scaled to its trace."""
    assert main.vectors is not None
    if not shared:
        return VariationPrior(prior.variances, main.vectors.T @ prior.vectors)
    scale = prior.variances.sum() / main.variances.sum()
    turned = None if main.turned is None else scale * main.turned
    return VariationPrior(scale * main.variances, None, turned)
