"""ln|R| of products between splits, with a bias that does not depend on what a cell holds.

The measured noise adds variance to R. That lowers ln|R|, but only in directions where noise
dominates. Unless this is undone, wrong mean spectra gain by leaving foregrounds in the cells.
"""

import numpy as np

from cobaya_deltamap.base.arrays import Array

_ONSET = 7.0  # modes per dimension; fitted to random products of 2 to 13 channels


def measured_noise(noise: Array, splits: Array) -> Array:
    """For each number k > 1 of splits, the `noise` of the channels that have k, over √(k − 1)."""
    groups = [(splits == count, count) for count in np.unique(splits[splits > 1])]
    return np.array([noise * np.outer(rows, rows) / np.sqrt(k - 1) for rows, k in groups])


def split_log_dets(products: Array, measured: Array, modes: Array) -> Array:
    """One for each cell. `products` and the `measured_noise` are in a basis of unit noise.

    R can come near zero, so the logarithm is a parabola below 1. With few `modes`, that alone
    undoes the bias.
    """
    values, vectors = np.linalg.eigh(products)
    below, above = np.minimum(values - 1, 0), np.maximum(values, 1)
    shares = measured @ (vectors / above[:, None]) @ vectors.mT
    lowered = (np.einsum("gcii->gc", shares) ** 2 + (shares * shares.mT).sum(axis=(2, 3))).sum(0)
    onset = -np.expm1(-((modes / (_ONSET * values.shape[1])) ** 2))
    return (np.log(above) + below - below**2 / 2).sum(axis=1) + onset * lowered / (2 * modes)
