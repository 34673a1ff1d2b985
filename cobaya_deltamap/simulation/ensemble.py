"""Many realizations of one simulation, over local cores or MPI ranks, with the same results."""

import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, Protocol

import joblib
import numpy as np
from threadpoolctl import threadpool_limits

from cobaya_deltamap.analysis.fitting import fit
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.ranks import mpi_world, on_all_ranks
from cobaya_deltamap.base.resources import progress_bar, usable_cores
from cobaya_deltamap.data.dataset import Dataset
from cobaya_deltamap.data.masked_dataset import MaskedDataset
from cobaya_deltamap.inference.posterior import Posterior
from cobaya_deltamap.physics.cmb import Spectra

from .cross_spectra import SpectraSimulation

Row = dict[str, Any]
_FORMAT = 2  # in format 1, wavelet parts have the fixed prior of release 0.1
_LARGEST_BATCH = 20


class Seeded(Protocol):
    """Any simulation. `spectra` is its cosmology, unless that is the paper's."""

    @property
    def spectra(self) -> Spectra | None: ...

    def realize(self, seed: int | Sequence[int]) -> Dataset: ...


def best_fit(posterior: Posterior) -> Row:
    """The default analysis of a realization: its best-fit parameters."""
    return fit(posterior).summary()


@dataclass(frozen=True)
class _Task:
    simulation: Seeded
    seed: int
    analysis: Callable[[Posterior], Mapping[str, Any]]
    options: Mapping[str, Any]
    format: int = _FORMAT

    def __call__(self, indices: Sequence[int]) -> list[Row]:
        """Analyze a batch with one set-up. One thread makes the rounding the same everywhere."""
        rows, posterior = [], None
        with threadpool_limits(1):
            for index in indices:
                dataset = self.simulation.realize((self.seed, index))
                if self.format == 1 and isinstance(dataset, MaskedDataset) and dataset.cells:
                    dataset = replace(dataset, cells=replace(dataset.cells, windowed=None))
                posterior = (
                    posterior.with_maps(dataset)
                    if posterior and posterior.dataset.has_setup_of(dataset)
                    else Posterior(dataset, **self.options)
                )
                rows.append({"realization": index, **self.analysis(posterior)})
        return rows

    def fingerprints(self) -> tuple[str, str]:
        """That of a new store, and that which format 1 gave the same ensemble."""
        drawn = mean = self.simulation.realize((self.seed, 0))
        if isinstance(self.simulation, SpectraSimulation):
            mean = self.simulation.expected  # the draws depend on the machine
        return self._fingerprint(mean), self._fingerprint(drawn)

    def _fingerprint(self, dataset: Dataset) -> str:
        """Changes with the maps, the model and the analysis, but not with rounding errors."""
        # The phases of format 2's modes are arbitrary, and can differ between machines.
        sizes = dataset.maps.std(axis=-1) if dataset.format == 1 else dataset.rms()
        moments = np.append(sizes, np.flatnonzero(dataset.mask).std())
        analysis = getattr(self.analysis, "__qualname__", None) or joblib.hash(self.analysis)
        options = json.dumps(self.options, sort_keys=True, default=joblib.hash)
        return joblib.hash(repr([[f"{v:.6e}" for v in moments], self.seed, analysis, options]))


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

    `options` go to `Posterior`. Rows are appended to the JSON Lines file `output` as they finish,
    and a second call computes only the missing ones. `jobs` is the number of local processes, by
    default one per core. Under `mpirun` the ranks share the work, and all return the same rows.
    """
    if count < 1 or (jobs is not None and jobs < 1):
        raise InputError("An ensemble needs at least one realization and one job.")
    if simulation.spectra:
        options.setdefault("spectra", simulation.spectra)
    task, world = _Task(simulation, seed, analysis, options), mpi_world()
    leads = world is None or world.rank == 0
    store = Path(output) if output and leads else None
    # This also completes the simulation's set-up, which the workers then receive.
    fingerprints = on_all_ranks(world, task.fingerprints)[0]
    version, rows = on_all_ranks(
        world, lambda: stored_rows(store, *fingerprints) if store else (_FORMAT, {})
    )[0]
    task = replace(task, format=version)
    pending = [index for index in range(count) if index not in rows]
    workers = world.size if world else jobs or usable_cores()
    size = int(np.clip(len(pending) // (4 * workers), 1, _LARGEST_BATCH))
    batches = [pending[start : start + size] for start in range(0, len(pending), size)]
    if world:
        results = _over_ranks(task, batches, world)
    else:
        parallel = joblib.Parallel(workers, return_as="generator_unordered", max_nbytes=None)
        results = parallel(joblib.delayed(task)(batch) for batch in batches)
    done = count - len(pending)
    with progress_bar("Realizations", progress and leads, total=count, initial=done) as bar:
        for batch in results:
            lines = [json.dumps(row, default=lambda value: value.tolist()) for row in batch]
            rows |= {row["realization"]: row for row in map(json.loads, lines)}
            if store:
                with store.open("a", encoding="utf-8") as stream:
                    stream.write("".join(line + "\n" for line in lines))
            bar.update(len(batch))
    return [rows[index] for index in range(count)]


def stored_rows(store: Path, fingerprint: str, former: str = "") -> tuple[int, dict[int, Row]]:
    """The format of `store`, and its rows. A last line that was cut short is dropped.

    `former` is the fingerprint in format 1, if that differs.
    """
    header = {"format": _FORMAT, "ensemble": fingerprint}
    if not store.exists() or not store.stat().st_size:
        store.parent.mkdir(parents=True, exist_ok=True)
        store.write_text(json.dumps(header) + "\n", encoding="utf-8")
        return _FORMAT, {}
    complete = store.read_bytes().rpartition(b"\n")[0]
    try:
        first, *rows = map(json.loads, complete.splitlines())
    except ValueError:
        first = None
    if first not in (header, {"format": 1, "ensemble": former or fingerprint}):
        raise InputError(
            f"{store} does not hold this ensemble: its simulation, seed or options differ. "
            "Choose another output file, or delete it to start again."
        )
    os.truncate(store, len(complete) + 1)
    return first["format"], {row["realization"]: row for row in rows}


def _over_ranks(task: _Task, batches: list[list[int]], world: Any) -> Iterator[list[Row]]:
    for start in range(0, len(batches), world.size):
        mine = batches[start + world.rank] if start + world.rank < len(batches) else []
        yield from on_all_ranks(world, lambda mine=mine: task(mine))  # type: ignore[misc]
