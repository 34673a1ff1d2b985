"""Errors at a point, from the Fisher matrix of the spectra and the posterior's curvature."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from cobaya_deltamap.base.resources import blas_threads
from cobaya_deltamap.inference.posterior import Posterior

from .coordinates import Coordinates, deviance, log_offsets
from .minimizer import hessian_at

_STEP = 0.1  # of a parameter's own


def fisher_errors(
    posterior: Posterior, params: Mapping[str, float], fixed: Collection[str] = ()
) -> dict[str, float]:
    """Those of r and the cosmology's other free parameters, with the foregrounds' held.

    Each is marginalized over the rest, and over r unless that is `fixed`.
    """
    matrix, (_, *others) = posterior.fisher(params, fixed), posterior.free_cosmological(fixed)
    variances = np.linalg.inv(matrix).diagonal().copy()
    if "r" in fixed:
        variances[1:] = np.linalg.inv(matrix[1:, 1:]).diagonal()
    return dict(zip(["r", *(p.name for p in others)], np.sqrt(variances).tolist(), strict=True))


def sigma_r(
    posterior: Posterior, params: Mapping[str, float], fixed: Collection[str] = ()
) -> float:
    return fisher_errors(posterior, params, fixed)["r"]


def marginal_sigma_r(
    posterior: Posterior,
    params: Mapping[str, float],
    fixed: Collection[str] = (),
    *,
    mean_data: bool = False,
) -> float:
    """The error on r at a best fit, marginalized over every parameter that is not `fixed`.

    The curvature in r scatters from sky to sky, and can vanish at r = 0. So it only says by how
    much the other parameters widen `sigma_r`. One that lies on a bound is held there. The
    error is that of the data, without any prior that a run has on r.

    The curvature of `mean_data` does not scatter, so it counts where it gives a wider error, as
    when the parts pull r apart.
    """
    if posterior.model.run:
        posterior = posterior.under(replace(posterior.model, flat_r=True))
    own = posterior.free_cosmological(fixed)
    others = [
        p
        for p in posterior.parameters[len(posterior.model.cosmological) :]
        if p.name not in (*fixed, *posterior.stated_values)
        and p.minimum + p.step * _STEP < params[p.name] < p.maximum - p.step * _STEP
    ]
    with blas_threads(posterior.matrix_size):
        params = {**params, "r": max(params["r"], 0.0)}  # below zero, a singular point is near
        space = Coordinates([*own, *others], log_offsets(posterior, params))
        objective, x = space.objective(deviance(posterior), params), space.encode(params)
        curvature = hessian_at(objective, x, objective(x), _STEP, floor=1e-6) / 2
        error = sigma_r(posterior, params, fixed)
    curvature += np.diag(12 / (space.high - space.low) ** 2)  # where the data say nothing
    held = np.linalg.inv(curvature[: len(own), : len(own)])[0, 0]
    variance = np.linalg.inv(curvature)[0, 0]
    slope = space.slopes(x)[0]
    return float(np.sqrt(variance) * max(error / np.sqrt(held), slope * mean_data))
