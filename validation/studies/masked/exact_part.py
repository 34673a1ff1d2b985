"""The exact part alone: bias and coverage on easy and hard skies."""

import numpy as np

from cobaya_deltamap import Posterior, check_robustness, fit
from cobaya_deltamap.analysis.fisher import sigma_r
from validation.harness.analyses import Estimate, Row, beyond_the_cmb
from validation.harness.report import CALIBRATION_HEADER, calibration, spread, table
from validation.harness.skies import SKIES, litebird
from validation.harness.study import Results, Study

CASES = {  # the number of realizations
    ("d1s1", 0.001): 200,
    ("d1s1", 0.01): 100,
    **{(name, 0.001): 100 for name in ("d2s2", "d7s1", "two", "clouds", "x3", "x6")},
}


def ensemble(study: Study, sky: str, r: float) -> Results:
    simulation = litebird(sky, r, 80, lmax=11)
    return study.run(f"exact_{sky}_r{r:g}", simulation, CASES[sky, r], Estimate(samples=128))


def skies(study: Study) -> dict[str, str]:
    rows = [
        [
            *(SKIES[sky][0], r, *calibration(found, r)[:5]),
            *(f"{1e3 * found['std'].mean():.2f}", f"{np.median(found['samples']):.0f}"),
        ]
        for sky, r in CASES
        for found in [ensemble(study, sky, r)]
    ]
    header = ("Sky", "r", *CALIBRATION_HEADER[:5], "10³ width", "Median effective samples")
    return {"exact": table(header, rows)}


def path_difference(posterior: Posterior) -> Row:
    """The shift of r in σ when the exact noise and priors replace those of the fast path."""
    best, dense = (
        fit(posterior, negative_r=True),
        posterior.rebuilt(posterior.dataset, path="dense"),
    )
    exact = fit(dense, fixed=beyond_the_cmb(posterior, best.params), negative_r=True)
    error = sigma_r(posterior, best.params | {"r": 0.001})
    shift = (best.params["r"] - exact.params["r"]) / error
    return {"shift": shift, "converged": best.converged and exact.converged}


def warnings(posterior: Posterior) -> Row:
    result = check_robustness(posterior.dataset)
    return {"warned": bool(result.warnings), "converged": result.baseline.fit.converged}


def checks(study: Study) -> dict[str, str]:
    rows = []
    for sky in ("d1s1", "x3"):
        simulation = litebird(sky, 0.001, 80, lmax=11)
        shifts = study.run(f"paths_{sky}", simulation, 10, path_difference)["shift"]
        rows.append([SKIES[sky][0], spread(shifts, 1, 3), f"{np.abs(shifts).max():.3f}"])
    warned = []
    for sky, count in (("d1s1", 20), ("x6", 10)):
        found = study.run(f"robustness_{sky}", litebird(sky, 0.001, 80, lmax=11), count, warnings)
        warned.append(f"{found['warned'].sum()} of {found['warned'].size} on {SKIES[sky][0]}")
    return {
        "paths": table(("Sky", "Shift in r / σ", "Largest"), rows),
        "warned": " and ".join(warned),
    }


SECTIONS = (skies, checks)
