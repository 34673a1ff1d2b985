"""The cleaned CMB's EB in bands of multipoles."""

import numpy as np

from cobaya_deltamap.base.arrays import Array

from .eb_weights import EbData


def eb_filters(data: EbData, angles: Array | None, shapes: Array) -> tuple[Array, Array, Array]:
    """The least-squares amplitudes of `shapes` in EB, once the channels are turned back.

    Also returns their covariance, and the filters whose products with EB they are.
    """
    aligned = data.products if angles is None else data.products.aligned(angles)
    weighted = data.weights(aligned)(shapes)
    covariance = np.linalg.inv(np.tensordot(weighted, shapes, ([1, 2, 3], [1, 2, 3])))
    filters = np.tensordot(covariance, weighted, 1)
    return np.tensordot(filters, aligned.eb, 3), covariance, filters
