"""Many realizations of one simulation, over local cores or MPI ranks, with the same results."""

import inspect
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Protocol

import joblib
import numpy as np
from threadpoolctl import threadpool_limits

from cobaya_deltamap.analysis.fitting import fit
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.findings import Finding, note
from cobaya_deltamap.base.ranks import mpi_world, on_all_ranks
from cobaya_deltamap.base.resources import progress_bar
from cobaya_deltamap.base.spreading import spread, worker_count
from cobaya_deltamap.data.dataset import Dataset
from cobaya_deltamap.inference.model.resolve import resolve
from cobaya_deltamap.inference.posterior import Posterior
from cobaya_deltamap.physics.cmb import Spectra

from .ensemble_store import ANOTHER_FILE, Row, open_store, stored_rows

_LARGEST_BATCH = 20


class Seeded(Protocol):
    """Any simulation. `spectra` is its cosmology, unless that is its datasets' own."""

    @property
    def spectra(self) -> Spectra | None: ...

    def realize(self, seed: int | Sequence[int]) -> Dataset: ...


def best_fit(posterior: Posterior) -> Row:
    """The default analysis: the best fit, with r free to be negative so that its mean is fair."""
    return fit(posterior, negative_r=True).summary()


@dataclass(frozen=True)
class _Task:
    simulation: Seeded
    seed: int
    analysis: Callable[[Posterior], Mapping[str, Any]]
    options: Mapping[str, Any]

    def __call__(self, indices: Sequence[int]) -> list[Row]:
        """Analyze a batch with one set-up. One thread makes the rounding the same everywhere."""
        rows, posterior = [], None
        with threadpool_limits(1):
            for index in indices:
                dataset = self.simulation.realize((self.seed, index))
                posterior = (
                    posterior.with_maps(dataset)
                    if posterior and posterior.dataset.has_setup_of(dataset)
                    else Posterior(dataset, **self.options)
                )
                rows.append({"realization": index, **self.analysis(posterior)})
        return rows

    def fingerprint(self) -> str:
        """Changes with the simulation, the model and the analysis, but not with rounding errors."""
        dataset = self.simulation.realize((self.seed, 0))
        # The phases of format 2's modes are arbitrary, and can differ between machines.
        sizes = dataset.maps.std(axis=-1) if dataset.format == 1 else dataset.rms()
        truth = dataset.provenance.get("truth", {})
        numbers = [*sizes.ravel(), np.flatnonzero(dataset.mask).std(), *truth.values()]
        numbers += [channel.noise.level for channel in dataset.channels]
        sky = [f"{value:.6e}" for value in numbers], list(truth), dataset.summary
        model = resolve(dataset, **self.options)
        options = json.dumps([model.record(), model.spectra], sort_keys=True, default=joblib.hash)
        return joblib.hash(repr([sky, self.seed, _identity(self.analysis), options]))


def _identity(analysis: Callable[[Posterior], Mapping[str, Any]]) -> str:
    """A function's text, and the numbers and words that it closes over. `NUMERICS` covers ours."""
    if analysis is best_fit or not inspect.isfunction(analysis):
        return joblib.hash(analysis)
    try:
        text = inspect.getsource(analysis)
    except OSError:  # typed at a prompt
        text = analysis.__qualname__
    bound = (*inspect.getclosurevars(analysis).nonlocals.values(), *(analysis.__defaults__ or ()))
    return repr([text, [each for each in bound if isinstance(each, str | int | float)]])


def run_ensemble(
    simulation: Seeded,
    count: int,
    *,
    seed: int = 0,
    analysis: Callable[[Posterior], Mapping[str, Any]] = best_fit,
    output: str | PathLike[str] | None = None,
    jobs: int | None = None,
    progress: bool = True,
    **options: Any,
) -> list[Row]:
    """Apply `analysis` to the posterior of `count` realizations, and return one row for each.

    Row i is of the dataset that `simulation` realizes for (`seed`, i). `progress` shows a bar.
    `options` go to `Posterior`. Rows are appended to the JSON Lines file `output` as they finish,
    and a second call computes only the missing ones. A file that other numerics made is never
    changed: its rows are returned with a warning, if it has enough. `jobs` is the number of local
    processes, by default one per core. Under `mpirun` the ranks share the work, and all return the
    same rows.
    """
    if count < 1 or (jobs is not None and jobs < 1):
        raise InputError("An ensemble needs at least one realization and one job.")
    if simulation.spectra:
        options.setdefault("spectra", simulation.spectra)
    task, world = _Task(simulation, seed, analysis, options), mpi_world()
    leads = world is None or world.rank == 0
    store = Path(output) if output and leads else None
    old, outdated = on_all_ranks(world, lambda: stored_rows(store) if store else ({}, False))[0]
    if outdated:
        return _as_stored(old, count, str(output))
    # This also completes the simulation's set-up, which the workers then receive.
    fingerprint = on_all_ranks(world, task.fingerprint)[0]
    rows = on_all_ranks(world, lambda: open_store(store, fingerprint) if store else {})[0]
    pending = [index for index in range(count) if index not in rows]
    size = int(np.clip(len(pending) // (4 * worker_count(jobs)), 1, _LARGEST_BATCH))
    batches = [pending[start : start + size] for start in range(0, len(pending), size)]
    done = count - len(pending)
    with progress_bar("Realizations", progress and leads, total=count, initial=done) as bar:
        for batch in spread(task, batches, jobs):
            lines = [json.dumps(row, default=lambda value: value.tolist()) for row in batch]
            rows |= {row["realization"]: row for row in map(json.loads, lines)}
            if store:
                with store.open("a", encoding="utf-8") as stream:
                    stream.write("".join(line + "\n" for line in lines))
            bar.update(len(batch))
    return [rows[index] for index in range(count)]


def _as_stored(rows: dict[int, Row], count: int, source: str) -> list[Row]:
    """The first `count` of the `rows` that other numerics made."""
    cause = f"{source} was made by another release, whose simulations or fits differ from today's."
    if missing := sum(index not in rows for index in range(count)):
        raise InputError(
            f"{cause} It lacks {missing} of these {count} realizations, and cannot gain any. "
            f"{ANOTHER_FILE}"
        )
    message = f"{cause} These are its stored fits, which cannot be matched with this simulation."
    note(Finding("old_ensemble", message, ANOTHER_FILE, source))
    return [rows[index] for index in range(count)]
