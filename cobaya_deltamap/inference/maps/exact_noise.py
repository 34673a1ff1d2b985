"""The channels' noise on the functionals, and the choice between the fast and the dense path."""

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

from .cleaning import Cleaner, weighs_noise
from .dense_cleaner import dense_blocks, dense_cleaner
from .diagonal_cleaner import diagonal_cleaner
from .uniform_cleaner import UniformCleaner

LARGEST_DEVIATION = 0.02
"""The rms by which a channel's noise eigenvalues may differ from the common shape's."""


def whitening_transform(dataset: MaskedDataset, needs: Needs) -> Array:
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


def channel_noise(channel: Channel, transform: Array) -> Array:
    """N of one channel after `transform`."""
    noise = channel.noise
    if noise.matrix is None:
        return np.zeros_like(transform)
    return noise.level**2 * (transform @ noise.matrix @ transform.T)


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


def uniform_path(dataset: MaskedDataset, needs: Needs, variances: Array, full: int) -> Cleaner:
    """The cleaner for white noise, when `full` of the priors are not diagonal."""
    n, spare = dataset.maps[0].size, len(variances) - needs.flat_columns - 1
    _check_noise(dataset, needs, variances > 0)
    if spare >= full and variances.all():
        return UniformCleaner(variances, n)
    return diagonal_cleaner(np.tile(variances[:, None], n), np.ones(n), needs)


def dense_path(dataset: MaskedDataset, needs: Needs, transform: Array) -> Cleaner:
    """The cleaner for the noise as it is."""
    n, count = dataset.maps[0].size, len(dataset.channels)
    blocks = dense_blocks(count, needs)
    require_memory(
        8.0 * n**2 * (11 + 3 * needs.prior_columns + (1 + needs.angles) * count + 2 * blocks**2),
        f"{dataset.source}: the dense path for {n:,} modes",
        "Prepare the maps with a lower --lmax.",
    )
    covariances = np.array([channel_noise(channel, transform) for channel in dataset.channels])
    _check_noise(dataset, needs, np.array(list(map(linalg.is_well_conditioned, covariances))))
    return dense_cleaner(covariances, needs)


def _check_noise(dataset: MaskedDataset, needs: Needs, invertible: Array) -> None:
    if weighs_noise(len(invertible), needs):
        for index in np.flatnonzero(~invertible):
            raise InputError(
                f"{dataset.source}: the noise covariance of channel {dataset.channels[index].name} "
                "is zero or singular. The modulated prior, and more channels than the minimum, "
                "need noise in every mode. State its noise in the survey, or lower --lmax."
            )
