"""What the stages of an analysis have found, kept beside its dataset."""

import base64
import fcntl
import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.findings import Finding, from_entries
from cobaya_deltamap.files.blinding import is_blind
from cobaya_deltamap.files.output import plain_data, write_whole
from cobaya_deltamap.preparation.earlier_report import JOURNAL
from cobaya_deltamap.results import Summary


@dataclass(frozen=True)
class Journal:
    """That of the analysis in `folder`: one JSON file for each entry, which is whole or absent.

    While the folder is blind they are packed, so that nobody comes upon r in one.
    """

    folder: Path

    @property
    def path(self) -> Path:
        return self.folder / JOURNAL

    def read(self, name: str) -> Summary:
        """Empty if there is no such entry."""
        try:
            entry = json.loads((self.path / f"{name}.json").read_bytes())
            if isinstance(entry, str):
                entry = json.loads(zlib.decompress(base64.b64decode(entry)))
            return dict(entry)
        except (FileNotFoundError, ValueError, TypeError, zlib.error):
            return {}

    def write(self, name: str, /, **entry: Any) -> Summary:
        """Returns the entry as `read` will."""
        entry = plain_data(entry)
        text = json.dumps(entry)
        if is_blind(self.folder):
            text = json.dumps(base64.b64encode(zlib.compress(text.encode())).decode())
        write_whole(self.path / f"{name}.json", text)
        return entry

    def rewrite(self) -> None:
        """Every entry, in the form that now suits the folder."""
        for path in self.path.glob("*.json"):
            self.write(path.stem, **self.read(path.stem))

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


def findings_of(entry: Summary) -> list[Finding]:
    return from_entries(entry.get("findings", ()))
