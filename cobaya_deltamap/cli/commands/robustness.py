"""Test whether foregrounds are left in r, which chi-squared alone does not show.

For format 2 it repeats the fit with a wider mask, in each part alone, without the lowest and the
highest channel, and with another prior slope. For cross-spectra it leaves out those channels, the
first band and the upper half of the bands. For format 1 it compares the first order with the
second, under the modulated prior. Exits with status 3 if r is not to be trusted.
"""

import argparse
from typing import Any

from cobaya_deltamap.analysis.checks.expansion_order import check_expansion
from cobaya_deltamap.analysis.checks.robustness import check_robustness
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.cli import common, output
from cobaya_deltamap.data.dataset import Dataset


def configure(parser: argparse.ArgumentParser) -> None:
    common.add_dataset(parser)
    common.add_model(parser, without=("sky_fraction",))


def run(arguments: argparse.Namespace) -> int:
    dataset = common.read_dataset(arguments)
    test = _compare_orders if dataset.format == 1 else _vary
    warnings = test(dataset, common.model_options(arguments))
    for message in warnings:
        output.warn(message)
    return output.UNTRUSTWORTHY if warnings else 0


def _vary(dataset: Dataset, options: dict[str, Any]) -> list[str]:
    result = check_robustness(dataset, **options)
    rows: list[list[object]] = [["fit", "r", "sigma(r)", "shift", "by chance", "chi2", "dof"]]
    for each in (result.baseline, *result.variations):
        moved = (
            ["", ""] if each is result.baseline else [f"{each.shift:+.2g}", f"{each.by_chance:.2g}"]
        )
        goodness = [f"{each.fit.chi2:.1f}", each.fit.degrees_of_freedom]
        rows.append([each.name, each.fit.params["r"], f"{each.sigma:.2g}", *moved, *goodness])
    output.print_table(rows)
    for name in result.skipped:
        print(f"This dataset allows no fit {name}.")
    if not result.warnings:
        print("No sign that foregrounds are left in r.")
    return result.warnings


def _compare_orders(dataset: Dataset, options: dict[str, Any]) -> list[str]:
    if "expansion_order" in options:
        raise InputError("For format 1 this compares orders 1 and 2. Leave out --expansion-order.")
    result = check_expansion(dataset, **options)
    rows: list[list[object]] = [["order", "r", "sigma(r)", "chi2", "dof"]]
    for order, (found, sigma) in enumerate(zip(result.fits, result.sigmas, strict=True), start=1):
        rows.append(
            [order, found.params["r"], sigma, f"{found.chi2:.1f}", found.degrees_of_freedom]
        )
    output.print_table(rows)
    print(f"Shift in r: {result.shift:.3g}")
    if result.gain is not None:
        print(f"The second order lowers -2 ln L by {result.gain:.1f}")
    if not result.warnings:
        print("No sign that the first-order expansion fails.")
    return result.warnings
