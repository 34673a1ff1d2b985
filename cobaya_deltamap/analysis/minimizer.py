"""A bounded quasi-Newton minimizer that starts from, and hands on, a full Hessian.

The posterior has narrow, tilted valleys, and the paper's estimator revisits them many times.
SciPy's bounded methods neither take a Hessian nor return one. The best of them here, SLSQP in
whitened coordinates, needs about a fifth more evaluations for that estimator.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cobaya_deltamap.base.arrays import Array

Objective = Callable[[Array], float]

TOLERANCE = 1e-5
"""On the predicted decrease of −2 ln L: the minimum is then found to 0.003 σ."""
_MAX_STEPS = 300
_LONGEST_STEP = 30.0  # in the units of x, which are about one σ


@dataclass(frozen=True, eq=False)
class Minimum:
    """Where the search ended, with its estimate of the Hessian there."""

    x: Array
    value: float
    hessian: Array
    converged: bool


def second_differences(function: Objective, x: Array, value: float, step: float | Array) -> Array:
    """The Hessian at `x`, where the function has this `value`. If it is not finite, ones."""
    steps = np.eye(len(x)) * step
    sizes = steps.diagonal()
    up, down = (np.array([function(x + sign * s) for s in steps]) for sign in (1, -1))
    hessian = np.diag(up + down - 2 * value)
    if not np.isfinite(hessian).all():
        return np.eye(len(x))
    for i, j in zip(*np.tril_indices(len(x), -1), strict=True):
        hessian[i, j] = hessian[j, i] = function(x + steps[i] + steps[j]) - up[i] - up[j] + value
    return hessian / np.outer(sizes, sizes) if np.isfinite(hessian).all() else np.eye(len(x))


def hessian_at(
    function: Objective, x: Array, value: float, step: float | Array = 0.02, floor: float = 1e-3
) -> Array:
    """`second_differences`, with the eigenvalues made positive, and at least `floor`."""
    values, vectors = np.linalg.eigh(second_differences(function, x, value, step))
    return (vectors * np.maximum(np.abs(values), floor)) @ vectors.T


def minimize(
    function: Objective,
    x: Array,
    low: Array,
    high: Array,
    hessian: Array | None = None,
    tolerance: float = TOLERANCE,
) -> Minimum:
    """BFGS within bounds. `function` must also be defined slightly outside them."""
    value = function(x)
    if not len(x) or not np.isfinite(value):
        return Minimum(x, value, np.eye(len(x)), bool(np.isfinite(value)))
    fresh = hessian is None
    hessian = hessian_at(function, x, value) if hessian is None else hessian
    gradient = _gradient(function, x, value, hessian)
    for _ in range(_MAX_STEPS):
        if not np.isfinite(gradient).all():  # an edge that is not among the bounds
            break
        step = _newton_step(x, gradient, hessian, low, high)
        expected = -0.5 * float(gradient @ step)
        if abs(expected) < tolerance:
            return Minimum(x, value, hessian, bool(np.isfinite(value)))
        # Rounding can leave the updates of a very steep function singular, or point them uphill.
        found = expected > 0 and _line_search(function, x, value, step, expected, low, high)
        if not found:
            if fresh:  # rounding errors hide a decrease this small
                return Minimum(x, value, hessian, abs(expected) < 1e3 * TOLERANCE)
            hessian, fresh = hessian_at(function, x, value), True
            gradient = _gradient(function, x, value, hessian)
            continue
        moved, (x, value), fresh = found[0] - x, found, False
        previous, gradient = gradient, _gradient(function, x, value, hessian)
        hessian = _damped_bfgs(hessian, moved, gradient - previous)
    return Minimum(x, value, hessian, False)


def _gradient(function: Objective, x: Array, value: float, hessian: Array) -> Array:
    """Forward differences over a small fraction of σ, less their known second-order error."""
    curvature = hessian.diagonal()
    sizes = 1e-3 / np.sqrt(np.maximum(curvature, 1.0))
    changes = np.array([function(x + step) for step in np.diag(sizes)]) - value
    return changes / sizes - 0.5 * curvature * sizes


def _newton_step(x: Array, gradient: Array, hessian: Array, low: Array, high: Array) -> Array:
    """The Newton step in the variables that are not held against a bound. NaN if it has none."""
    free = ~(((x <= low) & (gradient > 0)) | ((x >= high) & (gradient < 0)))
    while True:
        step = np.zeros_like(x)
        try:
            step[free] = np.linalg.solve(hessian[free][:, free], -gradient[free])
        except np.linalg.LinAlgError:
            return np.full(x.size, np.nan)
        blocked = ((x <= low) & (step < 0)) | ((x >= high) & (step > 0))
        if not blocked.any():
            return step
        free &= ~blocked


def _line_search(
    function: Objective,
    x: Array,
    value: float,
    step: Array,
    expected: float,
    low: Array,
    high: Array,
) -> tuple[Array, float] | None:
    """A lower point along `step`, stopping at the first bound."""
    moving = step != 0
    room = (np.where(step > 0, high, low) - x)[moving] / step[moving]
    length = min(1.0, _LONGEST_STEP / np.abs(step).max(), room.min() * (1 + 1e-9))
    if length < 1e-6:  # all but on the bound: step onto it
        trial = np.clip(x + length * step, low, high)
        new = function(trial)
        return (trial, new) if np.isfinite(new) else None
    for _ in range(12):
        trial = np.clip(x + length * step, low, high)
        new = function(trial)
        if new < value:
            return trial, new
        parabola = expected * length**2 / (new - value + 2 * expected * length)
        length = max(parabola, 0.1 * length) if np.isfinite(new) else 0.3 * length
    return None


def _damped_bfgs(hessian: Array, moved: Array, change: Array) -> Array:
    """Powell's update, which stays positive definite where the function is not convex."""
    if not np.isfinite(change).all():
        return hessian
    predicted = hessian @ moved
    curvature, measured = moved @ predicted, moved @ change
    if curvature < 1e-10:
        return hessian
    if measured < 0.2 * curvature:
        share = 0.8 * curvature / (curvature - measured)
        change = share * change + (1 - share) * predicted
    gained = np.outer(change, change) / (moved @ change)
    return hessian + gained - np.outer(predicted, predicted) / curvature
