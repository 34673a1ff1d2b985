"""Tables as plain text."""

import math
from collections.abc import Sequence


def aligned(rows: Sequence[Sequence[object]]) -> list[str]:
    """One line for each row. Floats get four digits, and NaN a dash."""
    cells = [[_text(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return "-" if math.isnan(cell) else f"{cell:.4g}"
    return str(cell)
