"""Tables as plain text."""

import logging
import math
from collections.abc import Sequence

Rows = Sequence[Sequence[object]]
"""A table, whose first row holds the titles."""
Block = Rows | str
"""A table or a paragraph."""

log = logging.getLogger("cobaya_deltamap")


def aligned(rows: Rows) -> list[str]:
    """One line for each row."""
    cells = [[cell_text(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def cell_text(cell: object) -> str:
    """Floats get four digits, and NaN or None a dash."""
    if isinstance(cell, float):
        return "-" if math.isnan(cell) else f"{cell:.4g}"
    return "-" if cell is None else str(cell)


def plain_text(block: Block) -> str:
    return block if isinstance(block, str) else "\n".join(aligned(block))


def log_blocks(blocks: Sequence[Block]) -> None:
    """The record keeps the `blocks`, so that a report can set a table as one."""
    log.info("%s", "\n".join(map(plain_text, blocks)), extra={"blocks": blocks})
