"""Joint fits that start from another realization's maximum and curvature.

They find the same maximum as `fit` with a fraction of the evaluations.
"""

from dataclasses import dataclass

import numpy as np

from cobaya_deltamap import Posterior, fit
from cobaya_deltamap.analysis.coordinates import Coordinates
from cobaya_deltamap.analysis.fitting import Fit, deviance, log_offsets
from cobaya_deltamap.analysis.minimizer import hessian_at, minimize
from cobaya_deltamap.arrays import Array


@dataclass(frozen=True, eq=False)
class Pilot:
    """One realization's best fit, and the Hessian there."""

    params: dict[str, float]
    coordinates: Coordinates
    hessian: Array

    @classmethod
    def of(cls, posterior: Posterior) -> "Pilot":
        params = fit(posterior, estimator="joint").params
        space = Coordinates(posterior.parameters, log_offsets(posterior, params))
        objective, x = space.objective(deviance(posterior), {}), space.encode(params)
        return cls(params, space, hessian_at(objective, x, objective(x)))

    def fit(self, posterior: Posterior) -> Fit:
        """The maximum of another realization's posterior."""
        held = {name: value for name, value in self.params.items() if name not in ("r", "s")}
        start, space = fit(posterior, fixed=held, start=self.params).params, self.coordinates
        x = np.clip(space.encode(start), space.low, space.high)
        objective = space.objective(deviance(posterior), {})
        found = minimize(objective, x, space.low, space.high, self.hessian)
        edges = space.at_bounds(found.x)
        params = space.decode(found.x) | edges
        dof = posterior.degrees_of_freedom - len(params)
        return Fit(params, posterior.chi2(params), dof, found.converged, 1, tuple(edges))
