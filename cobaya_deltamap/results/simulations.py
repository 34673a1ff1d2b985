"""What a user's simulations say: the bias, scatter and coverage of r, and the data's p-values."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import stats

from cobaya_deltamap.analysis.checks.diagnostics import diagnose
from cobaya_deltamap.analysis.fitting import fit
from cobaya_deltamap.base.columns import Rows
from cobaya_deltamap.base.findings import RARE, Finding, trusted
from cobaya_deltamap.inference.posterior import Posterior

from . import Summary

SIGNIFICANT = 3.0
"""In errors of the mean."""
HARMLESS = 0.25
"""A bias, in units of the scatter, that takes under one point from the 95% coverage."""
_LEVELS = {68: 0.6827, 95: 0.95}
_LEAST_COVERAGE = 0.9
_NAMED = 3


def simulation_fit(posterior: Posterior) -> Summary:
    """Its check, its r without the bound at zero, and its profile at the true r."""
    found, true_r = diagnose(posterior), float(posterior.dataset.provenance["truth"]["r"])
    best = found.fit
    free = best if best.params["r"] else fit(posterior, start=best, negative_r=True)
    at_truth = best
    if true_r != best.params["r"]:
        at_truth = fit(posterior, fixed={"r": true_r}, start=best)
    findings = [*posterior.dataset.findings, *found.findings]
    return {
        "input": true_r,
        "r": free.params["r"],
        "sigma_r": best.sigma_r,
        "delta_chi2": max(at_truth.minus_2_log_posterior - best.minus_2_log_posterior, 0.0),
        "reduced_chi2": {part.name: part.chi2 / part.degrees_of_freedom for part in found.parts},
        "failed": sorted({each.code for each in findings if not trusted([each])}),
    }


def simulations_summary(
    fits: Sequence[Summary], check: Summary, profile: Summary | None
) -> Summary:
    """Of these results of `simulation_fit`, against the data's `check` and `profile`.

    The statistics of r are of those that pass the check, if any do. One with a wrong unit would
    otherwise hide any bias in its error.
    """
    used = usable(fits)
    errors = np.array([each["r"] - each["input"] for each in used])
    sigma = float(np.sqrt(np.mean([each["sigma_r"] ** 2 for each in used])))
    scatter = float(errors.std(ddof=1)) if errors.size > 1 else None
    rises = np.array([each["delta_chi2"] for each in used])
    null = [each["r"] for each in used if each["input"] == 0]
    against_zero = None
    if null and profile:
        simulated = _p_value(null, profile["best_fit"]) if profile["best_fit"] else 1.0
        against_zero = {"count": len(null), "analytic": profile["p_value"], "simulated": simulated}
    return {
        "count": len(fits),
        "used": len(used),
        "bias_r": float(errors.mean()),
        # A few simulations can agree by chance, so it is never less than their errors imply.
        "bias_error": max(scatter or 0.0, sigma) / errors.size**0.5,
        "scatter_r": scatter,
        "sigma_r": sigma,
        **{f"coverage_{k}": np.mean(rises <= stats.chi2.ppf(v, 1)) for k, v in _LEVELS.items()},
        "failed_check": sum(bool(each["failed"]) for each in fits),
        "p_values": {
            part["name"]: {
                "analytic": part["p_value"],
                "simulated": _p_value(
                    [each["reduced_chi2"][part["name"]] for each in fits],
                    part["chi2"] / part["dof"],
                ),
            }
            for part in check["parts"]
        },
        "against_zero": against_zero,
        "fits": list(fits),
    }


def usable(fits: Sequence[Summary]) -> list[Summary]:
    return [each for each in fits if not each["failed"]] or list(fits)


def _p_value(simulated: Sequence[float], observed: float) -> float:
    """The data count as one more draw, which makes it exact for any number of simulations."""
    return (1 + sum(value >= observed for value in simulated)) / (1 + len(simulated))


def simulation_findings(found: Summary) -> Iterator[Finding]:
    if failed := [each for each in found["fits"] if each["failed"]]:
        names = [f"{each['survey']} ({', '.join(each['failed'])})" for each in failed[:_NAMED]]
        yield Finding(
            "simulations_fail_check",
            f"{len(failed)} of the {found['count']} simulations fail the check"
            + ", and do not count in the bias" * (found["used"] < found["count"])
            + f": {', '.join(names)}{', and others' * (len(failed) > _NAMED)}.",
            "A few in a hundred can by chance. Run `prepare` and `check` on one.",
        )
    count, bias, error = found["used"], found["bias_r"], found["bias_error"]
    size = abs(bias) / (error * count**0.5)
    remedy = (
        "Look for what they hold and the survey does not state, such as filtering, radio sources "
        "or other foregrounds, and check their `truth`."
    )
    if abs(bias) > SIGNIFICANT * error:
        message = f"In the {count} simulations r is biased by {bias:+.2g} ± {error:.2g}, which is "
        message += f"{size:.2f} times the error on r."
        if size > HARMLESS:
            yield Finding("simulations_biased", message, remedy)
            return
        yield Finding("small_bias", message, "That hardly changes its intervals. Quote it with r.")
    covered = round(found["coverage_95"] * count)
    if covered < _LEAST_COVERAGE * count and stats.binom.cdf(covered, count, 0.95) < RARE:
        message = f"The 95% interval holds the true r in only {covered} of the {count} simulations."
        yield Finding("simulations_not_covered", f"{message} So r's error is too small.", remedy)


def p_value_table(found: Summary) -> Rows:
    tests = {f"χ² of the {name}": each for name, each in found["p_values"].items()}
    if null := found["against_zero"]:
        tests[f"r = 0, among the {null['count']} that have it"] = null
    rows = [
        [name, *("-" if each[k] is None else f"{each[k]:.2g}" for k in ("analytic", "simulated"))]
        for name, each in tests.items()
    ]
    return [["the data's p-value", "analytic", "from the simulations"], *rows]
