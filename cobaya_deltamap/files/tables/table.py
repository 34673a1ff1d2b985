"""Tables of numbers, in text or FITS, with what their header calls each column."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.files.fits_files import (
    choose_column,
    choose_hdu,
    is_fits,
    open_fits,
    table_hdus,
)
from cobaya_deltamap.files.maps.conventions import Hints
from cobaya_deltamap.files.text import read_text

AXIS, INDEX, OTHER = "axis", "index", "other"
Vocabulary = Sequence[tuple[str, str]]
"""Pairs of a role and the words that give a title that role. The first match counts."""

_COMMON: Vocabulary = (
    (INDEX, r"^$|^(unnamed \d+|index|idx|row|i)$"),
    (OTHER, r"err|errors?|sigma|std|stddev|unc|uncertaint(y|ies)|flags?"),
)
_COMMENT = r"[#%!\\]|//"
_UNIT = r"\s*[\[(]([^\])]*)[\])]$"
_ERROR_VALUE = r"#(?:N/[ADB]|NV|Н/Д|(?:DIV/0|VALUE|REF|NUM|NULL|SPILL|CALC)!|NAME\?)"
_LOCAL_ERROR_VALUE = r"#[^\s,;a-z]+[!?]|#{3,}(?=[,;])"  # other languages, and a narrow cell
_NO_VALUE = r"n/?a|null|none|missing|[-–?]+"
_TITLE_LINES = 4  # IPAC has names, types, units and nulls


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of numbers. Without titles, `names`, `units` and `roles` are empty.

    A role is None if the title is unknown. `notes` is the header: the lines above the numbers, or
    the keywords of a FITS table. `key` is the YAML key that chooses columns.
    """

    path: Path
    key: str
    columns: Sequence[Array]
    names: Sequence[str]
    units: Sequence[str]
    roles: Sequence[str | None]
    notes: Sequence[str]
    keywords: Mapping[str, Any]

    def having(self, role: str | None) -> list[int]:
        """The positions of the columns with this role."""
        return [i for i, each in enumerate(self.roles) if each == role]

    def chosen(self, wanted: Sequence[str]) -> list[int]:
        """The positions of the columns with these names or numbers."""
        names = self.names or [""] * len(self.columns)
        return [choose_column(each, names, str(self.path)) for each in wanted]

    def values(self, position: int) -> Array:
        column = self.columns[position]
        if not np.isfinite(column).all():
            raise InputError(f"{self.path}: column {position + 1} must hold finite numbers.")
        return column

    def undecided(self, what: str, example: str) -> InputError:
        """The error for columns that do not say which of them hold `what`."""
        listed = ", ".join(map(repr, self.names)) or f"1 to {len(self.columns)}"
        return InputError(
            f"{self.path}: cannot tell which of the columns {listed} hold {what}. Choose them by "
            f"name or number, as in `{self.key}: {example}`."
        )


def read_table(path: Path, vocabulary: Vocabulary, hints: Hints) -> Table:
    """The table in a text file, or that of a FITS file which `hints` or its titles single out."""
    vocabulary, key = (*_COMMON, *vocabulary), f"{hints.prefix}columns"
    keywords: Mapping[str, Any] = {}
    notes: list[str] = []
    if is_fits(path):
        columns, names, units, keywords = _read_fits(path, vocabulary, hints)
    elif hints.hdu is not None:
        raise InputError(f"{path}: this is not a FITS file. Remove `{hints.prefix}hdu`.")
    else:
        rows, notes, first = _read_rows(path)
        columns = list(rows.T)
        names, units = _find_titles(notes, columns, vocabulary)
        cells = [_bare(cell) for cell in re.split("[,;]", re.split(_COMMENT, first)[0])]
        if not names and not all(cells):  # a titled column at either end may be empty
            padded = _find_titles(notes, columns[:1] * len(cells), vocabulary)
            names, units = (list(compress(each, cells)) for each in padded)
    roles = [_role(name, vocabulary) for name in names]
    return Table(path, key, columns, names, units, roles, notes, keywords)


