"""From a dataset to its `Calibration`: first the angles, and then all the rest."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.findings import Finding
from cobaya_deltamap.base.resources import blas_threads
from cobaya_deltamap.data.cross_spectra import CrossSpectra, SpectraDataset
from cobaya_deltamap.data.dataset import Channel, Dataset
from cobaya_deltamap.data.field_products import FieldProducts
from cobaya_deltamap.data.masked_dataset import MaskedDataset
from cobaya_deltamap.inference.angles.angle_fit import AngleFit
from cobaya_deltamap.inference.angles.eb_weights import EbData
from cobaya_deltamap.inference.model.model import Model
from cobaya_deltamap.inference.sky.modulated_prior import is_falling
from cobaya_deltamap.physics.cmb import reference_spectra
from cobaya_deltamap.physics.foregrounds import parse_foregrounds

from .calibration import BUMP, DEFAULT_ERRORS, FAILED, Calibration
from .columns import Columns
from .correcting import Corrected, corrected
from .noise_model import NoiseModel
from .products import Products
from .response_fit import ResponseFit
from .samples import Samples

OfModes = Callable[[MaskedDataset], Products]
"""What the calibration reads of an exact part."""
_EXPLICIT = 5.0  # default errors: the prior on a value that the model has as a free parameter
_SHAPE_COST = 8.0
"""In −2 ln Z. A noise shape slows an exact part, whose lowest ℓ show any 1/f that matters. Other
data can start above the knee, where 1/f that is barely seen still raises r, so they pay nothing."""


def calibrate(
    dataset: Dataset, model: Model, of_modes: OfModes = Products.of_exact
) -> tuple[Calibration | None, list[Finding], Corrected]:
    """What was measured, if anything, what is wrong with it, and the data for the likelihood.

    Values that are far off are a mistake in the survey, so with any finding nothing is corrected.
    """
    if (priors := _stated_errors(dataset, model)) is None:
        return None, [], Corrected(dataset)
    try:
        with blas_threads(0):
            found = _measure(dataset, model, priors, of_modes)
    except np.linalg.LinAlgError:
        return None, [FAILED], Corrected(dataset)
    if findings := found.findings:
        return found, findings, Corrected(dataset)
    return found, [], corrected(dataset, found, model.options.parts)


def _stated_errors(dataset: Dataset, model: Model) -> dict[str, Array] | None:
    """The width of every prior, or None if there is nothing to calibrate.

    Cross-spectra are published once they are calibrated, so they have no defaults.
    """
    channels, of_maps = dataset.channels, isinstance(dataset, MaskedDataset)
    if not (model.options.self_calibration and dataset.parts):
        return None
    if not all(channel.noise.level for channel in channels):  # an ideal instrument
        return None
    found = {
        kind: np.array([c.errors.get(kind, _default(c, kind) * of_maps) for c in channels])
        for kind in DEFAULT_ERRORS
    }
    if isinstance(dataset, SpectraDataset):
        _check_spectra(dataset, found)
    return found if any(widths.any() for widths in found.values()) else None


def _check_spectra(dataset: SpectraDataset, errors: dict[str, Array]) -> None:
    if errors["angle"].any() and dataset.eb_advice:
        raise InputError(f"{dataset.source}: {dataset.eb_advice} Or remove `angle_error`.")
    if dataset.spectra.noise is None and any(widths.any() for widths in errors.values()):
        raise InputError(
            f"{dataset.source}: the stated errors can be measured only with the noise spectra. "
            "Give `spectra_noise`, or remove them and free gains and shifts as parameters."
        )


def _default(channel: Channel, kind: str) -> float:
    return DEFAULT_ERRORS[kind] * (channel.band.frequency if kind == "shift" else 1.0)


def _of_parameter(channel: Channel, kind: str, model: Model) -> tuple[float, float]:
    """The centre and the width of an offset's prior, should the `model` have it as a parameter.

    The other channels are calibrated against this one, so it must be where the model holds it.
    """
    name, widest = f"{kind}_{channel.label}", _EXPLICIT * _default(channel, kind)
    if not (prior := model.systematic_priors.get(name)):
        return 0.0, widest
    if kind == "gain" and prior.mean <= 0:
        raise InputError(f"{name} is about {prior.mean:g}, but a gain is a factor near 1.")
    if prior.width >= widest:
        return 0.0, widest
    if kind == "gain":
        return float(np.log(prior.mean)), prior.width / prior.mean
    return prior.mean, prior.width


def _measure(
    dataset: Dataset, model: Model, priors: dict[str, Array], of_modes: OfModes
) -> Calibration:
    """From the parts that the `model` uses. Raises `LinAlgError` if no calibration fits them."""
    channels, explicit = dataset.channels, {parameter.name for parameter in model.systematics}
    own = {k: np.array([f"{k}_{c.label}" not in explicit for c in channels]) for k in priors}
    centres, widths = {}, {}
    for kind, stated in priors.items():
        means, errors = np.transpose([_of_parameter(c, kind, model) for c in channels])
        centres[kind], widths[kind] = means, np.where(own[kind], stated, errors)
    parts, scales = _products(dataset, model.options.parts, of_modes)
    parts = [p.over(np.exp(centres["gain"])).aligned(np.radians(centres["angle"])) for p in parts]
    bands = [c.band.shifted(shift) for c, shift in zip(channels, centres["shift"], strict=True)]
    listed = parse_foregrounds(model.options.foregrounds)
    components = sorted(listed, key=lambda each: (not is_falling(each), each.name))
    columns = Columns(components, bands)
    flat = columns.orders == 0
    start = columns.at(np.zeros(columns.mean_count), np.zeros(len(channels)))[:, flat]
    angles, angle_errors = _angles(parts, start, widths["angle"])

    shared = getattr(dataset, "noise_correlation", None)
    independent = shared is None or not np.triu(shared, 1).any()
    noise = NoiseModel.of(widths["noise"], scales, independent, _measured(dataset, model, parts[0]))
    samples = Samples.of([part.aligned(np.radians(angles)) for part in parts])
    shape_cost = 0.0 if model.options.fits_moments else _SHAPE_COST
    with np.errstate(over="raise", invalid="raise"):
        try:
            response = ResponseFit(samples, columns, noise, widths["gain"], widths["shift"])
            found = response.solve(shape_cost)
        except FloatingPointError as error:
            raise np.linalg.LinAlgError("the calibration ran off") from error
    offsets = (found.gains, found.shifts, angles, noise.levels(found.noise[0]) / 2)
    errors = (
        found.gain_errors,
        found.shift_errors,
        angle_errors,
        noise.levels(found.noise_errors[:, 0]) / 2,
    )
    mixing, _, slopes = columns.slopes(found.means, found.shifts)
    return Calibration(
        channels=channels,
        offsets={k: centres[k] + each for k, each in zip(DEFAULT_ERRORS, offsets, strict=True)},
        errors={k: np.linalg.norm(e, axis=0) for k, e in zip(DEFAULT_ERRORS, errors, strict=True)},
        priors=priors,
        own=own,
        response=found,
        noise=noise,
        ell=max(round(scales[0]), BUMP),
        lmax=scales[1],
        mixing=mixing[:, flat],
        shift_slopes=slopes[:, flat],
    )


def _products(
    dataset: Dataset, used: str, of_modes: OfModes
) -> tuple[list[Products], tuple[float, float]]:
    """Those of the parts that are `used`, and their lowest and highest ℓ."""
    if isinstance(dataset, SpectraDataset):
        ell = dataset.spectra.ell
        return [Products.of_spectra(_evened(dataset.spectra))], (ell[0], ell[-1])
    assert isinstance(dataset, MaskedDataset)
    parts, scales = [], []
    if dataset.functionals and used != "wavelet":
        parts.append(of_modes(dataset))
        scales += [2, dataset.functionals.lmax]
    if dataset.cells and used != "exact":
        parts.append(Products.of_cells(dataset.cells))
        scales += dataset.cells.scales
    return parts, (scales[0], scales[-1])


def _measured(dataset: Dataset, model: Model, first: Products) -> Array:
    """The share of each ℓ in the exact part's noise, for the channels whose splits measured it."""
    if not isinstance(dataset, MaskedDataset) or model.options.fits_moments:
        return np.zeros((len(dataset.channels), 0))
    return np.outer(dataset.with_splits, np.average(first.windows, axis=0, weights=first.modes))


