"""The Fisher matrix of r and s at fixed foreground parameters."""

from collections.abc import Mapping

import numpy as np

from ..arrays import Array
from ..inference.posterior import Posterior


def fisher_matrix(posterior: Posterior, params: Mapping[str, float]) -> Array:
    """½ tr(C⁻¹ C_i C⁻¹ C_j) for i and j in (r, s)."""
    covariance = posterior.covariance(params)
    whitened = [covariance.whitened(template) for template in posterior.signal_templates()]
    return np.array([[covariance.trace(a, b) / 2 for a in whitened] for b in whitened])


def sigma_r(posterior: Posterior, params: Mapping[str, float]) -> float:
    """The Fisher error on r, marginalized over s."""
    return float(np.sqrt(np.linalg.inv(fisher_matrix(posterior, params))[0, 0]))