def _role(title: str, vocabulary: Vocabulary) -> str | None:
    """A unit in brackets counts only where the name says nothing."""
    for text in (re.sub(_UNIT, "", title) or title, title):
        words = " ".join(re.findall(r"[^\W_]+", text.lower())) or text
        for role, pattern in vocabulary:
            if re.search(rf"(?<!\S)(?:{pattern})(?!\S)", words):
                return role
    return None


def _read_fits(
    path: Path, vocabulary: Vocabulary, hints: Hints
) -> tuple[list[Array], list[str], list[str], Mapping[str, Any]]:
    def suits(hdu: Any) -> bool:
        if hints.columns:
            return {c.upper() for c in hints.columns} <= {n.upper() for n in hdu.columns.names}
        roles = {_role(name, vocabulary) for name in hdu.columns.names}
        return bool(roles - {None, AXIS, INDEX, OTHER}) and "PIXTYPE" not in hdu.header

    with open_fits(path) as hdus:
        if not (tables := table_hdus(hdus)):
            raise InputError(f"{path}: there is no table in this FITS file.")
        likely = [number for number in tables if suits(hdus[number])]
        hdu = hdus[choose_hdu(hdus, tables, likely, hints.hdu, f"{hints.prefix}hdu")]
        stored = [np.ravel(hdu.data[name]) for name in hdu.columns.names]
        if max(column.size for column in stored) < 2:
            raise InputError(f"{path}: expected at least two rows of numbers.")
        columns = [
            column.astype(float) if column.dtype.kind in "fiub" else np.full(column.size, np.nan)
            for column in stored
        ]
        return columns, hdu.columns.names, [c.unit or "" for c in hdu.columns], dict(hdu.header)


def _read_rows(path: Path) -> tuple[Array, list[str], str]:
    """Numbers separated by white space, commas or semicolons, the lines above, and their first."""
    header: list[str] = []
    rows: list[list[float]] = []
    suspect = gap = None
    lines = read_text(path).split("\n")
    for number, line in enumerate(lines, start=1):
        if "#" in line and _has_error_value(line):
            raise InputError(
                f"{path}, line {number}: {line.strip()!r} holds a spreadsheet's error value. "
                "Correct the cell, or delete the row."
            )
        content = _bare(re.split(_COMMENT, line, maxsplit=1)[0])
        row = _parse_row(content)
        if row is None and not rows and not re.match(r"[-+]?\.?\d\S*[\s,;]+[-+]?\.?\d", content):
            header.append(line)
            suspect = number if _looks_damaged(content) else None
        elif content:
            if suspect == number - 1:
                raise InputError(
                    f"{path}, line {suspect}: {header[-1].strip()!r} looks like a damaged row. "
                    "Correct it or, if it is a title, start it with #."
                )
            if row is None or not np.isfinite(row).all() or (rows and len(row) != len(rows[0])):
                raise InputError(
                    f"{path}, line {number}: cannot read {line.strip()!r}. Every row needs the "
                    "same count of finite numbers, with a decimal point. Start comments with #."
                )
            if gap and len(row) == 1:
                raise InputError(
                    f"{path}, line {gap}: an empty row in a single column would shift the rest. "
                    "Fill it in, or delete it."
                )
            rows.append(row)
        elif not _bare(line):
            gap = number
    if len(rows) < 2:
        raise InputError(f"{path}: expected at least two rows of numbers, and found {len(rows)}.")
    return np.array(rows), header, lines[len(header)]


def _bare(line: str) -> str:
    return line.replace('"', "").strip(" \t,;")


def _looks_damaged(content: str) -> bool:
    """Whether a line that cannot be read is numbers but for one cell."""
    cells = re.split(r"[,;]" if re.search("[,;]", content) else r"\s+", content)
    numbers = sum(_parse_row(cell) is not None for cell in cells)
    blanks = sum(bool(re.fullmatch(_NO_VALUE, cell.strip(), re.IGNORECASE)) for cell in cells)
    if numbers >= max(len(cells) - 1, 2) or (numbers and numbers + blanks == len(cells)):
        return True
    return bool(re.fullmatch(r"[^,;]*[,;\s]\s*[-+]?\d*\.\d[\deE+-]*", content))


