"""The channels' polarization angles, as a dataset measures them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.resources import blas_threads
from cobaya_deltamap.inference.posterior import Posterior
from cobaya_deltamap.physics.harmonics import quarter_turn

WIDEST = 1.0
"""Degrees. With a larger error an angle is not measured: it would only fit its channel's noise."""
_RARE = 5e-4  # for each of two tests
_NO_INFORMATION = 10.0  # degrees: a prior for combinations of angles that the data do not see


@dataclass(frozen=True, eq=False)
class Angles:
    """The `values` in degrees of those angles that are measured, with their `precision` matrix.

    `source` says in words what measured them. `from_eb` is whether that needs no foreground model.
    """

    names: list[str]
    values: Array
    precision: Array
    source: str
    from_eb: bool

    @classmethod
    def of(
        cls, names: list[str], pull: Array, information: Array, source: str, from_eb: bool
    ) -> "Angles":
        """For −2 ln L = ψᵀ `information` ψ − 2 ψ · `pull`."""
        (kept,) = np.nonzero(information.diagonal() > WIDEST**-2)
        precision = information[np.ix_(kept, kept)] + np.eye(kept.size) / _NO_INFORMATION**2
        values = np.linalg.solve(precision, pull[kept])
        return cls([names[index] for index in kept], values, precision, source, from_eb)

    @property
    def by_name(self) -> dict[str, float]:
        return dict(zip(self.names, self.values.tolist(), strict=True))

    def common_and_relative(self) -> tuple[Array, Array]:
        """The weighted mean of the angles, then each one less that mean, and all their errors."""
        covariance = np.linalg.inv(self.precision)
        mean = 1 / covariance.diagonal() / (1 / covariance.diagonal()).sum()
        rows = np.vstack([mean, np.eye(mean.size) - mean])
        return rows @ self.values, np.sqrt(np.abs(np.diag(rows @ covariance @ rows.T)))

    def detected(self, posterior: Posterior) -> bool:
        """Whether the angles that the posterior holds at zero are not, singly or all as one."""
        (held,) = np.nonzero([name not in posterior.start for name in self.names])
        if not held.size:
            return False
        precision = np.linalg.inv(np.linalg.inv(self.precision)[np.ix_(held, held)])
        pull = precision @ self.values[held]
        singly = stats.chi2.sf(pull @ self.values[held], held.size)
        return bool(min(singly, stats.chi2.sf(pull.sum() ** 2 / precision.sum(), 1)) < _RARE)


def measure_angles(posterior: Posterior, params: Mapping[str, float]) -> Angles | str:
    """The angles, or else the reason why there are none.

    Products between channels give them from EB alone. Maps give them from χ² at `params`.
    """
    names = [f"angle_{channel.label}" for channel in posterior.dataset.channels]
    part = posterior.parts[-1]
    if found := part.angle_fit():
        slope = found.slope * np.radians(1.0)
        pull = slope.T @ (found.slope @ found.angles - found.score)
        angles = Angles.of(names, pull, slope.T @ slope, f"EB in the {part.name}", from_eb=True)
    elif part.maps:
        with blas_threads(posterior.matrix_size):
            pull, information = _least_squares(posterior, params)
        pull += information @ [params.get(name, 0.0) for name in names]
        angles = Angles.of(names, pull, information, "the maps", from_eb=False)
    else:
        return "they need EB."
    return angles if angles.names else f"none is measured to {WIDEST:g}°."


def _least_squares(posterior: Posterior, params: Mapping[str, float]) -> tuple[Array, Array]:
    """The pull and the information of `Angles.of`, for further angles that are small.

    Turning a map m back by ψ takes 2ψ i m from it. χ² is quadratic in the maps, so its differences
    are exact. The posterior needs no angles of its own for this, and keeps its path.
    """
    dataset = posterior.dataset
    per_degree = 2 * np.radians(1.0) * quarter_turn(dataset.maps)

    def chi2(angles: Array) -> float:
        maps = dataset.maps - angles[:, None, None] * per_degree
        return posterior.with_maps(replace(dataset, maps=maps)).chi2(params)

    units, value = np.eye(len(dataset.channels)), posterior.chi2(params)
    up, down = (np.array([chi2(sign * unit) for unit in units]) for sign in (1, -1))
    information = np.diag((up + down) / 2 - value)
    for i, j in zip(*np.tril_indices(len(units), -1), strict=True):
        both = chi2(units[i] + units[j]) - up[i] - up[j] + value
        information[i, j] = information[j, i] = both / 2
    return (down - up) / 4, information
