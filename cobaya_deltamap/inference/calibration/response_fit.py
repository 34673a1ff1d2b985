"""The gains, band shifts and noise that fit the products between channels, by Gauss-Newton steps.

In each sample, which is one field in one group of modes, the mean of the products is

    C = M Σ Mᵀ + N

M has the `Columns` times the gains, and N is the stated noise times the `NoiseModel`. Σ is free in
every sample, so the fit knows nothing of r. It holds only that the CMB, the foregrounds and the
noise are independent, and that a foreground's spectrum varies by about its typical scatter, or by
as much more as the data show. Every parameter is scaled to a prior of unit variance.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.linalg import NotConverged

from .columns import Columns
from .noise_model import DEPARTURES, LEVELS, NoiseModel
from .samples import LocalFit, Samples, Weights

_SCATTER = 1.5  # typical ones: the least prior on a spectrum's variation
_FINE = 0.15  # the share of that variance that is expected in each pattern on small scales
_FREE = 30.0  # of its own size: the prior on an entry of Σ without derivatives
_SHAPE_WIDTHS = (0.0, 0.03, 0.1, 0.3, 1.0)
_ALLOWANCE, _FALL = 1e-3, 3.0  # the first share of a channel's power, and the ratio to the next
_HARMLESS = 10.0  # such an allowance over the noise
_MAX_STEPS = 40
_FAR, _NEAR, _TOLERANCE = 100.0, 30.0, 0.3  # on the χ² that a step gains
_LONGEST = 0.7  # change of ln f in one step, and ten times that of ln gain

_Weigh = Callable[[Array, Array], Weights]  # from the noise and the columns


@dataclass(frozen=True, eq=False)
class Response:
    """ln gain, the shift in GHz and the `noise` terms of each channel, and the `means`.

    Each `*_errors` has a further first axis of independent errors of one sigma.
    """

    gains: Array
    shifts: Array
    noise: Array
    means: Array
    gain_errors: Array
    shift_errors: Array
    noise_errors: Array


@dataclass(frozen=True, eq=False)
class _Linear:
    """The fit near `values`: their Fisher matrix, and that times their best values."""

    values: Array
    information: Array
    pull: Array


class ResponseFit:
    """The parameters are the gains, shifts, means and noise, and patterns in the entries of Σ.

    The mean parameters stand in for the mean of a first derivative's product with its foreground.
    """

    def __init__(
        self, samples: Samples, columns: Columns, noise: NoiseModel, gains: Array, shifts: Array
    ) -> None:
        """`gains` and `shifts` are the widths of their priors."""
        self._samples, self._columns, self._noise = samples, columns, noise
        count, orders = gains.size, columns.orders[columns.pairs].sum(axis=0)
        self._sizes, self._patterns, self._entries = _entry_sizes(samples, columns)
        sizes = (count, count, columns.mean_count, noise.groups.size, self._entries.size)
        self._gains, self._shifts, self._means, self._levels, self._common = (
            slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)
        )
        shapes = np.where(noise.groups != LEVELS, _SHAPE_WIDTHS[-2], 1.0)
        self._widths = np.concatenate([gains, shifts, np.ones(sizes[2]), shapes, np.ones(sizes[4])])
        self._varies, self._spreads = orders > 0, np.where(orders > 0, 1.0, _FREE)
        self._slopes = self._true_noise(np.zeros(noise.design.shape[:3]))[1]

    def solve(self, shape_cost: float) -> Response:
        """A departure from the noise's stated shape has to gain `shape_cost` in −2 ln Z.

        Raises `LinAlgError` for data that are far from those of any such instrument.
        """
        values = np.zeros(self._widths.size)
        for allowance in self._allowances():
            values = self._best(self._converge(values, _FAR, partial(self._by_data, allowance)))
        found = self._converge(values, _NEAR, self._by_sky)
        self._choose_shapes(found, shape_cost)
        found = self._converge(self._best(found), _TOLERANCE, self._by_sky)
        root = np.linalg.inv(np.linalg.cholesky(self._precision(found, self._widths)))
        errors, design = root * self._widths, self._noise.design
        values = self._best(found)
        return Response(
            gains=values[self._gains],
            shifts=values[self._shifts],
            noise=design @ values[self._levels],
            means=values[self._means],
            gain_errors=errors[:, self._gains],
            shift_errors=errors[:, self._shifts],
            noise_errors=np.moveaxis(design @ errors[:, self._levels].T, -1, 0),
        )

    def _allowances(self) -> Iterator[float]:
        """The falling shares of each channel's power that the first steps take for noise.

        Where a gain's error leaks more than the noise, those steps drop the brightest foreground,
        and so lose their hold on the gain. Faint samples prevent that, but there may be none.
        """
        faintest = (self._samples.power / self._samples.noise_power).max(axis=1).min()
        allowance = _ALLOWANCE
        while allowance * faintest > _HARMLESS:
            yield allowance
            allowance /= _FALL
        yield 0.0

    def _by_data(self, allowance: float, noise: Array, _columns: Array) -> Weights:
        """The weights of steps that are far from the fit."""
        allowed = allowance * self._samples.products * np.eye(noise.shape[1])
        return Weights.of_data(self._samples, noise + allowed)

    def _by_sky(self, noise: Array, columns: Array) -> Weights:
        squares = np.equal(*self._columns.pairs)
        typical = (self._sizes * np.where(self._varies, self._spreads, 1))[:, squares]
        return Weights.of_sky(self._samples, noise, columns * np.sqrt(typical)[:, None])

    def _best(self, found: _Linear) -> Array:
        return found.values + self._step(found)[0]

    def _converge(self, values: Array, tolerance: float, weigh: _Weigh) -> _Linear:
        share, last = 1.0, np.zeros(values.size)
        for _ in range(_MAX_STEPS):
            found = self._linear(values, weigh)
            step, gain = self._step(found)
            if gain < tolerance:
                return found
            if step @ found.information @ last < -gain / 2:
                share /= 2
            of_noise = (self._noise.design @ step[self._levels])[self._samples.fields]
            changes = (self._slopes * of_noise).sum(axis=2)
            length = max(np.abs(changes).max(), 10 * np.abs(step[self._gains]).max())
            last = step * min(share, _LONGEST / max(length, _LONGEST))
            values = values + last
        raise NotConverged("the calibration did not converge")

    def _precision(self, found: _Linear, widths: Array) -> Array:
        return widths[:, None] * found.information * widths + np.eye(widths.size)

    def _step(self, found: _Linear) -> tuple[Array, float]:
        """The step to the best values, and the χ² that it should gain."""
        widths = self._widths
        best = widths * cho_solve(cho_factor(self._precision(found, widths)), widths * found.pull)
        step = best - found.values
        scaled = step[widths > 0] / widths[widths > 0]
        return step, float(step @ found.information @ step + scaled @ scaled)

    def _choose_shapes(self, found: _Linear, shape_cost: float) -> None:
        """The widths with the highest evidence, first for the difference between E and B.

        The channels' own shapes never vary more than the one that they share. Few channels cannot
        tell the two apart, and those whose noise they do not see would be left without 1/f.
        """

        def with_widths(groups: tuple[int, int], pair: tuple[float, float]) -> Array:
            widths = self._widths.copy()
            for group, width in zip(groups, pair, strict=True):
                widths[self._levels][self._noise.groups == group] = width
            return widths

        def cost(groups: tuple[int, int], pair: tuple[float, float]) -> float:
            widths = with_widths(groups, pair)
            factor, pull = cho_factor(self._precision(found, widths)), widths * found.pull
            volume = 2 * np.log(factor[0].diagonal()).sum()
            return volume - pull @ cho_solve(factor, pull) + shape_cost * np.count_nonzero(pair)

        for groups in DEPARTURES:
            pairs = combinations_with_replacement(_SHAPE_WIDTHS, 2)
            self._widths = with_widths(groups, min(pairs, key=partial(cost, groups)))

    def _true_noise(self, terms: Array) -> tuple[Array, Array]:
        """N in each sample, and the derivatives of each channel's ln f in its `terms`."""
        samples = self._samples
        factors, slopes = self._noise.factors(terms[samples.fields], samples.windows)
        rms = np.exp(factors * samples.stated / 2)
        return samples.noise * rms[:, None] * rms[..., None], slopes * samples.stated[..., None]

    def _linear(self, values: Array, weigh: _Weigh) -> _Linear:
        """Σ is linear, so it is solved for, and the other derivatives are taken at its best.

        They are those of the spectra alone, each relative to its reference channel. A change that
        only scaled Σ would ease its priors, and draw the fit away from the true instrument.
        """
        gains, (first, second) = np.exp(values[self._gains])[:, None], self._columns.pairs
        slopes = self._columns.slopes(values[self._means], values[self._shifts])
        columns, in_means, in_shifts = (gains * each for each in slopes)
        noise, in_terms = self._true_noise(self._noise.design @ values[self._levels])
        weights = weigh(noise, columns)
        whitener = weights.whitener
        seen, units = whitener @ columns, whitener.mT

        halves = np.where(first == second, 0.5, 1.0)[:, None]
        of_entries = weights.outer(seen.mT[:, first] * halves, seen.mT[:, second])
        of_entries *= self._sizes[..., None]
        local, common = LocalFit(of_entries, self._spreads), self._patterns @ values[self._common]
        measured = weights.packed(whitener @ (self._samples.products - noise) @ units)
        left, own = local.separate(measured[:, None] - common[:, None] @ of_entries)
        plain = self._columns.orders == 0
        through = self._columns.matrices(self._sizes * (common + own[:, 0]))[:, plain] @ seen.mT
        in_mean = whitener[:, None] @ in_means[..., plain] @ through[:, None]
        scaled = weights.outer(seen.mT[:, plain], through)

        def of_rows(change: Array) -> Array:
            at_reference = self._columns.at_reference * change[:, plain] / columns[:, plain]
            return weights.outer(units, change[:, plain] @ through) - at_reference @ scaled

        changes = [
            of_rows(columns),
            of_rows(in_shifts),
            weights.packed(in_mean + in_mean.mT),
            weights.outer(units, noise @ units / 2),
            of_entries,
        ]
        rows, design = local.separate(np.concatenate(changes, axis=1))[0], self._design(in_terms)
        flat = design.reshape(-1, values.size)
        information = flat.T @ (rows @ rows.mT @ design).reshape(flat.shape)
        pull = flat.T @ (rows @ left.mT).ravel() + information @ values
        self._widen(own[:, 0], local, values[self._common])
        return _Linear(values, information, pull)

    def _widen(self, own: Array, local: LocalFit, common: Array) -> None:
        """MacKay's update of each entry's rms about its patterns, but never below the typical one.

        The prior of a pattern gives way to its `common` amplitude, or the noise would take a share.
        """
        measured = (1 - local.variances()).sum(axis=0)
        spreads = np.sqrt(((own**2).sum(axis=0) + 1) / (measured + 1))
        self._spreads = np.where(self._varies, np.maximum(spreads, 1), _FREE)
        self._widths[self._common] = np.maximum(self._spreads[self._entries], np.abs(common))

    def _design(self, in_terms: Array) -> Array:
        """In each sample, what the parameters do to the gains, shifts, means, ln f and entries."""
        start, (samples, count), entries = self._levels.start, in_terms.shape[:2], self._varies.size
        design = np.zeros((samples, start + count + entries, self._widths.size))
        design[:, :start, :start] = np.eye(start)
        of_noise = in_terms[:, :, None] @ self._noise.design[self._samples.fields]
        design[:, start : start + count, self._levels] = of_noise[:, :, 0]
        design[:, -entries:, self._common] = self._patterns
        return design


