"""Files that describe noise and beams: matrices, and tables by multipole."""

from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .text import read_table


def read_matrix(path: Path, nside: int, *, square: bool = True) -> Array:
    """A .npy array with 2 Npix columns, left on disk until it is used."""
    try:
        matrix = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path}: not a complete .npy file. Write it with numpy.save.") from error
    size = 24 * nside**2
    shape: tuple[int, ...] = getattr(matrix, "shape", ())
    if len(shape) != 2 or shape[1] != size or (square and shape[0] != size):
        raise InputError(
            f"{path}: the shape is {shape}, but Nside {nside} needs "
            f"({size if square else 'any'}, {size}): Q then U over the full sky, in RING order."
        )
    if matrix.dtype.kind not in "fiu":
        raise InputError(f"{path}: expected real numbers, not {matrix.dtype}.")
    return matrix


def read_by_multipole(path: Path, lmax: int, most_columns: int) -> Array:
    """Positive values for ℓ from 0 to `lmax`, one row per column of the file after its ℓ column.

    A file with a single column has one row per ℓ, starting from zero.
    """
    table = read_table(path).values
    if table.shape[1] == 1:
        table = np.column_stack([np.arange(len(table)), table])
    if table.shape[1] > 1 + most_columns:
        raise InputError(
            f"{path}: expected ℓ and at most {most_columns} more columns, but found "
            f"{table.shape[1]} in all. Remove the others."
        )
    ell, wanted = table[:, 0], np.arange(2, lmax + 1)
    rows = table[np.isin(ell, wanted)]
    rows = rows[np.argsort(rows[:, 0])]
    if not np.array_equal(rows[:, 0], wanted):
        raise InputError(f"{path}: the first column must list every ℓ from 2 to {lmax}, once.")
    if rows[:, 1:].min() <= 0:
        raise InputError(f"{path}: the values must be positive for ℓ from 2 to {lmax}.")
    return np.pad(rows[:, 1:].T, ((0, 0), (2, 0)), mode="edge")


def read_noise_spectrum(path: Path, lmax: int) -> Array:
    """Rows EE and BB. A file with one column of values gives both."""
    return read_by_multipole(path, lmax, 2) * np.ones((2, 1))
