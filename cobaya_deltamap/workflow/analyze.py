"""The stages in their order."""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from cobaya_deltamap.base.errors import choose
from cobaya_deltamap.base.findings import Finding, as_entries, note
from cobaya_deltamap.base.ranks import mpi_world, on_all_ranks, on_first_rank
from cobaya_deltamap.base.severities import Severity
from cobaya_deltamap.files.blinding import is_blind
from cobaya_deltamap.files.output import plain_data, require_writable
from cobaya_deltamap.inference.model.resolve import KEYWORDS, check_changes
from cobaya_deltamap.results import Summary
from cobaya_deltamap.results.blinding import noting_blindly

from .blinding import blinding, refuse_blind_data
from .gathering import of_preparation
from .journal import Journal
from .listening import listening
from .mending import chain_record, has_samples, is_sound, ready_chain, sample_files
from .others import Others
from .outcome import write_outcome
from .preparing import is_prepared, prepare_dataset, settle_model, settle_others
from .sampling import run_info, sample
from .simulations import Named, record_simulations, run_simulations, simulation_paths
from .study import Study

_Result = TypeVar("_Result")

_OF_PREPARE = (
    *("lmin", "lmax", "exact_lmax", "channels"),
    *("nside", "seed", "fwhm_arcmin", "approximate_beams"),
)
_OF_TABLE = ("table_error", "table_inaccurate")  # the check of a longer chain replaces these
_OF_MODEL = tuple(name for name in KEYWORDS if name not in ("parts", "spectra"))


def analyze(
    survey: str | PathLike[str],
    *,
    out: str | PathLike[str],
    others: str | PathLike[str] | None = None,
    simulations: Named = (),
    blind: bool = False,
    ignore_check: bool = False,
    mcmc: Mapping[str, Any] | None = None,
    force: bool = False,
    progress: bool = True,
    **options: Any,
) -> dict[str, Any]:
    """Prepare, check and sample a `survey`, and test its robustness. Returns result.json.

    The folder `out` gets the dataset, its run file and its chain, with report.html and result.json.
    `options` are those of `prepare` and of `Posterior`, and `mcmc` changes those of Cobaya's
    sampler, as in `{"max_samples": 1000}`. If the check fails there is no chain and "r" is None,
    unless `ignore_check`. See "trusted" before you use r. `others` is a Cobaya file, whose
    likelihoods, parameters and priors join the chain.

    `simulations` are survey files, or a pattern of them, of the same instrument and with their
    `truth`. Each gets the data's analysis, for the bias, the scatter and the coverage of r.

    With `blind`, nothing shows r or the CMB's B modes, and "r" is None. The folder then stays blind
    until `unblind`, whatever a later call says.

    A second call resumes. If the survey or the options have changed, it starts again where there
    is no chain to lose, and otherwise needs `force`. Under MPI, call it on every rank. With
    `progress` it tells of each stage.
    """
    for name in options:
        choose("option", name, (*_OF_PREPARE, *_OF_MODEL))
    world, path, journal = mpi_world(), Path(survey).expanduser(), Journal(Path(out).expanduser())
    ranks, leads = (world.size, world.rank == 0) if world else (1, True)
    progress, simulated = progress and leads, simulation_paths(simulations)

    def step(work: Callable[[], _Result]) -> _Result:
        """On the first rank. What a stage finds comes back through the journal."""
        with listening():
            return on_first_rank(world, work)

    with noting_blindly(lambda: blind or is_blind(journal.folder)), ExitStack() as stack:
        steps = _Steps(journal, path, progress, stack, 4 + bool(simulated))
        on_first_rank(world, lambda: steps.prepare(options, others, blind, force))
        early = step(steps.prepared)
        note(*early * leads)  # before the chain takes its time
        sampled = step(lambda: steps.check(ignore_check))
        if simulated:
            steps.tell(f"Analyzing {len(simulated)} simulation{'s' * (len(simulated) > 1)}")
            run_simulations(journal, path, simulated, progress)
            step(lambda: record_simulations(Study(journal), simulated))
        if sampled and (info := step(lambda: steps.before_chain(mcmc or {}, ranks))):
            hidden = step(lambda: is_blind(journal.folder))
            found = on_all_ranks(world, lambda: sample(info, progress, hidden))
            step(lambda: steps.after_chain(info, found[0]))
        result, findings = step(lambda: steps.report(sampled))
        note(*_to_show(findings) * leads)
    return result


