"""The model that a release can bear. Few releases measure every mean index."""

from dataclasses import replace

import numpy as np
from scipy import stats

from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.resources import blas_threads
from cobaya_deltamap.data.dataset import Dataset
from cobaya_deltamap.data.stated_model import PUBLISHED_PRIORS, Prior, StatedModel
from cobaya_deltamap.inference.posterior import Posterior
from cobaya_deltamap.physics.cmb import Spectra
from cobaya_deltamap.physics.foregrounds import DEFAULT_FOREGROUNDS

from .coordinates import Coordinates
from .fitting import fit
from .minimizer import hessian_at

_FAINTEST = 80.0  # GHz, about where dust takes over from synchrotron
_FIXED_WIDTHS = {"s": 0.1, "T_d": 2.0}
_REJECTED = 4.0  # standard deviations
_DETECTED = 1e-3  # the p-value from which a component counts as seen


def default_model(dataset: Dataset, spectra: Spectra | None = None) -> StatedModel:
    """The components that the channels can tell apart, and published priors where the data's own
    errors are wider. `spectra` are the CMB's, by default the paper's."""
    with blas_threads(0):
        foregrounds = _components(dataset, spectra) or "none"
        priors = _needed_priors(_with_priors(dataset, foregrounds, spectra))
    return StatedModel(foregrounds, priors)


def _with_priors(
    dataset: Dataset, foregrounds: dict[str, str] | str, spectra: Spectra | None
) -> Posterior:
    stated = StatedModel(foregrounds, PUBLISHED_PRIORS)
    return Posterior(replace(dataset, stated_model=stated), spectra=spectra)


def _components(dataset: Dataset, spectra: Spectra | None) -> dict[str, str]:
    """A component needs a channel on its side of the foregrounds' minimum, unless it is seen."""
    frequencies = sorted(channel.band.frequency for channel in dataset.channels)
    count = 1 + np.count_nonzero(np.diff(np.log(frequencies)) > 0.05)
    low, high = np.log([_FAINTEST / frequencies[0], frequencies[-1] / _FAINTEST])
    main = "synchrotron" if low > high else "dust"
    alone = {main: DEFAULT_FOREGROUNDS[main]}
    if count == 2 and min(low, high) > 0:
        raise InputError(
            f"{dataset.source}: two frequencies, on either side of {_FAINTEST:g} GHz, cannot "
            "separate both dust and synchrotron from the CMB. Add a third channel."
        )
    if count < 3:
        return alone if count == 2 else {}
    if min(low, high) > 0:
        return DEFAULT_FOREGROUNDS
    without, whole = (
        fit(_with_priors(dataset, each, spectra)) for each in (alone, DEFAULT_FOREGROUNDS)
    )
    added = max(without.degrees_of_freedom - whole.degrees_of_freedom, 1)
    return (
        DEFAULT_FOREGROUNDS
        if stats.chi2.sf(without.chi2 - whole.chi2, added) < _DETECTED
        else alone
    )


def _needed_priors(posterior: Posterior) -> dict[str, Prior]:
    """Those of the posterior's priors that say more than the data, given the other priors.

    A parameter that its prior would fix stays free if the data measure it to `_FIXED_WIDTHS`, or
    reject that value.
    """
    best = fit(posterior).params
    parameters = posterior.parameters
    space = Coordinates(parameters, {"r": -posterior.lowest_r(best)})
    objective, x = space.objective(lambda p: -posterior.log_likelihood(**p), {}), space.encode(best)
    value = objective(x)
    information = hessian_at(objective, x, value, step=0.2)
    slope = (
        np.array([objective(x + step) - objective(x - step) for step in 0.1 * np.eye(x.size)]) / 0.2
    )
    priors = [posterior.priors.get(p.name) for p in parameters]
    widths = np.array(
        [
            (prior.width or _FIXED_WIDTHS[p.name]) / p.step if prior else np.inf
            for p, prior in zip(parameters, priors, strict=True)
        ]
    )
    needed: dict[str, Prior] = {}
    free = np.ones(x.size, bool)
    for name, prior in sorted(posterior.priors.items(), key=lambda item: item[1].width):
        own = space.names.index(name)
        precision = information + np.diag(np.where(np.arange(x.size) == own, 0.0, widths**-2.0))
        error = np.sqrt(np.linalg.inv(precision[free][:, free]).diagonal()[free[:own].sum()])
        rejected = not prior.width and abs(slope[own]) * error > _REJECTED
        if error > widths[own] and not rejected:
            needed[name], free[own] = prior, prior.width > 0
    return needed
