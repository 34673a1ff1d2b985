"""What the cells say of the mean spectral parameters.

Once the mean spectra are projected out, an error in their parameters shows only as a variance,
which the free amplitudes absorb. But it also makes the residuals follow the foregrounds' own maps,
and that correlation measures the mean. Without it a ground-based survey loses the parameters.
"""

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.inference.model.expansions import scatter_parameter
from cobaya_deltamap.inference.model.sky_model import SkyModel


class MeanOffsets:
    """`covariance` is that of noise and CMB in each cell, and `products` what was observed."""

    def __init__(self, model: SkyModel, covariance: Array, products: Array, modes: Array) -> None:
        self._weights = np.linalg.inv(covariance)
        self._weighted, self._modes = self._weights @ products @ self._weights, modes
        self._flat, flat = model.needs.flat_columns, [c for c, _ in model.flat_terms]
        terms = [(c, term) for c, terms in model.prior_terms for term in terms]
        first = [(k, c, term[0]) for k, (c, term) in enumerate(terms) if len(term) == 1]
        self._columns = [*range(self._flat), *(self._flat + k for k, _, _ in first)]
        self._owners = np.array([flat.index(c) for _, c, _ in first], int)
        # The brightest cells dominate, and their mean can differ from the sky's by its scatter.
        self._spread = np.array([scatter_parameter(c.means[j]).start for _, c, j in first])

    def chi2(self, mixing: Array) -> float:
        """Of the offsets in the parameters that the correlation implies for this mixing matrix."""
        flat, owners, columns = self._flat, self._owners, mixing[:, self._columns]
        columns = columns * np.append(np.ones(flat), self._spread)
        weights, weighted = (columns.T @ each @ columns for each in (self._weights, self._weighted))
        inverse = np.linalg.inv(weights[:, :flat, :flat])
        explained = weights[:, flat:, :flat] @ inverse
        cross = (weighted[:, flat:, :flat] - explained @ weighted[:, :flat, :flat]) @ inverse
        power = inverse @ weighted[:, :flat, :flat] @ inverse
        left = weights[:, flat:, flat:] - explained @ weights[:, :flat, flat:]
        score = self._modes @ cross[:, np.arange(owners.size), owners]
        information = np.tensordot(self._modes, left * power[:, owners[:, None], owners], 1)
        values, vectors = np.linalg.eigh(information)
        seen = values > 1e-12 * values[-1]  # few channels cannot tell all derivatives apart
        return float(((score @ vectors[:, seen]) ** 2 / (values * (1 + values))[seen]).sum())
