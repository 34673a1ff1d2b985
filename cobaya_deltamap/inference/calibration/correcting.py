"""The dataset that a known instrument would have made, and what stays uncertain in it."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.linalg import eigh

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.data.cells import Cells, up_to_floor
from cobaya_deltamap.data.cross_spectra import CrossSpectra, SpectraDataset
from cobaya_deltamap.data.dataset import Channel, Dataset
from cobaya_deltamap.data.masked_dataset import MaskedDataset
from cobaya_deltamap.physics.harmonics import quarter_turn

from .calibration import BUMP, Calibration
from .products import Products
from .uncertainty import ModeErrors, ProductErrors

_LEAK_MARGIN = 3.0  # the fit has used the same modes, so their prior has to be as good as flat


@dataclass(frozen=True, eq=False)
class Corrected:
    """The `dataset`, with what is uncertain in its exact `modes` and in its `products`."""

    dataset: Dataset
    modes: ModeErrors | None = None
    products: ProductErrors | None = None


def corrected(dataset: Dataset, found: Calibration, used: str) -> Corrected:
    """With every channel turned back, divided by its gain, and given its true band and noise."""
    shifts = zip(dataset.channels, found.applied("shift").tolist(), strict=True)
    channels = [replace(c, band=c.band.shifted(shift)) for c, shift in shifts]
    dataset, of_modes, of_cells = replace(dataset, channels=tuple(channels)), None, None
    if isinstance(dataset, SpectraDataset):
        spectra, of_bands = _spectra(dataset.spectra, found)
        return Corrected(replace(dataset, spectra=spectra), products=of_bands)
    assert isinstance(dataset, MaskedDataset)
    if dataset.functionals and used != "wavelet":
        dataset = _with_modes(dataset, found)
        of_modes = _mode_errors(dataset, found, alone=used == "exact")
    if dataset.cells and used != "exact":
        cells, of_cells = _cells(dataset.cells, found)
        dataset = replace(dataset, cells=cells)
    return Corrected(dataset, of_modes, of_cells)


def _products(stated: Products, found: Calibration) -> tuple[Products, ProductErrors]:
    response, gains = found.response, np.exp(found.applied("gain"))
    noises, slopes = [], []
    for terms in response.noise:
        factors, slope = found.noise.factors(np.tile(terms, (len(stated.bb), 1, 1)), stated.windows)
        rms = np.exp(factors * stated.stated / 2)
        noises.append(stated.noise * rms[:, None] * rms[..., None])
        slopes.append(slope * stated.stated[:, None])
    of_b, of_e = (noise - stated.noise for noise in noises)
    sky = replace(stated, bb=stated.bb - of_b, ee=None if stated.ee is None else stated.ee - of_e)
    sky = replace(sky, noise=noises[0]).aligned(np.radians(found.applied("angle"))).over(gains)
    noise_errors = np.einsum("gck,eck->egc", slopes[0], response.noise_errors[:, 0])
    return sky, ProductErrors(noise_errors, response.gain_errors * found.own["gain"])


def _cells(cells: Cells, found: Calibration) -> tuple[Cells, ProductErrors]:
    sky, errors = _products(Products.of_cells(cells), found)
    bb, noise = (each.reshape(cells.noise.shape) for each in (sky.bb, sky.noise))
    ee, eb = (None if each is None else each.reshape(noise.shape) for each in (sky.ee, sky.eb))
    noise = noise if cells.source_noise is None else noise + cells.source_noise
    raised = None if cells.raised is None else up_to_floor(bb, noise)
    products = bb + noise + (0.0 if raised is None else raised)
    return replace(cells, products=products, noise=noise, raised=raised, ee=ee, eb=eb), errors


def _spectra(spectra: CrossSpectra, found: Calibration) -> tuple[CrossSpectra, ProductErrors]:
    """The fiducial spectra keep their sum with the noise, to which the covariance belongs."""
    (sky, errors), smooth = (
        _products(Products.of_spectra(spectra), found),
        spectra.smooth_foreground(),
    )
    ee, eb = (None if each is None else each * smooth for each in (sky.ee, sky.eb))
    values, noise, fiducial = sky.bb * smooth, sky.noise * smooth, spectra.fiducial
    fiducial = None if fiducial is None else fiducial + spectra.noise - noise
    return replace(spectra, values=values, noise=noise, fiducial=fiducial, ee=ee, eb=eb), errors


def _with_modes(dataset: MaskedDataset, found: Calibration) -> MaskedDataset:
    """The noise is the stated one's root, times the covariance of the factor, times that root."""
    functionals, gains = dataset.functionals, np.exp(found.applied("gain"))
    assert functionals
    twice = np.radians(2 * found.applied("angle"))[:, None, None]
    maps = np.cos(twice) * dataset.maps - np.sin(twice) * quarter_turn(dataset.maps)
    shapes = found.noise.shapes(np.arange(functionals.reach + 1))
    matrices = {id(c.noise.matrix): np.asarray(c.noise.matrix) for c in dataset.channels}

    @cache
    def root(key: int) -> Array:
        values, vectors = eigh(matrices[key], driver="evd")
        return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T @ functionals.unfiltering

    @cache
    def shaped(key: int, of_b: tuple[float, ...], of_e: tuple[float, ...]) -> tuple[Array, float]:
        """With the trace of the stated matrix, and the factor that this took."""
        matrix, spectra = matrices[key], np.expm1([of_e[0] + of_e[1:] @ shapes, of_b @ shapes])
        if not spectra.any():
            return matrix, 1.0
        found = matrix + root(key) @ functionals.covariance(spectra) @ root(key).T
        scale = found.trace() / matrix.trace()
        return found / scale, scale

    def channel(stated: Channel, b: Array, e: Array, gain: float) -> Channel:
        matrix, scale = shaped(id(stated.noise.matrix), tuple(b[1:]), (e[0] - b[0], *e[1:]))
        level = stated.noise.level * float(np.sqrt(np.exp(b[0]) * scale) / gain)
        return replace(stated, noise=replace(stated.noise, level=level, matrix=matrix))

    channels = tuple(map(channel, dataset.channels, *found.response.noise, gains))
    return replace(dataset, channels=channels, maps=maps / gains[:, None, None], flipped_maps=None)


