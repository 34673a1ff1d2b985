"""A second, wider mask for a prepared dataset: the modes that avoid its brightest foregrounds."""

from dataclasses import replace

import healpy as hp
import numpy as np
from scipy.linalg import eigh

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.data.dataset import Dataset
from cobaya_deltamap.data.masked_dataset import MaskedDataset
from cobaya_deltamap.physics.harmonics import as_complex, as_pairs
from cobaya_deltamap.physics.masks import foreground_rank

BRIGHT_SHARE = 0.25  # one region of the wavelet part
_LARGEST_OVERLAP = 0.05  # of a mode's squared weight with the bright sky


def without_bright_sky(dataset: Dataset) -> Dataset:
    """A subset of the modes, so the noise and the CMB in it are those of the whole dataset."""
    if not isinstance(dataset, MaskedDataset):
        raise InputError(f"{dataset.source}: it does not say where on the sky its values lie.")
    if dataset.cells:
        dataset = replace(dataset, cells=dataset.cells.without_last_region())
    return _without_bright_modes(dataset) if dataset.functionals else dataset


def _without_bright_modes(dataset: MaskedDataset) -> MaskedDataset:
    assert dataset.functionals
    functionals, weight = dataset.functionals, dataset.functionals.weight
    nside = hp.npix2nside(weight.size)
    ends = sorted((t for t in dataset.templates if t.nside == nside), key=lambda t: t.frequency)
    if not ends:
        raise InputError(f"{dataset.source}: there is no template to tell where the sky is bright.")
    bright = foreground_rank([ends[0].qu, ends[-1].qu], weight) > 1 - BRIGHT_SHARE
    patterns = np.array([as_complex(p[:, bright]) for p in functionals.patterns(nside)])
    overlaps, vectors = eigh(patterns.conj() @ patterns.T * 4 * np.pi / weight.size)
    rows = vectors[:, overlaps < _LARGEST_OVERLAP].conj().T
    if not rows.size:
        raise InputError(f"{dataset.source}: every mode reaches into the bright sky.")
    real = np.block([[rows.real, -rows.imag], [rows.imag, rows.real]])

    def covariance(matrix: Array) -> Array:
        return real @ matrix @ real.T

    shapes = {id(m): covariance(m) for c in dataset.channels if (m := c.noise.matrix) is not None}
    return replace(
        dataset,
        channels=tuple(
            replace(c, noise=replace(c.noise, matrix=shapes.get(id(c.noise.matrix))))
            for c in dataset.channels
        ),
        maps=as_pairs(as_complex(dataset.maps) @ rows.T),
        flipped_maps=None,
        functionals=replace(
            functionals,
            basis=rows @ functionals.basis,
            response=rows @ functionals.response,
            bands=covariance(functionals.bands),
        ),
    )
