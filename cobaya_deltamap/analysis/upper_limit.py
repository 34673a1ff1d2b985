"""The 95% upper limit from a Markov chain, and the error that the chain's length leaves in it."""

from dataclasses import dataclass

import numpy as np

from cobaya_deltamap.base.arrays import Array

USUAL_ERROR = 0.03
"""The relative error at which the generated run files stop."""
_TAIL = 0.05
_BATCHES = 40


@dataclass(frozen=True)
class UpperLimit:
    """`error` is one standard deviation. `relative_error` is that over the limit, or over the
    posterior's width if the limit is nearer zero than that. `effective_samples` independent ones
    would give the same error."""

    value: float
    error: float
    relative_error: float
    effective_samples: float


def upper_limit(values: Array, weights: Array) -> UpperLimit:
    """From the rows of a chain in their order, or of several chains one after another.

    With S the share of the posterior above x, σ(limit) = |dx / d ln S| σ(S) / S. The slope is
    taken from 2S to S/2, where the tail is close to an exponential.
    """
    levels = 1 - _TAIL * np.array([2, 1, 0.5])
    below, limit, above = np.quantile(values, levels, weights=weights, method="inverted_cdf")
    variance = _variance_of_mean((values > limit).astype(float), weights)
    if not variance > 0:  # too few rows to have any above the limit
        return UpperLimit(float(limit), np.inf, np.inf, 0.0)
    error = float((above - below) / np.log(4) * np.sqrt(variance) / _TAIL)
    width = np.sqrt(np.cov(values, aweights=weights, ddof=0))
    relative = error / float(max(abs(limit), width))
    return UpperLimit(float(limit), error, relative, _TAIL * (1 - _TAIL) / variance)


def _variance_of_mean(values: Array, weights: Array) -> float:
    """By overlapping batch means, which also see a weak correlation that lasts for many rows."""
    deviations = weights * (values - np.average(values, weights=weights))
    count, size = values.size, max(values.size // _BATCHES, 1)
    totals = np.append(0.0, np.cumsum(deviations))
    per_row = np.mean((totals[size:] - totals[:-size]) ** 2) / size
    return float(per_row * count / (1 - 1 / _BATCHES) / weights.sum() ** 2)
