"""The noise of the prepared maps, carried through the same operations as the maps."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.data.dataset import Noise
from cobaya_deltamap.physics.harmonics import multipoles
from cobaya_deltamap.physics.windows import ARCMIN
from cobaya_deltamap.preparation.survey.reader import SurveyChannel

from .resampling import Resampler

LARGEST_APPROXIMATION = 0.05
"""The largest relative error in a noise variance that `approximate_beams` may cause."""
_SAME_SHAPE = 1e-6  # shapes that agree to single precision are one shape


def shared_transfer(sources: Sequence[SurveyChannel]) -> tuple[Array, float]:
    """One beam to stand for all in the noise, and the largest relative error in a variance."""
    transfers = np.array([source.smoothing for source in sources])
    middle = np.sqrt(transfers.min(axis=0) * transfers.max(axis=0))
    return middle, float(np.abs((transfers / middle) ** 2 - 1)[:, 2:].max())


class NoisePropagator:
    """Gives each channel its output noise. Noises that differ by a factor share one shape."""

    def __init__(self, resampler: Resampler) -> None:
        self._resampler = resampler
        self._known: list[Noise] = []
        self._last: tuple[Array, bool, Array] | None = None

    def propagate(self, source: SurveyChannel, transfer: Array, power: Array | None) -> Noise:
        """The noise after `transfer` is deconvolved. `power` comes from `read_noise_power`."""
        noise, window = source.channel.noise, self._resampler.window
        if not noise.level:
            return Noise(0.0, noise.pixel_level)
        if not source.anisotropic:
            spectrum = noise.power(window.lmax) / (ARCMIN * transfer) ** 2
            scale = 1.0 if noise.spectrum is None else spectrum[:, -1].mean()
            white = np.all(spectrum == scale)
            shaped = replace(noise, spectrum=None if white else spectrum / scale)
        else:
            weights = window.transfer() / transfer
            in_modes = self._in_modes(source, power)
            matrix = self._resampler.pixel_covariance(in_modes, source.frame, weights)
            white_trace = (window.transfer()[multipoles(window.lmax)] ** 2).sum()
            scale = matrix.trace() / (2 * white_trace * window.pixel_variance(1.0))
            shaped = replace(noise, matrix=matrix / scale)
        return self._share(replace(shaped, level=float(noise.level * np.sqrt(scale))))

    def _in_modes(self, source: SurveyChannel, power: Array | None) -> Array:
        noise = source.channel.noise
        if power is None:
            assert source.covariance
            covariance = self._resampler.mode_covariance_of_matrix(source.covariance())
            if (
                not np.allclose(covariance, covariance.T, atol=1e-5 * covariance.max())
                or not covariance.trace() > 0
            ):
                raise InputError(
                    f"{noise.source}: a covariance must be finite, symmetric and positive."
                )
            return covariance
        exact = source.nside <= self._resampler.working_nside
        scale = power[0].mean()
        if not (self._last and self._last[1] == exact and _close(self._last[0], power / scale)):
            covariance = self._resampler.mode_covariance(power / scale, least_squares=exact)
            self._last = power / scale, exact, covariance
        return scale * self._last[2]

    def _share(self, noise: Noise) -> Noise:
        for known in self._known:
            if _close(known.spectrum, noise.spectrum) and _close(known.matrix, noise.matrix):
                return replace(noise, spectrum=known.spectrum, matrix=known.matrix)
        self._known.append(noise)
        return noise


def _close(first: Array | None, second: Array | None) -> bool:
    if first is None or second is None:
        return first is second
    return first.shape == second.shape and bool(
        np.abs(first - second).max() <= _SAME_SHAPE * np.abs(first).max()
    )