def _to_show(findings: Iterable[Finding]) -> list[Finding]:
    """The assumptions are left to the report."""
    return [each for each in findings if each.severity is not Severity.ASSUMPTION]


class _Steps:
    """What the first rank does. The `stack` holds the folder's lock. It tells of `count` steps."""

    def __init__(
        self, journal: Journal, survey: Path, progress: bool, stack: ExitStack, count: int
    ) -> None:
        self._journal, self._survey, self._progress, self._stack = journal, survey, progress, stack
        self._background, self._count, self._told = ExitStack(), count, 0

    def tell(self, text: str, done: bool = False, last: bool = False) -> None:
        self._told = self._count if last else self._told + 1
        if self._progress:
            line = f"[{self._told}/{self._count}] {text}{': done earlier' * done}"
            print(line, file=sys.stderr, flush=True)

    def prepare(self, options: Mapping[str, Any], others: Any, blind: bool, force: bool) -> None:
        journal, given = self._journal, _given(options, _OF_PREPARE)
        changes = _given(options, _OF_MODEL)
        check_changes(changes)  # a slip is to show before the maps are read
        self._others = None if others is None else Others.read(Path(others).expanduser())
        if self._others and not (blind or is_blind(journal.folder)):
            remedy = "Unblind that folder, or add --blind."
            refuse_blind_data(journal.folder, self._others.folders, remedy)
        require_writable(journal.folder)
        self._stack.enter_context(journal.locked())
        self._stack.push(self._background)
        done = not force and is_prepared(journal, self._survey, given)
        if done:  # first, since a refusal must leave the folder as it is
            self._settle(changes)
        if blind:
            self._stack.enter_context(blinding(journal))
        self.tell(f"Preparing {self._survey}", done)
        if not done:
            prepare_dataset(journal, self._survey, given, force, self._progress)
            self._settle(changes)
        self._study = Study(journal)

    def _settle(self, changes: Summary) -> None:
        settle_others(self._journal, self._others)
        with listening():
            settle_model(self._journal, changes)

    def prepared(self) -> list[Finding]:
        return _to_show(of_preparation(self._study))

    def check(self, ignore: bool) -> bool:
        """Whether to sample. A chain that was begun in spite of the check goes on."""
        self.tell("Fitting and checking", self._study.is_done("check"))
        passed = self._study.result("check")["found"]["check"]["passed"]
        return passed or ignore or has_samples(self._journal.folder)

    def before_chain(self, mcmc: Mapping[str, Any], ranks: int) -> Summary | None:
        """Cobaya's input, or None if it has run that to its end."""
        info = run_info(self._journal.folder, mcmc)
        info = self._others.added_to(info) if self._others else info
        done = self._journal.read("chain").get("finished") == self._chain_state(info)
        done = done and is_sound(self._journal.folder)
        self.tell("Sampling with Cobaya", done)
        if done:
            return None
        ready_chain(self._journal, ranks)
        self._background.enter_context(self._study.in_background())
        return info

    def after_chain(self, info: Summary, findings: list[Finding]) -> None:
        entry = self._journal.read("chain")
        entry["record"] = chain_record(self._journal.folder)
        stale = _OF_TABLE if any(each.code in _OF_TABLE for each in findings) else ()
        earlier = [each for each in entry.get("findings", ()) if each["code"] not in stale]
        entry["findings"] = [*earlier, *as_entries(findings)]
        self._journal.write("chain", **entry | {"finished": self._chain_state(info)})

    def _chain_state(self, info: Summary) -> Any:
        sizes = [path.stat().st_size for path in sample_files(self._journal.folder)]
        return [repr(info["sampler"]), sizes]

    def report(self, sampled: bool) -> tuple[Summary, list[Finding]]:
        text = "Testing robustness and reporting" if sampled else "Reporting the failed check"
        self.tell(text, last=True)
        self._background.close()
        survey = self._survey.resolve() if self._survey.exists() else self._survey
        self._journal.write("survey", path=str(survey))
        return write_outcome(self._study, sampled)


def _given(options: Mapping[str, Any], names: Sequence[str]) -> Summary:
    """Those of `names` that are not left at their defaults, in one form however they were typed."""
    given = plain_data({name: options.get(name) for name in names})
    return {k: v for k, v in given.items() if v is not None and v is not False and v != []}
