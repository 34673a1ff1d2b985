"""A lensing template t, and what a dataset keeps of it once it has been subtracted.

With A its auto-spectrum and X its cross-spectrum with the lensing B modes, B − (X/A) t is
independent of t, and has the power C_ℓ − X²/A. So the likelihood of the delensed maps is that of
the maps given the template.
"""

from dataclasses import dataclass

import numpy as np

from cobaya_deltamap.base.arrays import Array

MODES_PER_CHANNEL = 2
"""With fewer in a band, the weights of `regression` would follow the noise."""
_STEEPEST = 10.0  # times the filter's typical value; more would magnify what the mask mixes in


@dataclass(frozen=True, eq=False)
class TemplateSpectra:
    """A and X as C_ℓ in µK², from ℓ = 0. They are stated over a `span`, and zero outside."""

    auto: Array
    cross: Array
    span: tuple[int, int]

    def filter(self, lmax: int) -> Array:
        """X/A, or zero where the template has all but lost its power."""
        ratio = np.zeros(max(lmax + 1, self.auto.size))
        np.divide(self.cross, self.auto, out=ratio[: self.auto.size], where=self.auto > 0)
        sizes, removed = np.abs(ratio[: self.auto.size]), ratio[: self.auto.size] * self.cross
        typical = np.quantile(sizes, 0.5, weights=removed, method="inverted_cdf")
        return np.where(np.abs(ratio) > _STEEPEST * typical, 0.0, ratio)[: lmax + 1]

    def removed(self, lmax: int) -> Array:
        """X²/A, where the `filter` is not zero."""
        return self.filter(lmax) * np.pad(self.cross, (0, lmax + 1))[: lmax + 1]


@dataclass(frozen=True, eq=False)
class Delensing:
    """How the template compares with its stated spectra, in independent bands centred on `ell`.

    `power` is its measured auto-spectrum over A. `slope` is the regression of the B modes on it,
    over X/A. Each has a row of values, which should be 1, and a row of errors.

    A dataset of maps also has the `removed` C_ℓ, and the `values` that were subtracted from every
    channel of its exact part. Cross-spectra hold their own `removed`.
    """

    ell: Array
    power: Array
    slope: Array
    removed: Array | None = None
    values: Array | None = None


def regression(expected: Array, cross: Array, covariance: Array) -> Array:
    """`Delensing.slope`, from the template's `cross` with each delensed channel in each band.

    `expected` is what was subtracted from that. The `covariance` between channels holds the
    foregrounds, so its weights cancel them.
    """
    scale = np.einsum("bii->bi", covariance) ** -0.5
    inverse = np.linalg.pinv(covariance * scale[:, None] * scale[..., None], hermitian=True)
    weights = scale * np.einsum("bij,bj->bi", inverse, scale * expected)
    information = (weights * expected).sum(axis=1)
    return np.array([1 + (weights * cross).sum(axis=1) / information, information**-0.5])
