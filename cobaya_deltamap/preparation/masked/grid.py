"""The HEALPix grid on which the channels meet, and how a sky becomes values in its pixels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import healpy as hp
import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.physics.harmonics import analyze, lmax_of, multipoles, synthesize
from cobaya_deltamap.physics.windows import pixel_window
from cobaya_deltamap.preparation.survey.observation import Observation

FINEST = 128
"""Maps at least this fine are taken through their harmonics, to a grid of this Nside."""
_REACH = 256  # the functionals of the exact part are resolved up to this ℓ
_WINGS = 64  # and the cells this far above their needlets


def band_limit(observation: Observation) -> int:
    """The highest ℓ that is taken from a map."""
    return observation.band_limit or 3 * observation.nside - 1


@dataclass(frozen=True)
class Grid:
    """Its pixels sample a sky that ends at ℓ = `lmax` or, if `averaged`, average the whole sky.

    A `resampled` grid takes every map through its harmonics.
    """

    nside: int
    frame: str
    lmax: int
    averaged: bool = False
    resampled: bool = False

    @classmethod
    def of(cls, observations: Sequence[Observation]) -> "Grid":
        """That of the coarsest map, so that none has to be interpolated."""
        coarsest = min(observations, key=lambda each: each.nside)
        nside = min(coarsest.nside, FINEST)
        if nside < FINEST and is_averaged(coarsest):
            return cls(nside, coarsest.frame, _REACH, True)
        return cls(
            nside,
            coarsest.frame,
            min(_REACH, *map(band_limit, observations)),
            resampled=nside == FINEST,
        )

    @classmethod
    def for_wavelets(cls, observations: Sequence[Observation], lmax: int) -> "Grid":
        """The coarsest that resolves `lmax` with room to spare, or else the coarsest map's."""
        coarsest = min(observations, key=lambda each: each.nside)
        wanted = max(FINEST, 1 << int(np.ceil(np.log2((lmax + _WINGS / 2) / 2))))
        reach = min(lmax + _WINGS, *(min(band_limit(o), 3 * o.nside - 1) for o in observations))
        nside = min(coarsest.nside, wanted)
        return cls(nside, coarsest.frame, reach, resampled=nside == wanted)

    @property
    def npix(self) -> int:
        return 12 * self.nside**2

    @property
    def resolution(self) -> float:
        """The side of a pixel in degrees."""
        return float(hp.nside2resol(self.nside, arcmin=True) / 60)

    def holds(self, observation: Observation) -> bool:
        """Whether the map's own pixels are the grid's, so that they are used as they are."""
        return (
            (observation.nside, observation.frame) == (self.nside, self.frame)
            and not self.resampled
            and (is_averaged(observation) or not self.averaged)
        )

    def sample(self, modes: Array) -> Array:
        """The Q/U map of a sky."""
        if not self.averaged:
            return synthesize(modes, self.nside)
        fine = synthesize(modes * self._fine_window[multipoles(lmax_of(modes))], FINEST)
        return degrade(fine, self.nside)

    def respond(self, qu: Array) -> Array:
        """What the integral of a map times `qu` is for each mode: the transpose of `sample`."""
        if not self.averaged:
            return analyze(qu, self.lmax)
        fine = qu[:, pixels_holding(FINEST, self.frame, self.nside, self.frame)]
        return analyze(fine, self.lmax) * self._fine_window[multipoles(self.lmax)]

    def spread(self, values: Array, nside: int, frame: str) -> Array:
        """A map on this grid, looked up at the pixel centres of another."""
        return values[pixels_holding(nside, frame, self.nside, self.frame)]

    def touched(self, marked: Array, frame: str) -> Array:
        """The pixels that overlap those `marked` in a map of any Nside and frame."""
        own = hp.npix2nside(marked.size)
        nside = max(own, self.nside if frame == self.frame else 4 * self.nside)
        if nside > own:
            marked = marked[pixels_holding(nside, frame, own, frame)]
        result = np.zeros(self.npix, bool)
        result[pixels_holding(nside, frame, self.nside, self.frame)[marked]] = True
        return result

    @cached_property
    def _fine_window(self) -> Array:
        return pixel_window(FINEST, self.lmax)


def is_averaged(observation: Observation) -> bool:
    """Whether its pixels are means over a sky that has no band limit."""
    return observation.pixel_window and not observation.band_limit


@cache
def pixels_holding(nside: int, frame: str, to_nside: int, to_frame: str) -> Array:
    """For each pixel of one grid, the pixel of another that holds its centre."""
    found = np.empty(12 * nside**2, np.int32)
    for part in np.array_split(np.arange(found.size), 1 + found.size // 2**20):
        vectors = np.array(hp.pix2vec(nside, part))
        if frame != to_frame:
            vectors = hp.Rotator(coord=[frame, to_frame]).mat @ vectors
        found[part] = hp.vec2pix(to_nside, *vectors)
    return found


def degrade(maps: Array, nside: int) -> Array:
    """The mean of each row of `maps` over the pixels of a coarser grid."""
    own = hp.npix2nside(maps.shape[-1])
    parents = pixels_holding(own, "G", nside, "G")
    return np.array([np.bincount(parents, row) for row in maps]) * (nside / own) ** 2
