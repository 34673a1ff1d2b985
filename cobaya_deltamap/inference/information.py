"""The Fisher matrix of any changes in the CMB's spectra."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.physics.cmb import Spectra

from .part import Part


def information(
    parts: Sequence[Part], params: Mapping[str, float], total: Array, changes: Sequence[Array]
) -> Array:
    """For the amplitudes of `changes` to the spectra `total`, at the foregrounds of `params`."""
    point = {**params, "r": 0.0, "s": 1.0}

    def squared(change: Array) -> float:
        """The information on r = 0, were `change` the tensors."""
        return sum(float(part.fisher(point, Spectra(total, change))[0, 0]) for part in parts)

    norms, correlation = np.sqrt(list(map(squared, changes))), np.eye(len(changes))
    for i, j in combinations(range(len(changes)), 2):
        both = squared(changes[i] / norms[i] + changes[j] / norms[j])
        correlation[i, j] = correlation[j, i] = both / 2 - 1
    return correlation * np.outer(norms, norms)
