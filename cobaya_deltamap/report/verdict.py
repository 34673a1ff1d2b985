"""A result in a few words, for the top of the report and for the terminal."""

import math

from cobaya_deltamap.results import Summary

_MOST_DECIMALS = 8
_REASONS = {  # for a serious warning from each stage, or with a code of its own
    "prepare": "the inputs have a fault that can bias r",
    "check": "the data failed the check",
    "model": "the model can bias r",
    "chain": "the chain has not converged",
    "modes_counted_twice": "two likelihoods count the same modes",
    "table_inaccurate": "the table of spectra is not accurate where the chain went",
    "simulations": "the analysis fails on the simulations",
    "robustness": "the tests of robustness cast doubt on it",
}
_CHECKSUMS = ("dataset_checksum", "others_checksum")


def headline(result: Summary) -> str:
    """r with its error if the 95% interval has two ends, and otherwise its limit."""
    if (r := result["r"]) is None:
        return "No result: the data failed the check" if _stopped(result) else "r is hidden"
    lower, upper = r["interval_95"]
    if upper is None:
        return "r is not constrained" if lower is None else f"r > {lower:.2g} (95%)"
    if lower is None:
        return f"r < {to_error(r['upper_limit_95'], r['upper_limit_95'])} (95%)"
    return f"r = {with_error(r)}"


def _stopped(result: Summary) -> bool:
    return bool(result["status"] == "stopped")


def _doubts(result: Summary) -> list[str]:
    """Why r should not be quoted."""
    serious = [each for each in result["warnings"] if each["level"] == "serious"]
    causes = {each["code"] if each.get("code") in _REASONS else each["stage"] for each in serious}
    return [reason for cause, reason in _REASONS.items() if cause in causes]


def verdict(result: Summary) -> str:
    if _stopped(result):
        return (
            "No chain was run, because its r would not be valid. Mend what the warnings name, and "
            "run the same command again. To sample these data as they are, add --ignore-check."
        )
    if reasons := _doubts(result):
        listed = ", ".join([*reasons[:-1], "and " * (len(reasons) > 1) + reasons[-1]])
        return f"Do not quote this result: {listed}."
    return "The data passed the check, the chain has converged, and r passed the robustness tests."


def simulated(result: Summary) -> str:
    """What the user's simulations show, if there are any."""
    if not (found := result["simulations"]):
        return ""
    bias = with_error({"mean": found["bias_r"], "std": found["bias_error"]})
    if found["used"] == 1:
        return f"In one simulation r is off by {bias}."
    scatter = to_error(found["scatter_r"], found["scatter_r"])
    return f"In {found['used']} simulations r has a bias of {bias}, and scatters by {scatter}."


def blinding(result: Summary) -> str:
    """Whether the analysis is or was blind, and what was done about that. Empty if it never was."""
    sentences = []
    for event in result["blinding"]:
        words = [str(event["action"]).capitalize()]
        words += [f"{key} {event[k]}" for key, k in (("on", "time"), ("by", "by")) if event[k]]
        sentences.append(" ".join(words) + ", after a result had been shown" * _was_open(event))
    if result["blind"]:
        sentences.append("To see r and the B modes, run `cobaya-deltamap unblind` on the folder")
    elif sentences and any(result["blinding"][-1].get(key) != result[key] for key in _CHECKSUMS):
        sentences.append("The data or the model have changed since then")
    return " ".join(f"{sentence}." for sentence in sentences)


def _was_open(event: Summary) -> bool:
    return bool(event.get("was_open"))


def with_error(parameter: Summary) -> str:
    return " ± ".join(to_error(parameter[key], parameter["std"]) for key in ("mean", "std"))


def interval(parameter: Summary, level: int) -> str:
    lower, upper = (
        end if end is None else to_error(end, parameter["std"])
        for end in parameter[f"interval_{level}"]
    )
    if lower is None:
        return "unconstrained" if upper is None else f"< {upper}"
    return f"> {lower}" if upper is None else f"{lower} to {upper}"


def to_error(value: float, error: float) -> str:
    """`value` with the decimals that give its error two digits."""
    if not error > 0:
        return f"{value:.4g}"
    decimals = 1 - math.floor(math.log10(float(f"{error:.2g}")))
    if decimals > _MOST_DECIMALS:  # as for A_s
        power = math.floor(math.log10(max(abs(value), error)))
        return f"{value / 10**power:z.{decimals + power}f}e{power}"
    return f"{value:z.{max(decimals, 0)}f}"
