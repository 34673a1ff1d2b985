"""Print the cleaning weights, the effective noise and the Fisher error on r.

The channels are those of DATASET or, without one, of a simulated instrument. The error is
marginalized over s or tau, with the foreground parameters fixed.
"""

import argparse
from dataclasses import asdict

from cobaya_deltamap.analysis.forecasting import forecast
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.cli import common, instrument, output
from cobaya_deltamap.cli.choice import Choice
from cobaya_deltamap.data.dataset import Dataset
from cobaya_deltamap.files.datasets.store import load_dataset


def configure(parser: argparse.ArgumentParser) -> None:
    common.add_dataset(parser, optional=True)
    common.add_values(parser, "--params", "where to forecast (default: r=0 and the starting point)")
    parser.add_argument(
        "--cmb", metavar="NAME", help="channel with alpha = 1 (default: nearest 140 GHz)"
    )
    common.add_json(parser)
    instrument.add_instrument(parser)
    common.add_model(parser)


def run(arguments: argparse.Namespace) -> None:
    dataset: Dataset
    if arguments.dataset is None:
        defaults = {"mask": 1.0} if arguments.space == "harmonic" else {}
        simulation = instrument.build_simulation(arguments, **defaults)
        dataset = simulation.realize()
    elif instrument.is_described(arguments):
        raise InputError("Give either a DATASET or an instrument to simulate, not both.")
    else:
        dataset = load_dataset(arguments.dataset)
    choice = Choice.of(arguments, dict(arguments.params), dataset)
    result = forecast(choice.posterior, choice.point, arguments.cmb)
    if arguments.json:
        output.print_json({k: v for k, v in asdict(result).items() if v is not None})
        choice.print_model()
        return
    rows = [[name, weight, result.alpha[name]] for name, weight in result.weights.items()]
    output.print_table([["channel", "weight", "alpha"], *rows])
    print("\nAt " + ", ".join(f"{name} = {value:.4g}" for name, value in result.params.items()))
    smoothed = f" ({result.smoothed_noise:.2f} after smoothing)" if dataset.format == 1 else ""
    print(
        f"Effective noise of these weights: {output.level(result.effective_noise, '.2f')}{smoothed}"
    )
    print(f"Cleaned noise in the likelihood: {output.level(result.cleaned_noise, '.2f')}")
    print(f"Fisher sigma(r): {result.sigma_r:.3g}")
    if result.sigma_tau:
        print(f"Fisher sigma(tau): {result.sigma_tau:.3g}")
    choice.print_model()
