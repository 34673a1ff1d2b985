"""The JSON Lines file of an ensemble: a header that says what made it, and then one row a fit."""

import json
import os
from pathlib import Path
from typing import Any

from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.version import NUMERICS

Row = dict[str, Any]
_FORMAT = 3
ANOTHER_FILE = "Choose another output file, or delete it to start again."


def stored_rows(store: Path) -> tuple[dict[int, Row], bool]:
    """The rows of an ensemble, by realization, and whether other numerics made them."""
    header, rows, _ = _read(store)
    return rows, bool(header) and header.get("numerics") != NUMERICS


def open_store(store: Path, fingerprint: str) -> dict[int, Row]:
    """Make `store` ready for more rows of this ensemble, and return those that it has."""
    own = {"format": _FORMAT, "numerics": NUMERICS, "ensemble": fingerprint}
    header, rows, size = _read(store)
    if not header:
        store.parent.mkdir(parents=True, exist_ok=True)
        store.write_text(json.dumps(own) + "\n", encoding="utf-8")
    elif header == own:
        os.truncate(store, size)
    else:
        raise InputError(
            f"{store} does not hold this ensemble: its simulation, seed, options or analysis "
            f"differ. {ANOTHER_FILE}"
        )
    return rows


def _read(store: Path) -> tuple[Row, dict[int, Row], int]:
    """The header, the rows and their size in bytes. A last line that was cut short is left out."""
    if not (store.exists() and (content := store.read_bytes())):
        return {}, {}, 0
    complete = content.rpartition(b"\n")[0]
    try:
        header, *rows = map(json.loads, complete.splitlines())
        if isinstance(header["ensemble"], str):
            return header, {row["realization"]: row for row in rows}, len(complete) + 1
    except (ValueError, KeyError, TypeError):
        pass
    raise InputError(f"{store} is not an ensemble, or is damaged. {ANOTHER_FILE}")
