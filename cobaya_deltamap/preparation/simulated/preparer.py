"""The dataset of a simulated survey, with the data's channels, multipoles and model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.findings import collecting
from cobaya_deltamap.data.dataset import Dataset
from cobaya_deltamap.data.smoothed_dataset import SmoothedDataset
from cobaya_deltamap.files.maps.healpix import missing_pixels
from cobaya_deltamap.preparation.masked.projector import Projector
from cobaya_deltamap.preparation.masked.scales import REACH, Scales, check_request, choose_scales
from cobaya_deltamap.preparation.pipeline import masked_dataset, set_up
from cobaya_deltamap.preparation.smoothed.smooth_first import smooth_first
from cobaya_deltamap.preparation.spectra.selection import spectra_dataset
from cobaya_deltamap.preparation.spectra.survey import SpectraSurvey, read_spectra_survey
from cobaya_deltamap.preparation.survey.independence import check_splits
from cobaya_deltamap.preparation.survey.reader import Survey, read_survey

from .likeness import Trait, Traits, differences, map_traits, spectra_traits

_BRIGHTNESS_NSIDE = 4
_SAME_GALAXY = 0.15  # the median change of ln(power) over the sky that the CMB and noise explain
_SAME_SKY_FRACTION = 0.01
_SHOWN = 3


@dataclass(frozen=True, eq=False)
class Preparer:
    """For simulations of the `data`, which `prepare` made of `survey` with these `options`.

    Those with the gaps, the sources and the Galaxy of the `first` one share its set-up. So no
    result depends on which process prepares it.
    """

    survey: Path
    options: Mapping[str, Any]
    data: Dataset
    first: Path

    def read(self, path: Path) -> Survey | SpectraSurvey:
        """A simulation whose headers match the data's, with its channels in their order."""
        survey = self._read(path, self.options.get("channels", ()))
        if found := list(differences(self._data_traits, self._traits(survey))):
            more = f"; and {len(found) - _SHOWN} more" * (len(found) > _SHOWN)
            raise InputError(
                f"{path} is not of the data's instrument: {'; '.join(found[:_SHOWN])}{more}."
            )
        if not isinstance(survey.truth.get("r"), int | float):
            raise InputError(f"{path} does not state its r, as in `truth: {{r: 0}}`.")
        return survey

    def dataset(self, path: Path, seed: int) -> Dataset:
        """It keeps those findings of its preparation that the data lack.

        `seed` draws the regularizing noise of the paper's preparation.
        """
        with collecting() as findings:
            dataset = self._prepared(path, seed)
        shared = {each.code for each in self.data.findings}
        return replace(dataset, findings=tuple(f for f in findings if f.code not in shared))

    def _prepared(self, path: Path, seed: int) -> Dataset:
        dataset: Dataset
        survey = self._read(path, [channel.name for channel in self.data.channels])
        if isinstance(survey, Survey):
            check_splits(survey.channels, str(path))
        if isinstance(survey, SpectraSurvey):
            dataset = self._spectra(survey)
        elif isinstance(self.data, SmoothedDataset):
            approximate = self.options.get("approximate_beams", False)
            dataset = smooth_first(survey, self.data.window, seed, approximate, False)
        else:
            dataset = masked_dataset(survey, self._projector(survey), False)[0]
        ours, theirs = self.data.sky_fraction, dataset.sky_fraction
        if dataset.parts != self.data.parts or abs(theirs - ours) > _SAME_SKY_FRACTION * ours:
            raise InputError(
                f"{path} keeps {theirs:.1%} of the sky, and the data {ours:.1%}. Give its maps the "
                "data's gaps, or put those in the mask."
            )
        pairs = zip(dataset.channels, self.data.channels, strict=True)
        channels = tuple(replace(own, errors=stated.errors) for own, stated in pairs)
        provenance = {**dataset.provenance, "truth": survey.truth}
        return replace(dataset, channels=channels, stated=self.data.stated, provenance=provenance)

    def _read(self, path: Path, channels: Any) -> Survey | SpectraSurvey:
        if spectra := read_spectra_survey(path, channels):
            return spectra
        if isinstance(self.data, SmoothedDataset):
            return read_survey(path, self.data.lmax, names=channels)
        return read_survey(path, check_request(*self._request), REACH, channels)

    @property
    def _request(self) -> tuple[Any, Any, Any]:
        return self.options.get("lmin"), self.options.get("lmax"), self.options.get("exact_lmax")

    def _spectra(self, survey: SpectraSurvey) -> Any:
        return spectra_dataset(survey, *self._request[:2])

    def _traits(self, survey: Survey | SpectraSurvey) -> Traits:
        if isinstance(survey, SpectraSurvey):
            return spectra_traits(self._spectra(survey))
        return map_traits(survey, self.data.lmax)

    @cached_property
    def _original(self) -> Any:
        return self._read(self.survey, self.options.get("channels", ()))

    @cached_property
    def _data_traits(self) -> Traits:
        return self._traits(self._original)

    @cached_property
    def _scales(self) -> Scales:
        scales = choose_scales(self._original.channels, *self._request, str(self.survey))
        return scales if "wavelet" in self.data.parts else replace(scales, wavelet=None)

    @cached_property
    def _shared(self) -> tuple["_Sky", Projector]:
        survey = self._read(self.first, [channel.name for channel in self.data.channels])
        assert isinstance(survey, Survey)
        return _Sky.of(survey), set_up(survey, self._scales, False)

    def _projector(self, survey: Survey) -> Projector:
        sky, shared = self._shared
        if survey.path == self.first or sky.serves(_Sky.of(survey), bool(shared.wavelet)):
            return replace(shared, source=str(survey.path))
        return set_up(survey, self._scales, False)


@dataclass(frozen=True, eq=False)
class _Sky:
    """What a set-up takes from a survey beyond its instrument.

    The wavelet part's regions follow the `brightness` of the outermost channels. The `exact` things
    must be just the same.
    """

    exact: list[Trait]
    brightness: Array

    @classmethod
    def of(cls, survey: Survey) -> "_Sky":
        exact: list[Any] = [survey.catalogue, survey.faint_source_power]
        exact += [np.flatnonzero(missing_pixels(survey.template.read()))] if survey.template else []
        channels, brightness = sorted(survey.channels, key=lambda c: c.channel.band.frequency), []
        for each in channels:
            gaps = missing_pixels(qu := each.read())
            exact += [each.band_limit, np.packbits(gaps).tobytes().hex() * bool(gaps.any())]
            if each in (channels[0], channels[-1]):
                power = np.where(gaps, 0, (qu**2).sum(axis=0))
                brightness.append(hp.ud_grade(power, _BRIGHTNESS_NSIDE))
        return cls([Trait(each, 0.0) for each in exact], np.array(brightness))

    def serves(self, other: "_Sky", has_regions: bool) -> bool:
        if not all(a.matches(b) for a, b in zip(self.exact, other.exact, strict=True)):
            return False
        seen = (self.brightness * other.brightness > 0).all(axis=0)
        changes = np.abs(np.log(other.brightness[:, seen] / self.brightness[:, seen]))
        return not has_regions or bool(np.median(changes, axis=1).max() < _SAME_GALAXY)
