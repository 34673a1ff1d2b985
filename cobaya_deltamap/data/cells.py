"""The wavelet part of a dataset: products of pure B modes between channels, summed in cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.linalg import shortfall

from .coverage import SkyCoverage

_FLOOR = 0.02  # of the noise: the least power that is left in any combination of channels
_WHITE = 4 * np.pi / 200**2  # C_ℓ of a white field with unit variance up to ℓ = 200


@dataclass(frozen=True, eq=False)
class Cells:
    """A cell is one needlet band in one region, and these are the first two axes of its arrays.

    `products` holds the channels × channels mean products in µK²·sr, and `noise` their noise.
    `response` (EE and BB by ℓ) gives what the sky's spectra add to each. `modes` counts the
    independent values behind a product, and `intensity` is each channel's mean Q² or U² there.
    `needlets` has h_ℓ of each band, and `splits` the number of maps behind each channel. `regions`
    is a coarse HEALPix map of their numbers, −1 outside.

    `windowed` is the power of the lowest and of the highest channel's map times a red random field,
    over their intensity. The product has the channel's beam and filter, as the sky's has.

    With splits, `raised` is what was added to the measured `products` to keep them positive. If
    it is None, they count as measured.

    `ee` and `eb` are the products with the pure E modes, as in `FieldProducts`. They serve the
    calibration alone. Cells without them have no polarization angles.

    `source_noise` is the share of `noise` that is faint point sources. `uncertain_noise` is its
    change, in all cells at once, for an error of one sigma. If that is None, it counts as known.
    """

    needlets: Array
    regions: Array
    modes: Array
    response: Array
    products: Array
    noise: Array
    intensity: Array
    windowed: Array
    splits: Array
    coverage: SkyCoverage
    raised: Array | None = None
    ee: Array | None = None
    eb: Array | None = None
    source_noise: Array | None = None
    uncertain_noise: Array | None = None

    @property
    def scales(self) -> tuple[int, int]:
        """The lowest and the highest ℓ of the needlets."""
        used = np.flatnonzero(self.needlets.any(axis=0))
        return int(used[0]), int(used[-1])

    def white(self) -> Array:
        """What a sky with C_ℓ = 1 in EE and BB adds to each cell."""
        return self.response.sum(axis=(2, 3))

    def modulated(self, end: int) -> Array:
        """The power of each channel's map times a smooth field of unit variance, and a white one.

        The first has the shape of the lowest channel's for `end` 0, and the highest's for 1.
        """
        shapes = np.array([self.windowed[..., end], _WHITE * self.white()])
        return shapes[..., None] * self.intensity

    def without_last_region(self) -> "Cells":
        """The cells of all but the brightest region."""
        names = ["modes", "response", "intensity", "windowed", *self._matrices()]
        regions = np.where(self.regions == self.regions.max(), -1, self.regions)
        return replace(self, regions=regions, **{n: getattr(self, n)[:, :-1] for n in names})

    def select(self, rows: Sequence[int]) -> "Cells":
        """The cells of these channels."""
        matrices = {name: each[..., rows, :][..., rows] for name, each in self._matrices().items()}
        return replace(
            self, intensity=self.intensity[..., rows], splits=self.splits[rows], **matrices
        )

    def _matrices(self) -> dict[str, Any]:
        """The arrays that end in channels × channels."""
        names = ("products", "noise", "raised", "ee", "eb", "source_noise", "uncertain_noise")
        found = {name: getattr(self, name) for name in names}
        return {name: each for name, each in found.items() if each is not None}


def up_to_floor(sky: Array, noise: Array) -> Array:
    """What `sky` + `noise` lacks to be at least `_FLOOR` × `noise` in every combination.

    Products between splits can be negative, and the Wishart likelihood then has no maximum.
    """
    return shortfall(sky + noise, _FLOOR * noise)
