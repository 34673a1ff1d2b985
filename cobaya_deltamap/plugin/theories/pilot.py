"""Where a Cobaya model's posterior lies, from a few thousand evaluations with a fixed seed.

Walkers start from the Gaussian at the best fit, and move until they have forgotten it.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.plugin.prior_range import prior_range
from cobaya_deltamap.plugin.sampling.best_fit import approximate_samples, widened
from cobaya_deltamap.plugin.sampling.long_steps import LARGEST_PRIOR_CHANGE
from cobaya_deltamap.plugin.sampling.proposals import Proposals

_DRAWS, _STARTS, _WALKERS = 500, 100, 24
_STEPS, _MOST_SWEEPS = 8, 40  # of each walker between two fits of the proposal, and those fits
_TRAVEL = 5.0  # the sum of a walker's squared steps, in variances. An independent draw adds 2.
_GROWTH = 1.5  # of a variance in one sweep, above which the walkers are still spreading
_ACCEPTANCE = 0.3


class Pilot:
    """It remembers its last best fit, and starts from there when the model has changed."""

    def __init__(self, model: Any) -> None:
        self._model, self._rng = model, np.random.default_rng(0)
        self.bounds = np.array([prior_range(pdf) for pdf in model.prior.pdf])
        proposals = model.parameterization.get_sampled_params_proposals()
        self._proposals = {name: width for name, width in proposals.items() if width}
        pdfs = zip(model.prior.params, model.prior.pdf, strict=True)
        self._widths = np.array([self._proposals.get(k, pdf.std() / 10) for k, pdf in pdfs])
        self._best: Array | None = None

    def references(self, count: int) -> Array:
        """Draws from `ref`, which are never all the same."""
        options = {"ignore_fixed": True, "override_std": self._proposals, "warn_if_no_ref": False}
        draw = self._model.prior.reference
        return np.array([draw(1000, random_state=self._rng, **options) for _ in range(count)])

    def log_posterior(self, point: Array) -> float:
        return float(self._model.logposterior(point, return_derived=False).logpost)

    def rough_samples(self) -> Array:
        """Of the Gaussian, each pulled in for as long as it is far less likely than that says."""
        start = self._best
        if start is None or not np.isfinite(self.log_posterior(start)):
            start = self._model.get_valid_point(1000 * len(self.bounds), random_state=self._rng)[0]
        count = max(_DRAWS, (start.size + 1) * (start.size + 2))
        best, draws = approximate_samples(
            self.log_posterior, start, self._widths, self.bounds, count, self._rng
        )
        best, draws = widened(self._tried, best, draws, self.bounds, self._rng)
        self._best, self._draws, lowest = best, draws, self.log_posterior(best) - best.size - 5

        def likely(point: Array) -> Array:
            nearer = (best + (point - best) / 2**halvings for halvings in range(10))
            return next((each for each in nearer if self.log_posterior(each) > lowest), best)

        return np.array([likely(point) for point in self._draws[:_STARTS]])

    def samples(self, watched: list[int]) -> Array:
        """Of the posterior itself, at least in the columns `watched`."""
        rng, everything = self._rng, [range(len(self.bounds))]
        history = list(self.rough_samples())
        walkers, count = np.array(history[:_WALKERS]), len(self._draws)
        values = np.array([self.log_posterior(point) for point in walkers])
        step = Proposals.fit(self._draws, np.ones(count), everything).blocks[0]
        length, travel = 0.7, np.zeros(len(watched))
        for sweep in range(1, _MOST_SWEEPS + 1):
            accepted, before = 0, np.var(history[len(history) // 3 :], axis=0)[watched]
            for index in np.tile(np.arange(_WALKERS), _STEPS):
                trial, hastings = step.propose(walkers[index], length, rng)
                value = self._tried(walkers[index], trial)
                if rng.exponential() > values[index] - value - hastings:
                    travel += (trial - walkers[index])[watched] ** 2 / _WALKERS
                    walkers[index], values[index], accepted = trial, value, accepted + 1
                history.append(walkers[index].copy())
            later = np.array(history[len(history) // 3 :])
            now = np.var(history[-_WALKERS * _STEPS :], axis=0)[watched]
            if (travel > _TRAVEL * now).all() and (now < _GROWTH * before).all():
                break
            length = min(1.0, length * np.exp(2 * (accepted / _WALKERS / _STEPS - _ACCEPTANCE)))
            weights = np.repeat([2 / sweep**2 / count, 1 / len(later)], [count, len(later)])
            with suppress(np.linalg.LinAlgError):
                step = Proposals.fit(np.vstack([self._draws, later]), weights, everything).blocks[0]
        return later

    def _tried(self, point: Array, trial: Array) -> float:
        """Far out in a Gaussian prior, a spectrum can be too steep to have a likelihood at all."""
        before, after = map(self._model.prior.logps_internal, (point, trial))
        return -np.inf if before - after > LARGEST_PRIOR_CHANGE else self.log_posterior(trial)
