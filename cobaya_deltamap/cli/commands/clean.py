"""Write the cleaned CMB map, its noise covariance, the foreground maps and a figure.

The foreground parameters come from --params, else from the best point of --chain, and any that
are still missing are fitted. With --chain, the model defaults to that of the chain.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from cobaya_deltamap.analysis.fitting import fit
from cobaya_deltamap.analysis.separation import Separation, separate
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.cli import common, output
from cobaya_deltamap.files.maps.healpix import write_qu
from cobaya_deltamap.files.output import refuse_overwrite, staged
from cobaya_deltamap.inference.options import Options
from cobaya_deltamap.physics.cmb import PAPER_COSMOLOGY


def configure(parser: argparse.ArgumentParser) -> None:
    common.add_dataset(parser)
    common.add_output(parser)
    common.add_values(parser, "--params", "parameter values, such as beta_s=-3.1")
    parser.add_argument("--chain", metavar="ROOT", help="the `output` of a Cobaya run")
    common.add_model(parser, without=("parts", "space", "sky_fraction"))


def run(arguments: argparse.Namespace) -> int:
    from cobaya_deltamap.plots.maps import plot_separation

    out, given, dataset = (
        Path(arguments.out),
        dict(arguments.params),
        common.read_dataset(arguments),
    )
    refuse_overwrite(out, ["cmb.fits"], arguments.force)
    options, best = _from_chain(arguments.chain, dataset.source) if arguments.chain else ({}, {})
    posterior = common.build_posterior(
        dataset, options | common.model_options(arguments), best | given
    )
    fixed = {name: value for name, value in best.items() if name in posterior.start} | given
    found = fit(posterior, fixed=fixed)
    separation = separate(posterior, found.params)
    used = {p.name: found.params[p.name] for p in posterior.model.parameters}
    with staged(out, force=arguments.force) as stage:
        _write(separation, stage, dataset.frame, [(f"HIERARCH {k}", v) for k, v in used.items()])
        plot_separation(separation, stage / "maps.png")
    print("Cleaned at " + ", ".join(f"{name} = {value:.5g}" for name, value in used.items()))
    if levels := {f"{m.component} at {m.frequency:g} GHz": None for m in separation.foregrounds}:
        print("Foreground maps: " + ", ".join(levels))
    print(f"Wrote cmb.fits, its noise, the foregrounds, the residuals and maps.png to {out}.")
    if found.converged:
        return 0
    output.warn("the fit of the parameters did not converge. Run `check`.")
    return output.UNTRUSTWORTHY


def _from_chain(root: str, dataset: str) -> tuple[dict[str, Any], dict[str, float]]:
    """The model and best point of the only Delta-map likelihood, or of that of `dataset`."""
    from cobaya_deltamap.plugin.chains import Run, names_path, was_run_on

    chain = Run.open(root)
    if chain.kind == "evaluate":
        output.warn(f"{root} holds evaluated points. The best of them need not be a good fit.")
    blocks = chain.likelihoods
    ours = [block for block in blocks if was_run_on(block, dataset)]
    ours = [block for block in ours if names_path(block, dataset)] or ours
    if len(ours or blocks) != 1:
        raise InputError(f"{root}: expected one Delta-map likelihood of {dataset}. Use --params.")
    if not ours:
        then = blocks[0]["dataset"] or "the built-in sky"
        output.warn(f"{root} was run on other data than {dataset} holds: {then}, as it was then.")
    blocks = ours or blocks
    prefix = blocks[0]["param_prefix"] or ""
    point = chain.best_point()
    best = {k.removeprefix(prefix): v for k, v in point.items() if k.startswith(prefix) or k == "r"}
    best = {name: value for name, value in best.items() if name not in PAPER_COSMOLOGY}
    kept = set(Options.names()) - {"space", "sky_fraction"}
    return {name: value for name, value in blocks[0].items() if name in kept}, best


def _write(
    separation: Separation, folder: Path, frame: str | None, header: list[tuple[str, Any]]
) -> None:
    write_qu(folder / "cmb.fits", separation.cmb, frame, header=header)
    np.save(folder / "cmb_noise_covariance.npy", separation.cmb_noise)
    for item in separation.foregrounds:
        cards = [("FREQ", item.frequency), ("FACTORS", " ".join(item.factors)), *header]
        write_qu(folder / f"{item.name}.fits", item.qu, frame, "uK_RJ", cards)
    for label, qu in separation.residuals.items():
        write_qu(folder / f"residual_{label}.fits", qu, frame, header=header)
