"""Noise that is correlated between channels, as a mixture of independent sources."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.linalg import is_well_conditioned

from .dataset import Channel

_FAINTEST = 1e-3  # of the stated variance, in any combination of channels


@dataclass(frozen=True, eq=False)
class NoiseSources:
    """Channel ν has Σ_k `mixture`_νk times the noise of `channels`_k, which are independent."""

    channels: tuple[Channel, ...]
    mixture: Array

    @classmethod
    def of(cls, channels: Sequence[Channel], correlation: Array | None) -> "NoiseSources":
        """With L the symmetric root of `correlation`, the mixture is σ_ν L_νk / σ_k.

        The sources' shapes K_k solve Σ_k L_νk² K_k = N_ν / σ_ν², so that each channel keeps its
        own covariance. Raises `LinAlgError` if that needs a negative variance.
        """
        mixture, sources = np.eye(len(channels)), list(channels)
        if (
            correlation is None
            or not (rows := np.flatnonzero((correlation != mixture).any(0))).size
        ):
            return cls(tuple(sources), mixture)
        noises, block = [channels[row].noise for row in rows.tolist()], np.ix_(rows, rows)
        values, vectors = np.linalg.eigh(correlation[block])
        if values[0] < _FAINTEST or not all(noise.level for noise in noises):
            raise np.linalg.LinAlgError("some combination of channels would have no noise")
        root, levels = (vectors * np.sqrt(values)) @ vectors.T, np.array([n.level for n in noises])
        mixture[block] = levels[:, None] * root / levels
        if not all(noise.same_shape(noises[0]) for noise in noises):
            shapes = np.tensordot(np.linalg.inv(root**2), np.array([n.matrix for n in noises]), 1)
            if not all(map(is_well_conditioned, shapes)):
                raise np.linalg.LinAlgError("the channels' noise differs too much in its shape")
            for row, noise, shape in zip(rows.tolist(), noises, shapes, strict=True):
                sources[row] = replace(channels[row], noise=replace(noise, matrix=shape))
        return cls(tuple(sources), mixture)

    @property
    def mixed(self) -> bool:
        return bool(np.count_nonzero(self.mixture) > len(self.mixture))
