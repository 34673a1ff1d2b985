"""What it costs that a cell's noise was measured from splits, and not stated.

The stored products are R = R_maps − M + N. M is the noise that the differences between splits
show, and N a smooth fit to it. The channels with k splits form a group g. Its block of M is Wishart
with ν (k − 1) modes about the group's noise N_g, and independent of R_maps. So R has the right
mean, but scatters more than its ν modes say. With V_g = N_g / √(k − 1), for any symmetric X,

    Var tr XR = (2/ν) [tr (XC)² + Σ_g tr (X V_g)²]
"""

from dataclasses import dataclass

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.linalg import softened_log

_ONSET = 7.0  # modes per dimension; fitted to random products of 2 to 13 channels
_ROUNDED = 0.1  # of the noise: how far the corner of `_at_least_one` reaches


@dataclass(frozen=True, eq=False)
class SplitNoise:
    """`groups` has V_g, with shape (groups, cells, channels, channels), and `modes` is ν.

    Without splits there are no groups, and no method corrects anything.
    """

    groups: Array
    modes: Array

    @classmethod
    def of(cls, noise: Array, splits: Array, modes: Array) -> "SplitNoise":
        """For the `noise` of each cell, and the number of `splits` of each channel."""
        counts = np.unique(splits[splits > 1])
        groups = [noise * np.outer(splits == k, splits == k) / np.sqrt(k - 1) for k in counts]
        return cls(np.reshape(groups, (counts.size, *noise.shape)), modes)

    def __bool__(self) -> bool:
        return bool(len(self.groups))

    def effective_modes(self, filters: Array) -> Array:
        """The modes of a Wishart matrix whose power in these combinations scatters as much.

        The rows of `filters` are combinations of channels with unit covariance, so the variance
        above is that for X = FᵀF. For one row it gives ν / (1 + Σ_g φ_g² / (k − 1)), where φ_g is
        the share of the power that is the group's noise.
        """
        added = ((filters @ self.groups @ filters.mT) ** 2).sum(axis=(0, 2, 3))
        return self.modes / (1 + added / filters.shape[1])

    def log_dets(self, products: Array, filters: Array) -> Array:
        """ln|R| in each cell, with a bias that does not depend on what the cell holds.

        `products` is R for the combinations of channels that `filters` makes, whose noise is 1.
        The scatter of M lowers ln|R|, but only in directions where noise dominates. Unless this is
        undone, wrong mean spectra gain by leaving foregrounds in the cells.
        """
        if not self:
            return np.linalg.slogdet(products)[1]
        values, vectors = np.linalg.eigh(products)
        inverse = (vectors / _at_least_one(values)[:, None]) @ vectors.mT
        # With few modes, the softened logarithm alone undoes the bias.
        onset = -np.expm1(-((self.modes / (_ONSET * values.shape[1])) ** 2))
        return softened_log(values).sum(axis=1) + onset * self._lowering(inverse, filters)

    def _lowering(self, inverse: Array, filters: Array) -> Array:
        """Σ_g [(tr V_g R⁻¹)² + tr (V_g R⁻¹)²] / 2ν: the mean of the second order of −ln|R| in M."""
        shares = filters @ self.groups @ filters.mT @ inverse
        squared_trace = np.einsum("gcii->gc", shares) ** 2
        trace_of_square = (shares * shares.mT).sum(axis=(2, 3))
        return (squared_trace + trace_of_square).sum(axis=0) / (2 * self.modes)


def _at_least_one(values: Array) -> Array:
    """With a rounded corner. Many values lie near 1, and a fit would stall on a sharp one."""
    return np.maximum(values, 1) + np.maximum(_ROUNDED - abs(values - 1), 0) ** 2 / (4 * _ROUNDED)
