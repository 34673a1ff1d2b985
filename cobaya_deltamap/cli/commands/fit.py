"""Estimate r, s or tau, and the foreground parameters without a chain.

Also prints the marginalized error on r, and -2 ln L with the priors. To profile r, compare that
between fits with --fix r=... Exits with status 3 if r is not to be trusted.
"""

import argparse

from cobaya_deltamap.analysis.fisher import fisher_errors
from cobaya_deltamap.analysis.fitting import ESTIMATORS, fit
from cobaya_deltamap.base.findings import note
from cobaya_deltamap.cli import common, output
from cobaya_deltamap.cli.choice import Choice


def configure(parser: argparse.ArgumentParser) -> None:
    common.add_dataset(parser)
    parser.add_argument(
        "--estimator",
        choices=ESTIMATORS,
        help="the paper's two-step iteration (default), or the maximum of the posterior (default "
        "with the modulated prior)",
    )
    common.add_values(parser, "--fix", "hold parameters at these values")
    parser.add_argument("--max-iterations", type=int, default=50, metavar="N", help="default: 50")
    common.add_json(parser)
    common.add_model(parser)


def run(arguments: argparse.Namespace) -> None:
    fixed = dict(arguments.fix)
    choice = Choice.of(arguments, fixed)
    posterior = choice.posterior
    found = fit(
        posterior,
        estimator=arguments.estimator,
        fixed=fixed,
        max_iterations=arguments.max_iterations,
    )
    if arguments.json:
        output.print_json(found.summary())
    else:
        notes = {name: f"with the prior {prior}" for name, prior in posterior.priors.items()}
        notes |= dict.fromkeys(found.at_bounds, "at the edge of its range")
        notes |= dict.fromkeys([*posterior.stated_values, *fixed], "fixed")
        output.print_table([[name, v, notes.get(name, "")] for name, v in found.params.items()])
        print(f"Chi-squared: {found.chi2:.1f} for {found.degrees_of_freedom} degrees of freedom")
        print(f"-2 ln L with the priors: {found.minus_2_log_posterior:.2f}")
        print(f"Marginalized sigma(r) at the fit: {found.sigma_r:.2g}")
        if error := fisher_errors(posterior, found.params, fixed).get("tau"):
            print(f"Fisher sigma(tau) at the fit: {error:.2g}")
    choice.print_model(fixed)
    note(*found.findings)
