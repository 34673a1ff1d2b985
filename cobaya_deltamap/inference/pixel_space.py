"""The exact likelihood basis for a masked sky: the kept Q and U values, or a rotation of them."""

from functools import cached_property

import numpy as np
from scipy.linalg import blas, null_space

from ..arrays import Array
from ..dataset import Dataset, Noise
from ..errors import InputError
from ..physics.harmonics import per_mode, quarter_turn, synthesis_matrix
from ..resources import progress_bar
from . import linalg
from .pixel_noise import build_cleaner, check_feasible, takes_fast_path
from .space import Needs

_POWER_ITERATIONS = 20  # good to a few per cent, which is all that its users need
_SLOW_SET_UP = 1500  # values per map from which the set-up takes long enough for a progress bar


class DenseCovariance:
    """S + N_c through its Cholesky factor."""

    def __init__(self, factor: Array) -> None:
        self.factor = factor

    @cached_property
    def log_det(self) -> float:
        return linalg.log_det(self.factor)

    def quadratic(self, cmb: Array) -> float:
        whitened = linalg.whiten(self.factor, cmb)
        return float(whitened @ whitened)

    def whitened(self, signal: Array) -> Array:
        return linalg.whiten(self.factor, linalg.whiten(self.factor, linalg.symmetric(signal)).T)

    def largest_ratio(self, signal: Array) -> float:
        vector, ratio = np.ones(len(signal)), 0.0
        for _ in range(_POWER_ITERATIONS):
            vector = linalg.solve(self.factor, blas.dsymv(1.0, signal, vector, lower=1))
            ratio = float(np.linalg.norm(vector))
            vector /= ratio
        return ratio

    def trace(self, first: Array, second: Array) -> float:
        return float((first * second).sum())


class PixelSpace:
    """The kept pixels. `basis` holds the orthonormal columns in use; None stands for the pixels.

    `modes` has one row for each E and B mode: its windowed pattern, in that basis.
    """

    def __init__(self, dataset: Dataset, needs: Needs, *, dense: bool, progress: bool) -> None:
        window = self.window = dataset.window
        self.mask = dataset.mask
        if any(dataset.window_of(channel) != window for channel in dataset.channels):
            raise InputError(
                f"{dataset.source}: the channels have different beams. Smooth them to one with "
                "`cobaya-deltamap prepare` or, for full-sky maps, use harmonic space."
            )
        fast = self.fast = not dense and takes_fast_path(dataset, needs)
        if dataset.discarded_modes is not None and not fast and (needs.separate_qu or needs.angles):
            raise InputError(
                f"{dataset.source}: discarded_modes mix Q and U, which rules out separate_qu, and "
                "angles on the dense path. Prepare the dataset from maps without missing pixels."
            )
        check_feasible(dataset, needs, fast)
        slow = progress and 2 * self.mask.sum() > _SLOW_SET_UP
        with progress_bar("Setting up the covariances", slow, total=3, unit="stage") as bar:
            modes = synthesis_matrix(window.nside, window.lmax, self.mask)
            modes *= per_mode(window.transfer(), window.lmax)[:, None]
            subspace = _retained_subspace(dataset)
            modes = modes if subspace is None else modes @ subspace
            bar.update()
            self.cleaner, rotation = build_cleaner(dataset, needs, modes, subspace, fast)
            bar.update()
            self.modes = modes if rotation is None else modes @ rotation
            bar.update()
        self.basis = rotation if subspace is None else subspace
        if subspace is not None and rotation is not None:
            self.basis = subspace @ rotation
        self.size: float = self.modes.shape[1]
        self.common_noise: Array | float = window.pixel_variance(dataset.common_noise)

    def project(self, dataset: Dataset) -> tuple[Array, Array]:
        kept = dataset.maps[:, :, self.mask]
        maps, turned = (m.reshape(len(kept), -1) for m in (kept, quarter_turn(kept)))
        return (maps, turned) if self.basis is None else (maps @ self.basis, turned @ self.basis)

    def to_pixels(self, values: Array) -> Array:
        """Undo `project` on the last axis: Q then U in the kept pixels."""
        return values if self.basis is None else values @ self.basis.T

    def matrix_to_pixels(self, matrix: Array) -> Array:
        """Undo `project` on both axes of a matrix."""
        return self.to_pixels(self.to_pixels(matrix).T).T

    def signal(self, spectra: Array) -> Array:
        return linalg.weighted_gram(self.modes, per_mode(spectra, self.window.lmax))

    def total(self, signal: Array, noise: Array) -> Array:
        """The lower triangle of S + N_c, common noise included."""
        total = signal.copy(order="F") if noise.ndim == 1 else np.add(signal, noise, order="F")
        linalg.add_to_diagonal(total, self.common_noise + (noise if noise.ndim == 1 else 0.0))
        return total

    def factorize(self, signal: Array, noise: Array) -> DenseCovariance:
        return DenseCovariance(linalg.cholesky(self.total(signal, noise), overwrite=True))

    def power(self, values: Array) -> Array:
        return values**2

    def pixel_noise_as_white(self, level: float) -> float:
        return self.white_level(np.full(self.modes.shape[1], self.window.pixel_variance(level)))

    def white_level(self, noise: Array) -> float:
        lmax = self.window.lmax
        white = per_mode(Noise().power(lmax), lmax) @ (self.modes**2).sum(axis=1)
        return float(np.sqrt((noise if noise.ndim == 1 else noise.diagonal()).sum() / white))


def _retained_subspace(dataset: Dataset) -> Array | None:
    if dataset.discarded_modes is None:
        return None
    subspace = null_space(dataset.discarded_modes[:, np.tile(dataset.mask, 2)])
    if not subspace.size:
        raise InputError(f"{dataset.source}: discarded_modes leave nothing of the kept sky.")
    return subspace
