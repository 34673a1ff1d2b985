"""HEALPix FITS files. Maps come out in RING order and double precision, with NaN where missing."""

import re
import warnings
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from ..arrays import Array
from ..errors import InputError, choose
from ..physics.bands import Band
from ..resources import require_memory
from .conventions import Hints
from .text import require_file

MAX_NSIDE = 4096
_STOKES = r"(STOKES)?{}(STOKES|POL|POLARI[SZ]ATION|MAP|MEAN|ML)?"
_CHUNK = 1 << 20


@contextmanager
def _open_table(path: Path) -> Iterator[tuple[Any, Mapping[str, Any]]]:
    """The first binary table, and its header on top of the primary one."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyWarning)
            with fits.open(require_file(path)) as hdus:
                table = next((hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU)), None)
                if table is None:
                    raise InputError(f"{path}: there is no HEALPix table in this FITS file.")
                yield table, {**hdus[0].header, **table.header}
    except InputError:
        raise
    except (OSError, EOFError, TypeError, ValueError, zlib.error, fits.VerifyError) as error:
        raise InputError(
            f"{path}: not a readable HEALPix FITS file ({str(error).split('.')[0]}). "
            "Check that it is the right file, and complete."
        ) from error


@dataclass(frozen=True, eq=False)
class MapFile:
    """A HEALPix file whose header has been read. `columns` maps each name to its unit."""

    path: Path
    hints: Hints
    nside: int
    nested: bool
    frame: str | None
    convention: str | None
    columns: Mapping[str, str | None]
    pixel_column: str | None

    @classmethod
    def open(cls, path: Path, hints: Hints | None = None) -> "MapFile":
        hints, where = hints or Hints(), str(path)
        with _open_table(path) as (table, header):
            columns = {c.name: c.unit or header.get("BUNIT") for c in table.columns}
            first = table.columns[0]
            count = header["NAXIS2"] * first.format.repeat
            nside = int(header.get("NSIDE") or round(np.sqrt(count / 12)))
        explicit = str(header.get("INDXSCHM")).strip().upper() == "EXPLICIT"
        pixel_column = first.name if explicit or first.name.upper() == "PIXEL" else None
        if pixel_column:
            del columns[pixel_column]
        complete = "NSIDE" in header if pixel_column else count == 12 * nside**2
        if not (complete and columns and hp.isnsideok(nside, nest=True)):
            raise InputError(
                f"{path}: {count} values and NSIDE = {header.get('NSIDE')} do not make a HEALPix "
                "map. Nside must be a power of two, and a partial map needs NSIDE and PIXEL."
            )
        if nside > MAX_NSIDE:
            raise InputError(
                f"{path}: Nside {nside} is above the limit of {MAX_NSIDE}. Degrade it."
            )
        ordering = hints.settle("ordering", header.get("ORDERING"), where)
        if ordering is None:
            raise InputError(
                f"{path}: the header gives no ORDERING. State it in the YAML file, as in "
                f"`{hints.prefix}ordering: RING`."
            )
        frame = hints.settle("frame", header.get("COORDSYS"), where)
        sign = hints.settle("polarization_convention", header.get("POLCCONV"), where)
        nested = ordering == "NESTED"
        return cls(path, hints, nside, nested, frame, sign, columns, pixel_column)

    def find(self, pattern: str) -> list[str]:
        """The columns whose name, in capitals and without punctuation, matches `pattern`."""
        return [c for c in self.columns if re.fullmatch(pattern, re.sub(r"[\W_]", "", c.upper()))]

    def stokes_columns(self) -> list[str]:
        """The names of the Q and U columns."""
        if self.hints.columns:
            return [choose("column", c, self.columns, str(self.path)) for c in self.hints.columns]
        q, u = (self.find(_STOKES.format(name)) for name in "QU")
        if len(q) != 1 or len(u) != 1:
            raise InputError(
                f"{self.path}: cannot tell which of the columns {', '.join(self.columns)} are Q "
                "and U. Name them in the YAML file, as in `columns: [Q1, U1]`."
            )
        return q + u

    def factors(self, names: Sequence[str], band: Band, *, squared: bool = False) -> Array:
        """The factor that takes each column to µK_CMB, or to its square."""
        stated = {self.columns[name] for name in names}
        units = {u: self.hints.unit(u, str(self.path), squared=squared) for u in stated}
        factors = np.array([units[self.columns[name]].to_microkelvin(band) for name in names])
        return factors**2 if squared else factors

    def read(self, names: Sequence[str]) -> Array:
        """The named columns as stored, one per row."""
        npix = 12 * self.nside**2
        require_memory(
            npix * (8.0 * len(names) + 8 * len(self.columns)),
            f"{self.path}: reading this map of Nside {self.nside}",
            "Degrade it first.",
        )
        maps = np.full((len(names), npix), np.nan)
        with _open_table(self.path) as (table, header):
            stored = [table.data[name].reshape(-1) for name in names]
            listed = table.data[self.pixel_column].reshape(-1) if self.pixel_column else None
            if listed is not None and listed.size and not 0 <= listed.min() <= listed.max() < npix:
                raise InputError(f"{self.path}: pixel numbers lie outside Nside {self.nside}.")
            for start in range(0, stored[0].size, _CHUNK):
                part = slice(start, min(start + _CHUNK, stored[0].size))
                pixels = np.r_[part] if listed is None else listed[part].astype(np.int64)
                pixels = hp.nest2ring(self.nside, pixels) if self.nested else pixels
                for target, column in zip(maps, stored, strict=True):
                    target[pixels] = _with_nan(column[part], header.get("BAD_DATA"))
        return maps

    def read_qu(self, band: Band) -> Array:
        """Q and U in µK_CMB, with the HEALPix sign of U."""
        names = self.stokes_columns()
        factors = self.factors(names, band) * [1, -1 if self.convention == "IAU" else 1]
        maps = self.read(names)
        maps *= factors[:, None]
        return maps

    def read_mask(self) -> Array:
        """True where the first column is above 0.5, and Q and U too if they hold a mask."""
        names = [next(iter(self.columns)), *self.find(_STOKES.format("[QU]"))]
        first, *others = self.read(names) > 0.5
        return np.all([first, *(other for other in others if other.any())], axis=0)


def missing_pixels(qu: Array) -> Array:
    """Where a map has no data. Exact zeros in Q and U are a map that was saved times its mask."""
    blank = (qu[0] == 0) & (qu[1] == 0)
    absent = np.isnan(qu[0]) | np.isnan(qu[1])
    return absent if (absent | blank).all() else absent | blank


def _with_nan(stored: Array, bad_value: Any) -> Array:
    values = stored.astype(float)
    missing = ~(np.abs(values) < 1e29)  # NaN, infinities and UNSEEN in either precision
    if isinstance(bad_value, int | float) and bad_value:
        missing |= np.isclose(values, bad_value, rtol=1e-6, atol=0)
    values[missing] = np.nan
    return values


def write_map(
    path: Path,
    columns: Mapping[str, Array],
    unit: str | None,
    frame: str | None,
    header: Sequence[tuple[str, Any]] = (),
) -> None:
    """Write a RING map in double precision, with UNSEEN for NaN."""
    hp.write_map(
        str(path),
        [np.where(np.isnan(values), hp.UNSEEN, values) for values in columns.values()],
        column_names=list(columns),
        column_units=unit,
        coord=frame,
        dtype=np.float64,
        extra_header=[("POLCCONV", "COSMO"), *header],
    )


def write_qu(
    path: Path,
    qu: Array,
    frame: str | None,
    unit: str = "uK_CMB",
    header: Sequence[tuple[str, Any]] = (),
) -> None:
    """Write a Q/U map."""
    write_map(path, {"Q_STOKES": qu[0], "U_STOKES": qu[1]}, unit, frame, header)
