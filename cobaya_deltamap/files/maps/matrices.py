"""Matrices over Q and U in .npy files."""

import errno
from pathlib import Path

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.files.foreign import refuse_foreign


def load_npy(path: Path) -> Array:
    """A .npy array of real numbers, left on disk until it is used."""
    refuse_foreign(path, "matrix")
    try:
        matrix = np.load(path, mmap_mode="r", allow_pickle=False)
        kind = matrix.dtype.kind
    except (OSError, ValueError, EOFError, AttributeError) as error:
        if getattr(error, "errno", None) == errno.ENOMEM:
            raise MemoryError(f"mapping {path}") from error
        raise InputError(
            f"{path}: not a complete .npy file. Write it with numpy.save. FITS and raw "
            "covariances are read from a survey, by `cobaya-deltamap prepare`."
        ) from error
    if kind not in "fiu":
        raise InputError(f"{path}: expected real numbers, not {matrix.dtype}.")
    return matrix


def read_matrix(path: Path, nside: int, *, square: bool = True) -> Array:
    """A .npy array with 2 Npix columns, left on disk until it is used."""
    matrix, size = load_npy(path), 24 * nside**2
    shape = matrix.shape
    if len(shape) != 2 or shape[1] != size or (square and shape[0] != size):
        raise InputError(
            f"{path}: the shape is {shape}, but Nside {nside} needs "
            f"({size if square else 'any'}, {size}): Q then U over the full sky, in RING order."
        )
    return matrix
