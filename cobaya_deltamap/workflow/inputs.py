"""Telling whether the files of a survey are those from which a dataset was made."""

import hashlib
from collections.abc import Iterable
from pathlib import Path

from cobaya_deltamap.results import Summary


def fingerprints(survey: Path, files: Iterable[Path]) -> list[Summary]:
    """Of the survey, and then of the other `files` that it was read from.

    Each has the name by which the survey finds it. So the two can move together, and a link that
    now points elsewhere counts as a change.
    """
    folder, found = _folder(survey), []
    for path in dict.fromkeys((survey, *files)):
        name = path.relative_to(folder) if path.is_relative_to(folder) else path.absolute()
        found.append({"name": str(name), "state": state(path), "sha256": _digest(path)})
    return found


def changed_file(survey: Path, recorded: list[Summary]) -> Path | None:
    """The first that is gone or has other content."""
    for entry in recorded:
        path = survey if entry is recorded[0] else _folder(survey) / entry["name"]
        if state(path) != entry["state"] and _digest(path) != entry["sha256"]:
            return path
    return None


def _folder(survey: Path) -> Path:
    return survey if survey.is_dir() else survey.parent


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
