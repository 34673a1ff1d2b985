"""Tables by multipole: beams, windows and noise spectra."""

import logging
import re
from pathlib import Path

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.files.maps.conventions import Hints
from cobaya_deltamap.files.units import find_power
from cobaya_deltamap.physics.windows import continued

from .table import AXIS, INDEX, OTHER, Table, Vocabulary, could_be_multipoles, read_table

log = logging.getLogger("cobaya_deltamap")

_HIGHEST_MULTIPOLE = 20000
_SAME_BEAM = 1e-3  # the relative difference up to which E and B have one beam
_L = "(?:l|ell|ℓ)"
_MULTIPOLE = rf"^(?:{_L}s?|multipoles?(?: moment)?(?: {_L})?)$"
_CROSS = "te|tb|eb|et|bt|be|[gc] [tg]"
_BEAM: Vocabulary = (
    (AXIS, _MULTIPOLE),
    (OTHER, rf"{_CROSS}|[bw] ?{_L}? ?[2²]|squared"),
    ("B", rf"^b$|bb|curl|(?:b ?{_L}|beam) b|b (?:modes?|beam)"),
    ("E", r"e|ee|grad|gradient|p|pol|polari[sz](?:ation|ed)"),
    ("T", r"t|tt|temperature|intensity"),
    ("any", rf"[bw] ?{_L}|beam\w*|window|transfer|nominal"),
)
_SPECTRUM: Vocabulary = (
    (AXIS, _MULTIPOLE),
    (OTHER, rf"{_CROSS}|t|tt|temperature|[cn]{_L}tt|d ?{_L}\w*|{_L} {_L} 1"),
    ("E", rf"e|(?:[cn]{_L})?ee|grad|gradient"),
    ("B", rf"b|(?:[cn]{_L})?bb|curl"),
    ("any", rf"[cn] ?{_L}|n|noise|power|spectrum|p|pol|polari[sz]ation"),
)
_TRANSFER: Vocabulary = (
    (AXIS, _MULTIPOLE),
    (OTHER, rf"{_CROSS}|t|tt|temperature|e|ee"),
    ("B", r"b|bb|curl"),
    ("any", rf"[ft] ?{_L}|f|tf|transfer\w*|filter\w*"),
)


def read_noise_spectrum(
    path: Path, lmax: int, reach: int | None = None, hints: Hints | None = None
) -> Array:
    """Rows EE and BB up to `reach`, flat above the table's end. One column of values gives both."""
    hints = hints or Hints(prefix="noise_spectrum_")
    table = read_table(path, _SPECTRUM, hints)
    axis, picked = _multipole_column(table), table.having("E") + table.having("B")
    if hints.columns:
        picked = table.chosen(hints.columns)
    elif len(table.having("E")) != 1 or len(table.having("B")) != 1:
        picked = _only(table.having("any")) if not picked else []
        picked = picked or _by_position(table, axis, 2)
        if not table.names and re.search(r"BB.*EE", "".join(table.notes[-1:])):
            picked = picked if len(picked) == 1 else []  # titles that could not be split
    if len(picked) not in (1, 2) or axis in picked:
        raise table.undecided("N_ℓ (not D_ℓ), or its EE and BB", "[EE, BB]")
    scales = np.array([_to_microkelvin_squared(table, position) for position in picked])
    values = _by_multipole(table, axis, picked, lmax) * scales[:, None] * np.ones((2, 1))
    return values[:, np.minimum(np.arange((reach or lmax) + 1), values.shape[1] - 1)]


def read_beam(path: Path, lmax: int, reach: int, hints: Hints | None = None) -> Array:
    """b_ℓ up to `reach`: zero from its first zero on, and a Gaussian above the table's end."""
    hints = hints or Hints(prefix="beam_")
    table = read_table(path, _BEAM, hints)
    axis = _multipole_column(table)
    if hints.columns:
        picked = _only(table.chosen(hints.columns))
    elif len(table.having("E")) == 1:
        picked = table.having("E") + table.having("B")
    else:
        picked = _only(table.having("E") or table.having("any")) or _by_position(table, axis, 1)
    if not picked or axis in picked:
        raise table.undecided("the polarized b_ℓ (not its square)", "E")
    beam, *others = _by_multipole(table, axis, picked, lmax)
    if not all(np.allclose(beam[: lmax + 1], b[: lmax + 1], _SAME_BEAM, 0) for b in others):
        raise table.undecided("the one beam of both E and B, which differ here", "E")
    if not 0.5 < beam[2] < 1.5:
        raise InputError(f"{path}: b_ℓ must be close to 1 at low ℓ. Normalize it.")
    return continued(beam * np.cumprod(beam > 0), reach)


