"""Whether the power of the splits' differences is a smooth function of ℓ.

It may be any multiple of the stated noise, plus two power laws, which between them hold any 1/f.
The cube root of a band's power is nearly Gaussian (Wilson & Hilferty 1931).
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from cobaya_deltamap.base.arrays import Array

_SLOPES = (-1.2, -2.6)
_STEPS = 8
_LEAST = 0.1  # of a band's measured power: the fit's steps stay above that
_ODD, _MOST_ODD = 9.0, 3  # the χ² that it costs to leave a band out, and how many in a row


@dataclass(frozen=True, eq=False)
class SmoothPower:
    """χ² with its degrees of freedom, and the smooth `ratios` to the stated noise.

    `sigmas` is each band's departure from those, and `share` that of the worst over its power.
    χ² is that of the `unbiased` ratios, whose terms may be negative and which skip no band.
    """

    ratios: Array
    unbiased: Array
    sigmas: Array
    share: float
    chi2: float
    dof: int

    @classmethod
    def of(
        cls, ratios: Array, modes: Array, correlation: Array, ell: Array, white: Array
    ) -> "SmoothPower":
        """For the measured `ratios` of each band. `white` is white noise over the stated one."""
        shapes = np.array([np.ones(ell.size), *(white * (ell / ell[0]) ** a for a in _SLOPES)]).T
        if (dof := ell.size - shapes.shape[1]) < 1:
            return cls(ratios, ratios, np.full(ell.size, np.nan), np.nan, 0.0, 0)
        errors = np.sqrt(2 / (9 * modes))
        model = _without_odd_bands(ratios, errors, np.column_stack([shapes, white]))
        sigmas = _pulls(ratios, model, errors)
        share = abs(ratios / model - 1)[np.abs(sigmas).argmax()]
        unbiased, chi2 = _free_fit(ratios, errors, correlation, shapes)
        return cls(model, unbiased, sigmas, float(share), chi2, dof)


def _pulls(ratios: Array, model: Array, errors: Array) -> Array:
    return (np.cbrt(ratios / model) - 1 + errors**2) / errors


def _free_fit(
    ratios: Array, errors: Array, correlation: Array, shapes: Array
) -> tuple[Array, float]:
    """Amplitudes of either sign give its χ² a known distribution."""
    whitener, model = np.linalg.inv(np.linalg.cholesky(correlation)), ratios
    for _ in range(_STEPS):
        left = whitener @ _pulls(ratios, model, errors)
        slopes = np.cbrt(ratios / model) / (3 * errors * model)
        design = whitener @ (slopes[:, None] * shapes)
        amplitudes = np.linalg.lstsq(design, left + whitener @ (slopes * model))[0]
        model = np.maximum(shapes @ amplitudes, _LEAST * ratios)
    return model, float(left @ left)


def _without_odd_bands(ratios: Array, errors: Array, shapes: Array) -> Array:
    """A fit that shows where a fault is: it has no negative term, and skips bands that are off."""

    def fitted(first: int, count: int) -> tuple[float, Array]:
        used, model = np.delete(np.arange(ratios.size), slice(first, first + count)), ratios
        for _ in range(2):
            scaled = np.column_stack([shapes, ratios])[used] / (errors * model)[used, None]
            model = np.maximum(shapes @ nnls(scaled[:, :-1], scaled[:, -1])[0], 1e-6 * ratios)
        return (_pulls(ratios, model, errors)[used] ** 2).sum() + _ODD * count, model

    runs = [(i, n) for n in range(1, _MOST_ODD + 1) for i in range(ratios.size - n + 1)]
    return min((fitted(*run) for run in [(0, 0), *runs]), key=lambda each: each[0])[1]
