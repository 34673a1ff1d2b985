"""Each channel's noise, carried through the beam matching to the functionals."""

from collections.abc import Iterator
from dataclasses import dataclass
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
from cobaya_deltamap.preparation.masked.layout import Layout
from cobaya_deltamap.preparation.masked.matching import Matching

from .basis import Basis, isotropic_covariance

_NOISE_NSIDE = 64  # at which the functionals are smooth enough to be summed with a variance map
_SAME_SHAPE = 1e-6  # shapes that agree to single precision are one shape
_ASYMMETRY = 1e-4
_CHUNK = 2048


def project_noises(basis: Basis, sky_harmonics: Array, layout: Layout) -> Iterator[Noise]:
    """Each channel's noise on the functionals. Noises that differ by a factor share one matrix."""
    projector = _NoiseProjector.of(basis, sky_harmonics, layout)
    shapes: list[Array] = []
    last: list[Any] = []
    for matching, depth in zip(layout.matchings, layout.depths, strict=True):
        observation, power = matching.observation, depth.power
        noise = observation.channel.noise
        if not noise.level:
            yield Noise()
            continue
        inputs: list[Any] = [
            matching.kernel,
            noise.spectrum,
            power,
            observation.frame,
            observation.nside,
        ]
        if observation.covariance or not (last and all(map(np.array_equal, inputs, last))):
            matrix = projector.covariance(matching, power)
            last = [] if observation.covariance else inputs
        scale = matrix.trace() / (len(matrix) * ARCMIN**2)
        level = float(noise.level * np.sqrt(scale))
        yield Noise(level, matrix=_shared(matrix / scale, shapes), source=noise.source)


def _shared(matrix: Array, shapes: list[Array]) -> Array:
    """The one of `shapes` that equals `matrix`, which joins them if it is new."""
    for known in shapes:
        if np.abs(known - matrix).max() <= _SAME_SHAPE * known.max():
            return known
    shapes.append(matrix)
    return matrix


@dataclass(frozen=True, eq=False)
class _NoiseProjector:
    """Only the `kept` pixels have any effect. The harmonics are those of `basis`.

    `unresolved` is the part of unit white noise in the grid's pixels that lies above them.
    """

    basis: Basis
    kept: Array
    sky_harmonics: Array
    pixel_harmonics: Array
    unresolved: Array | float

    @classmethod
    def of(cls, basis: Basis, sky_harmonics: Array, layout: Layout) -> "_NoiseProjector":
        """What only channels on the grid's own pixels need is left out if there are none."""
        grid, pairs = basis.grid, zip(layout.matchings, layout.depths, strict=True)
        native = [depth for matching, depth in pairs if matching.native]
        harmonics = basis.pixel_harmonics() if native and grid.averaged else sky_harmonics
        unresolved: Array | float = 0.0
        if any(depth.power is None for depth in native):
            lmax = min(grid.lmax, 3 * grid.nside - 1)
            resolved = isotropic_covariance(harmonics, np.ones((2, lmax + 1)))
            unresolved = np.eye(len(resolved)) - resolved
        return cls(basis, ~layout.zeroed, sky_harmonics, harmonics, unresolved)

    def covariance(self, matching: Matching, power: Array | None) -> Array:
        """For a unit level. `power` is that of `read_noise_power`, at the grid's Nside."""
        if matching.observation.covariance:
            return self._of_covariance(matching, matching.observation.covariance())
        return self._isotropic(matching) if power is None else self._of_map(matching, power)

    def _isotropic(self, matching: Matching) -> Array:
        spectra = matching.observation.channel.noise.power(len(matching.kernel) - 1)
        if not matching.native:
            return isotropic_covariance(self.sky_harmonics, spectra * matching.kernel**2)
        resolved = isotropic_covariance(self.pixel_harmonics, spectra * matching.kernel**2)
        return resolved + spectra[:, -1].mean() * matching.kernel[-1] ** 2 * self.unresolved

    def _weights(self, matching: Matching, nside: int) -> Iterator[Array]:
        harmonics = self.pixel_harmonics if matching.native else self.sky_harmonics
        patterns = self.basis.patterns() if matching.native else harmonics
        for pattern, modes in zip(patterns, harmonics, strict=True):
            yield matching.transposed(pattern, modes, nside)

    def _of_map(self, matching: Matching, power: Array) -> Array:
        """Noise that is independent between pixels."""
        grid, observation = self.basis.grid, matching.observation
        nside = min(observation.nside, _NOISE_NSIDE)
        power = power * grid.spread(self.kept, grid.nside, observation.frame)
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
        weights = np.empty((len(self.basis.matrix), 2, used.size), np.float32)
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
        kept = self.basis.grid.spread(self.kept, observation.nside, observation.frame)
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
