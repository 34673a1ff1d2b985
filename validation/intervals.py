"""The marginal posterior of r without a chain, fast enough for hundreds of simulations.

All other parameters are integrated by importance sampling from a Student t fitted at the maximum,
with quasi-random points. At each point r, whose steps are cheap, is scanned on a grid.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.interpolate import CubicSpline

from cobaya_deltamap import Posterior
from cobaya_deltamap.analysis.coordinates import Coordinates
from cobaya_deltamap.analysis.fisher import sigma_r
from cobaya_deltamap.analysis.fitting import deviance, log_offsets
from cobaya_deltamap.analysis.minimizer import hessian_at
from cobaya_deltamap.base.arrays import Array

_DEGREES = 8
_NODES = 8


@dataclass(frozen=True, eq=False)
class MarginalR:
    """The probability of each cell of the grid `r`, and the effective number of samples."""

    r: Array
    probability: Array
    effective_samples: float

    @property
    def mean(self) -> float:
        return float(self.probability @ self.r)

    @property
    def std(self) -> float:
        return float(np.sqrt(self.probability @ (self.r - self.mean) ** 2))

    def below(self, r: float) -> float:
        """The probability of values below `r`."""
        return float(np.interp(r, self.r, self.probability.cumsum() - self.probability / 2))

    def level(self, r: float) -> float:
        """The content of the smallest highest-density interval that includes `r`."""
        density = np.interp(r, self.r, self.probability, right=0.0)
        return float(self.probability[self.probability > density].sum())


def marginal_r(posterior: Posterior, best: Mapping[str, float], samples: int = 64) -> MarginalR:
    """The posterior of r under the default flat priors. `best` is the maximum."""
    offsets = log_offsets(posterior, best)
    whole = Coordinates(posterior.parameters, offsets)
    others = Coordinates(posterior.parameters[1:], offsets)
    objective, peak = whole.objective(deviance(posterior), {}), whole.encode(best)
    hessian = hessian_at(objective, peak, objective(peak), step=0.2)
    # A parameter that the data hardly constrain is no wider than its range.
    precision = hessian / 2 + np.diag(12 / (whole.high - whole.low) ** 2)
    root = np.linalg.cholesky(1.2 * np.linalg.inv(precision)[1:, 1:])

    top = min(best["r"] + 14 * sigma_r(posterior, best), 1.0)
    nodes = np.geomspace(offsets["r"], top + offsets["r"], _NODES)
    grid = (np.arange(1000) + 0.5) * top / 1000
    uniform = stats.qmc.Sobol(len(root) + 1, seed=0).random(samples)
    draws = stats.norm.ppf(uniform[:, 1:]) / np.sqrt(
        stats.chi2.ppf(uniform[:, :1], _DEGREES) / _DEGREES
    )
    curves = []
    for draw in draws:
        x = peak[1:] + root @ draw
        if np.any((x < others.low) | (x > others.high)):
            continue
        point = others.decode(x)
        values = [posterior.log_likelihood(**point, r=max(r, 0.0)) for r in nodes - offsets["r"]]
        proposal = -(_DEGREES + len(x)) / 2 * np.log1p(draw @ draw / _DEGREES)
        curve = CubicSpline(np.log(nodes), values)(np.log(grid + offsets["r"]))
        curves.append(curve + others.log_jacobian(x).sum() - proposal)
    density = np.exp(curves - np.max(curves))
    weights = density.sum(axis=1)
    return MarginalR(
        grid, density.sum(axis=0) / weights.sum(), weights.sum() ** 2 / (weights @ weights)
    )
