"""Mixing the steps of `proposals` into Cobaya's `mcmc`."""

from contextlib import suppress
from typing import Any

import numpy as np
from cobaya.model import LogPosterior

from cobaya_deltamap.base.arrays import Array

from .internals import check_sampler
from .proposals import Proposals, blind_step

_RANDOM_WALK_SHARE = 0.1  # these keep a chain moving where the fit is poor
_ACCEPTANCE = 0.3
_LARGEST_PRIOR_CHANGE = 50.0  # in its logarithm: from the mean to 10σ
# Beside √size for a block's step: the weight of r's own step, and of all the others' together.
_WEIGHT_OF_R, _WEIGHT_OF_OTHERS = 1.5, 0.3


def long_steps(sampler: Any) -> None:
    """A `callback_function` of `mcmc`. It mixes the long steps in, and refits them at each call."""
    if not isinstance(getattr(sampler, "get_new_sample", None), _LongSteps):
        check_sampler(sampler)
        sampler.get_new_sample = _LongSteps(sampler)
    sampler.get_new_sample.refit()


class _LongSteps:
    """Stands in for the sampler's own step.

    If a parameter has not moved by the first fit, Cobaya learns a width of zero for it, and would
    never move it again. So there are blind steps until a fit succeeds.
    """

    def __init__(self, sampler: Any) -> None:
        self._sampler, self._random_walk = sampler, sampler.get_new_sample
        self._names = list(sampler.model.parameterization.sampled_params())
        self._blocks = [[self._names.index(name) for name in block] for block in sampler.blocks]
        weights = _weights(self._names, self._blocks, sampler.oversampling_factors)
        self._thresholds = np.cumsum(weights)[:-1] / weights.sum()
        self._lengths = np.full(len(self._blocks), 0.7)
        self._tried, self._accepted = np.zeros((2, len(self._blocks)))
        self._refits = 0
        self._widths = np.sqrt(np.diag(sampler.proposer.get_covariance()))
        self._proposals: Proposals | None = None

    def refit(self) -> None:
        """Fit the later two thirds of the chain, and adapt the lengths to their acceptance.

        A step that depends on where the chain has just been biases it, so the adaptation dies away.
        """
        self._refits += 1
        rates = (self._accepted + _ACCEPTANCE) / (self._tried + 1)
        gain = min(2.0, 20 / self._refits)
        self._lengths = np.minimum(self._lengths * np.exp(gain * (rates - _ACCEPTANCE)), 1.0)
        self._tried[:] = self._accepted[:] = 0
        chain = self._sampler.collection
        if len(chain) >= 10 * len(self._names):
            table = chain.data[["weight", *self._names]].to_numpy(float)
            rows = table[len(chain) // 3 : len(chain)]
            with suppress(np.linalg.LinAlgError):
                self._proposals = Proposals.fit(rows[:, 1:], rows[:, 0], self._blocks)

    def __call__(self) -> bool:
        rng, point = self._sampler.random_state, self._sampler.current_point.values
        if rng.random() < _RANDOM_WALK_SHARE:
            return bool(self._random_walk())
        if self._proposals is None:
            return self._try(*blind_step(point, self._widths, rng))
        choice = int(self._thresholds.searchsorted(rng.random(), side="right"))
        if choice < len(self._names):
            return self._try(*self._proposals.lines[choice].propose(point, rng))
        block = choice - len(self._names)
        accept = self._try(*self._proposals.blocks[block].propose(point, self._lengths[block], rng))
        self._tried[block] += 1
        self._accepted[block] += accept
        return accept

    def _try(self, trial: Array, hastings: float) -> bool:
        """A step that changes the prior enormously is refused unseen, and so is its reverse.

        Far out in a Gaussian prior, a spectrum can be too steep to have a likelihood at all.
        """
        sampler, prior = self._sampler, self._sampler.model.prior
        change = prior.logps_internal(trial) - prior.logps_internal(sampler.current_point.values)
        if abs(change) > _LARGEST_PRIOR_CHANGE:
            result = LogPosterior(logpost=-np.inf, logpriors=[-np.inf], loglikes=[])
        else:
            result = sampler.model.logposterior(trial)
        # The sampler divides both by its temperature, which must not apply to the proposal.
        corrected = result.logpost + sampler.temperature * hastings
        accept = bool(sampler.metropolis_accept(corrected, sampler.current_point.logpost))
        sampler.process_accept_or_reject(accept, trial, result)
        return accept


def _weights(names: list[str], blocks: list[list[int]], oversampling: list[int]) -> Array:
    """How often to take each parameter's step, and then each block's.

    A step renews a whole block, so a small one, such as r and τ, deserves more than its size.
    """
    lines = np.array([_WEIGHT_OF_R if n == "r" else _WEIGHT_OF_OTHERS / len(names) for n in names])
    whole = np.sqrt([len(block) for block in blocks]) * oversampling
    for index, (block, factor) in enumerate(zip(blocks, oversampling, strict=True)):
        lines[block] *= factor
        if len(block) == 1:  # its parameter's own step does the same better
            lines[block], whole[index] = np.maximum(lines[block], whole[index]), 0.0
    return np.append(lines, whole)
