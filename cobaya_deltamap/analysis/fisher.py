"""Fisher errors at fixed foreground parameters."""

from collections.abc import Mapping

import numpy as np

from ..inference.posterior import Posterior


def sigma_r(posterior: Posterior, params: Mapping[str, float]) -> float:
    """The Fisher error on r, marginalized over s or τ, and over a free `A_lens`."""
    return float(np.sqrt(np.linalg.inv(posterior.fisher(params))[0, 0]))


def sigma_tau(posterior: Posterior, params: Mapping[str, float]) -> float | None:
    """The Fisher error on τ, marginalized over r. None unless τ is free."""
    if "tau" not in posterior.start:
        return None
    return float(np.sqrt(np.linalg.inv(posterior.fisher(params))[1, 1]))
