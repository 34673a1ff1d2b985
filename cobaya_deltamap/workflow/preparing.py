"""The dataset and the run file of an analysis. Neither is replaced under a chain unless forced."""

import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.findings import as_entries, note
from cobaya_deltamap.base.version import NUMERICS
from cobaya_deltamap.files.datasets.checksum import checksum
from cobaya_deltamap.files.datasets.reader import DATASET_FILE
from cobaya_deltamap.files.datasets.run_file import CHAIN_ROOT, RUN_FILE, RUN_TEXT
from cobaya_deltamap.files.datasets.store import load_dataset, store_model
from cobaya_deltamap.files.output import plain_data, refuse_overwrite, set_aside, write_whole
from cobaya_deltamap.inference.model.account import model_findings
from cobaya_deltamap.inference.model.resolve import resolve
from cobaya_deltamap.preparation.earlier_report import report_files
from cobaya_deltamap.preparation.pipeline import prepare
from cobaya_deltamap.results import Summary

from .inputs import changed_file, fingerprints, state
from .journal import Journal
from .listening import listening
from .mending import chain_files, has_samples
from .others import Others
from .sampling import parse_run_file

_OUTPUTS = (DATASET_FILE, RUN_FILE, f"{CHAIN_ROOT}.1.txt")
_ANOTHER_RELEASE = "it is from another release, whose posterior differs from this one's"


def is_prepared(journal: Journal, survey: Path, options: Mapping[str, Any]) -> bool:
    """Whether the dataset is there, and is from this survey and these options of `prepare`.

    If not, it may be replaced: this refuses a folder in which that would lose work.
    """
    folder, entry = journal.folder, journal.read("prepare")
    if not entry:
        reports = (str(path.relative_to(folder)) for path in report_files(folder))
        refuse_overwrite(folder, (*_OUTPUTS, *reports), force=False)
    if "inputs" not in entry or not (folder / DATASET_FILE).is_file():
        change = "the dataset is incomplete"
    elif entry.get("numerics") != NUMERICS:
        change = _ANOTHER_RELEASE
    elif entry["options"] != plain_data(options):
        change = _changed_options(entry["options"], plain_data(options))
    elif path := changed_file(survey, entry["inputs"]):
        change = f"{path} is not the file that was prepared" if path.exists() else f"{path} is gone"
    elif entry.get("data") != checksum(str(folder), with_model=False):
        change = "its dataset has other data than were prepared"
    else:
        return True
    _protect_chain(folder, change)
    if edited := _edited_file(journal):
        raise _refusal(folder, change, f"its {edited} has been edited", "Move that file away")
    return False


def prepare_dataset(
    journal: Journal, survey: Path, options: Mapping[str, Any], force: bool, progress: bool
) -> None:
    """Begin the analysis anew. If that fails, whatever was in the folder stays."""
    folder, start, before = journal.folder, time.time_ns(), state(journal.folder / DATASET_FILE)
    # What simulations have shown holds for the same data and model, and is not to vanish unasked.
    entries = [path for path in journal.path.glob("*.json") if force or path.stem != "simulations"]
    force = force or bool(journal.read("prepare"))
    with set_aside(folder, [*chain_files(folder), *report_files(folder), *entries]):
        journal.write("prepare", begun=True)  # from here on, a dataset in the folder is ours
        try:
            with listening() as heard:
                prepare(survey, out=folder, force=force, progress=progress, **options)
        except BaseException:
            note(*heard.findings)  # they may explain the error
            if state(folder / DATASET_FILE) == before:
                (journal.path / "prepare.json").unlink()
            raise
    with listening():
        dataset = load_dataset(folder)
    known = [*dataset.findings, *model_findings(resolve(dataset), dataset)]
    known += [each for each in heard.findings if each.code.startswith("calibration_")]
    files = [Path(str(each["file"])) for each in dataset.provenance["inputs"]]
    inputs = fingerprints(survey, files)
    for path in filter(Path.is_file, files):
        if start < path.stat().st_mtime_ns < time.time_ns():
            raise InputError(f"{path} changed while it was being prepared. Run this again.")
    journal.write(
        "prepare",
        numerics=NUMERICS,
        options=options,
        inputs=inputs,
        data=checksum(str(folder), with_model=False),
        log=heard.blocks,
        findings=as_entries(each for each in heard.findings if each not in known),
    )


