"""What the data say of each channel, beside what the survey stated."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.findings import Finding
from cobaya_deltamap.data.dataset import Channel

from .noise_model import NoiseModel
from .response_fit import Response

DEFAULT_ERRORS = {"gain": 0.01, "shift": 0.01, "angle": 0.5, "noise": 0.1}
"""For maps: shares of the signal, of the frequency and of the rms noise, and degrees."""
BUMP = 5
"""The multipole at which the exact part measures r."""
_FAR = 4.0  # widths of a prior
_MOST_EXCESS = 25.0  # of the noise power at the highest ℓ, or over that of the other channels
_LARGE_SCALES = 32  # data that end by this ℓ cannot tell 1/f noise from a fault
_WORDS = {
    "gain": ("a gain of {:.4g}", "units, beam and sign of U"),
    "shift": ("a band that is shifted by {:+.3g} GHz", "frequency, bandpass and units"),
    "angle": ("an angle of {:+.3g}°", "frame and sign of U"),
    "noise": ("{:.3g} times its stated noise", "noise, which is that of Q or U alone"),
}
FAILED = Finding(
    "calibration_failed",
    "No gains, bands, angles and noise levels near the stated ones fit these data, so they are "
    "taken as stated.",
    "Check the units, the sign of U, the noise and the foreground model.",
)


@dataclass(frozen=True, eq=False)
class Calibration:
    """Each mapping has an entry of every channel for each kind of `DEFAULT_ERRORS`.

    `offsets` are ln gain, GHz, degrees and ln of the rms noise, with their `errors` and `priors`.
    `own` is false where the model has a parameter in their place. `mixing` has the foregrounds'
    mean spectra and the CMB's, and `shift_slopes` each entry's derivative in its band's shift.
    `ell` is the lowest multipole that matters, and `lmax` the highest.
    """

    channels: Sequence[Channel]
    offsets: dict[str, Array]
    errors: dict[str, Array]
    priors: dict[str, Array]
    own: dict[str, Array]
    response: Response
    noise: NoiseModel
    ell: int
    lmax: float
    mixing: Array = field(repr=False)
    shift_slopes: Array = field(repr=False)

    def applied(self, kind: str) -> Array:
        return self.offsets[kind] * self.own[kind]

    def values(self, kind: str) -> tuple[Array, Array]:
        """With their errors, as a user states them: gains and noise as factors."""
        offsets, errors = self.offsets[kind], self.errors[kind]
        if kind in ("gain", "noise"):
            return np.exp(offsets), np.exp(offsets) * errors
        return offsets, errors

    def excess(self, ell: float) -> tuple[Array, Array]:
        """The noise power of B modes at this ℓ over what its level alone gives, with its error."""
        shapes, response = self.noise.shapes(np.array([ell])).T - self.noise.centres, self.response
        factors = np.exp((response.noise[0, :, 1:] * shapes).sum(axis=1))
        errors = (response.noise_errors[:, 0, :, 1:] * shapes).sum(axis=2)
        return factors, factors * np.linalg.norm(errors, axis=0)

    @property
    def findings(self) -> list[Finding]:
        """One for the value that lies furthest outside its prior, and drags the others with it."""
        pulls = {
            (kind, row): self._pull(kind, row)
            for kind, widths in self.priors.items()
            for row in np.flatnonzero(widths * self.own[kind]).tolist()
        }
        far = sorted((key for key, pull in pulls.items() if pull > _FAR), key=lambda k: -pulls[k])
        if not far:
            return self._of_spectra()
        kind, row = far[0]
        name, (words, causes) = self.channels[row].name, _WORDS[kind]
        others = dict.fromkeys(self.channels[i].name for _, i in far if i != row)
        return [
            Finding(
                "calibration_outside_prior",
                f"Channel {name} seems to have {words.format(self.values(kind)[0][row])}, which "
                f"its {kind}_error rules out at {pulls[far[0]]:.0f}σ. "
                + f"Also far off: {', '.join(others)}. " * bool(others)
                + "No channel is corrected.",
                f"Check its {causes}. If they are right, give it a larger `{kind}_error`.",
                name,
            )
        ]

    def _pull(self, kind: str, row: int) -> float:
        """Over the rms that the prior gives a fitted value. Weak data make that smaller."""
        width, error = self.priors[kind][row], self.errors[kind][row]
        return float(abs(self.offsets[kind][row]) / max(width**2 - error**2, width**2 / 4) ** 0.5)

    def _of_spectra(self) -> list[Finding]:
        """On the largest scales alone, a wrong unit, gain or angle can pass for 1/f noise."""
        ell, excess = self.lmax, self.excess(self.lmax)[0]
        if excess.max() < _MOST_EXCESS:
            ell, excess = self.ell, self.excess(self.ell)[0]
            if self.lmax > _LARGE_SCALES or excess.max() < _MOST_EXCESS * max(np.median(excess), 1):
                return []
        name = self.channels[int(excess.argmax())].name
        return [
            Finding(
                "calibration_outside_prior",
                f"Channel {name} seems to have {excess.max() ** 0.5:.2g} times its stated noise at "
                f"ℓ = {ell:.0f}. No channel is corrected.",
                "Check its units, gain, angle and noise. If they are right, state the noise's "
                "spectrum or covariance.",
                name,
            )
        ]
