"""Print a chain's constraints and save its triangle plot. Several chains are overlaid.

For a simulated sky, the input values are printed and marked. A tempered chain is cooled, and
nested samples are kept whole. For a Markov chain, the 95% limit on r comes with its Monte Carlo
error. Exits with status 3 if a chain is damaged, or if it or its dataset has a serious finding.
"""

import argparse
from pathlib import Path
from typing import Any

from cobaya_deltamap.base.errors import InputError, choose
from cobaya_deltamap.base.findings import from_entries, note
from cobaya_deltamap.cli import common, output
from cobaya_deltamap.files.output import require_writable, staged

_FORMATS = ("png", "pdf", "svg")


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
    from cobaya_deltamap.plots.triangle import triangle_figure
    from cobaya_deltamap.plugin.sampling.chain_files import chain_file
    from cobaya_deltamap.plugin.sampling.chains import Run
    from cobaya_deltamap.results.chain import chain_summary, constraint_table

    runs = [Run.open(root) for root in arguments.roots]
    labels = arguments.labels or [literal(Path(chain.root).name) for chain in runs]
    if len(labels) != len(runs) or not 0 <= (arguments.burn_in or 0) < 1:
        raise InputError("Give one label for each chain, and a burn-in from 0 to below 1.")
    path = Path(arguments.out or chain_file(runs[0].root, "triangle.png", "_"))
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
        result = chain_summary(chain, each, names, inputs)
        output.print_table(constraint_table(result["parameters"]))
        if limit := result["limit"]:
            print(
                "95% upper limit: r < {value:.4g}, with a Monte Carlo error of {error:.2g} "
                "({relative_error:.1%})".format(**limit)
            )
        note(*chain.findings(), *from_entries(result["findings"]))
    with staged(path.parent, force=True) as stage:
        figure = triangle_figure(samples, labels, names, marks)
        figure.savefig(stage / path.name, dpi=110, bbox_inches="tight")
    print(f"Wrote {path}")


def _treatment(chain: Any, burn_in: float | None) -> str:
    """What was done to the stored samples, in words."""
    dropped = chain.burn_in(burn_in)
    text = f", after a burn-in of {dropped:.0%}" if dropped else ", with no burn-in to drop"
    return text + (f", cooled from temperature {chain.temperature:g}" * (chain.temperature != 1))
