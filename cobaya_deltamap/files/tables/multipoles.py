"""Tables against ℓ. Beams, noise spectra and transfer functions all follow these rules."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.files.maps.conventions import Hints

from .multipole_axis import AXIS_TITLES, Axis, find_axis
from .multipole_kinds import BEAM, BOTH, LEAKAGE, NOISE_SPECTRUM, B, E, Kind
from .table import OF_THE_ROWS, OTHER, Table, could_be_multipoles, read_table

log = logging.getLogger("cobaya_deltamap")

_MOST_BINS = 256  # a longer table is not a binned one that has lost its ℓ
_STEEP = 2.0  # the ratio of two rows above which the multipoles between them are in doubt


@dataclass(frozen=True, eq=False)
class MultipoleTable:
    """The columns `picked` of a `source`, as `values` with rows E and B in the order of ℓ.

    `rows` gives the place of each in the source. With `extrapolate`, any ℓ may be asked for.
    """

    source: Table
    kind: Kind
    axis: Axis
    picked: Sequence[int]
    rows: Array
    values: Array
    extrapolate: bool

    @property
    def ell(self) -> Array:
        return self.axis.centres[self.rows]

    @property
    def listed(self) -> Array:
        """The rows that hold values, even if those are zero or below."""
        return np.asarray(
            (np.isfinite(self.values) & (self.values < self.kind.largest)).all(axis=0)
        )

    @property
    def usable(self) -> Array:
        """The rows on which an analysis can rest."""
        return self.listed & ((self.values > 0).all(axis=0) | (not self.kind.positive))

    @property
    def span(self) -> tuple[int, int]:
        """The lowest and the highest ℓ that the usable rows stand for."""
        first, last = self.rows[self.usable][[0, -1]]
        return int(np.ceil(self.axis.lowest[first])), int(self.axis.highest[last])

    def up_to(self, reach: int) -> Array:
        """Rows E and B from ℓ = 0 to `reach`, interpolated, and flat above the table.

        Only the multipoles that pass `require` are the table's own. ℓ = 0 and 1 repeat ℓ = 2.
        """
        listed = self.listed & (self.usable.cumsum() > 0)
        ell, values = self.ell[listed], self.values[:, listed].clip(0)
        if self.kind.at_zero is not None and self.span[0] > 2:
            ell, values = np.append(0, ell), np.insert(values, 0, self.kind.at_zero, axis=1)
        wanted, known = map(self.kind.abscissa, (np.arange(reach + 1.0).clip(2), ell))
        found = np.array([np.interp(wanted, known, row) for row in values])
        if self.kind.positive:
            between = ~np.isin(wanted, known) & (np.interp(wanted, known, ~values.all(axis=0)) == 0)
            for target, row in zip(found, np.log(np.where(values > 0, values, 1)), strict=True):
                target[between] = np.exp(np.interp(wanted[between], known, row))
        return found

    def require(self, lmin: int, lmax: int) -> None:
        """Refuse a table that does not give the multipoles from `lmin` to `lmax`."""
        first, last = self.span
        below, above = int(np.sum(self.ell <= lmin)) - 1, int(np.sum(self.ell < lmax))
        needed = np.arange(self.ell.size)[max(below, 0) : above + 1]
        outside = (self.ell[needed] < first) | (self.ell[needed] > last)
        for index in needed[~self.usable[needed] & ~(outside & self.extrapolate)][:1]:
            raise InputError(
                f"{self.source.place(self.rows[index])} has no {self.kind.valid} for "
                f"{self.titles}, but "
                f"ℓ = {lmin} to {lmax} are used. Correct the row, or choose other multipoles."
            )
        if (lmin < first or last < lmax) and not self.extrapolate:
            options = [f"--lmin {first}"] * (lmin < first) + [f"--lmax {last}"] * (last < lmax)
            raise InputError(
                f"{self.source.path}: the table covers ℓ = {first} to {last}, but {lmin} to {lmax} "
                f"are used. Extend it, or prepare with {' '.join(options)}. To have it continued, "
                f"set `{self.source.key.replace('columns', 'extrapolate')}: true` in the survey."
            )
        self._warn_of_rows(needed[self.usable[needed]])

    def _warn_of_rows(self, needed: Array) -> None:
        ell, values = self.ell[needed], self.values[:, needed]
        for index in needed[(values < 0).any(axis=0)][:1]:
            log.warning(
                "%s is negative, and taken as zero. Check that row.",
                self.source.place(self.rows[index]),
            )
        pairs = np.sort([values[:, :-1], values[:, 1:]], axis=0)
        steep = (pairs[1] > _STEEP * pairs[0].clip(0)).any(axis=0) & (np.diff(ell) > 1.5)
        for index in np.flatnonzero(steep)[:1]:
            log.warning(
                "%s: the values change by more than a factor of %g from ℓ = %g to %g, so the "
                "multipoles between are a rough guess. Give finer bins, or leave these out.",
                *(self.source.path, _STEEP, ell[index], ell[index + 1]),
            )

    def check_counted_rows(self) -> None:
        """Refuse a short table with row numbers in place of ℓ, and warn if it has neither."""
        source, columns = self.source, self.axis.columns
        if not self.axis.counted or self.rows.size > _MOST_BINS:
            return
        if columns and source.names:
            raise InputError(
                f"{source.path}: the column {source.title(columns[0])!r} may only number the rows. "
                "If it is ℓ, title it `ell`. If the rows are bins, add their centres as `ell`."
            )
        if not source.keywords or self.rows.size < 3 * 16:  # HEALPix's FITS tables never list ℓ
            log.warning(
                "%s: no column is titled `ell`, so its %d rows are taken as ℓ = %d, %d, ... If "
                "they are bins, add their centres under that title.",
                *(source.path, self.rows.size, *self.ell[:2]),
            )

    @property
    def titles(self) -> str:
        return " and ".join(map(self.source.title, self.picked))

    def __str__(self) -> str:
        """What was taken from the file, and what was not."""
        source, binned = self.source, np.any(np.diff(self.ell) != 1)
        unused = [
            i for i in range(len(source.columns)) if i not in (*self.axis.columns, *self.picked)
        ]
        axis = ", ".join(map(source.title, self.axis.columns)) or "the row number"
        words = [f"{self.titles} against {axis}", "ℓ = {} to {}".format(*self.span)]
        words += [f"interpolated between {self.usable.sum()} rows"] * bool(binned)
        words += ["extrapolated beyond"] * self.extrapolate
        words += [f"not used: {', '.join(map(source.title, unused))}"] * bool(unused)
        return f"{source.path.name}: {'; '.join(words)}"


def read_multipole_table(
    path: Path, kind: Kind, hints: Hints, *, extrapolate: bool = False
) -> MultipoleTable:
    """A table of this `kind`. One column of values gives both E and B."""
    table = read_table(path, (*AXIS_TITLES, *kind.titles), hints)
    axis, picked = _find_columns(table, kind, hints)
    rows = sorted_rows(table, axis, picked)
    values = [table.columns[position][rows] * kind.scale(table, position) for position in picked]
    found = MultipoleTable(table, kind, axis, picked, rows, values * np.ones((2, 1)), extrapolate)
    if not found.usable.any():
        raise InputError(f"{path}: no row has a {kind.valid} for {found.titles}. Check its unit.")
    for position in table.having(LEAKAGE):
        if position not in picked and np.nan_to_num(table.columns[position]).any():
            log.warning(
                "%s: the column %r is not used. Leakage between E and B is not modelled, so it "
                "has to be removed from the maps.",
                *(path, table.title(position)),
            )
    return found


def sorted_rows(table: Table, axis: Axis, picked: Sequence[int]) -> Array:
    """The rows in the order of ℓ, for each of which the `picked` columns must have one value."""
    if any(table.columns[position].size != axis.centres.size for position in picked):
        raise InputError(f"{table.path}: the columns must have one value for each ℓ.")
    rows = np.argsort(axis.centres, kind="stable")
    rows = rows[axis.centres[rows] >= 0]
    for row in rows[1:][np.diff(axis.centres[rows]) == 0][:1]:
        raise InputError(f"{table.place(row)} repeats an ℓ. Give one row for each.")
    return rows


def read_noise_shape(path: Path, lmax: int) -> Array:
    """Rows EE and BB of a dataset's `noise_shape`."""
    table = read_multipole_table(path, NOISE_SPECTRUM, Hints(prefix="noise_spectrum_"))
    if table.span[0] > 2 or table.span[1] < lmax:
        raise InputError(f"{path}: the table must have positive values from ℓ = 2 to {lmax}.")
    table.require(2, lmax)
    return table.up_to(lmax)


