"""Which of the null tests between splits fail, in which map and at which multipoles."""

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.findings import RARE, Finding
from cobaya_deltamap.data.dataset import Dataset
from cobaya_deltamap.data.masked_dataset import MaskedDataset
from cobaya_deltamap.data.split_tests import BY_CHANCE, TESTS, SplitTests

CLEANED = "cleaned CMB"
_HARMFUL = 0.05  # of one channel's noise power, which can move r by 0.4σ
_CAUSES = {
    "power": (
        "have a power that no smooth noise explains",
        "Look for pickup or a filter at these multipoles, or state the noise's spectrum.",
    ),
    "gain": ("hold some of the sky", "Give the splits the same gain, beam and filtering."),
    "angle": (
        "hold some of the sky, turned by 45°",
        "Give the splits the same polarization angle.",
    ),
    "EB": ("have EB", "Look for pickup or leakage from temperature in one split."),
}


def made_tests(dataset: Dataset) -> SplitTests | None:
    """None if no channel of the dataset was tested."""
    tests = dataset.split_tests if isinstance(dataset, MaskedDataset) else None
    return tests if tests and np.isfinite(tests.p_values).any() else None


def overall_p_values(tests: SplitTests) -> Array:
    """For each test, the chance that any one of them all comes out as badly."""
    with np.errstate(divide="ignore"):
        return -np.expm1(np.isfinite(tests.p_values).sum() * np.log1p(-tests.p_values))


def split_findings(dataset: Dataset) -> list[Finding]:
    if not (tests := made_tests(dataset)):
        return []
    names, overall = [*(c.name for c in dataset.channels), CLEANED], overall_p_values(tests)
    return [
        _finding(
            names[row],
            TESTS[test],
            _multipoles(tests.ell, tests.sigmas[row, test]),
            overall[row, test],
            tests.shares[row, test],
        )
        for row, test in np.argwhere(overall < RARE).tolist()
    ]


def _multipoles(ell: Array, sigmas: Array) -> str:
    """Those of the bands that stand out."""
    sizes = np.nan_to_num(np.abs(sigmas))
    bands = ell[sizes >= min(BY_CHANCE, 0.7 * sizes.max())]
    return f"ℓ = {bands[0, 0]} to {bands[-1, 2]}"


def _finding(name: str, test: str, where: str, p_value: float, share: float) -> Finding:
    (what, remedy), harmful = _CAUSES[test], share > _HARMFUL
    chance = f"= {p_value:.1g}" if p_value > 1e-9 else "< 1e-09"
    return Finding(
        "splits_differ" if harmful else "splits_differ_slightly",
        f"The differences between the splits of {'the' if name == CLEANED else 'channel'} {name} "
        f"{what}, at {where} (p {chance}). That is {share:.0%} of their power, "
        + ("which can bias r." if harmful else "which is too little to bias r by itself."),
        remedy,
        name,
    )
