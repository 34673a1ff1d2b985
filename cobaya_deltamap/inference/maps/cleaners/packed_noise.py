"""The channels' noise matrices, stored so that the noise of a weighted sum costs channels × n²."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.linalg import turned_covariance
from cobaya_deltamap.data.dataset import Noise

_STRIP = 50_000  # values in a strip of rows, so that it stays in the processor's cache
_ROUNDING = 1e-6  # of a noise matrix that was summed in single precision


@dataclass(frozen=True, eq=False)
class PackedNoise:
    """Each channel's N_ν: its diagonal `variances`, and what lies above that in `strips`.

    A strip holds N_ν,mm′ as [m, ν, m′] for a few rows m, and every m′ from the first of them on.
    """

    variances: Array
    strips: tuple[Array, ...]

    @classmethod
    def of(cls, noises: Sequence[Noise], transform: Array) -> "PackedNoise":
        """From the channels' `noises`, which have matrices, after `transform`."""
        channels, n = len(noises), len(transform)
        variances, strips, width = np.empty((channels, n)), [], n
        while width:
            height = min(max(_STRIP // (channels * width), 1), width)
            strips.append(np.empty((height, channels, width)))
            width -= height
        for channel, noise in enumerate(noises):
            covariance = noise.level**2 * (transform @ noise.matrix @ transform.T)
            variances[channel], upper = covariance.diagonal(), np.triu(covariance, 1)
            for strip in strips:
                first = n - strip.shape[-1]
                strip[:, channel] = upper[first : first + len(strip), first:]
        return cls(variances, tuple(strips))

    def between_modes(self, weights: Array) -> Array:
        """The covariance of z_am = Σ_ν F_aνm noise_νm with z_bm′, as [a, b, m, m′].

        With the `weights` F it is Σ_ν F_aνm N_ν,mm′ F_bνm′ for m < m′. The rest is left at zero.
        """
        count, _, n = weights.shape
        result, by_mode = np.zeros((count, count, n, n)), weights.transpose(2, 0, 1).copy()
        for strip in self.strips:
            first = n - strip.shape[-1]
            rows = slice(first, first + len(strip))
            for b, right in enumerate(weights[..., first:].copy()):
                np.matmul(
                    by_mode[rows], strip * right, out=result[:, b, rows, first:].swapaxes(0, 1)
                )
        return result


@dataclass(frozen=True, eq=False)
class TurningNoise:
    """Noise that changes when the maps are turned: N + (cos 4ψ − 1) `plus` + sin 4ψ `cross`.

    With J the turn of Q and U into −U and Q, a map m is turned back to (cos 2ψ − J sin 2ψ) m.
    `plus` is then (N − J N Jᵀ) / 2, and `cross` is −(J N + N Jᵀ) / 2.
    """

    plus: PackedNoise
    cross: PackedNoise

    @classmethod
    def of(cls, noises: Sequence[Noise], transform: Array) -> "TurningNoise | None":
        """None if no turn changes the `noises`, as when Q and U, and E and B, have equal noise."""
        plus, cross, changes = [], [], False
        for noise in noises:
            assert noise.matrix is not None
            half = (noise.matrix - turned_covariance(noise.matrix)) / 2
            real, imaginary = np.vsplit(half, 2)
            plus.append(replace(noise, matrix=half))
            cross.append(replace(noise, matrix=np.vstack([imaginary, -real])))
            changes |= np.abs(half).max() > _ROUNDING * noise.matrix.max()
        if not changes:
            return None
        return cls(PackedNoise.of(plus, transform), PackedNoise.of(cross, transform))

    def added_to(self, noise: PackedNoise, angles: Array) -> PackedNoise:
        """The `noise` of maps that are turned back by these `angles`."""
        factors = np.cos(4 * angles)[:, None] - 1, np.sin(4 * angles)[:, None]
        terms = ((each.variances, *each.strips) for each in (noise, self.plus, self.cross))
        variances, *strips = (
            plain + factors[0] * plus + factors[1] * cross
            for plain, plus, cross in zip(*terms, strict=True)
        )
        return PackedNoise(variances, tuple(strips))
