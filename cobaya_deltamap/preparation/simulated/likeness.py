"""Whether two surveys describe one instrument."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import healpy as hp
import numpy as np

from cobaya_deltamap.data.cross_spectra import HAMIMECHE_LEWIS, SpectraDataset
from cobaya_deltamap.physics.bands import Band
from cobaya_deltamap.preparation.survey.noise_maps import read_noise_power
from cobaya_deltamap.preparation.survey.reader import Survey, SurveyChannel

_PATTERN_NSIDE = 16
_MEASURED = 0.05  # a release's noise may be estimated anew in each realization
_MODES, _VARIANCE = 0.1, 0.5  # a covariance may be too, and may be that of another r


@dataclass(frozen=True, eq=False)
class Trait:
    """A word, a number or an array. Numbers count as the same within a relative `tolerance`."""

    value: Any
    tolerance: float = 1e-3

    def matches(self, other: "Trait") -> bool:
        if any(each.value is None or isinstance(each.value, str) for each in (self, other)):
            return type(self.value) is type(other.value) and self.value == other.value
        ours, theirs = (np.nan_to_num(np.asarray(each.value, float)) for each in (self, other))
        if ours.shape != theirs.shape:
            return False
        floor = 1e-6 * np.abs(ours).max(initial=0)
        return bool(np.allclose(theirs, ours, rtol=self.tolerance, atol=floor))


Traits = dict[str, Trait]
"""By their names, as they read in a sentence."""


def differences(data: Traits, simulation: Traits) -> Iterator[str]:
    """In words. Of another kind of survey, or of other channels, there is no more to say."""
    for name, ours in data.items():
        theirs = simulation.get(name, Trait(None))
        if not ours.matches(theirs):
            plain = all(isinstance(each.value, str | int | float) for each in (ours, theirs))
            yield f"{name} is {theirs.value}, not {ours.value}" if plain else f"{name} differs"
            if name in list(data)[:2]:
                return


def map_traits(survey: Survey, lmax: int) -> Traits:
    """Up to `lmax`. It reads the masks and the noise maps, but no map of the sky."""
    masks = {"mask": survey.mask, "wavelet mask": survey.wavelet_mask}
    template = survey.template and survey.template.spectra
    found = _kind("maps", [each.channel.name for each in survey.channels])
    for name, file in masks.items():
        found[f"the {name}"] = Trait(file and _pattern(file.read_mask()))
    found["`match_beams`"] = Trait("full_sky" if survey.full_sky_beams else "kept_sky")
    found["the lensing template's filter"] = Trait(template and template.filter(lmax))
    found["the lensing template's power"] = Trait(template and template.auto[: lmax + 1])
    for each in survey.channels:
        own = _band(each.channel.band) | _of_channel(each, lmax)
        found |= {f"the {what} of {each.channel.name}": Trait(v) for what, v in own.items()}
    return found


def spectra_traits(dataset: SpectraDataset) -> Traits:
    spectra = dataset.spectra
    found = _kind("cross-spectra", [channel.name for channel in dataset.channels])
    found["the list of bands"] = Trait(spectra.ell)
    found["the bands' response to lensing"] = Trait(spectra.lensing(), 1e-2)
    found["the likelihood"] = Trait(spectra.likelihood)
    if spectra.modes is not None or spectra.likelihood == HAMIMECHE_LEWIS:
        found["the number of modes"] = Trait(round(spectra.mode_counts().sum()), _MODES)
    else:
        variance = np.exp(np.log(spectra.auto_variances()).mean())
        found["the typical variance of a band"] = Trait(float(f"{variance:.3g}"), _VARIANCE)
    found["the lensing template"] = Trait(spectra.removed, _MEASURED)
    for channel in dataset.channels:
        found |= {f"the {k} of {channel.name}": Trait(v) for k, v in _band(channel.band).items()}
        depth = float(f"{channel.noise.level:.4g}")
        found[f"the noise of {channel.name}"] = Trait(depth, _MEASURED)
    return found


def _kind(kind: str, names: list[str]) -> Traits:
    return {"the kind of data": Trait(kind), "the set of channels": Trait(" ".join(sorted(names)))}


def _band(band: Band) -> dict[str, Any]:
    """The moments of a bandpass do not depend on how finely it is tabulated."""
    moments = [band.weights @ band.nodes**power for power in (-3, 1, 3)]
    return {"frequency": band.frequency, "bandpass": moments / band.frequency ** np.r_[-3, 1, 3]}


def _of_channel(each: SurveyChannel, lmax: int) -> dict[str, Any]:
    noise, power = each.channel.noise, read_noise_power(each, min(each.nside, _PATTERN_NSIDE))
    return {
        "Nside": each.nside,
        "frame": each.frame,
        "number of splits": each.split_count,
        "beam or pixel window": each.smoothing[: lmax + 1],
        "transfer function": each.filtering[:, : lmax + 1],
        "noise": noise.level,
        "noise spectrum": None if noise.spectrum is None else noise.spectrum[:, : lmax + 1],
        "hit or variance map": power and power[0],
        "noise covariance": each.covariance and each.covariance.diagonal[-2:],
    }


def _pattern(kept: np.ndarray) -> np.ndarray:
    return hp.ud_grade(kept.astype(float), _PATTERN_NSIDE)
