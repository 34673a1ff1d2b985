"""Forecast the error and the bias of r for one or more instruments, on any sky of `simulate`.

It fits the mean of all realizations with the analysis that `analyze` would run, and marginalizes
over all that is free. So --survey is the default. The paper's presets keep the paper's analysis,
which --model paper gives any instrument whose beams it can do without.
For a DATASET, with --chain, or with foreground parameters in --params, it gives the Fisher error
at that point, where they are held.
"""

import argparse
import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from cobaya_deltamap.analysis.forecasting import Forecast, forecast, mean_forecast
from cobaya_deltamap.base.errors import InputError, choose
from cobaya_deltamap.cli import common, instrument, output, sky
from cobaya_deltamap.cli.choice import Choice, check_ranges
from cobaya_deltamap.cli.proposal import Proposal, of_the_sky, proposals
from cobaya_deltamap.data.systematics import systematic_parameters
from cobaya_deltamap.files.output import refuse_overwrite, require_writable, staged
from cobaya_deltamap.inference.model.resolve import resolve
from cobaya_deltamap.physics.cosmological_model import FREEABLE
from cobaya_deltamap.simulation.sky import Sky

_FORMATS = ("png", "pdf", "svg")


def configure(parser: argparse.ArgumentParser) -> None:
    common.add_dataset(parser, optional=True)
    parser.add_argument(
        "--r", type=float, help="the true r (default: 0, or for a DATASET that of --chain)"
    )
    common.add_values(
        parser,
        "--params",
        "true values of r, s, tau or systematics; or foreground parameters, for the Fisher error",
    )
    parser.add_argument(
        "--cmb", metavar="NAME", help="channel with alpha = 1 (default: nearest 140 GHz)"
    )
    parser.add_argument(
        "--plot",
        metavar="FILE",
        help="PNG, PDF or SVG of the foregrounds and the noise that are left",
    )
    parser.add_argument("--force", action="store_true", help="overwrite an existing plot")
    common.add_json(parser)
    instrument.add_instrument(parser, of_forecast=True)
    sky.add_sky(parser)
    common.add_model(parser)


def run(arguments: argparse.Namespace) -> None:
    values = ({} if arguments.r is None else {"r": arguments.r}) | dict(arguments.params)
    if arguments.dataset is None:
        _of_instruments(arguments, {"r": 0.0} | values)
        return
    if instrument.is_described(arguments) or sky.build_sky(arguments) != Sky():
        raise InputError("Give either a DATASET or an instrument and a sky to simulate, not both.")
    if arguments.plot:
        raise InputError("--plot needs the known foregrounds of a simulated sky, not a DATASET.")
    choice = Choice.of(arguments, values)
    result = forecast(choice.posterior, choice.point, arguments.cmb)
    if arguments.json:
        output.print_json(result.summary())
    else:
        _print_one(result)
    choice.print_model()


def _of_instruments(arguments: argparse.Namespace, values: Mapping[str, float]) -> None:
    if path := arguments.plot and Path(arguments.plot):
        choose("image format", path.suffix[1:], _FORMATS, str(path))
        require_writable(path.parent)
        refuse_overwrite(path.parent, [path.name], force=arguments.force)
    listed, stream = proposals(arguments, values), sys.stderr if arguments.json else sys.stdout
    results, summaries, before = {}, {}, None
    for each in listed:
        choice, results[each.name] = _forecast(each, arguments, values, before)
        dataset, kept = choice.dataset, choice.dataset.sky_fraction
        analysis = f"{each.analysis}: {dataset.summary}"
        analysis += f", on an effective {kept:.0%} of the sky" * bool(dataset.maps.size or kept < 1)
        summaries[each.name] = results[each.name].summary() | {"analysis": analysis}
        print(f"{each.name}: {analysis}.", file=stream)
        if not before or before.model.record() != choice.model.record():
            choice.print_model()
        before = choice
    if arguments.json:
        output.print_json(summaries[each.name] if len(listed) == 1 else {"instruments": summaries})
    elif len(listed) == 1:
        print()
        _print_one(results[each.name])
    else:
        _print_several(results, values["r"])
    if path:
        from cobaya_deltamap.plots.forecast import forecast_figure

        with staged(path.parent, force=arguments.force) as stage:
            forecast_figure(results, listed[0].spectra).savefig(stage / path.name, dpi=130)
        print(f"Wrote {path}", file=stream)


