"""Steps for Cobaya's `mcmc` that cross the posterior at once, where it is roughly Gaussian.

Cobaya's own steps are a random walk, which takes about 5d of them to forget a point in d
dimensions. These are Crank-Nicolson steps about a Student's t fitted to the chain so far: they
leave that distribution unchanged, so only the posterior's departure from it costs acceptance.
"""

from typing import Any

import numpy as np

from cobaya_deltamap.base.arrays import Array

_FREEDOM = 4  # of the t distribution, whose tails should be wider than the posterior's
_RANDOM_WALK_SHARE = 0.15  # these keep a chain moving where the fit is poor
_ACCEPTANCE = 0.3


def long_steps(sampler: Any) -> None:
    """A `callback_function` of `mcmc`. It mixes the long steps in, and refits them at each call."""
    if not isinstance(sampler.get_new_sample, _LongSteps):
        sampler.get_new_sample = _LongSteps(sampler)
    sampler.get_new_sample.refit()


class _LongSteps:
    """Each step moves the whitened coordinates of one of the sampler's blocks.

    The whitening is triangular, so a step leaves the parameters of slower blocks alone.
    """

    def __init__(self, sampler: Any) -> None:
        self._sampler, self._random_walk = sampler, sampler.get_new_sample
        names = list(sampler.model.parameterization.sampled_params())
        self._order = np.array([names.index(name) for block in sampler.blocks for name in block])
        sizes = np.array([len(block) for block in sampler.blocks])
        self._blocks = np.split(np.arange(len(names)), np.cumsum(sizes)[:-1])
        # A step renews a whole block, so a small one, such as r and τ, deserves more than its size.
        shares = np.sqrt(sizes) * np.array(sampler.oversampling_factors)
        self._shares = shares / shares.sum()
        self._lengths = np.full(len(sizes), 0.7)  # 1 forgets the current point
        self._tried, self._accepted = np.zeros((2, len(sizes)))
        self._fit: tuple[Array, Array] | None = None

    def refit(self) -> None:
        """Fit the later two thirds of the chain, and adapt the lengths to their acceptance."""
        chain, order = self._sampler.collection, self._order
        rates = (self._accepted + _ACCEPTANCE) / (self._tried + 1)
        self._lengths = np.minimum(self._lengths * np.exp(2 * (rates - _ACCEPTANCE)), 1.0)
        self._tried[:] = self._accepted[:] = 0
        if len(chain) < 10 * len(order):
            return
        options = {"first": len(chain) // 3, "tempered": True}
        try:
            factor = np.linalg.cholesky(chain.cov(**options)[np.ix_(order, order)])
        except np.linalg.LinAlgError:  # a parameter has not moved yet
            return
        self._fit = chain.mean(**options)[order], factor

    def __call__(self) -> bool:
        sampler = self._sampler
        rng, current = sampler._rng, sampler.current_point
        if self._fit is None or rng.random() < _RANDOM_WALK_SHARE:
            return bool(self._random_walk())
        (mean, factor), index = self._fit, rng.choice(len(self._blocks), p=self._shares)
        block, length = self._blocks[index], self._lengths[index]
        old = np.linalg.solve(factor, current.values[self._order] - mean)[block]
        # A t is a Gaussian with a random variance, which is drawn here given the current point.
        variance = (_FREEDOM + old @ old) / rng.chisquare(_FREEDOM + len(block))
        noise = np.sqrt(variance) * rng.standard_normal(len(block))
        new = np.sqrt(1 - length**2) * old + length * noise
        trial = current.values.copy()
        trial[self._order] += factor[:, block] @ (new - old)
        result = sampler.model.logposterior(trial)
        # The sampler divides both by its temperature, which must not apply to the t.
        correction = sampler.temperature * (_log_student(old) - _log_student(new))
        accept = bool(sampler.metropolis_accept(result.logpost + correction, current.logpost))
        sampler.process_accept_or_reject(accept, trial, result)
        self._tried[index] += 1
        self._accepted[index] += accept
        return accept


def _log_student(x: Array) -> float:
    return float(-(_FREEDOM + len(x)) / 2 * np.log1p(x @ x / _FREEDOM))