def _entry_sizes(samples: Samples, columns: Columns) -> tuple[Array, Array, Array]:
    """The typical size of each entry of Σ in each sample, what each pattern adds to the entries in
    units of that, and the entry that each pattern belongs to.

    A variation of the spectrum turns E into B, so the larger of the two fields counts. One on small
    scales has a flatter power than its foreground, which would otherwise pass for noise.
    """
    power, noise = samples.power, samples.noise_power
    sky = np.maximum(power - noise, noise / np.sqrt(samples.modes)[:, None])
    sky = np.maximum(sky, sky[samples.twins])
    own = np.column_stack([sky[:, columns.references], np.maximum(power, noise).min(axis=1)])
    modulated = samples.modulated[..., [*columns.references, 0]][..., columns.owners]
    modulated *= _FINE * (columns.orders > 0)
    powers = np.concatenate([own[:, None, columns.owners], modulated], axis=1)
    rms = np.sqrt(powers) * _SCATTER**columns.orders
    sizes = np.linalg.norm(rms, axis=1)[:, columns.pairs].prod(axis=1)
    shares = rms[..., columns.pairs].prod(axis=2) / sizes[:, None]
    kinds, entries = np.nonzero(shares.any(axis=0) & (columns.orders[columns.pairs].sum(0) > 1))
    return sizes, shares[:, None, kinds, entries] * np.eye(sizes.shape[1])[:, entries], entries
