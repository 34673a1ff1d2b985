"""The exact part when the channels of a telescope share noise, and only their splits show it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from cobaya_deltamap import Posterior, SurveySimulation
from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.data.masked_dataset import MaskedDataset
from cobaya_deltamap.preparation.survey.observation import Observation
from validation.harness.analyses import Row
from validation.harness.instruments import three_telescopes
from validation.harness.measuring import HEADER, cells, measure
from validation.harness.report import table
from validation.harness.skies import planck_mask, sky
from validation.harness.study import Results, Study

CORRELATION, TRUE_R = 0.3, 0.001
_NSIDE, _STREAM = 32, 0x7368
_CASES = {  # the label, the last multipole, whether the correlation is carried, and the fits
    "ignored": ("Ignored", 11, False, 10),
    "exact": ("From its own splits", 11, True, 40),
    "wavelet": ("From a wavelet part to ℓ = 64", 64, True, 40),
}


class SharedNoise(SurveySimulation):
    """The channels that have one hit map share `CORRELATION` of their noise power."""

    def _noise(
        self, observation: Observation, rng: np.random.Generator, excess: Array | None
    ) -> Array:
        return (1 - CORRELATION) ** 0.5 * super()._noise(observation, rng, excess)

    def _maps(self, seed: int | Sequence[int]) -> Iterator[Array]:
        telescopes = [each.hits and each.hits.path for each in self._observations]
        steps = zip(self._observations, telescopes, super()._maps(seed), strict=True)
        for each, telescope, splits in steps:
            rng = np.random.default_rng(
                [_STREAM, telescopes.index(telescope), *np.atleast_1d(seed)]
            )
            shared = [SurveySimulation._noise(self, each, rng, None) for _ in splits]
            yield splits + (CORRELATION * len(splits)) ** 0.5 * np.array(shared)


@dataclass(frozen=True)
class ExactFit:
    """Unless the correlation is `carried`, the dataset forgets it."""

    carried: bool

    def __call__(self, posterior: Posterior) -> Row:
        if not self.carried:
            assert isinstance(posterior.dataset, MaskedDataset)
            posterior = posterior.rebuilt(replace(posterior.dataset, noise_correlation=None))
        best, row = measure(posterior)
        count = best.degrees_of_freedom
        return row | {"excess": (best.chi2 - count) / (2 * count) ** 0.5}


def _row(label: str, found: Results) -> list[object]:
    return [label, found["r"].size, *cells(found, TRUE_R), f"{found['excess'].mean():+z.1f}"]


def shared_noise(study: Study) -> dict[str, str]:
    rows = []
    with TemporaryDirectory() as folder:
        channels = three_telescopes(Path(folder), _NSIDE)
        options: dict[str, Any] = {"sky": sky("d1s1"), "mask": planck_mask(80), "nside": _NSIDE}
        for name, (label, lmax, carried, count) in _CASES.items():
            survey = SharedNoise(channels, r=TRUE_R, splits=2, lmax=lmax, **options)
            found = study.run(f"shared_{name}", survey, count, ExactFit(carried), parts="exact")
            rows.append(_row(label, found))
    header = ("Fits", *HEADER, "Excess of χ² / σ")
    return {"shared_noise": table(("The correlation is", *header), rows)}


SECTIONS = (shared_noise,)