def _evened(spectra: CrossSpectra) -> CrossSpectra:
    """With a CMB that is the same in every pair, in the units of `Products.of_spectra`.

    Its spectra are not those of a foreground, so windows that differ would pass for gains. What a
    lensing template took is put back, because EB still has it.
    """
    smooth = spectra.smooth_foreground()

    def even(values: Array, cmb: Array) -> Array:
        return values - cmb + smooth * (cmb / smooth).mean(axis=(1, 2), keepdims=True)

    of_e, of_b = map(spectra.binned, reference_spectra().scalar)
    ee = None if spectra.ee is None else even(spectra.ee, of_e)
    return replace(spectra, values=even(spectra.values + spectra.delensed_by, of_b), ee=ee)


def _angles(parts: Sequence[Products], columns: Array, widths: Array) -> tuple[Array, Array]:
    """In degrees, with their independent errors. Products without EB leave them at zero."""
    score, slope = np.zeros(0), np.zeros((0, widths.size))
    if (seeing := [part for part in parts if part.fields]) and widths.any():
        fields = zip(*((part.ee, part.eb, part.bb) for part in seeing), strict=True)
        noise, modes = (np.concatenate([getattr(p, k) for p in seeing]) for k in ("noise", "modes"))
        products = FieldProducts(*map(np.concatenate, fields))
        found = AngleFit.of(EbData.from_modes(products, noise, columns, modes), np.radians(widths))
        score, slope = found.score - found.slope @ found.angles, found.slope * np.radians(widths)
    root = np.linalg.inv(np.linalg.cholesky(slope.T @ slope + np.eye(widths.size)))
    return -widths * (root.T @ root @ slope.T @ score), root * widths
