"""Keeping CAMB's results on disk, under a key that has all that they depend on."""

import hashlib
import json
import os
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.disk_cache import kept
from cobaya_deltamap.base.version import __version__

_OUR_CODE = ("cmb.py", "camb_accuracy.py", "emulator.py", "interpolation.py")
_HARMLESS = ("FeedbackLevel", "ThreadNum", "DebugMsgs", "print_fortran_warnings", "global_error")


def kept_result(
    what: str, settings: Mapping[str, Any], compute: Callable[[], Mapping[str, Array]]
) -> dict[str, Array]:
    """`compute` runs CAMB with `settings`, and `what` tells all else that it is given.

    A setting such as a class or a file can change unseen, and its results are not kept.
    """
    import camb

    if not all(map(_is_plain, settings.values())):
        return dict(compute())
    switches = [line for line in repr(camb.config).splitlines() if not line.startswith(_HARMLESS)]
    return kept(json.dumps([what, dict(settings), switches, _code()], sort_keys=True), compute)


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    if isinstance(value, str):
        return not os.path.exists(value)
    return value is None or isinstance(value, int | float)


@cache
def _code() -> list[str]:
    """The versions, and a digest of the code itself: CAMB is often modified under one version."""
    import camb

    files = [Path(__file__).with_name(name) for name in _OUR_CODE]
    files += [*sorted(Path(camb.__file__).parent.glob("*.py")), Path(camb.baseconfig.CAMBL)]
    digest = hashlib.sha256()
    for file in filter(Path.is_file, files):
        digest.update(file.read_bytes())
    return [__version__, camb.__version__, digest.hexdigest()]
