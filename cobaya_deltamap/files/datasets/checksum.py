"""A checksum that tells whether a dataset on disk has changed."""

import hashlib
import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .reader import DATASET_KEYS, MASKED_KEYS, open_dataset

_LEADING_BYTES = 1 << 24


@dataclass(frozen=True)
class Checksums:
    """`whole` covers every byte. `recorded` is the likelihood's option `dataset_checksum`.

    They differ only for format 1 with a file of over 16 MB. Existing chains hold a sum of each
    file's first 16 MB in that option, and Cobaya would not resume them with another value.
    """

    whole: str
    recorded: str


def checksums(path: str) -> Checksums:
    """They cover the values in the YAML file, less `provenance`, and the files that they name."""
    top = open_dataset(path)
    keys = (*DATASET_KEYS, *MASKED_KEYS)
    content = {key: top.raw(key) for key in keys if key in top and key != "provenance"}
    whole = hashlib.sha256(json.dumps(content, sort_keys=True, default=str).encode())
    leading = whole.copy()
    for text in sorted(set(_strings(content))):
        file = top.folder / os.path.expanduser(text)
        if os.path.isfile(file):
            with Path(file).open("rb") as stream:
                leading.update(block := stream.read(_LEADING_BYTES))
                while block:
                    whole.update(block)
                    block = stream.read(_LEADING_BYTES)
    digests = (whole, leading if top.format == 1 else whole)
    return Checksums(*(f"sha256:{digest.hexdigest()[:16]}" for digest in digests))


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _strings(item)
