"""Telling whether the files of a survey are those from which a dataset was made."""

import hashlib
import os
from collections.abc import Iterable
from pathlib import Path

from cobaya_deltamap.results import Summary


def fingerprints(survey: Path, files: Iterable[Path]) -> list[Summary]:
    """Of the survey, and then of the other `files` that it was read from."""
    found = []
    for path in dict.fromkeys(each.resolve() for each in (survey, *files)):
        nearby = os.path.relpath(path, survey.resolve().parent)
        found.append(
            {"path": str(path), "nearby": nearby, "state": state(path), "sha256": _digest(path)}
        )
    return found


def changed_file(survey: Path, recorded: list[Summary]) -> Path | None:
    """The first that is gone or has other content. They may have moved with the survey."""
    for entry in recorded:
        path = survey if entry is recorded[0] else survey.resolve().parent / entry["nearby"]
        if entry["nearby"].startswith(os.pardir) and not path.exists():
            path = Path(entry["path"])
        if state(path) != entry["state"] and _digest(path) != entry["sha256"]:
            return path
    return None


def state(path: Path) -> list[int]:
    """While this stays the same, a large map need not be read again."""
    if not path.exists():
        return []
    status = path.stat()
    return [status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns]


def _digest(path: Path) -> str:
    """A survey can also be a folder, whose releases then count, or the name of an installed one."""
    if path.is_dir():
        return " ".join(sorted(p.name for each in ("cls_*", "*.dataset") for p in path.glob(each)))
    if not path.exists():
        return ""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
