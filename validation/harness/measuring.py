"""r as `fit` gives it, with its error and its profile at the true value."""

from collections.abc import Mapping

import numpy as np
from scipy import stats

from cobaya_deltamap import Posterior, fit
from cobaya_deltamap.analysis.fitting import Fit
from validation.harness.analyses import Row
from validation.harness.report import offset, spread
from validation.harness.study import Results

HEADER = ("10³ r", "Bias / σ", "Error / σ", "95% covers")


def measure(posterior: Posterior, best: Fit | None = None) -> tuple[Fit, Row]:
    """The fit without the bound at zero, unless the `best` one is clear of that."""
    if not (best and best.params["r"]):
        best = fit(posterior, start=best, negative_r=True)
    truth = posterior.dataset.provenance["truth"]
    at_truth = fit(posterior, start=best, fixed={"r": truth["r"]})
    row = {
        "r": best.params["r"],
        "error": best.sigma_r,
        "rise": at_truth.minus_2_log_posterior - best.minus_2_log_posterior,
        "converged": best.converged and at_truth.converged,
    }
    if "beta_s" in truth:
        row["beta_s_offset"] = best.params["beta_s"] - truth["beta_s"]
    return best, row


def joined(main: Row, **others: Row) -> Row:
    """One row, in which the keys of the `others` start with their name."""
    named = {f"{name}_{key}": value for name, row in others.items() for key, value in row.items()}
    return main | named | {"converged": all(row["converged"] for row in (main, *others.values()))}


def case(found: Results, name: str) -> Results:
    """The results of one of those others."""
    return {k.removeprefix(f"{name}_"): v for k, v in found.items() if k.startswith(f"{name}_")}


def pooled(ensembles: Mapping[int, Results]) -> Results:
    first, *_ = each = list(ensembles.values())
    return {key: np.concatenate([found[key] for found in each]) for key in first}


def passing(found: Results) -> Results:
    """The realizations without a serious finding."""
    return {key: values[found["codes"] == ""] for key, values in found.items()}


def rms_error(found: Results) -> float:
    return float(np.sqrt(np.mean(found["error"] ** 2)))


def cells(found: Results, true_r: float) -> list[str]:
    """Those under `HEADER`."""
    values, covered = found["r"], found["rise"] < stats.chi2.ppf(0.95, 1)
    ratio = rms_error(found) / values.std(ddof=1)
    return [spread(values), offset(values, true_r), f"{ratio:.2f}", f"{covered.mean():.0%}"]