def _find_columns(table: Table, kind: Kind, hints: Hints) -> tuple[Axis, list[int]]:
    """The multipoles, and the positions of the values: one for both fields, or E and then B."""
    if hints.columns:
        picked = table.chosen(hints.columns)
        if len(picked) > 1 and _is_axis(table, picked[0]):
            ell = table.values(first := picked.pop(0))
            axis = Axis(ell, ell, ell, [first])
        else:
            axis = find_axis(table, picked)
        if [table.roles and table.roles[position] for position in picked] == [B, E]:
            picked.reverse()
    else:
        picked = _by_title(table, kind)
        axis = find_axis(table, picked)
        picked = picked or _by_position(table, kind, axis)
    if len(picked) not in (1, 2) or {*picked} & {*axis.columns} or {*picked} - {*table.numeric}:
        raise table.undecided(kind.quantity, kind.example)
    return axis, picked


def _is_axis(table: Table, position: int) -> bool:
    role = table.roles[position] if table.roles else None
    return role in (None, *OF_THE_ROWS) and could_be_multipoles(table.columns[position])


def _by_title(table: Table, kind: Kind) -> list[int]:
    """The columns whose titles leave no doubt. A lone E or B stands for both."""
    e, b, both = (table.having(role) for role in (E, B, BOTH))
    if len(e) == len(b) == 1:
        return e + b
    if kind is BEAM and len(e or both) == 1:  # POLARIZATION, or "b_l B" beside a plain b_l
        return e or both
    if len(e + b) == 1:
        _warn_of_lone_column(table, *e, *b)
        return e + b
    rest = _others(table)
    if table.roles and not both and len(rest) == 1 and not _is_axis(table, *rest):
        _warn_of_lone_column(table, *rest)
        return rest
    return both if len(both) == 1 and not (e or b) else []


def _others(table: Table) -> list[int]:
    """The columns of numbers whose titles do not rule them out as values."""
    roles = table.roles or [None] * len(table.columns)
    return [i for i in table.numeric if roles[i] not in (OTHER, LEAKAGE, *OF_THE_ROWS)]


def _by_position(table: Table, kind: Kind, axis: Axis) -> list[int]:
    """The columns besides ℓ, if there is only one way to take them."""
    rest = [position for position in _others(table) if position not in axis.columns]
    if not table.roles:
        swapped = re.search(r"BB.*EE", "".join(table.notes[-1:]))  # titles that could not be split
        return rest if len(rest) <= (1 if swapped else kind.fields) else []
    if len(rest) != 1:
        return []
    _warn_of_lone_column(table, *rest)
    return rest


def _warn_of_lone_column(table: Table, position: int) -> None:
    log.warning(
        "%s: taking the column %r for both E and B. Confirm with `%s`.",
        *(table.path, table.title(position), table.key),
    )