def _has_error_value(line: str) -> bool:
    """Whether the line is a row of numbers but for cells such as #DIV/0!."""
    for pattern, fewest in ((_ERROR_VALUE, 1), (f"{_ERROR_VALUE}|{_LOCAL_ERROR_VALUE}", 2)):
        mended, count = re.subn(pattern, "0", _bare(line))
        if count and len(_parse_row(_bare(mended.partition("#")[0])) or ()) >= fewest:
            return True
    return False


def _parse_row(content: str) -> list[float] | None:
    """The numbers of a row. Two kinds of separator mean decimal commas, which are refused."""
    separator = ";" if ";" in content else "," if "," in content else None
    try:
        cells = [
            re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", cell) for cell in content.split(separator)
        ]
        return [float(cell) for cell in cells] or None
    except ValueError:
        return None


def _find_titles(
    header: Sequence[str], columns: Sequence[Array], vocabulary: Vocabulary
) -> tuple[list[str], list[str]]:
    """The names and units of the columns, or nothing if the header does not give them."""
    count = len(columns)
    lines = [line.strip() for line in header if re.search(r"\w", line)][-_TITLE_LINES:]
    split = [_split_titles(line, count) for line in lines]
    names: list[str] = []
    below: list[list[str]] = []
    best = -1
    for index, cells in enumerate(split):
        roles = [_role(cell, vocabulary) for cell in cells]
        known = sum(role not in (None, INDEX) for role in roles)
        if cells and _is_prose(lines[index], cells, roles, columns[0]):
            continue
        if cells and known > best:
            names, below, best = cells, [each for each in split[index + 1 :] if each], known
    if best < 1:
        legend = dict(re.findall(r"(?i)\bcol(?:umn)?\.? *(\d+) *[=:] *(.*)", "\n".join(header)))
        if set(legend) == {str(number + 1) for number in range(count)}:
            names, below = [legend[str(number + 1)].strip() for number in range(count)], []
    units = [
        " ".join([*re.findall(_UNIT, name), *(cells[i] for cells in below)])
        for i, name in enumerate(names)
    ]
    return names, units


def could_be_multipoles(column: Array) -> bool:
    """Whether these are whole numbers, each there once."""
    return bool(np.all(column == np.round(column))) and np.unique(column).size == column.size


def _is_prose(line: str, cells: list[str], roles: list[str | None], first: Array) -> bool:
    """Whether a line only happens to have one word for each column, as "polarized beam" may."""
    comment = bool(re.match(_COMMENT, line))
    if comment and any(_parse_row(cell) or cell.endswith(":") for cell in cells):
        return True
    if AXIS in roles:
        return False
    named = [role for role in roles if role not in (None, INDEX, OTHER)]
    if len(set(named)) < len(named) or (roles[0] in named and could_be_multipoles(first)):
        return True
    return comment and None in roles and len(named) < 2


def _split_titles(line: str, count: int) -> list[str]:
    """The line as `count` titles, if there is a way."""
    text = re.sub(rf"^(?:{_COMMENT}|\s)+(?:(?i:columns?) *[:=] *)?", "", line)
    if text.startswith("|"):
        text = text[1:].removesuffix("|")
    words = r"\"[^\"]*\"|[^\s\"]+(?:\s+in\s+\S+|\s+[\[(][^\])]*[\])])?"
    ways = [re.split(rf"{mark}(?![^\[(]*[\])])", text) for mark in (r"\|", ";", ",", r"\t", "  +")]
    ways = [way for way in ways if len(way) > 1 or count == 1]
    if not re.search(r"[|;,](?![^\[(]*[\])])", text):
        ways.append(re.findall(words, text))
    ways = [[cell.strip(" \t\"'") for cell in way] for way in ways]
    for cells in ways:
        if len(cells) >= count and not any(cells[count:]):
            return cells[:count]
        if len(filled := list(filter(None, cells))) == count:  # after an empty column
            return filled
    if not re.match(_COMMENT, line):  # R, and pandas with tabs, leave the row index untitled
        return next((["", *cells] for cells in ways if len(cells) == count - 1 > 1), [])
    return []