def _forecast(
    proposal: Proposal,
    arguments: argparse.Namespace,
    values: Mapping[str, float],
    before: Choice | None,
) -> tuple[Choice, Forecast]:
    """`before` is the previous instrument's."""
    expectation = proposal.simulation.expectation()
    # The sky's errors are not the model's parameters, or the fit would take them out again.
    true = {k: v for k, v in of_the_sky(values).items() if k != "r"}
    fitted = {k: v for k, v in values.items() if k not in true}
    check_ranges(FREEABLE | systematic_parameters(expectation.dataset.channels), true)
    choice = Choice.of(arguments, fitted, expectation.dataset)
    held = FREEABLE.keys() & values.keys() - set(choice.model.cosmology.free)
    model = resolve(choice.dataset, choice.model, cosmology={k: values[k] for k in held})
    choice = replace(choice, model=model)  # it is to know the true values that it cannot fit
    if before and arguments.maps and _bands(before) != _bands(choice):
        raise InputError(
            f"--foreground-maps hold for one set of bands, and {proposal.name} has other ones. "
            "Forecast it on its own, or give --templates."
        )
    if arguments.channels:
        expectation = expectation.select(arguments.channels)
    point = {}  # a chain's cosmology is not this sky's, so it too leaves only the Fisher error
    if choice.chain or fitted.keys() != {"r"}:
        known = {p.name for p in model.parameters}
        point = choice.point | {name: value for name, value in values.items() if name in known}
    return choice, mean_forecast(expectation, choice.model, point, arguments.cmb)


def _bands(choice: Choice) -> list[tuple[float, float | None]]:
    return [(channel.band.frequency, channel.band.width) for channel in choice.original.channels]


def _print_one(result: Forecast) -> None:
    if result.bias_r is None:
        print(f"Fisher sigma(r), with the foregrounds held: {result.sigma_r:.3g}")
    else:
        print(f"sigma(r), marginalized over all that is free: {result.sigma_r:.3g}")
        print(f"Bias of r: {result.bias_r:+.2g}, or {result.bias_r / result.sigma_r:+.2f} sigma")
    if result.sigma_tau:
        print(f"Fisher sigma(tau): {result.sigma_tau:.3g}")
    point = ", ".join(f"{name} = {value:.4g}" for name, value in result.params.items())
    print(f"At {point}" if result.bias_r is None else f"The mean data are fitted by {point}")
    print(f"Cleaned noise in the likelihood: {output.level(result.cleaned_noise, '.2f')}")
    print("\nWith no prior, these weights cancel the foregrounds. alpha is over the CMB channel's.")
    rows = [[name, weight, result.alpha[name]] for name, weight in result.weights.items()]
    output.print_table([["channel", "weight", "alpha"], *rows])
    smoothed = result.smoothed_noise < result.effective_noise
    print(
        f"Effective noise of these weights: {output.level(result.effective_noise, '.2f')}"
        + f" ({result.smoothed_noise:.2f} after smoothing)" * smoothed
    )


def _print_several(results: Mapping[str, Forecast], r: float) -> None:
    rows = [["instrument", "sigma(r)", "bias", "bias/sigma", "sigma(tau)"]]
    for name, each in results.items():
        bias, tau = each.bias_r, f"{each.sigma_tau:.2g}" if each.sigma_tau else "-"
        biases = ["-", "-"] if bias is None else [f"{bias:+.2g}", f"{bias / each.sigma_r:+.2f}"]
        rows.append([name, f"{each.sigma_r:.3g}", *biases, tau])
    kind = "with the foregrounds held" if bias is None else "marginalized over all that is free"
    print(f"\nFor r = {r:g}, {kind}:")
    output.print_table(rows)
