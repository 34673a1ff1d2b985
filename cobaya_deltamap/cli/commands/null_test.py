"""Clean two or more CMB channels with common templates, and compare their r.

The other channels are the templates, and must be just enough for the model: choose them with
--channels. Exits with status 3 if a difference has a p-value below 0.001.
"""

import argparse
from dataclasses import asdict

from cobaya_deltamap.analysis.checks.null_test import NullTest, null_test
from cobaya_deltamap.base.findings import RARE, Finding, note
from cobaya_deltamap.cli import common, output
from cobaya_deltamap.cli.choice import Choice


def configure(parser: argparse.ArgumentParser) -> None:
    common.add_dataset(parser)
    parser.add_argument("--cmb", nargs="+", required=True, metavar="NAME", help="the CMB channels")
    common.add_json(parser)
    common.add_model(
        parser, without=("foreground_prior", "prior_slope", "parts", "space", "sky_fraction")
    )


def run(arguments: argparse.Namespace) -> None:
    if arguments.channels:
        arguments.channels = list(dict.fromkeys(arguments.channels + arguments.cmb))
    arguments.foreground_prior = "flat"
    choice = Choice.of(arguments, flat_r=True)
    result = null_test(choice.dataset, arguments.cmb, model=choice.model)
    if arguments.hides_r:
        _print_p_values(result, arguments.json)
    elif arguments.json:
        fits = {name: found.summary() for name, found in result.fits.items()}
        output.print_json({"fits": fits, "differences": [asdict(d) for d in result.differences]})
    else:
        output.print_table(
            [["channel", "r"], *([k, f.params["r"]] for k, f in result.fits.items())]
        )
        for d in result.differences:
            odds = (
                "(no noise)" if d.p_value is None else f"± {d.sigma:.2g}, p-value {d.p_value:.3g}"
            )
            print(f"r({d.first}) - r({d.second}) = {d.value:.3g} {odds}")
    choice.print_model()
    if not all(found.converged for found in result.fits.values()):
        note(Finding("fit_not_converged", "A fit did not converge.", "Run `check`."))
    elif any(d.p_value is not None and d.p_value < RARE for d in result.differences):
        message = "The channels disagree on r by more than their noise allows."
        note(Finding("channels_disagree", message))


def _print_p_values(result: NullTest, as_json: bool) -> None:
    """All that a blind test may show: the error of a difference grows with r."""
    keys = ["first", "second", "p_value"]
    rows = [[d.first, d.second, d.p_value] for d in result.differences]
    if as_json:
        output.print_json({"differences": [dict(zip(keys, row, strict=True)) for row in rows]})
    else:
        output.print_table([["channel", "against", "p-value"], *rows])
