"""Format 3: B-mode cross-spectra between channels, as an experiment publishes them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.physics.bands import Band
from cobaya_deltamap.physics.cmb import reference_spectra
from cobaya_deltamap.physics.windows import ARCMIN

from .dataset import Channel, Dataset, Noise

HAMIMECHE_LEWIS, GAUSSIAN, WISHART = "Hamimeche-Lewis", "Gaussian", "Wishart"
_MATRICES = ("values", "window_rows", "noise", "fiducial", "removed", "ee", "eb")


def pair_numbers(channels: int) -> Array:
    """The place of each pair of channels in the order of `numpy.tril_indices`, as a matrix."""
    numbers = np.zeros((channels, channels), int)
    rows, columns = np.tril_indices(channels)
    numbers[rows, columns] = numbers[columns, rows] = np.arange(rows.size)
    return numbers


def pairs_of(names: Sequence[str]) -> list[tuple[str, str]]:
    """Every pair of these channels, in the order of `pair_numbers`."""
    return [(first, second) for row, second in enumerate(names) for first in names[: row + 1]]


@dataclass(frozen=True, eq=False, kw_only=True)
class CrossSpectra:
    """Band powers in µK_CMB². `values`, `noise` and `fiducial` are bands × channels × channels.

    `values` and `fiducial` hold no noise bias. `ell` is the centre of each band. A spectrum's mean
    is Σ_ℓ window × C_ℓ, and `window_rows` says which row of `windows` each spectrum has.
    `covariance` is bands × pairs × bands × pairs, in the order of `pair_numbers`. Without one,
    `modes` counts the independent values behind each band. If a lensing template has been
    subtracted from the channels, `removed` is what that takes from the CMB's share of `values`.

    Those are all of BB. `ee` and `eb`, if there are any, are as in `FieldProducts`, and scaled to
    the windows of BB. Only the Gaussian likelihood has `eb_covariance`, with their shape twice.
    """

    ell: Array
    values: Array
    windows: Array
    window_rows: Array
    noise: Array | None = None
    fiducial: Array | None = None
    covariance: Array | None = None
    modes: Array | None = None
    removed: Array | None = None
    ee: Array | None = None
    eb: Array | None = None
    eb_covariance: Array | None = None

    @classmethod
    def with_windows(cls, windows: Array, **arrays: Any) -> "CrossSpectra":
        """From `windows` of shape (bands, pairs, ℓ). Equal ones are kept once."""
        distinct: dict[bytes, int] = {}
        flat = np.ascontiguousarray(windows, float).reshape(-1, windows.shape[-1])
        rows = np.array([distinct.setdefault(each.tobytes(), len(distinct)) for each in flat])
        first = np.unique(rows, return_index=True)[1]
        matrices = rows.reshape(len(windows), -1)[:, pair_numbers(arrays["values"].shape[-1])]
        return cls(windows=flat[first], window_rows=matrices, **arrays)

    @property
    def delensed_by(self) -> Array | float:
        """`removed`, or zero without a template."""
        return 0.0 if self.removed is None else self.removed

    @property
    def likelihood(self) -> str:
        """The best one that these arrays allow."""
        if self.covariance is None:
            return WISHART
        return GAUSSIAN if self.noise is None or self.fiducial is None else HAMIMECHE_LEWIS

    @property
    def lmax(self) -> int:
        return self.windows.shape[1] - 1

    def binned(self, spectrum: Array) -> Array:
        """What a sky with this C_ℓ in every channel adds to `values`."""
        return (self.windows @ spectrum[: self.lmax + 1])[self.window_rows]

    def lensing(self) -> Array:
        """What the reference cosmology's lensing adds to `values`, before any delensing."""
        return self.binned(reference_spectra().scalar[1])

    def smooth_foreground(self) -> Array:
        """What a foreground with D_ℓ = (ℓ / 80)^−0.5 adds to `values`.

        Its C_ℓ is flat below half of each band's centre. Decoupled windows have negative lobes
        there, and so steep a law would let those outweigh the band itself.
        """
        ell = np.maximum(np.arange(self.lmax + 1), np.maximum(self.ell[:, None] / 2, 2))
        spectra = (ell / 80) ** -0.5 * 2 * np.pi / (ell * (ell + 1))
        return np.array(
            [(self.windows @ c)[rows] for c, rows in zip(spectra, self.window_rows, strict=True)]
        )

    def auto_variances(self) -> Array:
        """The variance of each channel's own BB in each band. It needs the `covariance`."""
        assert self.covariance is not None
        autos = pair_numbers(self.values.shape[-1]).diagonal()
        return np.einsum("bpbp->bp", self.covariance)[:, autos]

    def mode_counts(self) -> Array:
        """The stated `modes`, or else the median of 2 C² / Var C over the channels' own BB."""
        if self.modes is not None:
            return self.modes
        assert self.noise is not None
        sky = self.values if self.fiducial is None else self.fiducial
        return np.median(2 * np.einsum("bii->bi", sky + self.noise) ** 2 / self.auto_variances(), 1)

    def depths(self) -> Array:
        """Each channel's noise in its deepest band, as a white level in µK·arcmin, or NaN."""
        if self.noise is None:
            return np.full(self.values.shape[-1], np.nan)
        white = self.binned(np.ones(self.lmax + 1))
        return np.sqrt(np.abs(np.einsum("bii->bi", self.noise / white)).min(axis=0)) / ARCMIN

    def of_channels(self, rows: Sequence[int]) -> "CrossSpectra":
        """The spectra between these channels."""
        changes = {
            name: matrices[:, rows][:, :, rows]
            for name in _MATRICES
            if (matrices := getattr(self, name)) is not None
        }
        if self.covariance is not None:
            numbers = pair_numbers(self.values.shape[-1])[np.ix_(rows, rows)]
            pairs = numbers[np.tril_indices(len(rows))]
            changes["covariance"] = self.covariance[:, pairs][..., pairs]
        if self.eb_covariance is not None:
            own = (range(self.ell.size), rows, rows)
            changes["eb_covariance"] = self.eb_covariance[np.ix_(*own, *own)]
        return replace(self, **changes)

    def of_bands(self, kept: Array) -> "CrossSpectra":
        """The bands where `kept` is true."""
        changes = {
            name: each[kept]
            for name in ("ell", "modes", *_MATRICES)
            if (each := getattr(self, name)) is not None
        }
        if self.covariance is not None:
            changes["covariance"] = self.covariance[kept][:, :, kept]
        if self.eb_covariance is not None:
            changes["eb_covariance"] = self.eb_covariance[kept][:, :, :, kept]
        return replace(self, **changes)


