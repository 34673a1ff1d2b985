"""Print a chain's constraints and save its triangle plot. Several chains are overlaid.

For a simulated sky, the input values are printed and marked. A tempered chain is cooled, and
nested samples are kept whole. For a Markov chain, the 95% limit on r comes with its Monte Carlo
error.
"""

import argparse
import math
from pathlib import Path
from typing import Any

from cobaya_deltamap.analysis.upper_limit import USUAL_ERROR, upper_limit
from cobaya_deltamap.base.errors import InputError, choose
from cobaya_deltamap.cli import common, output
from cobaya_deltamap.files.output import require_writable, staged

_FORMATS = ("png", "pdf", "svg")
_FEW_SAMPLES = 100


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("roots", nargs="+", metavar="ROOT", help="the `output` of a Cobaya run")
    parser.add_argument(
        "--params", nargs="+", metavar="NAME", help="default: all that were sampled"
    )
    parser.add_argument("--labels", nargs="+", metavar="TEXT", help="one legend entry per chain")
    parser.add_argument(
        "--burn-in",
        type=float,
        metavar="X",
        help="fraction of a Markov chain to drop (default: 0.3, or 0 if `post` skipped some)",
    )
    parser.add_argument(
        "--out", metavar="FILE", help="PNG, PDF or SVG (default: ROOT_triangle.png)"
    )
    common.add_values(parser, "--inputs", "true values to mark, besides a simulation's own")


def run(arguments: argparse.Namespace) -> None:
    from cobaya_deltamap.plots.text import literal
    from cobaya_deltamap.plots.triangle import plot_triangle
    from cobaya_deltamap.plugin.chains import Run

    runs = [Run.open(root) for root in arguments.roots]
    labels = arguments.labels or [literal(Path(chain.root).name) for chain in runs]
    if len(labels) != len(runs) or not 0 <= (arguments.burn_in or 0) < 1:
        raise InputError("Give one label for each chain, and a burn-in from 0 to below 1.")
    path = Path(arguments.out or f"{runs[0].root}_triangle.png")
    choose("image format", path.suffix[1:], _FORMATS, str(path))
    require_writable(path.parent)
    samples = [chain.samples(arguments.burn_in) for chain in runs]
    found = {p.name: p for each in samples for p in each.getParamNames().names}
    sampled = [name for name, parameter in found.items() if not parameter.isDerived]
    names = [choose("parameter", name, found) for name in arguments.params or sampled]

    marks: dict[str, float] = {}
    for chain, each in zip(runs, samples, strict=True):
        inputs = chain.inputs() | dict(arguments.inputs)
        marks = inputs | marks
        print(f"{chain.root}: {each.numrows} samples{_treatment(chain, arguments.burn_in)}")
        _print_constraints(each, names, inputs)
        if chain.kind == "mcmc" and each.getParamNames().parWithName("r"):
            _print_limit(chain, each)
        if not chain.converged:
            output.warn(f"{chain.root} has not converged. Continue it with cobaya-run --resume.")
        if (effective := each.getEffectiveSamples()) < _FEW_SAMPLES:
            output.warn(
                f"the weights of {chain.root} leave only {effective:.0f} effective samples."
            )
    with staged(path.parent, force=True) as stage:
        plot_triangle(samples, labels, names, marks, stage / path.name)
    print(f"Wrote {path}")


def _treatment(chain: Any, burn_in: float | None) -> str:
    """What was done to the stored samples, in words."""
    dropped = chain.burn_in(burn_in)
    text = f", after a burn-in of {dropped:.0%}" if dropped else ", with no burn-in to drop"
    return text + (f", cooled from temperature {chain.temperature:g}" * (chain.temperature != 1))


def _print_constraints(samples: Any, names: list[str], inputs: dict[str, float]) -> None:
    statistics = samples.getMargeStats()
    rows: list[list[object]] = [["parameter", "mean", "std", "68%", "95%", "input"]]
    for name in names:
        if parameter := statistics.parWithName(name):
            limits = [_interval(limit) for limit in parameter.limits[:2]]
            rows.append(
                [name, float(parameter.mean), float(parameter.err), *limits, inputs.get(name, "-")]
            )
    output.print_table(rows)


def _print_limit(chain: Any, samples: Any) -> None:
    limit = upper_limit(samples["r"], samples.weights)
    if not math.isfinite(limit.error):
        return
    print(
        f"95% upper limit: r < {limit.value:.4g}, with a Monte Carlo error of {limit.error:.2g} "
        f"({limit.relative_error:.1%})"
    )
    if chain.converged and round(limit.relative_error, 3) > USUAL_ERROR:
        output.warn(
            f"{chain.root} is too short to fix that limit to {USUAL_ERROR:.0%}, which takes a "
            f"chain {(limit.relative_error / USUAL_ERROR) ** 2:.1f} times as long. To continue "
            "it, lower Rminus1_stop and use cobaya-run --resume."
        )


def _interval(limit: Any) -> str:
    if limit.twotail:
        return f"{limit.lower:.4g} to {limit.upper:.4g}"
    if limit.onetail_upper:
        return f"< {limit.upper:.4g}"
    return f"> {limit.lower:.4g}" if limit.onetail_lower else "unconstrained"
