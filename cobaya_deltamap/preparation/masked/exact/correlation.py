"""The correlation of the exact part's noise between channels, as their splits show it."""

import logging
from collections.abc import Sequence

import numpy as np
from scipy import stats
from scipy.sparse.csgraph import connected_components

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.findings import Finding, note
from cobaya_deltamap.data.cells import Cells
from cobaya_deltamap.data.dataset import Channel
from cobaya_deltamap.data.noise_sources import NoiseSources
from cobaya_deltamap.physics.harmonics import as_complex, multipoles

from .basis import Basis
from .projector import ExactValues

log = logging.getLogger("cobaya_deltamap")

_FALSE_ALARM = 2e-4


def noise_correlation(
    channels: Sequence[Channel],
    basis: Basis,
    values: Sequence[ExactValues],
    cells: Cells | None,
    source: str,
) -> Array | None:
    """The matrix of correlation coefficients, or None if the splits show none.

    Channels with equally many splits are taken to share their order, and so can be correlated.
    The wavelet part measures that far better, and is taken unless the exact part disagrees.
    """
    identity, counts = np.eye(len(channels)), np.array([each.samples for each in values])
    correlation = identity.copy()
    expected = _of_cells(cells) if cells else identity
    for samples in (int(count) for count in np.unique(counts) if count > len(channels)):
        (rows,) = np.nonzero(counts == samples)
        block = np.ix_(rows, rows)
        differences = np.array([values[row].differences for row in rows.tolist()])
        differences = _evened(differences, basis)
        measured = _normalized(differences @ differences.T)
        correlation[block] = expected[block]
        if not _agrees(measured, expected[block], samples):
            correlation[block] = _within_groups(measured, samples)
            note(
                Finding(
                    "noise_correlation_uncertain",
                    f"{source}: the noise's correlation between channels in the exact part comes "
                    f"from its own splits, which measure it only to ±{samples**-0.5:.2f}.",
                    "More splits would do better.",
                )
            )
    if not (largest := np.abs(correlation - identity).max()):
        return None
    try:
        NoiseSources.of(channels, correlation)
    except np.linalg.LinAlgError as error:
        note(
            Finding(
                "noise_correlation_ignored",
                f"{source}: the exact part ignores the noise's correlation of up to "
                f"{largest:.2f} between channels, because {error}. That can bias r.",
                "Check the splits and the stated noise, or leave that part out with --lmin.",
            )
        )
        return None
    log.info("The exact part carries noise correlations of up to %.2f between channels.", largest)
    return correlation


def _evened(differences: Array, basis: Basis) -> Array:
    """Each channel's as one row, with the same power on every scale.

    Unstated 1/f would let a few modes outweigh the rest, and their chance pass for a correlation.
    """
    rotation = basis.rotation
    by_scale = np.linalg.eigh(rotation * multipoles(basis.lmax) @ rotation.conj().T)[1]
    modes = as_complex(differences.reshape(*differences.shape[:2], 2, -1)) @ by_scale.conj()
    groups = np.sqrt(4 + np.arange(len(by_scale))).astype(int) - 2  # as the multipoles of a sky
    power = np.bincount(groups, (np.abs(modes) ** 2).sum(axis=(0, 1))) / np.bincount(groups)
    scaled = modes / np.sqrt(np.maximum(power, np.finfo(float).tiny))[groups]
    return scaled.view(float).reshape(len(modes), -1)


def _normalized(covariance: Array) -> Array:
    """The correlation coefficients, with exact ones on the diagonal, and zero where no power is."""
    rms = np.sqrt(np.einsum("...ii->...i", covariance))
    scale = rms[..., None] * rms[..., None, :]
    correlation = np.divide(covariance + covariance.mT, 2 * scale, 0 * scale, where=scale > 0)
    return np.where(np.eye(rms.shape[-1], dtype=bool), 1.0, correlation)


def _of_cells(cells: Cells) -> Array:
    return _normalized(np.tensordot(cells.modes, _normalized(cells.noise), 2))


def _pair_limit(channels: int) -> float:
    """In σ: what the largest of the pairs of uncorrelated channels hardly ever reaches."""
    return float(stats.norm.isf(_FALSE_ALARM / (channels * (channels - 1))))


def _agrees(measured: Array, expected: Array, samples: int) -> bool:
    """Whether the combinations that `expected` takes as independent are, singly and together."""
    if len(measured) == 1:
        return True
    values, vectors = np.linalg.eigh(expected)
    whitener = (vectors / np.sqrt(np.maximum(values, 1e-12))) @ vectors.T
    left = _normalized(whitener @ measured @ whitener)[np.triu_indices(len(measured), 1)]
    sigmas = np.abs(left) * np.sqrt(samples)
    together = stats.chi2.sf(sigmas @ sigmas, sigmas.size) > _FALSE_ALARM
    return bool(together and sigmas.max() < _pair_limit(len(measured)))


def _within_groups(measured: Array, samples: int) -> Array:
    """`measured`, but zero between groups that no significant pair links, if that agrees."""
    links = np.abs(measured) * np.sqrt(samples) > _pair_limit(len(measured))
    groups = connected_components(links)[1]
    grouped = measured * (groups[:, None] == groups)
    return grouped if _agrees(measured, grouped, samples) else measured
