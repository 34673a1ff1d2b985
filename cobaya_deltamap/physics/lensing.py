"""The optional amplitude of the lensing B modes, for maps that have been delensed."""

from collections.abc import Mapping

from cobaya_deltamap.base.parameters import Parameter

from .cmb import Spectra

LENSING = Parameter("A_lens", 0.0, 3.0, 1.0, 0.03, r"A_\mathrm{lens}")


def lensed(spectra: Spectra, params: Mapping[str, float]) -> Spectra:
    """The spectra with their scalar BB times `A_lens`, if that is among `params`."""
    if LENSING.name not in params:
        return spectra
    return Spectra(spectra.scalar * [[1.0], [params[LENSING.name]]], spectra.tensor)
