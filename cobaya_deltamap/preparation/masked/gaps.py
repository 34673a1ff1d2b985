"""What is masked or missing in any channel, and how deep the rest is, on the common grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import healpy as hp
import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.physics.windows import ARCMIN
from cobaya_deltamap.preparation.survey.noise_maps import read_noise_power
from cobaya_deltamap.preparation.survey.observation import Observation

from .grid import Grid, pixels_holding


@dataclass(frozen=True, eq=False)
class Mask:
    """A HEALPix map of any Nside, true where the sky is kept."""

    kept: Array
    frame: str = "G"

    def on(self, grid: Grid, observations: Sequence[Observation]) -> Array:
        """The pixels of `grid` that hold a masked point, or the centre of a masked map pixel."""
        masked, own = grid.touched(~self.kept, self.frame), hp.npix2nside(self.kept.size)
        for nside, frame in {(each.nside, each.frame) for each in observations}:
            if {frame, grid.frame} != {self.frame}:
                masked |= grid.touched(
                    ~self.kept[pixels_holding(nside, frame, own, self.frame)], frame
                )
        return masked


@dataclass(frozen=True, eq=False)
class Depth:
    """One channel's noise at the grid's Nside.

    `power` is that of `read_noise_power`, in the channel's frame. `precision` is the inverse of
    the noise power and `unobserved` where it has none, both in the grid's frame.
    """

    power: Array | None
    precision: Array
    unobserved: Array

    @classmethod
    def of(cls, observation: Observation, grid: Grid) -> "Depth":
        noise, frame = observation.channel.noise, observation.frame
        power, unobserved = read_noise_power(observation, grid.nside) or (None, np.zeros(12, bool))
        if observation.covariance:
            variances = observation.covariance.rough_variances()
            unobserved = observation.covariance.missing()
            local = hp.ud_grade(variances * 4 * np.pi / variances.size, grid.nside)
        else:
            local = np.full(grid.npix, ARCMIN**2) if power is None else power[:2].mean(axis=0)
        local = noise.level**2 * local[pixels_holding(grid.nside, grid.frame, grid.nside, frame)]
        precision = np.divide(1, local, out=np.zeros(grid.npix), where=local > 0)
        missing = grid.touched(unobserved, frame) if unobserved.any() else np.zeros(grid.npix, bool)
        return cls(power, precision, missing)
