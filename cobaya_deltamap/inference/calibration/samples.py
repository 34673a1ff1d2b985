"""The products of each field in each group of modes, as the data of a least-squares fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cobaya_deltamap.base.arrays import Array

from .products import Products


@dataclass(frozen=True, eq=False)
class Samples:
    """The measured `products` with their stated `noise`. `fields` is 0 for B and 1 for E.

    `twins` has the sample of the other field in the same group, or the sample itself.
    """

    products: Array
    noise: Array
    modes: Array
    windows: Array
    stated: Array
    modulated: Array
    fields: Array
    twins: Array

    @classmethod
    def of(cls, parts: Sequence[Products]) -> "Samples":
        lmax, rows, start = max(part.windows.shape[1] for part in parts), [], 0
        for part in parts:
            windows = np.pad(part.windows, ((0, 0), (0, lmax - part.windows.shape[1])))
            skies, count = [part.bb] if part.ee is None else [part.bb, part.ee], len(part.bb)
            stated, modulated = np.tile(part.stated, (count, 1)), part.modulated
            modulated = np.zeros((count, 2, part.stated.size)) if modulated is None else modulated
            for field, sky in enumerate(skies):
                twins = start + count * (len(skies) - 1 - field) + np.arange(count)
                own = modulated, np.full(count, field), twins
                rows.append((sky + part.noise, part.noise, part.modes, windows, stated, *own))
            start += count * len(skies)
        return cls(*map(np.concatenate, zip(*rows, strict=True)))

    @property
    def power(self) -> Array:
        return np.einsum("sii->si", self.products)

    @property
    def noise_power(self) -> Array:
        return np.einsum("sii->si", self.noise)


@dataclass(frozen=True, eq=False)
class Weights:
    """`whitener` gives each sample about unit covariance, and `scales` its products unit errors."""

    whitener: Array
    scales: Array

    @classmethod
    def of(cls, sky: Array, noise: Array, modes: Array) -> "Weights":
        """For the covariance `sky` + `noise`. Where the sky is negative, it counts as zero."""
        of_noise = np.linalg.inv(np.linalg.cholesky(noise))
        values, vectors = np.linalg.eigh(of_noise @ sky @ of_noise.mT)
        whitener = vectors.mT @ of_noise / np.sqrt(1 + np.maximum(values, 0))[..., None]
        variances = np.where(np.equal(*np.triu_indices(noise.shape[1])), 2.0, 1.0)
        return cls(whitener, np.sqrt(modes[:, None] / variances))

    @classmethod
    def of_data(cls, samples: Samples, noise: Array) -> "Weights":
        """From what the products hold above the Marchenko-Pastur edge, which noise reaches.

        They suit any model, however far off. But they follow the noise, and so lower its level.
        """
        edge = (1 + np.sqrt(noise.shape[1] / samples.modes[:, None, None])) ** 2
        return cls.of(samples.products - edge * noise, noise, samples.modes)

    @classmethod
    def of_sky(cls, samples: Samples, noise: Array, columns: Array) -> "Weights":
        """From the products after the Wiener filter of a sky with these `columns` in each sample.

        So they follow the data only in combinations of channels whose power is fitted anyway.
        """
        root = np.linalg.cholesky(noise)
        inverse = np.linalg.inv(root)
        vectors, sizes, _ = np.linalg.svd(inverse @ columns, full_matrices=False)
        wiener = root @ (vectors / (1 + sizes**-2)[:, None]) @ vectors.mT @ inverse
        return cls.of(wiener @ (samples.products - noise) @ wiener.mT, noise, samples.modes)

    def packed(self, matrices: Array) -> Array:
        """The upper triangles of whitened products, in units of their errors."""
        i, j = np.triu_indices(matrices.shape[-1])
        return matrices[..., i, j] * (self.scales if matrices.ndim == 3 else self.scales[:, None])

    def outer(self, left: Array, right: Array) -> Array:
        """The same of a bᵀ + b aᵀ, for each row a of `left` and b of `right`."""
        i, j = np.triu_indices(left.shape[-1])
        return (left[..., i] * right[..., j] + left[..., j] * right[..., i]) * self.scales[:, None]


class LocalFit:
    """The least squares of each sample's own entries of Σ, which have priors of these `widths`."""

    def __init__(self, rows: Array, widths: Array) -> None:
        priors = np.broadcast_to(np.eye(widths.size), (len(rows), widths.size, widths.size))
        stacked = np.concatenate([rows.mT * widths, priors], axis=1)
        self._basis, self._widths, self._size = np.linalg.qr(stacked).Q, widths, rows.shape[2]

    def separate(self, rows: Array) -> tuple[Array, Array]:
        """What the entries leave of these `rows` and add to the priors, and their values."""
        fitted = rows @ self._basis[:, : self._size] @ self._basis.mT
        entries = fitted[..., self._size :] * self._widths
        fitted[..., : self._size] -= rows
        return -fitted, entries

    def variances(self) -> Array:
        """Those of the entries, over their priors'."""
        return (self._basis[:, self._size :] ** 2).sum(axis=2)
