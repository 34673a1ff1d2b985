"""How often `analyze` says "do not quote" of a survey that is correct."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from scipy import stats

from cobaya_deltamap import Dataset, SpectraSimulation, SurveySimulation, load_dataset, prepare
from cobaya_deltamap.workflow.listening import listening
from validation.harness.instruments import channels_of
from validation.harness.report import table
from validation.harness.study import Results, Study
from validation.harness.verdict import verdict
from validation.studies.masked import outside_skies

_SIX = channels_of({40: 25, 70: 10, 100: 4, 140: 4, 220: 7, 340: 25})
_Simulation = SurveySimulation | SpectraSimulation
CASES: dict[str, tuple[str, int, dict[str, int], Callable[[], _Simulation]]] = {
    "spectra": (
        "Cross-spectra of the Simons Observatory",
        300,
        {},
        lambda: SpectraSimulation(r=0.002, lmax=164),
    ),
    "six": (
        "Six channels with two splits, to ℓ = 64",
        200,
        {"exact_lmax": 6},
        lambda: SurveySimulation(_SIX, r=0.002, nside=32, splits=2),
    ),
}
"""The title, the number of realizations, the options of `prepare` and the simulation."""


@dataclass(frozen=True)
class ThroughFiles:
    simulation: _Simulation
    options: dict[str, Any]
    spectra: None = None

    def realize(self, seed: int | Sequence[int]) -> Dataset:
        with TemporaryDirectory() as name, listening():
            survey = self.simulation.write(Path(name, "survey"), seed)
            path = prepare(survey, out=Path(name, "data"), progress=False, **self.options)
            return load_dataset(path)


def ensemble(study: Study, name: str) -> Results:
    _, count, options, simulation = CASES[name]
    return study.run(f"false_alarms_{name}", ThroughFiles(simulation(), options), count, verdict)


def fields(study: Study) -> dict[str, str]:
    rows, found = [], {"The LiteBIRD surveys above": outside_skies.ensemble(study)}
    for title, each in (found | {CASES[k][0]: ensemble(study, k) for k in CASES}).items():
        codes = each["codes"]
        alarms, causes = int(np.sum(codes != "")), Counter(" ".join(codes).split())
        low, high = stats.binomtest(alarms, codes.size).proportion_ci()
        share = f"{alarms / codes.size:.1%} ({low:.1%} to {high:.1%})"
        why = ", ".join(f"`{code}` {times}" for code, times in causes.most_common())
        rows.append([title, f"{alarms} of {codes.size}", share, why])
    return {"false_alarms": table(("Survey", "Not trusted", "Share (95%)", "Findings"), rows)}
