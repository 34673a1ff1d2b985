"""Surveys with unstated errors or radio sources, analysed with the defaults."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cobaya_deltamap import Posterior, SurveySimulation
from cobaya_deltamap.data.masked_dataset import MaskedDataset
from cobaya_deltamap.simulation.flaws import BRIGHTEST_SOURCE
from validation.harness.analyses import Row
from validation.harness.measuring import HEADER, cells, passing
from validation.harness.report import change_in_scatter, table
from validation.harness.skies import sky
from validation.harness.study import Results, Study
from validation.harness.surveys import FITS, LITEBIRD, SIMONS, R, Survey, checked

_EACH = 10  # realizations for one population of sources
_CASES = {"sources": "Sources alone", "flawed_1": "All", "flawed_3": "All, three times as large"}


class Populations:
    """A survey of d1s1 with unlisted sources, which are new after every few realizations."""

    spectra = None

    def __init__(self, survey: Survey) -> None:
        self._survey, self._latest = survey, dict[int, SurveySimulation]()

    def realize(self, seed: int | Sequence[int]) -> MaskedDataset:
        if (population := int(np.atleast_1d(seed)[-1]) // _EACH) not in self._latest:
            galaxy = replace(sky("d1s1"), sources=BRIGHTEST_SOURCE, seed=population)
            self._latest = {population: self._survey.simulation(galaxy, listed_above=np.inf)}
        return self._latest[population].realize(seed)


def with_check(posterior: Posterior) -> Row:
    return checked(posterior)[1]


def ensemble(study: Study, survey: Survey, case: str) -> Results:
    size = case.partition("_")[2]
    simulation = survey.simulation(sky("d1s1"), flawed=int(size)) if size else Populations(survey)
    return study.run(f"{survey.name}_{case}", simulation, FITS, with_check)


def _row(found: Results, flawless: Results) -> list[object]:
    kept = passing(found | {"shift": found["r"] - flawless["r"]})
    shifts = kept["shift"] / flawless["r"].std(ddof=1)
    shift = f"{shifts.mean():+z.2f} ± {shifts.std(ddof=1) / np.sqrt(shifts.size):.2f}"
    causes = Counter(" ".join(found["codes"]).split()).most_common()
    why = f" ({', '.join(f'`{code}` {times}' for code, times in causes)})" * bool(causes)
    return [
        f"{shifts.size} of {FITS}{why}",
        *cells(kept, R),
        shift * (found is not flawless),
    ]


def fields(study: Study) -> dict[str, str]:
    rows, costs = [], {}
    for survey in (LITEBIRD, SIMONS):
        flawless = survey.on(study, "d1s1")
        rows.append([survey.title, "None", *_row(flawless, flawless)])
        rows += [
            ["", title, *_row(ensemble(study, survey, k), flawless)] for k, title in _CASES.items()
        ]
        cost = change_in_scatter(flawless["r_stated"], flawless["r"])
        costs[f"calibration_cost_{survey.name}"] = cost
    header = ("Data", "Errors", "Pass the check", *HEADER, "Shift / σ")
    return costs | {"flawed": table(header, rows)}
