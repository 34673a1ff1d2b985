"""Fisher errors at fixed foreground parameters."""

from collections.abc import Collection, Mapping

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.inference.posterior import Posterior


def sigma_r(
    posterior: Posterior, params: Mapping[str, float], fixed: Collection[str] = ()
) -> float:
    """The Fisher error on r, marginalized over s or τ and over `A_lens`, unless held."""
    held = {*fixed, *posterior.stated_values}
    return _error(posterior.fisher(params, fixed), 0, posterior.parameters[1].name not in held)


def sigma_s(posterior: Posterior, params: Mapping[str, float]) -> float:
    """The Fisher error on s, marginalized over r."""
    return _error(posterior.fisher(params), 1, True)


def sigma_tau(
    posterior: Posterior, params: Mapping[str, float], fixed: Collection[str] = ()
) -> float | None:
    """The Fisher error on τ, marginalized over r unless that is `fixed`. None unless τ is free."""
    if "tau" not in posterior.start or "tau" in (*fixed, *posterior.stated_values):
        return None
    return _error(posterior.fisher(params, fixed), 1, "r" not in fixed)


def _error(matrix: Array, index: int, marginal: bool) -> float:
    return float(
        np.sqrt(np.linalg.inv(matrix)[index, index] if marginal else 1 / matrix[index, index])
    )
