"""Radio sources that are too faint to list, as white noise that the channels share.

For a power Π = Σ (Q² + U²) per steradian at 100 GHz, and a source's spectrum s, EE and BB are

    F = Π ⟨s sᵀ⟩ / 2
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.data.cells import Cells
from cobaya_deltamap.data.dataset import Channel
from cobaya_deltamap.physics.bands import Band
from cobaya_deltamap.physics.point_sources import FLUX_INDEX, INDEX_SCATTER, PIVOT, per_jansky
from cobaya_deltamap.physics.windows import ARCMIN

_NODES = 7


def with_faint_sources(
    cells: Cells, channels: Sequence[Channel], power: float, source: str
) -> Cells:
    """The cells with sources of this `power` in Jy²/sr among their noise."""
    offsets, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    weights /= weights.sum()
    spectra = np.array([per_jansky(c.band, FLUX_INDEX + INDEX_SCATTER * offsets) for c in channels])
    if power > (most := _largest_power(cells, spectra @ weights)):
        raise InputError(
            f"{source}: faint_source_power is {power:g} Jy²/sr, but the maps hold only {most:.2g} "
            "with the spectrum of a source, even with their noise. It is not a flux limit: those "
            "below 1 Jy have about 0.06."
        )
    shared = power / 2 * (spectra * weights) @ spectra.T
    added = cells.white()[..., None, None] * shared
    assert cells.ee is not None
    return replace(cells, noise=cells.noise + added, ee=cells.ee - added)


def _largest_power(cells: Cells, spectrum: Array) -> float:
    """The largest Π that leaves the mean products less Π ⟨s⟩⟨s⟩ᵀ / 2 positive."""
    products = np.tensordot(cells.modes, cells.products, 2) / np.vdot(cells.modes, cells.white())
    return float(2 / (spectrum @ np.linalg.solve(products, spectrum)))


def describe_allowance(power: float) -> str:
    """What is done about the sources that a survey does not list."""
    if not power:
        return "Fainter sources are left in, and raise r. `faint_source_power` allows for them."
    depth = np.sqrt(power / 2) * per_jansky(Band.top_hat(PIVOT)) / ARCMIN
    return (
        f"The wavelet part allows for unlisted sources of {power:g} Jy²/sr, or {depth:.2g} "
        f"uK arcmin at {PIVOT:g} GHz. If they have less, r will be low."
    )
