"""Unstated errors in a survey whose few channels hardly tell their noises apart."""

from cobaya_deltamap import SurveySimulation
from validation.harness.instruments import channels_of
from validation.harness.measuring import HEADER, cells, passing
from validation.harness.report import table
from validation.harness.study import Results, Study
from validation.harness.surveys import FITS, R
from validation.studies.instruments.flawed import with_check

_CHANNELS = channels_of({40: 20, 60: 12, 100: 5, 140: 4, 230: 8, 340: 18})


def ensemble(study: Study, splits: int) -> Results:
    simulation = SurveySimulation(_CHANNELS, r=R, nside=32, lmax=64, flawed=1, splits=splits)
    return study.run(f"six_flawed_{splits}", simulation, FITS, with_check)


def fields(study: Study) -> dict[str, str]:
    rows = []
    for splits, label in ((1, "None"), (2, "Two")):
        kept = passing(ensemble(study, splits))
        rows.append([label, f"{kept['r'].size} of {FITS}", *cells(kept, R)])
    return {"few_channels": table(("Splits", "Pass the check", *HEADER), rows)}
