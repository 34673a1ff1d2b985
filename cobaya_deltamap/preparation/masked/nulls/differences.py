"""The differences between splits, and a map of the sky that shares no noise with them."""

import numpy as np
from scipy.linalg import helmert

from cobaya_deltamap.base.arrays import Array

_COMPONENTS = 3  # the CMB, synchrotron and dust


def contrasts(splits: Array) -> Array:
    """For k `splits` along the first axis, k − 1 differences with the noise power of their mean."""
    return np.tensordot(helmert(len(splits)) / np.sqrt(len(splits)), splits, 1)


def independent(differences: Array, weights: Array | float = 1.0) -> Array:
    """The same made orthogonal, which they are not if the splits differ in depth.

    The `weights` of their last axis should make them white, or a few modes set the result.
    """
    if len(differences) == 1:
        return differences
    rows = (weights * differences).reshape(len(differences), -1).view(float)
    root = np.linalg.cholesky(rows @ rows.T)
    return np.tensordot(root.diagonal()[:, None] * np.linalg.inv(root), differences, 1)


def sky_weights(index: int, means: Array, gram: Array, differences: Array, noise: Array) -> Array:
    """A combination of the channels' `means` that predicts the sky of channel `index`.

    `gram` has the products of the means, and `noise` is their noise matrix. Where the splits differ
    in depth, the channel's own mean has some of the noise of its `differences`. So the combination
    has none of that channel's noise, and the fit to its mean has a term for each difference. Only
    the brightest components are fitted, because a small patch has no more modes than channels.
    """
    others = np.delete(np.eye(len(means)), index, axis=0)
    others[:, index] = -np.delete(noise[index], index) / noise[index, index]
    others /= np.sqrt(np.einsum("ai,ij,aj->a", others, noise, others))[:, None]
    others = np.linalg.eigh(others @ gram @ others.T)[1][:, -_COMPONENTS:].T @ others
    others /= np.sqrt(np.einsum("ai,ij,aj->a", others, gram, others))[:, None]
    shared = differences @ means.T
    left = gram - shared.T @ np.linalg.solve(differences @ differences.T, shared)
    return (
        others.T @ np.linalg.lstsq(others @ left @ others.T, others @ left[index], rcond=1e-12)[0]
    )
