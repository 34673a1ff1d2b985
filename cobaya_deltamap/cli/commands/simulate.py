"""Write a simulated dataset or survey, or fit an ensemble of them.

With --survey it writes raw maps and DIR/survey.yaml, for `prepare`. With --spectra it writes
cross-spectra as SACC files, and their survey file.
With --realizations, no maps are written: each realization is fitted, and its result is added to
DIR/fits.jsonl. r may be negative there, so that its mean shows a bias. The same command resumes
after an interruption, and runs under mpirun.
"""

import argparse
from pathlib import Path

import numpy as np

from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.resources import is_first_rank
from cobaya_deltamap.cli import common, instrument, output, sky
from cobaya_deltamap.cli.choice import model_options
from cobaya_deltamap.files.datasets.reader import DATASET_FILE
from cobaya_deltamap.files.datasets.store import save_dataset
from cobaya_deltamap.files.output import refuse_overwrite, require_writable
from cobaya_deltamap.inference.model.resolve import NAMED_MODELS
from cobaya_deltamap.physics.cmb import fixed_spectra
from cobaya_deltamap.simulation.ensemble import run_ensemble
from cobaya_deltamap.simulation.ensemble_store import stored_rows
from cobaya_deltamap.simulation.simulator import Simulation
from cobaya_deltamap.simulation.survey import SURVEY_FILE


def configure(parser: argparse.ArgumentParser) -> None:
    common.add_output(parser)
    parser.add_argument("--seed", type=int, default=0, help="of the CMB and the noise (default: 0)")
    parser.add_argument("--r", type=float, default=0.01, help="default: 0.01")
    common.add_values(parser, "--systematics", "instrument errors, such as gain_140GHz=1.001")
    instrument.add_instrument(parser)
    sky.add_sky(parser)
    ensemble = parser.add_argument_group("ensemble")
    ensemble.add_argument("--realizations", type=int, metavar="N", help="fit this many")
    ensemble.add_argument("--jobs", type=int, metavar="N", help="processes (default: one per core)")
    common.add_model(parser, without=("cosmology",))


def run(arguments: argparse.Namespace) -> None:
    out, options = Path(arguments.out), model_options(arguments)
    if arguments.realizations is None:
        if options:
            raise InputError("Model options apply to the fits of --realizations. Remove them.")
        if arguments.survey and {arguments.lmin, arguments.lmax, arguments.exact_lmax} != {None}:
            raise InputError("Raw maps hold every multipole. Choose them in `prepare` instead.")
        raw = arguments.survey or arguments.spectra
        refuse_overwrite(out, [SURVEY_FILE if raw else DATASET_FILE], arguments.force)
    elif arguments.force:
        raise InputError(f"An ensemble resumes. To start again, delete {out / 'fits.jsonl'}.")
    else:
        require_writable(out)
    spectra = None
    if arguments.model:  # the sky has its cosmology, and the fits compute their own spectra
        spectra = fixed_spectra(NAMED_MODELS[arguments.model][0].settings)
    simulation = instrument.build_simulation(
        arguments,
        r=arguments.r,
        sky=sky.build_sky(arguments),
        systematics=dict(arguments.systematics),
        spectra=spectra,
    )
    if arguments.realizations is None:
        if not isinstance(simulation, Simulation):
            path = simulation.write(out, arguments.seed, force=arguments.force)
            print(f"Wrote {path}. Next:\n  cobaya-deltamap analyze {path} --out {out / 'analysis'}")
        else:
            path = save_dataset(simulation.realize(arguments.seed), out, force=arguments.force)
            print(f"Wrote {path}")
        return
    store = out / "fits.jsonl"
    rows = run_ensemble(
        simulation,
        arguments.realizations,
        seed=arguments.seed,
        output=store,
        jobs=arguments.jobs,
        spectra=None,
        **options,
    )
    if not is_first_rank():
        return
    truth = {} if stored_rows(store)[1] else simulation.truth
    table: list[list[object]] = [["parameter", "mean", "std", "95th percentile", "input"]]
    for name in (key for key in rows[0] if key not in ("realization", "dof", "converged")):
        values = [row[name] for row in rows]
        summary = map(float, (np.mean(values), np.std(values), np.quantile(values, 0.95)))
        table.append([name, *summary, truth.get(name, "-")])
    output.print_table(table)
    print(f"The {len(rows)} fits are in {store}")
    if failures := sum(not row["converged"] for row in rows):
        output.warn(f"{failures} of them did not converge.")
