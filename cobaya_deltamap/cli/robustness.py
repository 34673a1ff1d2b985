"""Test the first-order expansion by comparing it with the second order.

Chi-squared alone does not show when the expansion fails. The test uses the modulated prior, which
is far more sensitive than the flat one. Exits with status 3 if the first-order r is not to be
trusted.
"""

import argparse

from ..analysis.robustness import check_expansion
from . import common


def configure(parser: argparse.ArgumentParser) -> None:
    common.add_dataset(parser)
    common.add_model(parser, without=("expansion_order", "sky_fraction"))


def run(arguments: argparse.Namespace) -> int:
    result = check_expansion(common.read_dataset(arguments), **common.model_options(arguments))
    rows: list[list[object]] = [["order", "r", "sigma(r)", "chi2", "dof"]]
    for order, (found, sigma) in enumerate(zip(result.fits, result.sigmas, strict=True), start=1):
        rows.append(
            [order, found.params["r"], sigma, f"{found.chi2:.1f}", found.degrees_of_freedom]
        )
    common.print_table(rows)
    print(f"Shift in r: {result.shift:.3g}")
    if result.gain is not None:
        print(f"The second order lowers -2 ln L by {result.gain:.1f}")
    for message in result.warnings:
        common.warn(message)
    if not result.warnings:
        print("No sign that the first-order expansion fails.")
    return common.UNTRUSTWORTHY if result.warnings else 0
