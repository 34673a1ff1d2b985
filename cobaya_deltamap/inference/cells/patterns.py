"""The modulated prior in wavelet space: how the derivative maps' power is spread over the cells."""

from itertools import combinations_with_replacement

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.data.cells import Cells
from cobaya_deltamap.data.dataset import Dataset
from cobaya_deltamap.inference.model.expansions import scatter_parameter
from cobaya_deltamap.inference.model.sky_model import SkyModel
from cobaya_deltamap.physics.bands import cmb_brightness
from cobaya_deltamap.physics.foregrounds import Component

from .amplitude_fit import Amplitudes

# The rms of an index, in units of its typical one, that the prior of each pattern's amplitude has.
_WIDTHS = (1.5, 2.5, 2.5)
_WHITE = 4 * np.pi / 200**2  # C_ℓ of a white field with unit variance up to ℓ = 200


def free_amplitudes(dataset: Dataset, cells: Cells, model: SkyModel) -> Amplitudes:
    """One for each product of two derivative columns of a component, and each pattern.

    The main component's first derivatives can also differ between regions, by their typical size.
    """
    pairs, patterns, start = [], [], 0
    for component, terms in model.prior_terms:
        own, *others = _patterns(dataset, cells, component)
        for (i, a), (j, b) in combinations_with_replacement(enumerate(terms, start), 2):
            if len(b) == 2 and a[0] != b[0]:
                continue
            shapes = [
                w ** len(a + b) * shape for w, shape in zip(_WIDTHS, (own, *others), strict=True)
            ]
            if len(b) == 1 and component.name == model.main_component:
                shapes += [own * region for region in np.eye(own.shape[1])]
            typical = np.prod([scatter_parameter(component.means[k]).start for k in a + b])
            pairs += [(i, j)] * len(shapes)
            patterns += [typical * shape / 2 for shape in shapes]
        start += len(terms)
    return Amplitudes(pairs, np.reshape(patterns, (len(pairs), cells.modes.size)).T)


def _patterns(dataset: Dataset, cells: Cells, component: Component) -> list[Array]:
    """The power in µK_RJ²·sr of the foreground times a field of unit variance.

    A field that is constant across a cell leaves the foreground's own B modes, and also covers a
    mean that differs from that of the exact part. The others are a red and a white field.
    """
    frequencies = [channel.band.frequency for channel in dataset.channels]
    frequency = component.reference_frequency
    row, end = frequencies.index(frequency), int(frequency == max(frequencies))
    own = np.maximum(cells.products[..., row, row] - cells.noise[..., row, row], 0)
    red, white = cells.intensity[..., row] * [cells.modulated[..., end], _WHITE * cells.white()]
    return [each * cmb_brightness(frequency) ** 2 for each in (own, red, white)]
