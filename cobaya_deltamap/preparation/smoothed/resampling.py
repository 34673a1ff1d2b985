"""The one linear operation that takes an input map, and its noise, to the dataset's pixels."""

from functools import cached_property

import healpy as hp
import numpy as np
from scipy.linalg import solve

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.resources import require_memory
from cobaya_deltamap.physics.harmonics import (
    analyze,
    mode_count,
    multipoles,
    per_mode,
    rotate,
    synthesis_matrix,
    synthesize,
)
from cobaya_deltamap.physics.windows import Window

_ITERATIONS = 6


class Resampler:
    """Analyzes, rotates, reweights and resynthesizes, for the output `window`.

    Maps up to `working_nside` are analyzed by least squares. Finer ones need only a plain sum,
    and their noise and missing pixels are described at the working resolution.
    """

    def __init__(self, window: Window) -> None:
        self.window = window
        self.working_nside = max(64, 4 * window.nside)
        self._rotations: dict[str, Array] = {}
        self._normal_matrices: dict[int, Array] = {}

    def modes_of(self, qu: Array, lmax: int, *, has_holes: bool = False) -> Array:
        """E and B coefficients of an input map up to `lmax`, in its own frame."""
        nside = hp.npix2nside(qu.shape[-1])
        if nside > self.working_nside:
            return analyze(qu, lmax)
        # Fitting all that the map resolves keeps its small scales out of the large ones.
        modes = analyze(qu, 2 * nside, _ITERATIONS)[:, : mode_count(lmax)]
        if has_holes:  # `mode_covariance` must then describe the operation exactly
            low = analyze(qu, self.window.lmax, _ITERATIONS)
            modes[:, : low.shape[1]] = low
        return modes

    def map_of(self, modes: Array, weights: Array) -> Array:
        """The output map of coefficients that are multiplied by `weights` at each ℓ."""
        lmax = self.window.lmax
        return synthesize(
            modes[:, : mode_count(lmax)] * weights[multipoles(lmax)], self.window.nside
        )

    def mode_covariance(self, power: Array, *, least_squares: bool) -> Array:
        """The covariance of `modes_of` for noise that is independent between pixels.

        `power` has rows QQ, UU and QU: each pixel's covariance times its solid angle.
        """
        nside, lmax = hp.npix2nside(power.shape[-1]), self.window.lmax
        covariance = self._weighted_products(power, nside, lmax)
        if not least_squares:
            return covariance
        if nside not in self._normal_matrices:
            uniform = np.outer([1.0, 1.0, 0.0], np.ones(power.shape[-1]))
            self._normal_matrices[nside] = self._weighted_products(uniform, nside, lmax)
        normal = self._normal_matrices[nside]
        return solve(normal, solve(normal, covariance, assume_a="pos").T, assume_a="pos")

    @staticmethod
    def _weighted_products(power: Array, nside: int, lmax: int) -> Array:
        """Yᵀ diag(power) Y times the pixel area, from one pair of transforms per mode."""
        unit = np.zeros((2, mode_count(lmax)))
        products = np.empty((unit.size, unit.size))
        for index, row in enumerate(products):
            unit.flat[index] = 1.0
            qu = synthesize(unit, nside)
            row[:] = analyze(power[:2] * qu + power[2] * qu[::-1], lmax).ravel()
            unit.flat[index] = 0.0
        return products

    def mode_covariance_of_matrix(self, matrix: Array) -> Array:
        """The covariance of `modes_of` for a full pixel covariance."""
        nside, unit = hp.npix2nside(len(matrix) // 2), np.zeros((2, mode_count(self.window.lmax)))
        # The least-squares operator is (YᵀY)⁻¹Yᵀ, so its rows come from the same iteration.
        operator = np.empty((unit.size, len(matrix)))
        for index, row in enumerate(operator):
            target = np.zeros((2, mode_count(2 * nside)))
            target[np.unravel_index(index, unit.shape)] = 1.0
            modes = target.copy()
            for _ in range(_ITERATIONS):
                modes += target - analyze(synthesize(modes, nside), 2 * nside)
            row[:] = synthesize(modes, nside).ravel() * hp.nside2pixarea(nside)
        return operator @ matrix @ operator.T

    def pixel_covariance(self, covariance: Array, frame: str, weights: Array) -> Array:
        """Carry a covariance of modes in `frame` through the rotation and `map_of`."""
        operator = self._synthesis * per_mode(weights, self.window.lmax)[:, None]
        if frame != "G":
            operator = (
                self._rotation(frame) @ operator.reshape(2, len(operator) // 2, -1)
            ).reshape(operator.shape)
        result = operator.T @ covariance @ operator
        return (result + result.T) / 2

    def require_matrices(self, count: int, source: str) -> None:
        """Refuse at once if `count` pixel covariances will not fit in memory."""
        require_memory(
            8.0 * (count + 5) * (2 * self.window.npix) ** 2,
            f"{source}: carrying anisotropic noise or missing pixels to Nside {self.window.nside}",
            "Lower --nside.",
        )

    @cached_property
    def _synthesis(self) -> Array:
        return synthesis_matrix(self.window.nside, self.window.lmax)

    def _rotation(self, frame: str) -> Array:
        """Row i is mode i of `frame` in Galactic modes. It is the same for E and B."""
        if frame not in self._rotations:
            self._rotations[frame] = rotate(np.eye(mode_count(self.window.lmax)), frame)
        return self._rotations[frame]
