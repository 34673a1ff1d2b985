"""How far in ℓ maps that are means over their pixels keep small-scale E modes out of B."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cobaya_deltamap.base.errors import BIASES_R
from cobaya_deltamap.physics.cmb import reference_spectra
from cobaya_deltamap.physics.windows import ARCMIN, continued
from cobaya_deltamap.preparation.survey.observation import Observation

from .grid import is_averaged

log = logging.getLogger("cobaya_deltamap")

_LARGEST_ALIASING = 0.005  # of the power of lensing and noise
_EXACT_ALIASING = 0.05  # the exact part has far fewer modes
_LATTICE = 6.14  # the ℓ, per Nside, of a wave as long as a pixel


def unaliased(observations: Sequence[Observation], largest: float = _LARGEST_ALIASING) -> int:
    """The ℓ up to which maps that are averages over their pixels fold little power down."""
    ee, bb = reference_spectra().scalar
    ell = np.arange(1, ee.size)
    levels = np.array([each.channel.noise.level for each in observations]) * ARCMIN
    stated = [
        not (o.variance or o.sigma0 or o.channel.noise.spectrum is not None) for o in observations
    ]
    weights = np.where(np.all(stated) & levels.all(), np.maximum(levels, 1e-30) ** -2, 1e30)
    folded = np.zeros(ell.size)
    for each, weight in zip(observations, weights / weights.sum(), strict=True):
        if is_averaged(each):
            lattice = _LATTICE * each.nside
            origin = np.maximum(lattice - ell, ell).astype(int)
            beam = continued(each.beam, origin.max())[origin]
            power = ee[np.minimum(origin, ee.size - 1)] * beam**2
            folded += weight * power * (ell / lattice) ** 2
    return int(np.cumprod(folded < largest * (bb[80] + 1 / weights.sum())).sum())


def warn_of_unstated_pixels(
    observations: Sequence[Observation], exact: int, wavelet: int, source: str
) -> None:
    """If maps of unstated sampling could alias below either part's highest ℓ, which may be 0."""
    supposed = [o if o.sampling_stated else replace(o, pixel_window=True) for o in observations]
    if any(
        unaliased(supposed, largest) < min(lmax, unaliased(observations, largest))
        for lmax, largest in ((exact, _EXACT_ALIASING), (wavelet, _LARGEST_ALIASING))
    ):
        log.warning(
            "%s does not say what the pixels hold. If they are means over the sky, as in any "
            "observed or degraded map, small-scale E modes fold into B and pass for tensors. "
            "State `pixel_window`: true, in_beam if the beam includes it, or false for maps "
            "synthesized at this Nside.",
            source,
            extra=BIASES_R,
        )
