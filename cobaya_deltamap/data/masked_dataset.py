"""Format 2: what is kept of maps that were masked before anything else was done to them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import healpy as hp
import numpy as np

from cobaya_deltamap.base import linalg
from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.physics.harmonics import (
    as_pairs,
    lmax_of,
    multipoles,
    per_mode,
    quarter_turn,
    synthesize,
)

from .cells import Cells
from .coverage import SkyCoverage
from .dataset import Channel, Dataset
from .noise_sources import NoiseSources
from .split_tests import SplitTests

_LEAST_KEPT = 1e-6  # of a mode's power


@dataclass(frozen=True, eq=False)
class Functionals:
    """Orthonormal linear functionals of the kept sky, and their response to the CMB.

    Each is complex. With a_ℓm = E + iB of a map times the weight, their values are `basis @ a`.
    Where they are treated as n real numbers, the real parts come first. `weight` is a coarse copy.

    `response` has their values for each E mode of the low multipoles, beam included. Above those,
    EE adds Σ (`band_weights` @ C_ℓ) `bands` to their covariance. B modes give i times the values.
    If E and B were filtered differently, `filtering` has a further factor on the a_ℓm of each.
    """

    weight: Array
    basis: Array
    response: Array
    bands: Array
    band_weights: Array
    filtering: Array | None = None

    @property
    def field_factors(self) -> Array:
        """`filtering`, or else ones: rows E and B, from ℓ = 0 to `reach`."""
        return np.ones((2, self.reach + 1)) if self.filtering is None else self.filtering

    @property
    def lmax(self) -> int:
        """That of the harmonics from which they are built."""
        return lmax_of(self.basis)

    @property
    def reach(self) -> int:
        """The highest ℓ of the sky that they see."""
        return self.band_weights.shape[1] - 1

    @property
    def size(self) -> int:
        """n."""
        return 2 * len(self.basis)

    @property
    def modes(self) -> Array:
        """One row for each E and then B mode of the low multipoles: its n values."""
        values = as_pairs(self.response.T)
        rows = np.concatenate([values, quarter_turn(values)]).reshape(2 * len(values), -1)
        return per_mode(self.field_factors, lmax_of(self.response))[:, None] * rows

    def covariance(self, spectra: Array) -> Array:
        """That of the n values, for a sky with these EE and BB up to `reach`."""
        modes, weights = self.modes, spectra * self.field_factors**2 @ self.band_weights.T
        from_e, from_b = np.tensordot(weights, self.bands, 1)
        low = (modes.T * per_mode(spectra, lmax_of(self.response))) @ modes
        return low + from_e + linalg.turned_covariance(from_b)

    def window(self, rows: Array) -> Array:
        """What EE and BB of 1 at each ℓ add to the mean square of these combinations of values."""
        low = ((self.modes @ rows.T) ** 2).mean(axis=1).reshape(2, -1).sum(axis=0)
        gram = rows.T @ rows / len(rows)
        bands = np.tensordot([gram, linalg.turned_covariance(gram)], self.bands, ([1, 2], [1, 2]))
        above = (bands @ self.band_weights * self.field_factors**2).sum(axis=0)
        return np.bincount(multipoles(lmax_of(self.response)), low, self.reach + 1) + above

    @cached_property
    def unfiltering(self) -> Array:
        """The matrix that undoes the beam and the filter, so that C_ℓ = 1 has unit covariance.

        Noise has not been through them.
        """
        values, vectors = np.linalg.eigh(self.covariance(np.ones((2, self.reach + 1))))
        return (vectors / np.sqrt(np.maximum(values, _LEAST_KEPT))) @ vectors.T

    def patterns(self, nside: int) -> Iterator[Array]:
        """The Q/U map by which each real part weights the sky."""
        weight = hp.ud_grade(self.weight, nside)
        return (weight * synthesize(as_pairs(row.conj()), nside) for row in self.basis)


def kept_pixels(functionals: Functionals | None, cells: Cells | None) -> Array:
    """The `mask` of a dataset: where its first part has any weight."""
    if functionals:
        return functionals.weight > 0
    assert cells
    return cells.regions >= 0


@dataclass(frozen=True, eq=False, kw_only=True)
class MaskedDataset(Dataset):
    """It has an exact part, with `functionals` and their `coverage`, wavelet `cells`, or both.

    `maps` holds the real and imaginary values of the functionals, in µK_CMB √sr. The `matrix` of a
    channel's noise is n × n, with the trace of white noise of 1 µK·arcmin. `noise_correlation` has
    the correlation coefficients of that noise between channels, or is None if there are none.
    `split_tests` are the null tests between splits, if any were made.
    """

    format = 2

    functionals: Functionals | None
    coverage: SkyCoverage | None
    cells: Cells | None = None
    noise_correlation: Array | None = None
    split_tests: SplitTests | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        shape = (len(self.channels), 2, len(self.functionals.basis) if self.functionals else 0)
        if self.maps.shape != shape or not np.isfinite(self.maps).all():
            raise InputError(f"{self.source}: expected finite values of shape {shape}.")

    @property
    def parts(self) -> tuple[str, ...]:
        return ("exact",) * bool(self.functionals) + ("wavelet",) * bool(self.cells)

    @property
    def lmax(self) -> int:
        exact = self.functionals.reach if self.functionals else 0
        return max(exact, self.cells.response.shape[-1] - 1 if self.cells else 0)

    @property
    def summary(self) -> str:
        words = []
        if self.functionals:
            words.append(f"E and B modes up to ℓ = {self.functionals.lmax}")
        if self.cells:
            words.append("B modes from ℓ = {} to {}".format(*self.cells.scales))
        return ", ".join(words + ["delensed by a template"] * bool(self.delensing))

    @property
    def sky_fraction(self) -> float:
        coverage = self.cells.coverage if self.cells and not self.coverage else self.coverage
        return coverage.effective if coverage else 0.0

    def depth(self, channel: Channel) -> float:
        return channel.noise.level

    def rms(self) -> Array:
        """That of the exact part's modes or, without one, of the wavelet part's."""
        if self.cells and not self.functionals:
            power = np.einsum("br,brii->i", self.cells.modes, self.cells.products)
        else:
            power = (self.maps**2).sum(axis=(1, 2))
        return np.sqrt(power / (8 * np.pi * self.sky_fraction))

    @property
    def with_splits(self) -> Array:
        """Whether each channel had any."""
        if self.cells:
            return self.cells.splits > 1
        if self.split_tests:
            return np.isfinite(self.split_tests.p_values[:-1]).sum(axis=1) > 0
        return np.zeros(len(self.channels), bool)

    def select(self, names: Sequence[str]) -> "MaskedDataset":
        rows, whole = [self.index(name) for name in names], self.noise_correlation
        cells = self.cells and self.cells.select(rows)
        correlation = None if whole is None else whole[rows][:, rows]
        tests = self.split_tests and self.split_tests.select(rows)
        return replace(
            super().select(names), cells=cells, noise_correlation=correlation, split_tests=tests
        )

    @cached_property
    def noise_sources(self) -> NoiseSources:
        """The exact part's noise as a mixture of independent ones."""
        try:
            return NoiseSources.of(self.channels, self.noise_correlation)
        except np.linalg.LinAlgError as error:
            raise InputError(
                f"{self.source}: the `noise_correlation` is impossible: {error}. Correct it, or "
                "prepare the dataset again."
            ) from None

    @property
    def eb_advice(self) -> str:
        if self.cells is None or self.cells.eb is not None:
            return ""
        return "This wavelet part keeps no EB. For polarization angles, prepare the dataset again."

    def misfit_cause(self, low: bool, row: int | None) -> str:
        splits = self.cells.splits if self.cells else np.ones(len(self.channels))
        if (splits.min() if row is None else splits[row]) == 1:
            return super().misfit_cause(low, row)
        if low:
            return "the splits seem to differ by more than noise. Check their gains and beams."
        return (
            "the splits seem not to be independent, or the foreground model does not fit. "
            "Noise that splits share passes for sky."
        )

    def has_setup_of(self, other: Dataset) -> bool:
        if not isinstance(other, MaskedDataset) or self.parts != other.parts:
            return False
        if not np.array_equal(self.removed_spectra(), other.removed_spectra()):  # type: ignore[arg-type]
            return False
        if self.functionals:
            same = self.noise_correlation is other.noise_correlation
            return same and self.functionals is other.functionals and super().has_setup_of(other)
        # The cells hold their own noise, which splits measure anew in each realization.
        ours, theirs = ([(c.name, c.band) for c in each.channels] for each in (self, other))
        return ours == theirs and np.array_equal(self.mask, other.mask)
