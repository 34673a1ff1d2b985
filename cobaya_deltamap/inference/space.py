"""The interface shared by pixel space and harmonic space."""

from dataclasses import dataclass
from typing import Protocol

from ..arrays import Array
from ..dataset import Dataset
from .cleaning import Cleaner


@dataclass(frozen=True)
class Needs:
    """What the model asks of the cleaning, which decides the path."""

    flat_columns: int
    prior_columns: int = 0
    separate_qu: bool = False
    angles: bool = False


class Covariance(Protocol):
    """A factorized S + N_c."""

    @property
    def log_det(self) -> float:
        """ln|S + N_c|."""

    def quadratic(self, cmb: Array) -> float:
        """xᵀ (S + N_c)⁻¹ x."""

    def whitened(self, signal: Array) -> Array:
        """A signal covariance in the basis where S + N_c is the identity."""

    def largest_ratio(self, signal: Array) -> float:
        """The largest eigenvalue of (S + N_c)⁻¹ times a signal covariance."""

    def trace(self, first: Array, second: Array) -> float:
        """The trace of the product of two results of `whitened`."""


class Space(Protocol):
    """A basis for the maps, with the noise and the signal expressed in it."""

    size: float
    """n: the number of values in each channel."""
    cleaner: Cleaner
    common_noise: Array | float

    def project(self, dataset: Dataset) -> tuple[Array, Array]:
        """The maps in this basis, and the same with Q and U turned into −U and Q."""

    def signal(self, spectra: Array) -> Array:
        """The covariance of a sky with these EE and BB spectra, as the maps see it."""

    def factorize(self, signal: Array, noise: Array) -> Covariance:
        """Factorize the sum of a signal covariance, the common noise and N_c."""

    def power(self, values: Array) -> Array:
        """The squares of one channel's values, in the form of a diagonal noise."""

    def pixel_noise_as_white(self, level: float) -> float:
        """The `white_level` of noise that is white after the window."""

    def white_level(self, noise: Array) -> float:
        """The level in µK·arcmin of the white noise that is as large as `noise` on the sky."""