@dataclass(frozen=True, eq=False, kw_only=True)
class SpectraDataset(Dataset):
    """It has `spectra` and no maps. A channel's noise level is that of `CrossSpectra.depths`."""

    format = 3

    spectra: CrossSpectra

    @classmethod
    def of(
        cls, names: Sequence[str], bands: Sequence[Band], spectra: CrossSpectra, **others: Any
    ) -> "SpectraDataset":
        """The dataset whose channels have these names and bands."""
        steps = zip(names, bands, spectra.depths().tolist(), strict=True)
        channels = tuple(Channel(name, band, Noise(depth)) for name, band, depth in steps)
        maps, mask = np.zeros((len(names), 2, 0)), np.ones(1, bool)
        return cls(channels=channels, spectra=spectra, maps=maps, mask=mask, **others)

    @property
    def parts(self) -> tuple[str, ...]:
        return ("spectra",)

    @property
    def lmax(self) -> int:
        return self.spectra.lmax

    @property
    def summary(self) -> str:
        ell = self.spectra.ell
        bands = f"{ell.size} bands centred on ℓ = {ell[0]:.0f} to {ell[-1]:.0f}"
        return f"BB cross-spectra in {bands}" + ", delensed by a template" * bool(self.delensing)

    @property
    def sky_fraction(self) -> float:
        return np.nan

    def depth(self, channel: Channel) -> float:
        return channel.noise.level

    def rms(self) -> Array:
        """That of the B modes in the bands, noise included where it is known."""
        spectra = self.spectra
        total = spectra.values if spectra.noise is None else spectra.values + spectra.noise
        power = np.einsum("bii->bi", total / spectra.binned(np.ones(self.lmax + 1)))
        widths = np.gradient(spectra.ell) if spectra.ell.size > 1 else np.nan
        return np.sqrt(np.abs((2 * spectra.ell + 1) * widths @ power) / (8 * np.pi))

    def with_errors(self, errors: Sequence[Mapping[str, float]]) -> "SpectraDataset":
        """With these `Channel.errors`."""
        pairs = zip(self.channels, errors, strict=True)
        return replace(self, channels=tuple(replace(c, errors=own) for c, own in pairs))

    def select(self, names: Sequence[str]) -> "SpectraDataset":
        selected, rows = super().select(names), [self.index(name) for name in names]
        return replace(selected, spectra=self.spectra.of_channels(rows))

    @property
    def eb_advice(self) -> str:
        if self.spectra.eb is not None:
            return ""
        return (
            "This dataset keeps only BB. For polarization angles, prepare it from a release that "
            "has EE and EB between all channels."
        )

    def misfit_cause(self, low: bool, row: int | None) -> str:
        errors = "`modes`" if self.spectra.covariance is None else "the covariance"
        if low:
            return f"the spectra scatter less than {errors} and the noise say, as a model's own do."
        return (
            f"{errors} or the noise may be wrong, the spectra may hold a noise bias, or the "
            "foreground model does not fit."
        )

    def scale_cuts(self) -> Iterator[tuple[str, Dataset]]:
        ell = self.spectra.ell
        if ell.size < 3:
            return
        lowest, half = ell > ell[0], ell <= np.median(ell)
        for name, kept in (
            (f"without the band at ℓ = {ell[0]:.0f}", lowest),
            (f"without the bands above ℓ = {ell[half][-1]:.0f}", half),
        ):
            yield name, replace(self, spectra=self.spectra.of_bands(kept))

    def has_setup_of(self, other: Dataset) -> bool:
        return (
            isinstance(other, SpectraDataset)
            and self.spectra.windows is other.spectra.windows
            and self.spectra.values.shape == other.spectra.values.shape
            and super().has_setup_of(other)
        )
