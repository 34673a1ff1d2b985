"""Each channel's true noise power over the stated one, as a smooth function of ℓ.

    ln f(ℓ) = n_0 + Σ_k n_k ln(1 + (knee_k / ℓ)²)

A few fixed knees follow 1/f noise of any knee and slope, or its absence where some was stated.
Where splits have measured the exact part's mean noise, the knees can only tilt it.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from cobaya_deltamap.base.arrays import Array

_SPACING = 3.0  # between knees
_FIRST = 1.8  # of the lowest multipole
_LAST = 40.0  # a knee can lie above all the modes of an exact part
LEVELS, _SHARED, _OWN, _SHARED_OF_E, _OWN_OF_E = range(5)
DEPARTURES = ((_OWN_OF_E, _SHARED_OF_E), (_OWN, _SHARED))
"""The groups for a difference between E and B, and those for the shape of both."""


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """`design` turns parameters of unit prior into the n of each field (B, E) and channel.

    The parameters' `groups` are the channels' `LEVELS`, and `DEPARTURES` from the stated shape,
    whose widths the data set: each channel's own, and one that all share. `centres` has the value
    of each channel's `shapes` at which its level holds.
    """

    knees: Array
    design: Array
    groups: Array
    centres: Array

    @classmethod
    def of(
        cls, errors: Array, scales: tuple[float, float], own_shapes: bool, measured: Array
    ) -> "NoiseModel":
        """For these `errors` of the rms levels, and modes within these `scales` of ℓ.

        `measured` has, for each channel, the weight of each ℓ in a level that splits have given.
        """
        low, high = _FIRST * scales[0], max(scales[1], _LAST)
        knees = low * _SPACING ** np.arange(max(np.log(high / low) / np.log(_SPACING), 1))
        free, terms = 1.0 * (errors > 0), np.eye(knees.size + 1)
        own, shared = np.eye(errors.size)[:, errors > 0], free[:, None][:, : int(free.any())]
        both, of_e = np.array([[1.0], [1.0]]), np.array([[0.0], [1.0]])
        blocks = {
            LEVELS: (both, own * 2 * errors[:, None], terms[:, :1]),
            _SHARED: (both, shared, terms[:, 1:]),
            _OWN: (both, own[:, : own.shape[1] * own_shapes], terms[:, 1:]),
            _SHARED_OF_E: (of_e, shared, terms),
            _OWN_OF_E: (of_e, own[:, : own.shape[1] * own_shapes], terms[:, :1]),
        }
        designs = [reduce(np.kron, factors) for factors in blocks.values()]
        groups = np.repeat(list(blocks), [each.shape[1] for each in designs])
        design = np.hstack(designs).reshape(2, errors.size, len(terms), -1)
        centres = measured @ _shapes(knees, np.arange(measured.shape[1])).T
        design[:, :, 0] -= np.einsum("ck,fckp->fcp", centres, design[:, :, 1:])
        return cls(knees, design, groups, centres)

    def levels(self, terms: Array) -> Array:
        """ln f where each channel's level holds, from its n along the last axis."""
        return terms[..., 0] + (terms[..., 1:] * self.centres).sum(axis=-1)

    def shapes(self, ell: Array) -> Array:
        """The terms of ln f at these multipoles: knees × ℓ."""
        return _shapes(self.knees, ell)

    def factors(self, terms: Array, windows: Array) -> tuple[Array, Array]:
        """ln f of groups with these `windows` and `terms` n, and its derivatives in the n.

        What a window leaves out is above all the knees.
        """
        shapes = self.shapes(np.arange(windows.shape[-1]))
        weighted = windows[:, None] * np.exp(terms[..., 1:] @ shapes)
        total = weighted.sum(axis=2) + (1 - windows.sum(axis=1))[:, None]
        slopes = np.concatenate([total[..., None], weighted @ shapes.T], axis=2)
        return terms[..., 0] + np.log(total), slopes / total[..., None]


def _shapes(knees: Array, ell: Array) -> Array:
    return np.log1p((knees[:, None] / np.maximum(ell, 2)) ** 2)
