"""Cleaning several CMB channels with common templates, and the null test on their r."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy import stats

from cobaya_deltamap.analysis.fitting import Fit, fit
from cobaya_deltamap.analysis.forecasting import cleaning_weights
from cobaya_deltamap.base import linalg
from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.findings import note
from cobaya_deltamap.data.dataset import Dataset
from cobaya_deltamap.data.noise_sources import NoiseSources
from cobaya_deltamap.data.systematics import systematic_parameters
from cobaya_deltamap.inference.calibration.measuring import calibrate
from cobaya_deltamap.inference.cmb_covariance import CmbCovariance
from cobaya_deltamap.inference.model.model import Model
from cobaya_deltamap.inference.model.resolve import resolve
from cobaya_deltamap.inference.posterior import Posterior


@dataclass(frozen=True)
class Difference:
    """r of the `first` channel minus that of the `second`.

    `sigma` is the scatter that noise and the differing weights cause. It leaves out foreground
    residuals, which are what the test looks for. Without noise there is no `p_value`.
    """

    first: str
    second: str
    value: float
    sigma: float
    p_value: float | None


@dataclass(frozen=True, eq=False)
class NullTest:
    """One fit and one cleaned map per CMB channel.

    `maps` has a row for each, Q then U in the kept pixels. `noise_covariance` and
    `signal_covariance` are the joint matrices of section 3.2 of the paper, for those rows end to
    end; the signal is that of the mean fit, and includes the common noise.
    """

    fits: dict[str, Fit]
    differences: list[Difference]
    maps: Array
    noise_covariance: Array
    signal_covariance: Array


def _calibrated(dataset: Dataset, model: Model) -> Dataset:
    options = replace(resolve(dataset).options, self_calibration=model.options.self_calibration)
    _, findings, corrected = calibrate(dataset, replace(model, options=options))
    note(*findings)
    return corrected.dataset


def null_test(dataset: Dataset, cmb_channels: Sequence[str], **options: Any) -> NullTest:
    """Clean each of `cmb_channels` with the `dataset`'s other channels, and compare r.

    Those channels must be just enough for the model. `options` go to `Posterior`. The fits may
    have negative r, so that the bound at zero hides no difference. They share one calibration,
    that of all the channels with the dataset's own foregrounds.
    """
    if len({dataset.index(name) for name in cmb_channels}) < max(2, len(cmb_channels)):
        raise InputError("A null test needs two or more different CMB channels.")
    if dataset.parts and "exact" not in dataset.parts:
        raise InputError(f"{dataset.source}: a null test needs the maps of an exact part.")
    own = systematic_parameters(dataset.select(cmb_channels).channels)
    options = {"foreground_prior": "flat", "parts": "exact" if dataset.parts else None, **options}
    model = resolve(dataset, **options)
    for name in own.keys() & {p.name for p in model.systematics}:
        raise InputError(f"The null test takes its CMB channels as they are. Leave out {name}.")
    dataset = _calibrated(dataset, model)
    options["self_calibration"] = False
    templates = [channel.name for channel in dataset.channels if channel.name not in cmb_channels]
    posteriors = [Posterior(dataset.select([name, *templates]), **options) for name in cmb_channels]
    first, needs = posteriors[0], posteriors[0].sky.needs
    if needs.prior_columns or needs.separate_qu:
        raise InputError("The null test needs the flat prior and no separate_qu.")
    if len(templates) != needs.flat_columns:
        raise InputError(
            f"{dataset.source}: this model takes {needs.flat_columns} template channels, but "
            f"{len(templates)} are left. Name more CMB channels, or choose the templates."
        )
    # Every matrix below is in the basis of the first posterior.
    basis = first.maps.space
    space = basis.pixels
    fits = [fit(posterior, negative_r=True) for posterior in posteriors]
    weights = np.zeros((len(fits), len(dataset.channels)))
    for row, posterior, found in zip(weights, posteriors, fits, strict=True):
        used = [dataset.index(channel.name) for channel in posterior.dataset.channels]
        row[used] = cleaning_weights(posterior, found.params, np.ones(len(used)))

    sources = NoiseSources.of(dataset.channels, getattr(dataset, "noise_correlation", None))
    noises = np.array([space.channel_noise(source) for source in sources.channels])
    shares = weights @ sources.mixture
    noise = np.einsum("af,bf,fij->abij", shares, shares, noises, optimize=True)
    cosmology, free = first.cosmology, first.free_cosmological()
    mean = {name: float(np.mean([f.params[name] for f in fits])) for name in first.start}
    mean["r"] = max(mean["r"], 0.0)
    changes = [linalg.symmetric(basis.signal(each)) for each in cosmology.derivatives(mean, free)]
    shared = {p.name: mean[p.name] for p in first.model.cosmological}
    cmb = CmbCovariance.of(basis.signal, basis.lmax, dataset).total(*cosmology.at(mean))[1]
    signal = space.total(linalg.symmetric(cmb), np.zeros(len(cmb)))

    # To first order each r is a quadratic form xᵀ E x in its cleaned map.
    forms = []
    for index, (posterior, found) in enumerate(zip(posteriors, fits, strict=True)):
        row = np.linalg.inv(posterior.fisher(found.params | shared))[0]
        precision = np.linalg.inv(signal + noise[index, index])
        forms.append(precision @ np.tensordot(row, changes, 1) @ precision / 2)

    def covariance(a: int, b: int) -> float:
        cross = signal + noise[a, b]
        return 2 * float(((forms[a] @ cross) * (cross @ forms[b])).sum())

    differences = []
    for a, b in combinations(range(len(fits)), 2):
        value = fits[a].params["r"] - fits[b].params["r"]
        variance = covariance(a, a) + covariance(b, b) - 2 * covariance(a, b)
        sigma = float(np.sqrt(max(variance, 0.0))) if noise.any() else 0.0
        p_value = float(2 * stats.norm.sf(abs(value) / sigma)) if sigma else None
        differences.append(Difference(cmb_channels[a], cmb_channels[b], value, sigma, p_value))
    return NullTest(
        fits=dict(zip(cmb_channels, fits, strict=True)),
        differences=differences,
        maps=space.to_pixels(weights @ basis.project(dataset)[0]),
        noise_covariance=np.block(
            [[space.matrix_to_pixels(block) for block in row] for row in noise]
        ),
        signal_covariance=np.tile(space.matrix_to_pixels(signal), (len(fits), len(fits))),
    )
