"""The range of one of Cobaya's priors."""

from typing import Any

import numpy as np

from cobaya_deltamap.base.arrays import Array

_ALL_BUT = 1 - 1e-9  # the share of an unbounded prior that stands for the whole of it


def prior_range(prior: Any) -> Array:
    """The ends of a prior, which for an unbounded one are far out."""
    ends = np.array(prior.support(), float)
    return np.where(np.isfinite(ends), ends, prior.interval(_ALL_BUT))
