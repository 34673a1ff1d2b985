"""Whether a run gets a table of its own or CAMB itself, and the check of its finished chain."""

from typing import Any

import numpy as np
from cobaya import mpi

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.findings import Finding, note
from cobaya_deltamap.base.ranks import on_all_ranks
from cobaya_deltamap.physics import camb_run
from cobaya_deltamap.physics.camb_accuracy import may_lose_accuracy
from cobaya_deltamap.physics.camb_run import DERIVED, Family, Request, Results
from cobaya_deltamap.physics.cmb import run_camb
from cobaya_deltamap.plugin.internals import after_sampling, sampler_being_set_up
from cobaya_deltamap.plugin.run_findings import keep

from .calibration import calibrate
from .shared_runs import SharedRuns
from .table_error import CHECKS, Bench, Source, TableError

_FEW_POINTS = ("evaluate", "post")  # and a reweighting does not know the whole posterior
_FEWEST_ROWS = 300
_OF_BACKGROUND = ("sigma8", "theta_H0_range", "bbn_predictor", "dark_energy_model")
_THETAS, _H0_RANGE = {"cosmomc_theta", "thetastar"}, (10, 100)  # CAMB's default


def serve_jointly(theory: Any, bench: Bench, family: Family, request: Request) -> None:
    """Put a source of results into use for `theory`. In a run, all MPI ranks come here together."""
    sampler = sampler_being_set_up()
    world = mpi.get_mpi_comm() if sampler and mpi.more_than_one_process() else None
    settings = {k: v for k, v in family.settings.items() if k not in _OF_BACKGROUND}
    if may_lose_accuracy(settings):
        run_camb(settings, request.lmax)  # which refuses them if they do

    def exact(point: Array) -> Results:
        return camb_run.run_in_full(family.at(point), request)

    if not (family.axes and theory.tolerance) or sampler in _FEW_POINTS:
        bench.use(exact)
        return
    for other in bench.model.theory.values():
        if other.provider is None:  # Cobaya has not come to it yet
            other.initialize_with_provider(theory.provider)
    runs, use = SharedRuns(family, request, world), bench.use
    bench = Bench(bench.model, bench.axes, lambda source: use(_in_range(source, family)))
    found = calibrate(bench, runs, theory.tolerance, theory.log)
    if (table := found.table) is None:
        use(exact)
        message = f"{theory} has found no table for this posterior: {found.error}."
        remedy = "So CAMB runs at each step, which takes seconds. Narrower priors may help."
        note(*[Finding("table_gave_way", message, remedy)] * mpi.is_main_process())
        return
    bench.use(table)
    theory.mpi_info(
        "Its table has %d runs. At samples of the posterior, %s.", found.runs, found.error
    )
    if sampler:
        after_sampling(bench.model, lambda done: _check(theory, bench, table, runs, done))


def _in_range(source: Source, family: Family) -> Source:
    """CAMB finds H0 from θ only within a range, which so is a prior."""
    if _THETAS.isdisjoint({*family.axes, *family.settings}):
        return source
    low, high = family.settings.get("theta_H0_range", _H0_RANGE)

    def bounded(point: Array) -> Results:
        found = source(point)
        if not low <= found["derived"][DERIVED.index("H0")] <= high:
            raise InputError("H0 is outside theta_H0_range.")
        return found

    return bounded


def _check(theory: Any, bench: Bench, table: Source, runs: SharedRuns, sampler: Any) -> None:
    """Compare with CAMB at samples of the later two thirds of the chains."""

    def own_rows() -> Array:
        names = ["weight", *bench.model.prior.params]
        if not (chain := getattr(sampler, "collection", None)):
            return np.zeros((0, len(names)))
        return chain.data[names].to_numpy(float)[len(chain) // 3 : len(chain)]

    rows = np.vstack(on_all_ranks(runs.world, own_rows))
    if len(rows) < _FEWEST_ROWS:
        return
    samples = bench.to_check(rows[:, 1:], rows[:, 0])

    def measure() -> TableError:
        exact = runs.at(bench.inputs(samples), "to check the chain")
        return TableError.measure(bench, table, samples, exact)

    error = runs.lead(measure)
    message = f"The theory is a table of CAMB's runs. At {CHECKS} samples of the chain, {error}."
    if error.size <= theory.tolerance:
        finding = Finding("table_error", message)
    else:
        remedy = (
            f"That is above the tolerance of {theory.tolerance:g}. Run it again with a lower "
            "`tolerance`, or with 0 for CAMB itself. Or reweight the chain with `camb`."
        )
        finding = Finding("table_inaccurate", message, remedy)
    note(*[finding] * mpi.is_main_process())
    keep(finding, settling="table_inaccurate")
