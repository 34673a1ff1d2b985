"""Estimate r, s or tau, and the foreground parameters without a chain.

Exits with status 3 if the fit does not converge.
"""

import argparse

from cobaya_deltamap.analysis.fisher import sigma_r, sigma_tau
from cobaya_deltamap.analysis.fitting import ESTIMATORS, fit, held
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


def run(arguments: argparse.Namespace) -> int:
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
        notes |= dict.fromkeys(held(posterior, fixed), "fixed")
        output.print_table([[name, v, notes.get(name, "")] for name, v in found.params.items()])
        print(f"Chi-squared: {found.chi2:.1f} for {found.degrees_of_freedom} degrees of freedom")
        print(f"Fisher sigma(r) at the fit: {sigma_r(posterior, found.params, fixed):.2g}")
        if error := sigma_tau(posterior, found.params, fixed):
            print(f"Fisher sigma(tau) at the fit: {error:.2g}")
    choice.print_model(held(posterior, fixed))
    if found.converged:
        return 0
    output.warn(f"the fit did not converge in {found.iterations} iteration(s). Run `check`.")
    return output.UNTRUSTWORTHY
