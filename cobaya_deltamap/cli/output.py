"""How the commands report: tables, JSON, warnings and the exit status."""

import json
import math
import sys
from collections.abc import Iterable, Mapping
from typing import Any

from cobaya_deltamap.base.columns import Block, Rows, plain_text
from cobaya_deltamap.files.output import plain_data

UNTRUSTWORTHY = 3
"""The exit status of a fit that did not converge, or of a test that failed."""


def print_table(rows: Rows) -> None:
    print(plain_text(rows))


def print_blocks(blocks: Iterable[Block]) -> None:
    for block in blocks:
        print(plain_text(block))


def print_json(content: Mapping[str, Any]) -> None:
    """Strict JSON, with null for NaN."""
    print(json.dumps(plain_data(content)))


def level(noise: float, form: str = ".3g") -> str:
    """A noise level with its unit."""
    return "not known" if math.isnan(noise) else f"{noise:{form}} µK·arcmin"


def warn(message: str) -> None:
    sys.stdout.flush()
    print(f"warning: {message}", file=sys.stderr)
