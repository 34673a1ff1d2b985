"""Forecasts from the mean data, beside the ensembles of the same surveys."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from cobaya_deltamap import Sky, forecast
from validation.harness.measuring import pooled, rms_error
from validation.harness.report import table
from validation.harness.skies import SKIES, sky
from validation.harness.study import Results, Study
from validation.harness.surveys import LITEBIRD, SIMONS, R, Survey, variable_sky
from validation.studies.masked.foregrounds import VARIABLE

_HEADER = (
    *("Survey", "Sky", "10³ error", "Forecast / error"),
    *("Bias / error", "Forecast's", "Difference"),
)


def _cases(study: Study) -> Iterator[tuple[Survey, str, dict[str, Sky], Results]]:
    """A survey, a label, the skies by name, and the fits on them all."""
    for survey, names in ((LITEBIRD, ("d1s1", "d2s2", "x3")), (SIMONS, ("d1s1", "d2s2"))):
        for name in names:
            yield survey, SKIES[name][0], {name: sky(name)}, survey.on(study, name)
        found = survey.on_variable_skies(study)
        skies = {f"variable_{seed}": variable_sky(seed) for seed in found}
        yield survey, VARIABLE, skies, pooled(found)


def _forecast(survey: Survey, galaxy: Sky) -> list[float | None]:
    found = forecast(survey.simulation(galaxy))
    return [found.sigma_r, found.bias_r]


def beside_ensembles(study: Study) -> dict[str, str]:
    rows = []
    for survey, label, skies, found in _cases(study):
        sigmas, biases = np.transpose(
            [
                study.kept("forecasts", f"{survey.name}_{name}", partial(_forecast, survey, each))
                for name, each in skies.items()
            ]
        )
        r, error = found["r"], rms_error(found)
        bias, expected = (r.mean() - R) / error, biases.mean() / error
        rows.append(
            [
                *(survey.title, label, f"{1e3 * error:.2f}"),
                f"{np.sqrt(np.mean(sigmas**2)) / error:.2f}",
                *(f"{bias:+z.2f}", f"{expected:+z.2f}"),
                f"{expected - bias:+z.2f} ± {r.std(ddof=1) / r.size**0.5 / error:.2f}",
            ]
        )
    return {"forecasts": table(_HEADER, rows)}


SECTIONS = (beside_ensembles,)