def settle_model(journal: Journal, changes: Mapping[str, Any]) -> None:
    """Store in the dataset its model with these `changes`, which are keywords of `Posterior`.

    The journal's entry "model" then describes the chain and all the fits alike. It keeps the model
    `before` and `after` the changes, so that other ones can take their place.
    """
    folder, entry, path = journal.folder, journal.read("model"), journal.folder / RUN_FILE
    now = {"dataset": checksum(str(folder)), "options": plain_data(changes), "numerics": NUMERICS}
    current = path.read_text(encoding="utf-8") if path.is_file() else None
    if (last := entry.get("model", now)) != now or not entry:
        _protect_chain(folder, _changed_model(last, now))
        dataset = load_dataset(folder)
        before = plain_data(resolve(dataset).record())
        if "before" in entry:
            interrupted = last["dataset"] is None
            edited = entry["after"] if interrupted else before
            before = _with_edits(entry["before"], entry["after"], edited)
            if interrupted or last["options"] != now["options"]:
                dataset = replace(dataset, stated=before)
        model = resolve(dataset, **changes)
        kept = {"before": before, "after": model.record(), "run_file": RUN_TEXT}
        for stale in (*report_files(folder), *chain_files(folder)):
            stale.unlink(missing_ok=True)
        if current in (None, entry.get("run_file")):
            write_whole(path, current := RUN_TEXT)
        # The model that was there must not be lost if this stops half way.
        journal.write("model", model=now | {"dataset": None}, **kept)
        store_model(folder, model)
        now["dataset"] = checksum(str(folder))
        journal.write("model", model=now, **kept)
    if current is None:
        write_whole(path, RUN_TEXT)
    elif _beyond_sampler(current, path) != _beyond_sampler(RUN_TEXT, path):
        raise InputError(
            f"{path} has been edited outside `sampler`, so its chain would not match the rest "
            f"of the report. Give the change as an option, such as --free, or in "
            f"{DATASET_FILE}, and delete {RUN_FILE}. Or sample it with cobaya-run."
        )


def _with_edits(before: Any, after: Any, edited: Any) -> Any:
    """`before`, changed as a user has changed `after` to get `edited`."""
    if edited == after:
        return before
    if all(isinstance(each, dict) for each in (before, after, edited)):
        keys = [key for key in before | edited if key in edited or key not in after]
        merged = {k: _with_edits(before.get(k), after.get(k), edited.get(k)) for k in keys}
        return {key: value for key, value in merged.items() if key in before or value is not None}
    if all(isinstance(each, list) for each in (before, after, edited)) and all(
        isinstance(name, str) for name in edited
    ):
        kept = [name for name in before if name in edited or name not in after]
        return kept + [name for name in edited if name not in (*before, *after)]
    return edited


def settle_others(journal: Journal, others: Others | None) -> None:
    """Record the file that joins the chain. The stages without a chain do not depend on it."""
    folder, before = journal.folder, journal.read("others")
    now: Summary = {}
    if others:
        now = {"file": str(others.path.resolve()), "digest": others.digest}
        now["folders"] = list(map(str, others.folders))
    if before.get("digest") != now.get("digest"):
        was = f"with {before['file']}" if before else "without --with"
        change = f"it began {was}" + ", whose model was another" * bool(before and now)
        _protect_chain(folder, change)
        for stale in (*report_files(folder), *chain_files(folder)):
            stale.unlink(missing_ok=True)
    if before != now:
        journal.write("others", **now)


def _changed_model(before: Summary, now: Summary) -> str:
    if before.get("numerics") != now["numerics"]:
        return _ANOTHER_RELEASE
    return _changed_options(before["options"], now["options"]) or f"{DATASET_FILE} has changed"


def _beyond_sampler(text: str, path: Path) -> Summary:
    return parse_run_file(text, path) | {"sampler": None}


def _edited_file(journal: Journal) -> str | None:
    folder, entry = journal.folder, journal.read("model")
    path = folder / RUN_FILE
    if entry and path.is_file() and entry["run_file"] != path.read_text(encoding="utf-8"):
        return RUN_FILE
    if entry and (folder / DATASET_FILE).is_file():
        return None if entry["model"]["dataset"] in (checksum(str(folder)), None) else DATASET_FILE
    return None


def _changed_options(before: Summary, now: Summary) -> str:
    return ", and ".join(
        f"{name} was {before.get(name, 'not given')} and is now {now.get(name, 'not given')}"
        for name in before | now
        if before.get(name) != now.get(name)
    )


def _protect_chain(folder: Path, change: str) -> None:
    if has_samples(folder):
        chains = (folder / CHAIN_ROOT).parent
        raise _refusal(folder, change, "it holds a chain", f"Move {chains} away")


def _refusal(folder: Path, change: str, loss: str, remedy: str) -> InputError:
    return InputError(
        f"The analysis in {folder} cannot be resumed: {change}. The folder is left as it is, "
        f"because {loss}. {remedy}, choose another folder, or replace it all with --force."
    )
