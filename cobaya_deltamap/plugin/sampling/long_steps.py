"""Starting Cobaya's `mcmc` at the best fit, and mixing long steps into it."""

from contextlib import suppress
from typing import Any

import numpy as np
from cobaya.model import LogPosterior

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.plugin.internals import check_sampler
from cobaya_deltamap.plugin.prior_range import prior_range

from .best_fit import approximate_samples, widened
from .proposals import Proposals, blind_step
from .surrogate import SurrogateStep

_RANDOM_WALK_SHARE = 0.1  # these keep a chain moving where the fit is poor
_SURROGATE_SHARE = 0.85  # times its acceptance
_ACCEPTANCE = 0.3
LARGEST_PRIOR_CHANGE = 50.0  # in its logarithm: from the mean to 10σ
# Beside √size for a block's step: the weight of r's own step, and of all the others' together.
_WEIGHT_OF_R, _WEIGHT_OF_OTHERS = 1.5, 0.3
_GROWTH = 1.25  # of the chain, from one fit of the surrogate to the next
_DISPERSION = 2.0  # of the starting points, over the posterior's width
_GAUSSIAN_SAMPLES = 1000


def long_steps(sampler: Any) -> None:
    """A `callback_function` of `mcmc`, which gives its `sampler` steps across the posterior.

    It refits them at each call. With `callback_every: 1` that is each convergence test, and it
    moves a new chain to the best fit after its first step.
    """
    steps = getattr(sampler, "get_new_sample", None)
    if not isinstance(steps, _LongSteps):
        check_sampler(sampler)
        sampler.get_new_sample = steps = _LongSteps(sampler)
        if _needs_a_start(sampler):
            steps.start_at_best_fit()
        steps.refit()
    elif sampler.callback_every.value > 1 or sampler.n() % sampler.learn_every.value == 0:
        steps.refit()


def _needs_a_start(sampler: Any) -> bool:
    """Not if it has a history or the user's own `covmat`, or is to be shorter than the search."""
    short = sampler.max_samples < 10 * sampler.model.prior.d()
    return sampler.n() == 1 and sampler.covmat is None and not short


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
        self._bounds = np.array([prior_range(pdf) for pdf in sampler.model.prior.pdf])
        self._proposals: Proposals | None = None
        self._surrogate: SurrogateStep | None = None
        self._surrogate_rows, self._surrogate_share = 0, 0.0
        self._outcomes: list[bool] = []  # of the surrogate's steps
        self._rejected: list[Array] = []  # points, each followed by its ln posterior

    def start_at_best_fit(self) -> None:
        """Move to a point about the best fit, and take the first steps from its curvature.

        Each MPI rank searches from its own draw of `ref`, so a second peak still shows in R − 1.
        """
        sampler, model = self._sampler, self._sampler.model
        sampler.log.info("Seeking the best fit, to start the chain about it.")

        def log_posterior(x: Array) -> float:
            return model.logposterior(x, return_derived=False).logpost / sampler.temperature

        best, samples = approximate_samples(
            log_posterior,
            sampler.current_point.values,
            self._widths,
            self._bounds,
            _GAUSSIAN_SAMPLES,
            sampler.random_state,
        )
        if len(model.likelihood) > 1:  # ours is smooth
            best, samples = widened(
                lambda _, x: log_posterior(x), best, samples, self._bounds, sampler.random_state
            )
        self._proposals = Proposals.fit(samples, np.ones(len(samples)), self._blocks)
        sampler.proposer.set_covariance(np.atleast_2d(np.cov(samples.T)))
        # Where the Gaussian is a poor guide, a point can be far less likely than it says.
        lowest = model.logpost(best) - sampler.temperature * _DISPERSION**2 * (best.size + 3)
        for start in (*(best + _DISPERSION * (samples[:20] - best)), best):
            if (result := model.logposterior(start)).logpost > lowest:
                sampler.current_point.add(start, result)
                break
        sampler.log.info("The chain goes on from %s", sampler.current_point)

    def refit(self) -> None:
        """Fit the later two thirds of the chain, and adapt the steps to their acceptance.

        A step that depends on where the chain has just been biases it, so the adaptation dies away.
        """
        self._refits += 1
        rates = (self._accepted + _ACCEPTANCE) / (self._tried + 1)
        gain = min(2.0, 20 / self._refits)
        self._lengths = np.minimum(self._lengths * np.exp(gain * (rates - _ACCEPTANCE)), 1.0)
        self._tried[:] = self._accepted[:] = 0
        chain = self._sampler.collection
        if len(chain) >= 10 * len(self._names):
            table = chain.data[["weight", *self._names, "minuslogpost"]].to_numpy(float)
            rows = table[len(chain) // 3 : len(chain)]
            with suppress(np.linalg.LinAlgError):
                self._proposals = Proposals.fit(rows[:, 1:-1], rows[:, 0], self._blocks)
                if len(chain) >= _GROWTH * self._surrogate_rows:
                    self._refit_surrogate(rows)

    def _refit_surrogate(self, rows: Array) -> None:
        """Its step moves every block, so it gets less room where some are much faster."""
        sampler = self._sampler
        known = np.vstack([np.column_stack([rows[:, 1:-1], -rows[:, -1]]), *self._rejected])
        self._surrogate = SurrogateStep(
            rows[:, 1:-1], rows[:, 0], known, self._bounds, sampler.random_state
        )
        acceptance = max((sum(self._outcomes) + 6) / (len(self._outcomes) + 10), 0.1)
        self._surrogate_share = _SURROGATE_SHARE * acceptance / max(sampler.oversampling_factors)
        self._surrogate_rows, self._outcomes = len(sampler.collection), []
        del self._rejected[: len(self._rejected) // 4]

    def __call__(self) -> bool:
        sampler = self._sampler
        rng, point = sampler.random_state, sampler.current_point.values
        if self._surrogate and rng.random() < self._surrogate_share:
            if proposal := self._surrogate.propose(point):
                self._outcomes.append(self._try(*proposal))
            else:
                self._outcomes.append(False)
                sampler.process_accept_or_reject(False, point, sampler.current_point.results)
            return self._outcomes[-1]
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
        if abs(change) > LARGEST_PRIOR_CHANGE:
            result = LogPosterior(logpost=-np.inf, logpriors=[-np.inf], loglikes=[])
        else:
            result = sampler.model.logposterior(trial)
        # The sampler divides both by its temperature, which must not apply to the proposal.
        corrected = result.logpost + sampler.temperature * hastings
        accept = bool(sampler.metropolis_accept(corrected, sampler.current_point.logpost))
        sampler.process_accept_or_reject(accept, trial, result)
        if not accept and np.isfinite(result.logpost):
            self._rejected.append(np.append(trial, result.logpost / sampler.temperature))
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
