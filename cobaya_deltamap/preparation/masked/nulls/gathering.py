"""The null tests of every channel that has splits, and of the cleaned CMB."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.data.cells import Cells
from cobaya_deltamap.data.split_tests import BY_CHANCE, TESTS, SplitTests
from cobaya_deltamap.preparation.masked.exact.projector import ExactProjector, ExactValues
from cobaya_deltamap.preparation.masked.wavelet.projector import WaveletProjector, WaveletValues

from .bands import BandProducts, as_numbers, whitening
from .differences import contrasts, independent, sky_weights
from .exact import exact_sigmas
from .power import SmoothPower


@dataclass(frozen=True, eq=False)
class Tally:
    """The `ell`, `sigmas` and `spectra` of `SplitTests` for one part.

    `sums` has χ², its degrees of freedom and the number of modes, for each row and test. `shares`
    are those of the band that is worst off.
    """

    ell: Array
    sigmas: Array
    spectra: Array
    sums: Array
    shares: Array

    @classmethod
    def empty(cls, ell: Array, channels: int) -> "Tally":
        rows, tests = channels + 1, len(TESTS)
        sigmas, spectra = (np.full((rows, n, len(ell)), np.nan) for n in (tests, 4))
        return cls(ell, sigmas, spectra, np.zeros((rows, tests, 3)), np.zeros((rows, tests)))

    def add(self, row: int, test: int, sigmas: Array, correlation: Array, modes: Array) -> None:
        """`sigmas` has the bands of each difference. Those of the worst one are kept."""
        if np.isfinite(sigmas).all():
            chi2 = (sigmas * np.linalg.solve(correlation, sigmas.T).T).sum(axis=1)
            self.sigmas[row, test] = sigmas[chi2.argmax()]
            self.sums[row, test] = chi2.sum(), sigmas.size, modes.sum() * len(sigmas)
            beyond_chance = np.maximum(sigmas**2 - BY_CHANCE**2, 0).mean(axis=0)
            self.shares[row, test] = (beyond_chance / modes).max()


def split_tests(parts: Sequence[Tally]) -> SplitTests | None:
    """Those of all `parts` together, if any test was made."""
    if not any(part.sums.any() for part in parts):
        return None
    chi2, dof, modes = np.moveaxis(np.sum([part.sums for part in parts], axis=0), -1, 0)
    dof = np.where(dof > 0, dof, np.nan)
    sigmas, spectra = (
        np.concatenate([getattr(part, name) for part in parts], axis=-1)
        for name in ("sigmas", "spectra")
    )
    # The many modes of high ℓ must not hide a fault at the low ones, which measure r.
    shares = np.max([part.shares for part in parts], axis=0)
    shares[:, 1:] = np.maximum(shares, (chi2 - dof) / modes)[:, 1:]
    ell = np.vstack([part.ell for part in parts])
    return SplitTests(ell, sigmas, stats.chi2.sf(chi2, dof), shares, spectra)


def in_exact_part(
    projector: ExactProjector, values: Sequence[ExactValues], correlation: Array | None
) -> Tally:
    """As one band. `correlation` is that of the noise between channels."""
    lmin, lmax = projector.lmin, projector.basis.lmax
    tally = Tally.empty(np.array([[lmin, round((lmin + 2 * lmax) / 3), lmax]]), len(values))
    rms = np.array([n.level * v.excess**0.5 for n, v in zip(projector.noises, values, strict=True)])
    noise = np.outer(rms, rms) * (np.eye(rms.size) if correlation is None else correlation)
    for index, each in enumerate(values):
        if each.samples and each.excess and len(values) > 1:
            found = exact_sigmas(index, values, projector.basis, noise)
            for test, sigmas in enumerate(found, TESTS.index("gain")):
                tally.add(index, test, sigmas[:, None], np.eye(1), np.array([each.values.size]))
    return tally


def in_wavelet_part(
    projector: WaveletProjector, values: Sequence[WaveletValues], cells: Cells
) -> Tally:
    """The `cells` have the noise that the splits show, and no allowance for sources."""
    part = _WaveletTests(projector, values, cells)
    smooth = np.zeros(part.stated.shape)
    for index in part.differences:
        smooth[:, index] = part.of_channel(index)
    if len(values) > 1:
        part.of_cleaned(smooth)
    return part.tally


class _WaveletTests:
    """Fills a `tally`. Powers are sums of squares in each band, and harmonics have B and then E."""

    def __init__(
        self, projector: WaveletProjector, values: Sequence[WaveletValues], cells: Cells
    ) -> None:
        self._layout, self._bands = projector.weighting.layout, projector.weighting.bands
        totals = projector.tiling.totals
        self.stated = np.einsum("br,bri->bi", totals, projector.noise[0])
        self._noise = np.einsum("br,brij->bij", totals, cells.noise)
        self._units = (totals * cells.white()).sum(axis=1)
        splits = [np.stack([each.harmonics, each.e_harmonics], axis=1) for each in values]
        self._means = np.stack([each.mean(axis=0) for each in splits], axis=1)
        self.differences = {i: contrasts(each) for i, each in enumerate(splits) if len(each) > 1}
        self._numbers = [as_numbers(self._means, band) for band in self._bands]
        self._grams = [each @ each.mT for each in self._numbers]
        halves = [np.flatnonzero(band**2 >= band.max() ** 2 / 2) for band in self._bands]
        ell = np.array([[each[0], round(each.mean()), each[-1]] for each in halves])
        self.tally = Tally.empty(ell, len(values))

    def of_channel(self, index: int) -> Array:
        """Make its tests, and return the unbiased smooth fit to its power."""
        differences = self._independent(self.differences[index])
        skies = (self._sky(index, band, differences) for band in range(len(self._bands)))
        found = BandProducts.of(self._bands, ((differences, sky) for sky in skies))
        noise = self._layout.matchings[index].observation.channel.noise
        white = 1 / noise.power(self._bands.shape[1])[1, self.tally.ell[:, 1]]
        return self._add(index, found, self.stated[:, index], self.stated[:, index], white)

    def of_cleaned(self, smooth: Array) -> None:
        """For the combination of least power that keeps the CMB, with the channels' `smooth` noise.

        The CMB's own power does not change that combination.
        """
        most = max(map(len, self.differences.values()))
        inputs, expected = [], []
        for band, (gram, noise) in enumerate(zip(self._grams, self._noise, strict=True)):
            scale = gram[0].diagonal() ** -0.5
            weights = scale * np.linalg.lstsq(gram[0] * np.outer(scale, scale), scale)[0]
            weights /= weights.sum()
            cleaned = np.zeros((most, *self._means[:, 0].shape), complex)
            shares = np.zeros((most, weights.size))
            for index, each in self.differences.items():
                cleaned[: len(each)] += weights[index] * each
                shares[: len(each), index] = weights[index] / noise[index, index] ** 0.5
            inputs.append((self._independent(cleaned), 0 * cleaned[0]))
            rms = shares * np.sqrt([smooth[band], self.stated[band]])[:, None]
            expected.append(np.einsum("kci,ij,kcj->k", rms, noise, rms) / most)
        smooth, stated = np.transpose(expected)
        self._add(-1, BandProducts.of(self._bands, inputs), smooth, stated, np.ones(smooth.size))

    def _independent(self, differences: Array) -> Array:
        return independent(differences, whitening(self._bands, differences))

    def _sky(self, index: int, band: int, differences: Array) -> Array:
        if self._means.shape[1] == 1:
            return 0 * self._means[:, 0]
        own = as_numbers(differences.swapaxes(0, 1), self._bands[band])
        fields = zip(self._means, self._numbers[band], self._grams[band], own, strict=True)
        return np.array(
            [
                sky_weights(index, numbers, gram, rows, self._noise[band]) @ means
                for means, numbers, gram, rows in fields
            ]
        )

    def _add(
        self, row: int, found: BandProducts, expected: Array, stated: Array, white: Array
    ) -> Array:
        tally, power, between = self.tally, found.power, found.correlations
        for test, (own, correlation) in enumerate(zip(found.sigmas, between, strict=True), 1):
            tally.add(row, test, own, correlation, found.modes * (1 + (TESTS[test] != "EB")))
        modes = found.modes * found.sigmas.shape[1]
        fit = SmoothPower.of(power / expected, modes, between[-1], tally.ell[:, 1], white)
        smooth = fit.ratios * expected
        tally.sigmas[row, 0], tally.sums[row, 0] = fit.sigmas, (fit.chi2, fit.dof, modes.sum())
        tally.shares[row, 0] = fit.share
        tally.spectra[row] = [power, smooth * np.sqrt(2 / modes), smooth, stated] / self._units
        return fit.unbiased * expected
