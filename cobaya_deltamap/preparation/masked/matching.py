"""Bringing a channel to the common beam and grid, and the transpose of that operation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.physics.harmonics import (
    analyze,
    lmax_of,
    mode_count,
    multipoles,
    rotate,
    synthesize,
)
from cobaya_deltamap.preparation.survey.observation import Observation

from .grid import FINEST, Grid, band_limit

_ITERATIONS = 3
_COARSE = 32  # the Nside up to which plain sums over pixels leave too much of a bright foreground
_SAME = 1e-9  # windows that differ by less need no smoothing


@dataclass(frozen=True, eq=False)
class Matching:
    """Smooths one channel by `kernel`, the common window over its own, and samples it on `grid`.

    `width` is the FWHM in degrees of the smoothing.
    """

    observation: Observation
    grid: Grid
    kernel: Array
    width: float

    @property
    def native(self) -> bool:
        return self.grid.holds(self.observation)

    @property
    def is_identity(self) -> bool:
        return self.native and np.abs(self.kernel - 1).max() < _SAME

    def apply(self, qu: Array) -> Array:
        """The matched map, of a map that is zero where it is not to be used."""
        if self.is_identity:
            return qu
        modes = analyze(qu, len(self.kernel) - 1)
        if self.native:
            return self._smoothed(qu, modes)
        smoothed = self._refined(modes) * self._per_mode()
        return self.grid.sample(rotate(smoothed, self.observation.frame, self.grid.frame))

    def transposed(self, pattern: Array, harmonics: Array, nside: int) -> Array:
        """The weights on the channel's own sky, at `nside`, of a functional of the matched map.

        That is given by its `pattern` on the grid and, for a channel that is not native, by the
        grid's response to it. For a native one, `harmonics` is the pattern's plain analysis.
        """
        if self.is_identity:
            return pattern
        modes = harmonics[:, : mode_count(len(self.kernel) - 1)]
        if self.native:
            return self._smoothed(pattern, modes, transposed=True)
        modes = rotate(modes * self._per_mode(), self.grid.frame, self.observation.frame)
        return synthesize(self._refined(modes), nside)

    def _smoothed(self, qu: Array, modes: Array, *, transposed: bool = False) -> Array:
        """What the harmonics do not resolve gets the kernel's last value: a step would ring."""
        last = self.kernel[-1]
        change = self._per_mode(last)
        if self.grid.nside > _COARSE:
            modes = change * modes
        else:
            modes = self._refined(change * modes) if transposed else change * self._refined(modes)
        return last * qu + synthesize(modes, self.grid.nside)

    def _per_mode(self, less: float = 0.0) -> Array:
        return (self.kernel - less)[multipoles(len(self.kernel) - 1)]

    def _refined(self, modes: Array) -> Array:
        """Takes a coarse map's sums over pixels towards least squares. It is its own transpose."""
        nside, result = self.observation.nside, modes
        for _ in range(_ITERATIONS if nside < FINEST else 0):
            result = modes + result - analyze(synthesize(result, nside), lmax_of(modes))
        return result


def match_beams(observations: Sequence[Observation], grid: Grid) -> tuple[Array, list[Matching]]:
    """The common window, in rows E and B, and the way there for each channel.

    It is the smallest at each ℓ. The pixel window of a grid that averages is not part of it.
    """
    with np.errstate(invalid="ignore"):  # a pixel window is lost in rounding far above its Nside
        windows = np.nan_to_num(
            [
                (each.beam if grid.averaged and grid.holds(each) else each.smoothing)[
                    : grid.lmax + 1
                ]
                for each in observations
            ]
        )
    beam = windows.min(axis=0)
    filters = Filters.of(observations, grid.lmax)
    matchings = []
    for each, kernel, more in zip(observations, _lowering(windows), filters.kernels, strict=True):
        count = min(band_limit(each), 3 * each.nside - 1) + 1
        matchings.append(Matching(each, grid, (kernel * more)[:count], _width(kernel[:count])))
    return beam * filters.common, matchings


@dataclass(frozen=True, eq=False)
class Filters:
    """The channels' transfer functions, once `kernels` have given all of them one for B.

    That is `b`. A kernel acts on E and B alike, so each channel is left with its own row of `e`.
    """

    kernels: Array
    e: Array
    b: Array

    @classmethod
    def of(cls, observations: Sequence[Observation], lmax: int) -> "Filters":
        e, b = np.stack([each.filtering[:, : lmax + 1] for each in observations], axis=1)
        kernels, common = _lowering(b), b.min(axis=0)
        return cls(kernels, common + (e - b) * kernels, common)

    @property
    def common(self) -> Array:
        """Rows E and B. The first is the channels' mean."""
        return np.array([self.b + (self.e - self.b).mean(axis=0), self.b])


def _lowering(windows: Array) -> Array:
    """The factors that take each row to the smallest.

    Where a map has no sky left, neither has the common one, and its noise needs no change.
    """
    return np.divide(windows.min(axis=0), windows, out=np.ones(windows.shape), where=windows > 0)


def _width(kernel: Array) -> float:
    """Degrees: the FWHM of the Gaussian that falls to a half, or ends, where `kernel` does."""
    ell = min([len(kernel) - 1, *np.flatnonzero(kernel < 0.5)])
    drop = np.log(1 / np.clip(kernel[ell], 0.25, 1.0))
    return float(np.degrees(np.sqrt(16 * np.log(2) * drop / max(ell * (ell + 1) - 4, 1))))
