"""The null tests between splits: their p-values, and the spectra of the differences."""

import numpy as np

from cobaya_deltamap.analysis.checks.splits import (
    CLEANED,
    made_tests,
    overall_p_values,
)
from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.columns import Block
from cobaya_deltamap.base.findings import RARE
from cobaya_deltamap.data.dataset import Dataset
from cobaya_deltamap.data.split_tests import TESTS

from . import Summary

_SPECTRA = ("C_ell", "error", "smooth", "stated")


def splits_summary(dataset: Dataset) -> Summary | None:
    """None if the dataset has no such tests. It shows nothing of the CMB's B modes.

    `p_value` is the chance that any one of the tests comes out as badly as the worst did.
    """
    if not (tests := made_tests(dataset)):
        return None
    overall, names = overall_p_values(tests), [*(c.name for c in dataset.channels), CLEANED]
    maps = [
        {
            "name": name,
            "passed": bool(overall[row, made].min() >= RARE),
            "p_values": {TESTS[test]: float(tests.p_values[row, test]) for test in made},
            "sigmas": {TESTS[test]: _listed(tests.sigmas[row, test]) for test in made},
            **dict(zip(_SPECTRA, map(_listed, tests.spectra[row]), strict=True)),
        }
        for row, name in enumerate(names)
        if (made := np.flatnonzero(np.isfinite(overall[row])).tolist())
    ]
    return {
        "p_value": float(np.nanmin(overall)),
        "passed": all(each["passed"] for each in maps),
        "tests": int(np.isfinite(overall).sum()),
        **dict(zip(("ell_min", "ell", "ell_max"), tests.ell.T.tolist(), strict=True)),
        "maps": maps,
    }


def splits_blocks(summary: Summary | None) -> list[Block]:
    if not summary:
        return []
    maps = summary["maps"]
    made = [test for test in TESTS if any(test in each["p_values"] for each in maps)]
    rows = [
        [
            each["name"],
            *(f"{p:.2g}" if (p := each["p_values"].get(t)) is not None else None for t in made),
        ]
        for each in maps
    ]
    return [
        f"Null tests between splits: p-value {summary['p_value']:.2g} for all {summary['tests']} "
        f"together, which {'passes' if summary['passed'] else 'fails'}. Those of each test:",
        [["difference", *made], *rows],
    ]


def _listed(values: Array) -> list[float | None]:
    return [None if np.isnan(value) else value for value in values.tolist()]
