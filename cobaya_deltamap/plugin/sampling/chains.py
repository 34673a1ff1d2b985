"""Reading Cobaya's output: samples, the best point, and the inputs of a simulated sky."""

import contextlib
import io
import logging
import os
import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from cobaya.sampler import get_sampler_name_and_class
from getdist import MCSamples

from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.findings import Finding, note
from cobaya_deltamap.base.severities import Severity
from cobaya_deltamap.files.datasets.checksum import checksum
from cobaya_deltamap.files.datasets.finding_keys import read_findings
from cobaya_deltamap.files.datasets.reader import open_dataset, read_provenance
from cobaya_deltamap.files.section import Section
from cobaya_deltamap.plugin.likelihood.parameter_info import run_name
from cobaya_deltamap.plugin.paths import find_dataset, is_built_in
from cobaya_deltamap.plugin.run_findings import KIND, kept_findings
from cobaya_deltamap.simulation.simulator import built_in_simulation

from .chain_files import Table, chain_file, losses, read_record, sample_tables
from .convergence import USUAL_BURN_IN, Convergence

_KINDS = {"mcmc": "mcmc", "polychord": "nested", "evaluate": "evaluate", "minimize": "minimize"}
_NO_POSTERIOR = {
    "evaluate": "points at which the posterior was evaluated",
    "minimize": "the result of a minimization",
}
_OPTIMA = ("minimum", "bestfit")


@contextlib.contextmanager
def quiet_getdist() -> Iterator[None]:
    """It calls a few heavy weights outliers, which any Markov chain has, and tells of each plot
    whose smoothing it takes from a rule of thumb."""

    def wanted(record: logging.LogRecord) -> bool:
        starts = ("outlier fraction", "2D kernel density bandwidth", "auto bandwidth for")
        return not str(record.msg).startswith(starts)

    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Unknown sampler type")
        logging.root.addFilter(wanted)
        try:
            yield
        finally:
            logging.root.removeFilter(wanted)


