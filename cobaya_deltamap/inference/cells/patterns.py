"""The modulated prior in wavelet space: how the derivative maps' power is spread over the cells.

A component whose parameters vary over the sky leaves maps along its derivative columns T_i. Their
covariance in a cell is not known, so for each pair of columns it is a sum over patterns P:

    Σ_P x × width_P^n × (the n typical scatters) × P × (T_i T_jᵀ + T_j T_iᵀ) / 2

n is the number of derivatives in the pair, and each amplitude x has a prior of unit variance.
"""

from dataclasses import dataclass

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.data.cells import Cells
from cobaya_deltamap.data.dataset import Dataset
from cobaya_deltamap.inference.model.free_moments import correlated_columns, typical_size
from cobaya_deltamap.inference.model.sky_model import SkyModel
from cobaya_deltamap.physics.bands import cmb_brightness
from cobaya_deltamap.physics.foregrounds import Component

from .amplitude_fit import Amplitudes

_WHITE = 4 * np.pi / 200**2  # C_ℓ of a white field with unit variance up to ℓ = 200


@dataclass(frozen=True, eq=False)
class _Pattern:
    """The `power` in each cell, in µK_RJ²·sr, of a foreground times a field of unit variance.

    `width` is the rms of a parameter, in units of its typical one, at an amplitude of 1.
    """

    power: Array
    width: float


def free_amplitudes(dataset: Dataset, cells: Cells, model: SkyModel) -> Amplitudes:
    """One for each pair of a component's derivative columns, and each of its patterns.

    The correlation of the dust's β and T changes even its sign over the sky, so the main
    component's first derivatives can also differ between regions.
    """
    pairs, powers, first_column = [], [], 0
    for component, terms in model.prior_terms:
        constant, smooth, white = _patterns(dataset, cells, component)
        regional = _by_region(constant) if component.name == model.main_component else []
        for i, j in correlated_columns(terms):
            derivatives = terms[i] + terms[j]
            order = len(derivatives)
            typical = typical_size(component, derivatives)
            for pattern in [constant, smooth, white, *(regional if order == 2 else [])]:
                pairs.append((first_column + i, first_column + j))
                powers.append(typical * (pattern.width**order * pattern.power) / 2)
        first_column += len(terms)
    return Amplitudes(pairs, np.reshape(powers, (len(pairs), cells.modes.size)).T)


def _patterns(dataset: Dataset, cells: Cells, component: Component) -> list[_Pattern]:
    """For a field that is constant across a cell, a smooth one and a white one.

    The foreground is that of the channel at its reference frequency, the lowest or the highest.
    The constant field also covers a mean that differs from that of the exact part.
    """
    frequencies = [channel.band.frequency for channel in dataset.channels]
    frequency = component.reference_frequency
    row, end = frequencies.index(frequency), int(frequency == max(frequencies))
    to_brightness, intensity = cmb_brightness(frequency) ** 2, cells.intensity[..., row]
    own_b_modes = np.maximum(cells.products[..., row, row] - cells.noise[..., row, row], 0)
    return [
        _Pattern(own_b_modes * to_brightness, width=1.5),
        _Pattern(intensity * cells.modulated[..., end] * to_brightness, width=2.5),
        _Pattern(intensity * (_WHITE * cells.white()) * to_brightness, width=2.5),
    ]


def _by_region(pattern: _Pattern) -> list[_Pattern]:
    """The pattern in one region at a time, with the parameters' typical rms."""
    regions = np.eye(pattern.power.shape[1])
    return [_Pattern(pattern.power * region, width=1.0) for region in regions]
