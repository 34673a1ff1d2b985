"""The products of E and B modes between channels, and how polarization angles mix them."""

from dataclasses import dataclass

import numpy as np

from cobaya_deltamap.base.arrays import Array


@dataclass(frozen=True, eq=False)
class FieldProducts:
    """Each ends in channels × channels and holds no noise bias. `eb[..., i, j]` is ⟨E_i B_j⟩."""

    ee: Array
    eb: Array
    bb: Array

    def aligned_bb(self, angles: Array) -> Array:
        """BB once each channel is turned back by its angle ψ, in radians.

        The channel has measured (E + iB) exp(2iψ), so the sky's B is B cos 2ψ − E sin 2ψ.
        """
        return self._between(_b_of(angles), _b_of(angles))

    def aligned(self, angles: Array) -> "FieldProducts":
        """All three, as in `aligned_bb`. The sky's E is E cos 2ψ + B sin 2ψ."""
        e, b = np.array([np.cos(2 * angles), np.sin(2 * angles)]), _b_of(angles)
        return FieldProducts(self._between(e, e), self._between(e, b), self._between(b, b))

    def _between(self, left: Array, right: Array) -> Array:
        """The products of two fields, each given as every channel's factors on E and on B."""
        factors = left[:, None, :, None] * right[None, :, None, :]
        (on_ee, on_eb), (on_be, on_bb) = factors
        return on_bb * self.bb + on_ee * self.ee + (on_eb * self.eb + on_be * self.eb.mT)


def _b_of(angles: Array) -> Array:
    return np.array([-np.sin(2 * angles), np.cos(2 * angles)])
