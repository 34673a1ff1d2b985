"""The noise of the wavelet part as the differences between splits measure it."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.data.cells import Cells, up_to_floor

log = logging.getLogger("cobaya_deltamap")

_SIGNIFICANT = 5.0  # σ of a correlation between channels, below which it does not enter the weights
_NEIGHBOUR = 0.3  # the weight of the next band in a cell's smooth noise
_FEWEST = 10.0  # modes, below which a region's own noise level is more scatter than measurement


def split_products(
    harmonics: Sequence[Array], products: Callable[[Array], Array], stated: Array
) -> Array:
    """The noise of the splits' mean in each cell, and the `stated` one for channels without any.

    Channels with equally many splits are taken to share their order, and so can be correlated.
    """
    measured, counts = stated.copy(), np.array([len(each) for each in harmonics])
    for count in set(counts.tolist()) - {1}:
        (rows,) = np.nonzero(counts == count)
        group = np.array([harmonics[row] for row in rows.tolist()]).swapaxes(0, 1)
        differences = (group - group.mean(axis=0))[: 1 if count == 2 else None]
        total = np.mean([products(each) for each in differences], axis=0) / (count - 1)
        measured[..., rows[:, None], rows] = total
    return measured


def with_measured_noise(cells: Cells, measured: Array) -> tuple[Cells, Array]:
    """Cells whose products less their noise are the products between different splits.

    The noise itself only sets the weights. It is a smooth fit to the other cells, because weights
    that follow a cell's own noise would lower it. Also returns the mean of measured over stated.
    """
    rms = np.sqrt(np.einsum("brii->bri", cells.noise))
    scale, modes = rms[..., None] * rms[..., None, :], cells.modes
    ratio = measured / scale
    pooled = np.tensordot(modes, ratio, 2) / modes.sum()
    if not _is_correlated(pooled, modes.sum()):
        ratio = ratio * np.eye(len(pooled))
    noise = scale * _from_other_cells(ratio, modes)
    raised = up_to_floor(cells.products - measured, noise)
    products = cells.products - measured + noise + raised
    return replace(cells, products=products, noise=noise, raised=raised), pooled.diagonal()


def _is_correlated(noise: Array, modes: float) -> bool:
    """Whether this mean `noise` of so many `modes` shows a correlation between any two channels."""
    power = noise.diagonal()
    largest = np.abs(noise / np.sqrt(np.outer(power, power)) - np.eye(len(power))).max()
    if correlated := bool(largest * np.sqrt(modes) > _SIGNIFICANT):
        log.info("The splits show noise correlations of up to %.2f.", largest)
    return correlated


def _from_other_cells(ratio: Array, modes: Array) -> Array:
    """The other regions at nearby multipoles, times this region's factor at distant ones."""
    bands, regions = modes.shape
    distance = np.abs(np.arange(bands)[:, None] - np.arange(bands))
    others = 1 - np.eye(regions) if regions > 1 else np.ones((1, 1))
    weights = np.einsum("ab,rs,bs->arbs", _NEIGHBOUR**distance, others, modes)
    smooth = np.tensordot(weights / weights.sum(axis=(2, 3), keepdims=True), ratio, 2)
    distant = 1.0 * (distance > 1)
    own, theirs = (np.einsum("ab,br,brii->ari", distant, modes, each) for each in (ratio, smooth))
    known = (distant @ modes >= _FEWEST)[..., None] & (theirs > 0)
    factor = np.sqrt(np.divide(own, theirs, out=np.ones_like(own), where=known))
    return smooth * factor[..., None] * factor[..., None, :]
