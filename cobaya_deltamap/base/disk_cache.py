"""Arrays that take long to compute, kept between runs. Without the cache, only time is lost."""

import hashlib
import logging
import os
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
import platformdirs

from .arrays import Array

log = logging.getLogger("cobaya_deltamap")

VARIABLE = "COBAYA_DELTAMAP_CACHE"
_MOST_FILES = 300
_KEY = "key"
_FILES = "table-*.npz*"


def cache_folder() -> Path | None:
    """The user's, unless `VARIABLE` names another or is "off"."""
    stated = os.environ.get(VARIABLE)
    if not stated:
        return platformdirs.user_cache_path("cobaya-deltamap", appauthor=False)
    return None if stated.lower() == "off" else Path(os.path.expanduser(stated))


def kept(key: str, compute: Callable[[], Mapping[str, Array]]) -> dict[str, Array]:
    """The arrays that were stored under `key`, or else those of `compute`.

    A file appears whole or not at all, so processes can share a folder without a lock.
    """
    folder = cache_folder()
    if folder is None:
        return dict(compute())
    path = folder / f"table-{hashlib.sha256(key.encode()).hexdigest()[:32]}.npz"
    if (arrays := _read(path, key)) is None:
        arrays = dict(compute())
        _write(path, {_KEY: np.array(key), **arrays})
    return arrays


def _read(path: Path, key: str) -> dict[str, Array] | None:
    """The archive has a checksum for each array, and the number of arrays is checked too."""
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in archive.files}
            whole = archive.zip.testzip() is None and arrays.pop("count") == len(arrays)
        return arrays if whole and arrays.pop(_KEY) == key else None
    except Exception:  # a damaged archive can fail in any way
        return None


def _write(path: Path, arrays: Mapping[str, Array]) -> None:
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as stream:
            np.savez(stream, count=len(arrays), **arrays)  # type: ignore[arg-type]
        os.replace(partial, path)
    except OSError as error:
        _report(path.parent, error.strerror)
        return
    finally:
        with suppress(OSError):
            partial.unlink()
    with suppress(OSError):  # another process may be removing them too
        by_age = sorted(path.parent.glob(_FILES), key=lambda file: file.stat().st_mtime)
        for file in by_age[:-_MOST_FILES]:
            file.unlink()


@cache
def _report(folder: Path, cause: str | None) -> None:
    log.warning(
        "CAMB's spectra cannot be kept in %s (%s), so every run computes them again. Set %s to "
        "another folder, or to off.",
        *(folder, cause, VARIABLE),
    )