def read_transfer_function(path: Path, reach: int, hints: Hints) -> Array:
    """The share of the power that is left at each ℓ up to `reach`.

    It is interpolated between the listed ℓ, falls to zero at ℓ = 0, and is flat above the table.
    """
    table = read_table(path, _TRANSFER, hints)
    axis = _multipole_column(table)
    picked = (
        table.chosen(hints.columns) if hints.columns else table.having("B") or table.having("any")
    )
    picked = _only(picked) if picked else _by_position(table, axis, 1)
    if not picked or axis in picked:
        raise table.undecided("the factor on the power spectrum", "BB")
    values = table.values(picked[0])
    ell = np.arange(len(values)) if axis is None else table.values(axis)
    if np.any(np.diff(ell) <= 0) or ell[0] < 0 or not 0 < values.max() < 1.5:
        raise InputError(f"{path}: expected rising ℓ, and a share of the power of up to about 1.")
    if ell[0] > 2:
        ell, values = np.append(0, ell), np.append(0, values)
    return np.interp(np.arange(reach + 1), ell, values.clip(0))


def _only(positions: list[int]) -> list[int]:
    return positions if len(positions) == 1 else []


def _multipole_column(table: Table) -> int | None:
    """None if the rows themselves count the multipoles."""
    titled = table.having(AXIS)
    if len(titled) > 1:
        raise InputError(f"{table.path}: several columns are titled as ℓ. Keep one.")
    if titled or len(table.columns) == 1:
        return titled[0] if titled else None
    if not table.roles:
        return 0
    unknown = [
        i for i in table.having(None) + table.having(INDEX) if could_be_multipoles(table.columns[i])
    ]
    return unknown[0] if unknown else None


def _by_position(table: Table, axis: int | None, most: int) -> list[int]:
    """The columns besides ℓ, if there are at most `most` and their titles leave no doubt."""
    rest = [i for i in range(len(table.columns)) if i != axis and i not in table.having(INDEX)]
    if not table.roles:
        numbering = any(np.all(np.diff(table.columns[i]) == 1) for i in rest[:-1])
        return rest if len(rest) <= most and not numbering else []
    rest = _only([i for i in rest if i not in table.having(OTHER)])
    for position in rest:
        name = table.names[position]
        log.warning(
            "%s: taking the column %r for both E and B. Confirm with `%s`.",
            table.path,
            name,
            table.key,
        )
    return rest


def _to_microkelvin_squared(table: Table, position: int) -> float:
    """The factor for the unit in a column's title, if it has one."""
    text = table.units[position] if table.units else ""
    found = find_power(re.sub(r"\b(?:sr|rad\^?2|double|float|real|null)\b|·", "", text))
    if found and found[1] == 2 and found[0].kind in (None, "cmb"):
        return found[0].scale ** 2
    if found or re.search(r"K|Jy|arcmin", text):
        raise InputError(f"{table.path}: N_ℓ must be in a unit such as uK_CMB^2 sr, not {text!r}.")
    return 1.0


def _by_multipole(table: Table, axis: int | None, picked: list[int], lmax: int) -> Array:
    """Positive values from ℓ = 0, one row for each of the columns `picked`.

    The table must list every ℓ from 2 to `lmax`. What it lists above is interpolated, and can be
    zero.
    """
    columns = [table.values(position) for position in picked]
    first = table.keywords.get("LMIN", 0)
    listed = np.arange(len(columns[0])) + (first if isinstance(first, int) else 0)
    listed = listed if axis is None else table.values(axis)
    if any(column.size != listed.size for column in columns):
        raise InputError(f"{table.path}: the columns must have one value for each ℓ.")
    rows = np.column_stack([listed, *columns])[listed >= 2]
    rows = rows[np.argsort(rows[:, 0])]
    wanted = np.arange(2, lmax + 1)
    needed = rows[np.isin(rows[:, 0], wanted)]
    if not np.array_equal(needed[:, 0], wanted):
        raise InputError(f"{table.path}: the table must list every ℓ from 2 to {lmax}, once.")
    if needed[:, 1:].min() <= 0:
        raise InputError(f"{table.path}: the values must be positive for ℓ from 2 to {lmax}.")
    ell = np.arange(min(int(rows[-1, 0]), _HIGHEST_MULTIPOLE) + 1)
    return np.array([np.interp(ell, rows[:, 0], column) for column in rows.T[1:]]).clip(0)
