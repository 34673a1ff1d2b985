"""The record that makes a folder blind, and that tells when and by whom it was unblinded.

It lies beside the dataset and is no part of it, so it outlasts a new preparation.
"""

import getpass
import json
from datetime import UTC, datetime
from pathlib import Path

from .output import write_whole

BLINDING_FILE = "blinding.json"
BLINDED, UNBLINDED = "blinded", "unblinded"
Event = dict[str, str | bool | None]


def blinding_record(folder: Path) -> list[Event]:
    """Its events in their order. A record that cannot be read leaves the folder blind."""
    path = folder / BLINDING_FILE
    if not path.exists():
        return []
    try:
        events = json.loads(path.read_bytes())
        if events and all({"action", "time", "by"} <= event.keys() for event in events):
            return list(events)
    except (OSError, ValueError, TypeError, AttributeError):
        pass
    return [{"action": BLINDED, "time": None, "by": None}]


def folder_of_dataset(dataset: str) -> Path:
    """The one whose record holds for it, whether it is named by its folder, its file or a link."""
    path = Path(dataset).expanduser()
    path = path.resolve() if path.is_symlink() else path
    return path if path.is_dir() else path.parent


def is_blind(folder: Path) -> bool:
    return any(event["action"] != UNBLINDED for event in blinding_record(folder)[-1:])


def record_event(folder: Path, action: str, **details: str | bool | None) -> None:
    event = {"action": action, "time": f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC", "by": _user()}
    events = [*blinding_record(folder), event | details]
    write_whole(folder / BLINDING_FILE, json.dumps(events, indent=1) + "\n")


def _user() -> str | None:
    try:
        return getpass.getuser()
    except (OSError, KeyError):  # a container's user may have no name
        return None
