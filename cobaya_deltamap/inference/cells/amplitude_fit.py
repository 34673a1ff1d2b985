"""The Wishart likelihood of the cells, maximized over amplitudes that enter C linearly.

Everything here is in a basis where each cell's noise is the identity, and that spans only the
columns which have a variance: the foregrounds' derivatives and, last, the CMB.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cobaya_deltamap.base import linalg
from cobaya_deltamap.base.arrays import Array

_TOLERANCE = 1e-9  # on the predicted decrease of −2 ln L
_DIRECT_STEPS, _MAX_STEPS = 35, 300
_HOPELESS = 1e4  # χ² for each degree of freedom, from which direct steps are wasted
_STAGE, _STAGE_TOLERANCE = 10.0, 1e-8  # the second is a share of χ²


class Amplitudes:
    """Amplitude k adds `patterns[:, k]` times T_i T_jᵀ + T_j T_iᵀ to each cell, for a pair (i, j).

    They are scaled to a prior of unit variance about `means`, by default zero. It only holds those
    that the data do not.
    """

    def __init__(
        self, pairs: Sequence[tuple[int, int]], patterns: Array, means: Array | None = None
    ) -> None:
        self.pairs, self.patterns, self.count = tuple(pairs), patterns, len(pairs)
        self.means = np.zeros(self.count) if means is None else means
        distinct = sorted(set(pairs))
        self._first, self._second = np.array(distinct, int).reshape(-1, 2).T
        self._pair = np.array([distinct.index(pair) for pair in pairs], int)
        # (cells, pairs, amplitudes): what each amplitude adds to the coefficient of each pair
        self._design = patterns[:, None] * (self._pair == np.arange(len(distinct))[:, None])
        self._places: dict[int, tuple[Array, Array]] = {}

    def extended(self, pairs: Sequence[tuple[int, int]], patterns: Array) -> "Amplitudes":
        """These, followed by further amplitudes whose priors have zero mean and unit variance."""
        means = np.pad(self.means, (0, len(pairs)))
        return Amplitudes([*self.pairs, *pairs], np.hstack([self.patterns, patterns]), means)

    def variances(self, amplitudes: Array, columns: int) -> Array:
        """The matrix between columns in each cell."""
        half = np.zeros((len(self.patterns), columns, columns))
        half[:, self._first, self._second] = self._design @ amplitudes
        return half + half.mT

    def traces(self, matrices: Array) -> Array:
        """tr(matrix M_k) in each cell, where M_k is what amplitude k adds between columns."""
        return 2 * self.patterns * matrices[:, self._first, self._second][:, self._pair]

    def curvature(self, modes: Array, left: Array, right: Array) -> Array:
        """Σ modes × tr(left M_k right M_l), for symmetric matrices between columns."""
        cells, (of_left, of_right) = len(modes), self._entries(left.shape[1])
        terms = (modes[:, None] * left.reshape(cells, -1)).take(of_left, axis=1)
        terms *= right.reshape(cells, -1).take(of_right, axis=1)
        rows, shape = terms.sum(axis=1) @ self._design, (cells * self._first.size, self.count)
        return self._design.reshape(shape).T @ rows.reshape(shape)

    def _entries(self, columns: int) -> tuple[Array, Array]:
        """Where the flattened matrices have the factors of the four terms of each such trace."""
        if columns not in self._places:
            i, j, k, m = self._first[:, None], self._second[:, None], self._first, self._second
            self._places[columns] = (
                np.array([a * columns + b for a, b in ((m, i), (k, i), (m, j), (k, j))]),
                np.array([a * columns + b for a, b in ((j, k), (j, m), (i, k), (i, m))]),
            )
        return self._places[columns]


@dataclass(frozen=True, eq=False)
class CellFit:
    """The best `amplitudes`, with Σ modes × tr C⁻¹R, and Σ modes × ln|C| plus the prior's term.

    With T the columns, `weights` is TᵀC⁻¹T, and `weighted` is TᵀC⁻¹ R C⁻¹T.
    """

    amplitudes: Array
    chi2: float
    log_det: float
    inverse: Array
    weights: Array
    weighted: Array


class CellProblem:
    """`columns` has shape (cells, dimensions, columns), and `products` is R in that basis."""

    def __init__(self, columns: Array, products: Array, modes: Array, free: Amplitudes) -> None:
        self.columns, self.products, self.modes, self.free = columns, products, modes, free
        self._identity, self._prior = np.eye(columns.shape[1]), 2 * np.eye(free.count)

    def at(self, signal: Array, amplitudes: Array) -> CellFit:
        """The terms for a CMB of this power in each cell. Raises if C is not positive."""
        variances = self.free.variances(amplitudes, self.columns.shape[-1])
        variances[:, -1, -1] += signal
        covariance = self.columns @ variances @ self.columns.mT + self._identity
        diagonal = np.linalg.cholesky(covariance).diagonal(axis1=1, axis2=2)
        inverse = np.linalg.inv(covariance)
        filtered, pulls = inverse @ self.columns, amplitudes - self.free.means
        return CellFit(
            amplitudes,
            chi2=float(self.modes @ (inverse * self.products).sum(axis=(1, 2))),
            log_det=float(2 * self.modes @ np.log(diagonal).sum(axis=1) + pulls @ pulls),
            inverse=inverse,
            weights=self.columns.mT @ filtered,
            weighted=filtered.mT @ self.products @ filtered,
        )

    def curvature(self, left: Array, right: Array) -> Array:
        """Σ modes × tr(left M_k right M_l) for every two amplitudes, plus the prior's."""
        return self.free.curvature(self.modes, left, right) + self._prior

    def solve(self, signal: Array) -> CellFit:
        """The maximum, from a start that depends on nothing but the arguments.

        Raises `NotConverged` if it cannot be found.
        """
        if not self.free.count:
            return self.at(signal, np.zeros(0))
        found, converged = self._start(signal), False
        if found.chi2 < _HOPELESS * self.modes.sum() * len(self._identity):
            found, converged = self._newton(signal, found, _DIRECT_STEPS)
        if not converged:
            found, converged = self._newton(signal, self._from_inside(signal), _MAX_STEPS)
        if not converged:
            raise linalg.NotConverged("the fit of the foregrounds in the cells did not converge")
        return found

    def _newton(
        self, signal: Array, found: CellFit, steps: int, share: float = 0.0
    ) -> tuple[CellFit, bool]:
        """Where Newton's method ends, and whether that is a maximum, to this `share` of χ²."""
        for _ in range(steps):
            pulls = found.amplitudes - self.free.means
            gradient = self._project(found.weights - found.weighted) + 2 * pulls
            step = self._step(found, gradient)
            gain = -float(gradient @ step) / 2
            if gain < _TOLERANCE + share * abs(found.chi2):
                return found, True
            if (lower := self._descend(signal, found, step)) is None:
                return found, linalg.lost_in_rounding(gain, found.chi2)
            found = lower
        return found, False

    def _step(self, found: CellFit, gradient: Array) -> Array:
        hessian = self.curvature(found.weights, 2 * found.weighted - found.weights)
        try:
            return _solve_positive(hessian, -gradient)
        except np.linalg.LinAlgError:  # far from the maximum
            values, vectors = np.linalg.eigh(self._cautious_curvature(found))
            return -vectors @ (gradient @ vectors / np.maximum(np.abs(values), 2))

    def _from_inside(self, signal: Array) -> CellFit:
        """A start for products that are far from any model, as those of a wrong sign of U.

        Their maximum lies along the edge of the amplitudes that keep C positive. Power that is
        added to R holds the fit away from that edge, and is taken off in stages.
        """
        amplitudes, added = np.zeros(self.free.count), float(np.abs(self.products).max())
        while added > 0.1:
            products = self.products + added * self._identity
            eased = CellProblem(self.columns, products, self.modes, self.free)
            start = eased.at(signal, amplitudes)
            amplitudes = eased._newton(signal, start, _MAX_STEPS, _STAGE_TOLERANCE)[0].amplitudes
            added /= _STAGE
        return self.at(signal, amplitudes)

    def linearized(self) -> tuple[Array, Array]:
        """The Gaussian likelihood that matches this one at its best fit without a CMB, but has no
        prior: its Fisher matrix, and its score where the amplitudes are zero."""
        found = self.solve(np.zeros(len(self.modes)))
        information = self.free.curvature(self.modes, found.weights, found.weights) / 2
        score = self._project(found.weighted - found.weights) / 2
        return information, score + information @ found.amplitudes

    def _project(self, matrices: Array) -> Array:
        """Σ modes × tr(matrix C_k) for each amplitude."""
        return self.modes @ self.free.traces(matrices)

    def _cautious_curvature(self, found: CellFit) -> Array:
        """The true curvature in combinations where R exceeds C, and the mean one in the others.

        The mean one alone is far too low there, and its steps would creep along the edge of the
        amplitudes that keep C positive.
        """
        powers, axes = np.linalg.eigh(found.inverse)
        whitener = axes * np.sqrt(np.abs(powers))[:, None]
        ratios, vectors = np.linalg.eigh(whitener.mT @ self.products @ whitener)
        seen = self.columns.mT @ whitener @ vectors
        right = (seen * np.maximum(2 * ratios - 1, 1)[:, None]) @ seen.mT
        return self.curvature(found.weights, right)

    def _start(self, signal: Array) -> CellFit:
        """Least squares, with weights from the products themselves where they exceed the noise."""
        values, vectors = np.linalg.eigh(self.products)
        filtered = (vectors / np.maximum(values, 1)[:, None]) @ (vectors.mT @ self.columns)
        weights = self.columns.mT @ filtered
        excess = filtered.mT @ (self.products @ filtered - filtered)
        excess -= signal[:, None, None] * weights[:, :, -1:] * weights[:, -1:]
        curvature = self.curvature(weights, weights)
        amplitudes = _solve_positive(curvature, self._project(excess) + 2 * self.free.means)
        for share in (1.0, 0.7, 0.3):  # towards zero, where C is positive
            try:
                return self.at(signal, share * amplitudes)
            except np.linalg.LinAlgError:
                continue
        return self.at(signal, 0 * amplitudes)

    def _descend(self, signal: Array, found: CellFit, step: Array) -> CellFit | None:
        for halvings in range(30):
            try:
                trial = self.at(signal, found.amplitudes + step / 2**halvings)
            except np.linalg.LinAlgError:
                continue
            if trial.chi2 + trial.log_det < found.chi2 + found.log_det:
                return trial
        return None


def _solve_positive(matrix: Array, vector: Array) -> Array:
    return linalg.solve(linalg.cholesky(matrix), vector)