@dataclass(frozen=True)
class Run:
    """A Cobaya run, named by its `output` prefix.

    What `post` writes names no sampler in `info`. The input file beside it does.
    """

    root: str
    info: dict[str, Any]

    @classmethod
    def open(cls, root: str | os.PathLike[str]) -> "Run":
        """By its `output`, which may be a folder, or by one of its files."""
        given = os.fspath(root)
        for prefix in _prefixes(given):
            if Path(record := chain_file(prefix, "updated.yaml")).is_file():
                if "params" not in (info := read_record(record)):
                    raise InputError(f"{record} is empty or damaged. Restore it from a copy.")
                return cls(prefix, info)
        record = chain_file(given, "updated.yaml")
        raise InputError(f"{record} does not exist. Give the `output` of a Cobaya run.")

    def file(self, kind: str) -> Path:
        """Its file of a kind such as "input.yaml". A checkpoint has its dot even in a folder."""
        return Path(f"{self.root}.{kind}" if kind == "checkpoint" else chain_file(self.root, kind))

    @cached_property
    def _input(self) -> dict[str, Any]:
        return read_record(self.file("input.yaml"))

    @cached_property
    def _parent(self) -> "Run | None":
        """The run of which this is the post-processing, if it lies beside it."""
        root, found, _ = self.root.rpartition(".post.")
        if "sampler" in self.info or not found:
            return None
        return (
            Run.open(root) if Path(chain_file(_as_read(root), "updated.yaml")).is_file() else None
        )

    @cached_property
    def kind(self) -> str | None:
        """How the points were made: "mcmc", "nested", "evaluate", "minimize", or what another
        sampler calls itself. None if that is not recorded."""
        block = self.info.get("sampler") or self._input.get("sampler")
        if not block:
            return self._parent.kind if self._parent else None
        name, options = next(iter(block.items()))
        if kind := _KINDS.get(name.lower()) or (options or {}).get("sampler_type"):
            return str(kind)
        try:
            sampler = get_sampler_name_and_class(block)[1]
        except Exception:  # a sampler that is not installed here can fail in any way
            return None
        known = [_KINDS.get(base.__name__.lower()) for base in sampler.__mro__]
        return next(filter(None, known), getattr(sampler, "sampler_type", None))

    @property
    def is_markov_chain(self) -> bool:
        """Whether its rows are the steps of one, as they were taken."""
        return self.kind == "mcmc" and "sampler" in self.info

    @property
    def temperature(self) -> float:
        """That of the stored samples. Post-processing has already removed any."""
        return float(self._settings.get("temperature") or 1)

    @property
    def _settings(self) -> dict[str, Any]:
        return next(iter((self.info.get("sampler") or {}).values()), None) or {}

    @property
    def _skipped(self) -> bool:
        """Whether post-processing has dropped the start of the chain."""
        skip = (self._input.get("post") or {}).get("skip")
        return bool(skip or (self._parent and self._parent._skipped))

    def burn_in(self, asked: float | None = None) -> float:
        """The fraction to drop. Only a Markov chain has any: other samples are weighted."""
        if self.kind in _NO_POSTERIOR:
            raise InputError(
                f"{self.root} holds {_NO_POSTERIOR[self.kind]}, not samples of the posterior. "
                "Run the sampler `mcmc`."
            )
        if self.kind in ("nested", "uncorrelated"):
            return 0.0
        if asked is not None:
            return asked
        if self.kind != "mcmc":
            raise InputError(
                f"{self.root}: cannot tell whether these samples have a burn-in. Give --burn-in: "
                f"{USUAL_BURN_IN} for a Markov chain, and 0 for nested or importance sampling."
            )
        return 0.0 if self._skipped else USUAL_BURN_IN

    @property
    def likelihoods(self) -> list[dict[str, Any]]:
        """The options of each Delta-map likelihood in the run."""
        blocks = self.info.get("likelihood", {}).values()
        return [block for block in blocks if {"foregrounds", "determinant"} <= set(block or {})]

    @cached_property
    def checkpoint(self) -> dict[str, Any]:
        """The sampler's last state, if it keeps one."""
        return next(iter((read_record(self.file("checkpoint")).get("sampler") or {}).values()), {})

    @cached_property
    def tables(self) -> list[Table]:
        """Those of its files of samples that have rows. Any damage to the files is noted."""
        if self.kind == "minimize":
            stem = self.root.removesuffix("minimize")
            paths = [path for name in _OPTIMA if (path := Path(f"{stem}{name}.txt")).is_file()][:1]
        else:
            paths = sample_tables(self.root)
        found = [Table.read(path) for path in paths]
        if not any(len(table) for table in found):
            raise InputError(
                f"{self.root}: cannot read the chain, because it has no samples. Has it run? If "
                "so, its files are lost or damaged."
            )
        for loss in losses(self.root, found, self.checkpoint.get("mpi_size") or 1):
            remedy = "Restore the file, or let `analyze` mend the chain if that made it."
            note(Finding("chain_damaged", f"{loss}. The rest is used.", remedy, self.root))
        return [table for table in found if len(table)]

    @cached_property
    def convergence(self) -> Convergence | None:
        """What the rows on disk say, for a Markov chain or the one that was post-processed."""
        if self._parent:
            with contextlib.suppress(InputError):  # its rows need not have been kept
                return self._parent.convergence
        if not self.is_markov_chain:
            return None
        sampled = [name for name, p in self.info["params"].items() if "prior" in (p or {})]
        return Convergence.of(self.tables, sampled, self._settings)

    @property
    def finished(self) -> bool:
        """False if the sampler's checkpoint says that it had more to do."""
        own = self.checkpoint.get("converged", True)
        return bool(own and (self._parent is None or self._parent.finished))

    @property
    def converged(self) -> bool:
        """Whether the sampler has finished, and the rows that are there meet its criteria."""
        return self.finished and (self.convergence is None or self.convergence.reached)

    def samples(self, burn_in: float | None = None) -> Any:
        """GetDist samples of the posterior at temperature 1, without each chain's `burn_in`."""
        settings = {"ignore_rows": self.burn_in(burn_in)}
        rows = [table.rows for table in self.tables]
        try:
            with quiet_getdist():
                samples = MCSamples(os.path.join(os.getcwd(), self.root), settings=settings)
                samples.readChains(
                    *([each[:, at] for each in rows] for at in (slice(2, None), 0, 1))
                )
                if self.kind == "nested":
                    samples.setSampler("nested")
                if self.temperature != 1:
                    samples.cool(self.temperature)
                    samples.updateBaseStatistics()
        except Exception as error:  # GetDist has no common base class for its errors
            raise InputError(f"{self.root}: cannot read the chain ({error}).") from error
        return samples

    def best_point(self) -> dict[str, float]:
        """The parameters at the highest posterior, fixed ones included."""
        point = {
            name: float(block["value"])
            for name, block in self.info["params"].items()
            if isinstance(block.get("value"), int | float)
        }
        best = self.best_row()
        return point | {name: value for name, value in best.items() if name in self.info["params"]}

    def best_row(self) -> dict[str, float]:
        """Every column of the row with the highest posterior."""
        return min((table.best() for table in self.tables), key=lambda row: row["minuslogpost"])

    def inputs(self) -> dict[str, float]:
        """The true values of the parameters, as far as the datasets are simulations that say so."""
        found: dict[str, float] = {}
        for options in self.likelihoods:
            if is_built_in(options["dataset"]):
                truth = built_in_simulation().truth
            elif dataset := self._dataset(options):
                truth = read_provenance(dataset).get("truth", {})
            else:
                continue
            prefix = options["param_prefix"] or ""
            found |= {run_name(name, prefix): v for name, v in truth.items()}
        return found

    def findings(self) -> list[Finding]:
        """The serious ones that its datasets keep, and those of the run itself."""
        datasets = (
            self._dataset(each) for each in self.likelihoods if not is_built_in(each["dataset"])
        )
        kept = [finding for each in datasets if each for finding in read_findings(each)]
        post = self._input.get("post") or {}
        mended = post.get("remove") or (post.get("add") or {}).get("theory")
        kept += self._parent.findings() if self._parent and not mended else []
        kept += kept_findings(self.file(KIND))
        return [finding for finding in dict.fromkeys(kept) if finding.severity is Severity.SERIOUS]

    def _dataset(self, options: Mapping[str, Any]) -> Section | None:
        """That of a likelihood, if it is still there. A chain can be plotted without it."""
        with contextlib.suppress(InputError):
            path = find_dataset(options, self.file("updated.yaml").parent) or str(
                options["dataset"]
            )
            if was_run_on(options, path):
                return open_dataset(path)
        return None


def _as_read(output: str) -> str:
    """Cobaya takes a last "." for the folder itself."""
    folder, name = os.path.split(output)
    return os.path.join(folder or ".", "") if name in ("", ".") else output


def _prefixes(given: str) -> Iterator[str]:
    """What may be meant, the most literal first."""

    def without(ending: str, name: str) -> str:
        return _as_read(re.sub(rf"(\.|(?<![^/]))({ending})$", "", name))

    own = without(r"\d+\.txt|(updated|input)\.yaml", given)
    for root in (_as_read(given), own, os.path.join(given, "")):
        yield root
        yield chain_file(without(rf"({'|'.join(_OPTIMA)})(\.txt)?", root), "minimize")


def was_run_on(options: Mapping[str, Any], dataset: str) -> bool:
    """Whether a likelihood with these options had the content that is now at this path."""
    if recorded := options.get("dataset_checksum"):
        return bool(recorded == checksum(dataset))
    return names_path(options, dataset)


def names_path(options: Mapping[str, Any], dataset: str) -> bool:
    """Whether these options give the file `dataset`, or its folder."""
    target = Path(dataset).resolve()
    return Path(str(options["dataset"] or "/")).resolve() in (target, target.parent)
