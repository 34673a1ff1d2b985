"""The default analysis of LiteBIRD and the Simons Observatory, on easy and hard skies."""

import numpy as np

from validation.harness.measuring import HEADER, case, cells, pooled
from validation.harness.report import histograms, spread, table
from validation.harness.skies import SKIES
from validation.harness.study import Results, Study
from validation.harness.surveys import LITEBIRD, SIMONS, R, Survey

SKIES_OF = {LITEBIRD: ("d1s1", "d2s2", "x3", "uniform"), SIMONS: ("d1s1", "d2s2", "uniform")}
VARIABLE = "very variable"


def _on_each_sky(study: Study, survey: Survey) -> dict[str, Results]:
    found = {SKIES[name][0]: survey.on(study, name) for name in SKIES_OF[survey]}
    return found | {VARIABLE: pooled(survey.on_variable_skies(study))}


def satellite(study: Study) -> dict[str, str]:
    found = _on_each_sky(study, LITEBIRD)
    first = found["d1s1"]
    parts = {"wavelet part": first["wavelet_r"], "both": first["r"], "exact part": first["r_exact"]}
    pulls = first["offsets"] / np.sqrt((first["errors"] ** 2).mean(axis=0))
    rows = [
        [name, each["r"].size, *cells(each, R), *cells(case(each, "wavelet"), R)[:2]]
        for name, each in found.items()
    ]
    header = ("Sky", "Fits", *HEADER, f"Wavelet part alone: {HEADER[0]}", HEADER[1])
    return {
        "satellite": table(header, rows),
        "satellite_figure": histograms(study.images / "parts.png", {"d1s1": (R, parts)}),
        "exact_alone": f"{1e3 * first['r_exact'].std(ddof=1):.2f}",
        "correlation": f"{np.corrcoef(first['r_exact'], first['wavelet_r'])[0, 1]:+z.2f}",
        "band_bias": f"{np.abs(pulls.mean(axis=0)).max():.2f}",
        "band_scatter": f"{pulls.std(axis=0).min():.2f} to {pulls.std(axis=0).max():.2f}",
        "beta_s_satellite": spread(found[VARIABLE]["wavelet_beta_s_offset"], 1),
    }


def ground(study: Study) -> dict[str, str]:
    found = _on_each_sky(study, SIMONS)
    rows = [[name, each["r"].size, *cells(each, R)] for name, each in found.items()]
    return {
        "ground": table(("Sky", "Fits", *HEADER), rows),
        "beta_s_ground": spread(found[VARIABLE]["beta_s_offset"], 1),
    }


SECTIONS = (satellite, ground)