def _mode_errors(dataset: MaskedDataset, found: Calibration, *, alone: bool) -> ModeErrors:
    """For the weights that cancel the foregrounds' mean spectra.

    In an exact part `alone`, the free means stand in for any error of a gain or a band. A leak of a
    foreground's own map would free them from the data, and they would run to a corner.
    """
    depths = np.array([channel.noise.level for channel in dataset.channels])
    fit = np.linalg.pinv(found.mixing / depths[:, None]) / depths
    weights, amplitudes = fit[-1], np.tensordot(fit[:-1], dataset.maps, 1)
    gain, shift, angle = (found.priors[k] * found.own[k] for k in ("gain", "shift", "angle"))

    def leak(errors: Array, columns: Array) -> Array:
        return np.linalg.norm((weights * errors)[:, None] * columns[:, :-1], axis=0)[:, None, None]

    leaks = leak(np.radians(2 * angle), found.mixing) * quarter_turn(amplitudes)
    if not alone:
        plain = np.hypot(leak(gain, found.mixing), leak(shift, found.shift_slopes)) * amplitudes
        leaks = np.concatenate([plain, leaks])
    leaks = _LEAK_MARGIN * leaks.reshape(-1, dataset.maps[0].size)
    terms = np.append(1.0, found.noise.shapes(np.array([BUMP])))
    shares = (weights * depths) ** 2 / ((weights * depths) ** 2).sum()
    return ModeErrors(
        leaks, float(np.linalg.norm(found.response.noise_errors[:, 0] @ terms @ shares))
    )
