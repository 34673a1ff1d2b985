"""Each channel's noise, carried through the beam matching to the functionals."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import healpy as hp
import numpy as np
from scipy.linalg import blas

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.linalg import symmetric
from cobaya_deltamap.data.dataset import Noise
from cobaya_deltamap.physics.harmonics import analyze, quarter_turn
from cobaya_deltamap.physics.windows import ARCMIN
from cobaya_deltamap.preparation.masked.grid import degrade
from cobaya_deltamap.preparation.masked.matching import Matching

from .basis import Basis, isotropic_covariance

_NOISE_NSIDE = 64  # at which the functionals are smooth enough to be summed with a variance map
_SAME_SHAPE = 1e-6  # shapes that agree to single precision are one shape
_ASYMMETRY = 1e-4
_CHUNK = 2048


class NoiseProjector:
    """Noises that differ by a factor share one matrix. Nothing in `zeroed` has any effect."""

    def __init__(self, basis: Basis, zeroed: Array) -> None:
        self._basis, self._kept = basis, ~zeroed
        self._known: list[Array] = []
        self._last: tuple[list[Any], Array] | None = None

    def project(self, matching: Matching, power: Array | None) -> Noise:
        """`power` is that of `read_noise_power`, at the grid's Nside."""
        observation = matching.observation
        noise = observation.channel.noise
        if not noise.level:
            return Noise()
        if observation.covariance:
            matrix = self._of_covariance(matching, observation.covariance())
        else:
            inputs: list[Any] = [
                matching.kernel,
                noise.spectrum,
                power,
                observation.frame,
                observation.nside,
            ]
            if not (self._last and all(map(np.array_equal, inputs, self._last[0]))):
                found = (
                    self._isotropic(matching) if power is None else self._of_map(matching, power)
                )
                self._last = inputs, found
            matrix = self._last[1]
        scale = matrix.trace() / (len(matrix) * ARCMIN**2)
        level = float(noise.level * np.sqrt(scale))
        return Noise(level, matrix=self._shared(matrix / scale), source=noise.source)

    def _isotropic(self, matching: Matching) -> Array:
        spectra = matching.observation.channel.noise.power(len(matching.kernel) - 1)
        if not matching.native:
            return isotropic_covariance(self._basis.sky_harmonics, spectra * matching.kernel**2)
        resolved = isotropic_covariance(self._basis.pixel_harmonics, spectra * matching.kernel**2)
        return resolved + spectra[:, -1].mean() * matching.kernel[-1] ** 2 * self._unresolved

    @cached_property
    def _unresolved(self) -> Array:
        """The part of unit white noise in the grid's pixels that lies above its harmonics."""
        lmax = min(self._basis.grid.lmax, 3 * self._basis.grid.nside - 1)
        resolved = isotropic_covariance(self._basis.pixel_harmonics, np.ones((2, lmax + 1)))
        return np.eye(len(resolved)) - resolved

    def _weights(self, matching: Matching, nside: int) -> Iterator[Array]:
        basis = self._basis
        harmonics = basis.pixel_harmonics if matching.native else basis.sky_harmonics
        patterns = basis.patterns() if matching.native else harmonics
        for pattern, modes in zip(patterns, harmonics, strict=True):
            yield matching.transposed(pattern, modes, nside)

    def _of_map(self, matching: Matching, power: Array) -> Array:
        """Noise that is independent between pixels."""
        grid, observation = self._basis.grid, matching.observation
        nside = min(observation.nside, _NOISE_NSIDE)
        power = power * grid.spread(self._kept, grid.nside, observation.frame)
        if nside < grid.nside:
            power = degrade(power, nside)
        else:
            power = np.array([grid.spread(row, nside, grid.frame) for row in power])
        if (spectrum := observation.channel.noise.spectrum) is not None:
            return self._coloured(matching, np.sqrt(power[:2].mean(axis=0)), spectrum)
        used = np.flatnonzero(power[0] > 0)
        qq, uu, qu = power[:, used] * 4 * np.pi / power.shape[-1]
        # The Cholesky factor of each pixel's covariance is [[a, 0], [b, c]].
        a, b, c = np.sqrt(qq), qu / np.sqrt(qq), np.sqrt(np.maximum(uu - qu**2 / qq, 0))
        weights = np.empty((len(self._basis.matrix), 2, used.size), np.float32)
        for target, each in zip(weights, self._weights(matching, nside), strict=True):
            target[:] = each[:, used]
        total = np.zeros(2 * (2 * len(weights),), order="F")
        for start in range(0, used.size, _CHUNK):
            part = slice(start, start + _CHUNK)
            q, u = np.concatenate([weights[..., part], quarter_turn(weights[..., part])]).swapaxes(
                0, 1
            )
            rows = np.hstack([a[part] * q + b[part] * u, c[part] * u])
            total = blas.dsyrk(1.0, rows.T, beta=1.0, c=total, trans=1, lower=1, overwrite_c=1)
        return symmetric(total)

    def _coloured(self, matching: Matching, rms: Array, spectrum: Array) -> Array:
        """A field with this spectrum, relative to white, times an `rms` in each pixel."""
        nside = hp.npix2nside(rms.size)
        lmax = min(3 * nside - 1, spectrum.shape[1] - 1)
        harmonics = [analyze(rms * each, lmax) for each in self._weights(matching, nside)]
        return isotropic_covariance(np.array(harmonics, np.float32), spectrum[:, : lmax + 1])

    def _of_covariance(self, matching: Matching, covariance: Array) -> Array:
        observation = matching.observation
        kept = self._basis.grid.spread(self._kept, observation.nside, observation.frame)
        weights = np.array([each[:, kept] for each in self._weights(matching, observation.nside)])
        rows = np.concatenate([weights, quarter_turn(weights)]).reshape(2 * len(weights), -1)
        rows *= 4 * np.pi / kept.size
        used = np.flatnonzero(np.tile(kept, 2))
        total = np.zeros((len(rows), len(rows)))
        for start in range(0, used.size, _CHUNK):
            part = slice(start, start + _CHUNK)
            total += rows[:, part] @ (covariance[np.ix_(used[part], used)] @ rows.T)
        valid = (
            np.isfinite(total).all() and np.abs(total - total.T).max() < _ASYMMETRY * total.max()
        )
        if not (valid and np.linalg.eigvalsh(total)[0] > -_SAME_SHAPE * total.max()):
            raise InputError(
                f"{observation.channel.noise.source}: a covariance must be finite, symmetric and "
                "positive on the kept sky. Check its layout."
            )
        return (total + total.T) / 2

    def _shared(self, matrix: Array) -> Array:
        for known in self._known:
            if np.abs(known - matrix).max() <= _SAME_SHAPE * known.max():
                return known
        self._known.append(matrix)
        return matrix
