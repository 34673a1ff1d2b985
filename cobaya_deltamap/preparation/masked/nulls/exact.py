"""Whether the differences between splits hold any of the sky, in the modes of the exact part."""

from collections.abc import Sequence

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.physics.harmonics import as_complex, multipoles
from cobaya_deltamap.preparation.masked.exact.basis import Basis
from cobaya_deltamap.preparation.masked.exact.projector import ExactValues

from .differences import contrasts, independent, sky_weights


def exact_sigmas(index: int, values: Sequence[ExactValues], basis: Basis, noise: Array) -> Array:
    """Rows for the gain and the angle, with the σ of each difference of channel `index`.

    The sky is made white, so that an unstated 1/f does not change the variance of its product with
    the noise. `noise` is the channels' noise matrix, up to a factor.
    """
    means = np.array([each.values.ravel() for each in values])
    differences = independent(contrasts(values[index].differences))
    weights = sky_weights(index, means, means @ means.T, differences, noise)
    rotation = basis.rotation
    modes = rotation.conj().T @ as_complex((weights @ means).reshape(2, -1))
    ell = multipoles(basis.lmax)
    power = np.bincount(ell, np.abs(modes) ** 2)[ell] / (2 * ell + 1)
    sky = rotation @ (modes / np.sqrt(np.maximum(power, 1e-12 * power.max())))
    products = as_complex(differences.reshape(len(differences), 2, -1)) @ sky.conj()
    products /= np.linalg.norm(sky) * np.sqrt((differences**2).mean(axis=1))
    return np.array([products.real, products.imag])
