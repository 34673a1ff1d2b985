"""What the stages of an analysis have found, kept beside its dataset."""

import fcntl
import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cobaya_deltamap.base.columns import Block
from cobaya_deltamap.base.errors import BIASES_R, InputError
from cobaya_deltamap.files.output import plain_data, write_whole
from cobaya_deltamap.results import Summary

log = logging.getLogger("cobaya_deltamap")

JOURNAL = ".analysis"


@dataclass(frozen=True)
class Journal:
    """That of the analysis in `folder`: one JSON file for each entry, which is whole or absent."""

    folder: Path

    @property
    def path(self) -> Path:
        return self.folder / JOURNAL

    def read(self, name: str) -> Summary:
        """Empty if there is no such entry."""
        try:
            return dict(json.loads((self.path / f"{name}.json").read_bytes()))
        except (FileNotFoundError, ValueError, TypeError):
            return {}

    def write(self, name: str, **entry: Any) -> Summary:
        """Returns the entry as `read` will."""
        entry = plain_data(entry)
        write_whole(self.path / f"{name}.json", json.dumps(entry))
        return entry

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep a second analysis out. A first one that gets nowhere leaves nothing behind."""
        new = [path for path in (self.path, *self.path.parents) if not path.exists()]
        self.path.mkdir(parents=True, exist_ok=True)
        with (lock := self.path / "lock").open("w") as stream:
            try:
                fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"Another analysis is running in {self.folder}. Wait for it, or choose another "
                    "folder."
                ) from None
            except OSError:  # some cluster file systems have no locks
                pass
            try:
                yield
            finally:
                if new and not any(self.path.glob("*.json")):
                    lock.unlink()
                    for path in new:
                        with suppress(OSError):
                            path.rmdir()


@dataclass
class Transcript:
    """What this package logs: its `warnings`, each once, and the other `blocks`.

    Those warnings that are marked with `BIASES_R` are `serious` too.
    """

    echo: bool
    warnings: list[str] = field(default_factory=list)
    serious: list[str] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            self.blocks += getattr(record, "blocks", [record.getMessage()])
        elif (message := record.getMessage()) not in self.warnings:
            self.warnings.append(message)
            if BIASES_R.items() <= vars(record).items():
                self.serious.append(message)
            record.msg, record.args = "warning: %s", (message,)
            return self.echo
        return False


@contextmanager
def transcribed(*, echo: bool = False) -> Iterator[Transcript]:
    """Take the log from its handlers, and from any outer transcript. `echo` passes warnings on.

    A caller who has silenced the log still gets the warnings in the report.
    """
    transcript, before = Transcript(echo), (log.filters, log.disabled)
    level, muted = log.level, logging.root.manager.disable
    log.filters, log.disabled = [transcript], False
    log.setLevel(logging.INFO)
    logging.disable(logging.NOTSET)
    try:
        yield transcript
    finally:
        log.filters, log.disabled = before
        log.setLevel(level)
        logging.disable(muted)
