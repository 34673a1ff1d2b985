"""The channels' noise on the functionals, and the choice between the fast and the dense path."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh

from cobaya_deltamap.base import linalg
from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.resources import require_memory
from cobaya_deltamap.data.dataset import Channel
from cobaya_deltamap.data.masked_dataset import MaskedDataset
from cobaya_deltamap.inference.model.mixing import Needs
from cobaya_deltamap.physics.windows import ARCMIN

from .cleaning import Cleaner
from .dense_cleaner import NormalEquationCleaner, NullSpaceCleaner, dense_blocks
from .diagonal_cleaner import FixedWeightCleaner, ModeCleaner
from .uniform_cleaner import UniformCleaner

LARGEST_DEVIATION = 0.02
"""The rms by which a channel's noise eigenvalues may differ from the common shape's."""


def whitener(dataset: MaskedDataset, needs: Needs) -> Array:
    """The symmetric matrix that makes the channels' mean noise white, at the same level."""
    n = dataset.maps[0].size
    shapes = [(c.noise.level**-2, c.noise.matrix) for c in dataset.channels if c.noise.level]
    total = sum(weight for weight, _ in shapes)
    mean = sum((weight / total * np.asarray(matrix) for weight, matrix in shapes), np.zeros((n, n)))
    if needs.angles:  # it must commute with turning the maps
        mean = (mean + linalg.turned_covariance(mean)) / 2
    if not linalg.is_well_conditioned(mean):
        return np.eye(n)
    values, vectors = eigh(mean, driver="evd")
    return ARCMIN * (vectors / np.sqrt(values)) @ vectors.T


def uniform_variances(dataset: MaskedDataset, transform: Array) -> Array | None:
    """Each channel's variance after `transform`, if its noise is then white, or nearly."""
    noises, scales = [channel.noise for channel in dataset.channels], {id(None): 0.0}
    for matrix in (noise.matrix for noise in noises):
        if id(matrix) not in scales:
            whitened = transform @ matrix @ transform.T
            scales[id(matrix)] = scale = whitened.diagonal().mean()
            if (whitened**2).sum() / (len(whitened) * scale**2) - 1 > LARGEST_DEVIATION**2:
                return None
    return np.array([noise.level**2 * scales[id(noise.matrix)] for noise in noises])


def fast_cleaner(dataset: MaskedDataset, needs: Needs, variances: Array, full: int) -> Cleaner:
    """The cleaner for white noise, when `full` of the priors are not diagonal."""
    n, spare = dataset.maps[0].size, len(variances) - needs.flat_columns - 1
    _check_noise(dataset, needs, variances > 0)
    if spare >= full and variances.all():
        return UniformCleaner(variances, n)
    kind = ModeCleaner if needs.prior_columns else FixedWeightCleaner
    return kind(np.tile(variances[:, None], n), np.ones(n))


def dense_cleaner(
    dataset: MaskedDataset, needs: Needs, noise_of: Callable[[Channel], Array]
) -> Cleaner:
    """The cleaner for the noise as it is."""
    n, count = dataset.maps[0].size, len(dataset.channels)
    blocks, normal = dense_blocks(count, needs)
    require_memory(
        8.0 * n**2 * (11 + 3 * needs.prior_columns + (1 + needs.angles) * count + 2 * blocks**2),
        f"{dataset.source}: the dense path for {n:,} modes",
        "Prepare the maps with a lower --lmax.",
    )
    covariances = np.array(list(map(noise_of, dataset.channels)))
    _check_noise(dataset, needs, np.array(list(map(linalg.is_well_conditioned, covariances))))
    return (NormalEquationCleaner if normal else NullSpaceCleaner)(covariances)


def _check_noise(dataset: MaskedDataset, needs: Needs, invertible: Array) -> None:
    if needs.prior_columns or len(invertible) > needs.flat_columns + 1:
        for index in np.flatnonzero(~invertible):
            raise InputError(
                f"{dataset.source}: the noise covariance of channel {dataset.channels[index].name} "
                "is zero or singular. The modulated prior, and more channels than the minimum, "
                "need noise in every mode. State its noise in the survey, or lower --lmax."
            )
