"""Making the folder of an analysis blind, and the one step that opens it again."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.files.blinding import (
    BLINDED,
    BLINDING_FILE,
    UNBLINDED,
    blinding_record,
    is_blind,
    record_event,
)
from cobaya_deltamap.files.datasets.checksum import checksum
from cobaya_deltamap.files.datasets.reader import DATASET_FILE
from cobaya_deltamap.files.datasets.run_file import CHAIN_ROOT
from cobaya_deltamap.files.output import write_whole
from cobaya_deltamap.preparation.earlier_report import RESULT_FILE, report_files
from cobaya_deltamap.results.blinding import without_numbers

from .journal import Journal
from .listening import listening
from .mending import has_samples
from .outcome import write_outcome
from .study import Study


@contextmanager
def blinding(journal: Journal) -> Iterator[None]:
    """Blind the folder, and withdraw what shows r there. If the block makes no dataset, as with a
    mistake in the survey, a new folder stays empty."""
    folder, new = journal.folder, not blinding_record(journal.folder)
    if not is_blind(folder):
        record_event(folder, BLINDED, was_open=(folder / RESULT_FILE).exists())
        for path in report_files(folder):
            path.unlink(missing_ok=True)
        journal.rewrite()
        if (log := folder / f"{CHAIN_ROOT}.log").exists():
            write_whole(log, without_numbers(log.read_text(encoding="utf-8", errors="replace")))
    try:
        yield
    finally:
        if new and not (folder / DATASET_FILE).exists():
            (folder / BLINDING_FILE).unlink()


def refuse_blind_data(own: Path, folders: Iterable[str | Path], remedy: str) -> None:
    """A joint result in the folder `own` would show the r of the other `folders` too."""
    for folder in map(Path, folders):
        if is_blind(folder) and folder != own.resolve():
            raise InputError(f"--with takes the dataset of {folder}, which is blind. {remedy}")


def unblind(out: str | PathLike[str]) -> dict[str, Any] | None:
    """Open the blind analysis in the folder `out`, and record when and by whom.

    Its report and result.json are written anew, from the chain and the fits that are there. Returns
    the content of the latter, or None if `analyze` has not finished.
    """
    journal = Journal(Path(out).expanduser())
    folder, record = journal.folder, blinding_record(journal.folder)
    if not is_blind(folder):
        remedy = "Give the --out of `analyze --blind`."
        if record:
            remedy = f"It was unblinded on {record[-1]['time']}, and `analyze` writes its report."
        raise InputError(f"{folder} holds no blind analysis. {remedy}")
    refuse_blind_data(folder, journal.read("others").get("folders", ()), "Unblind that first.")
    with journal.locked(), listening():
        model = journal.read("model").get("model", {})
        data = checksum(str(folder)) if (folder / DATASET_FILE).exists() else None
        others = journal.read("others").get("digest")
        record_event(folder, UNBLINDED, dataset_checksum=data, others_checksum=others)
        if not (model and (folder / RESULT_FILE).exists()):
            return None
        study = Study(journal)
        sampled = has_samples(folder)
        if not sampled and study.result("check")["found"]["check"]["passed"]:
            return None
        return write_outcome(study, sampled)[0]
