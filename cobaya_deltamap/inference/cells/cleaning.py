"""The cells at one set of foreground parameters, with the flat columns projected out."""

from dataclasses import dataclass

import numpy as np

from cobaya_deltamap.base import linalg
from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.data.cells import Cells
from cobaya_deltamap.inference.model.sky_model import SkyModel

from .amplitude_fit import Amplitudes, CellProblem
from .mean_offsets import MeanOffsets
from .split_noise import measured_noise, split_log_dets


@dataclass(frozen=True, eq=False)
class CleanedCells:
    """`misfit` is χ² of all that `problem` leaves out, and `reference` normalizes ln|C|.

    `whitener` takes the channels to the combinations that cancel the flat columns, and `filters`
    to those of them that are the basis of `problem`.
    """

    problem: CellProblem
    misfit: float
    reference: float
    whitener: Array
    filters: Array


class CellCleaner:
    """`signal` is the reference cosmology's power in each cell.

    With splits, the measured noise adds its own variance to the products. It does so in full where
    there is nothing but noise, and to the CMB as far as its `noise_share` goes.
    """

    def __init__(
        self,
        cells: Cells,
        model: SkyModel,
        free: Amplitudes,
        signal: Array,
        noise_share: Array | float = 0.0,
    ) -> None:
        shape, splits = (-1, *cells.noise.shape[2:]), cells.splits[cells.splits > 1]
        self.products, self._noise = cells.products.reshape(shape), cells.noise.reshape(shape)
        self._flat, self._free, self._signal = model.needs.flat_columns, free, signal
        self._added = 1 / (splits.min() - 1) if splits.size else 0.0
        self.modes = cells.modes.ravel() / (1 + self._added * noise_share**2)
        self.noise_modes = cells.modes.ravel() / (1 + self._added)
        self._counted, self._measured = (
            cells.modes.ravel(),
            measured_noise(self._noise, cells.splits),
        )
        self._scales = np.einsum("cii->i", self._noise)[:, None] ** -0.5
        self._means = None
        if free.count:
            covariance = self._noise + signal[:, None, None]
            self._means = MeanOffsets(model, covariance, self.products, self.modes)
        spare = len(self._scales) - self._flat
        varying = min(model.needs.prior_columns + 1, spare)
        counts = varying * self.modes + (spare - varying) * self.noise_modes
        self.degrees_of_freedom = round(counts.sum())

    def clean(self, mixing: Array) -> CleanedCells:
        """`mixing` has the flat columns, then those with amplitudes, then the CMB's."""
        flat = self._flat
        if not np.isfinite(mixing).all():
            raise np.linalg.LinAlgError("the foreground spectra are not finite")
        basis = linalg.orthonormalize(mixing[:, : max(flat, 1)] * self._scales)[0]
        null = (basis[:, flat:] * self._scales).T
        whitener = np.linalg.inv(np.linalg.cholesky(null @ self._noise @ null.T)) @ null
        vectors, columns = np.linalg.qr(whitener @ mixing[:, flat:])
        whitened = whitener @ self.products @ whitener.mT
        products, filters = vectors.mT @ whitened @ vectors, vectors.mT @ whitener
        misfit = self.noise_modes @ (np.einsum("cii->c", whitened) - np.einsum("cii->c", products))
        if self._means:
            misfit += self._means.chi2(mixing)
            reference = self.noise_modes @ self._log_dets(whitened, whitener)
            if self._added:
                reference += (self.modes - self.noise_modes) @ self._log_dets(products, filters)
        else:  # the reference cosmology, with unit gains
            weight = (whitener.sum(axis=2) ** 2).sum(axis=1)
            reference = self.modes @ np.log1p(weight * self._signal)
        problem = CellProblem(columns, products, self.modes, self._free)
        return CleanedCells(problem, float(misfit), float(reference), whitener, filters)

    def _log_dets(self, products: Array, filters: Array) -> Array:
        """Of the `products` of the combinations of channels that `filters` makes."""
        if not self._added:
            return np.linalg.slogdet(products)[1]
        return split_log_dets(products, filters @ self._measured @ filters.mT, self._counted)
