"""What the null tests between splits have measured. Nothing in it depends on the CMB's power."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from cobaya_deltamap.base.arrays import Array

TESTS = ("power", "gain", "angle", "EB")
BY_CHANCE = 3.0
"""The most σ in one band that are put down to chance."""


@dataclass(frozen=True, eq=False)
class SplitTests:
    """`ell` has the lowest, the typical and the highest ℓ of each band.

    The other arrays have a row for each channel, and a last one for the cleaned CMB. NaN stands for
    what was not tested. For each of the `TESTS` they have the `sigmas` of each band, the `p_values`
    of all bands together, and the `shares` of the noise power that the departure amounts to.

    `spectra` has, for each band, the BB of the differences as the noise of the splits' mean, its
    error, its smooth fit and the stated noise. They are C_ℓ in µK²·sr, without the beam.
    """

    ell: Array
    sigmas: Array
    p_values: Array
    shares: Array
    spectra: Array

    def select(self, rows: Sequence[int]) -> "SplitTests":
        """Those of these channels. The cleaned CMB needs them all."""
        whole = len(rows) == len(self.p_values) - 1
        arrays = {f.name: getattr(self, f.name)[[*rows, -1]] for f in fields(self)[1:]}
        if not whole:
            for each in arrays.values():
                each[-1] = np.nan
        return replace(self, **arrays)
