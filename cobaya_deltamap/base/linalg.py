"""Thin LAPACK wrappers. Symmetric matrices are Fortran-ordered, with a valid lower triangle."""

import numpy as np
from scipy.linalg import blas, lapack

from .arrays import Array

SINGULAR = 1e-14
"""Below this reciprocal condition number a covariance holds no reliable digits."""
_PARALLEL = 1e-11  # a unit column that is closer than this to the span of the others adds nothing
_SYMMETRIC = 1e-3  # in a correlation; text files have few digits


class NotConverged(np.linalg.LinAlgError):
    """An inner iteration did not reach its solution, so the likelihood is not known here."""


def lost_in_rounding(gain: float, deviance: float) -> bool:
    """Whether a search that finds no lower −2 ln L has converged, though it expected this `gain`.

    Bright foregrounds leave few digits, and fewer still where the model is far from the data.
    """
    return gain < max(1e-3, 1e-7 * abs(deviance))


def cholesky(matrix: Array, *, overwrite: bool = False) -> Array:
    """The lower Cholesky factor. The upper triangle is left as it was."""
    factor, info = lapack.dpotrf(matrix, lower=1, clean=0, overwrite_a=overwrite)
    if info:
        raise np.linalg.LinAlgError("a covariance is not positive definite")
    return factor


def log_det(factor: Array) -> float:
    """ln|L Lᵀ|."""
    return 2.0 * float(np.log(factor.diagonal()).sum())


def whiten(factor: Array, values: Array) -> Array:
    """L⁻¹ times a vector or a matrix."""
    if values.ndim == 1:
        return blas.dtrsv(factor, values, lower=1)
    return blas.dtrsm(1.0, factor, values, lower=1)


def solve(factor: Array, vector: Array) -> Array:
    """(L Lᵀ)⁻¹ times a vector."""
    return blas.dtrsv(factor, whiten(factor, vector), lower=1, trans=1)


def inverse(factor: Array, *, overwrite: bool = False) -> Array:
    """The lower triangle of (L Lᵀ)⁻¹."""
    return lapack.dpotri(factor, lower=1, overwrite_c=overwrite)[0]


def symmetric(lower: Array) -> Array:
    """The full matrix of which `lower` holds the lower triangle."""
    return np.where(np.tri(len(lower), dtype=bool), lower, lower.T)


def turned_covariance(matrix: Array) -> Array:
    """The full covariance of (−y, x), given that of (x, y)."""
    half = len(matrix) // 2
    x, y = slice(half), slice(half, None)
    return np.block([[matrix[y, y], -matrix[y, x]], [-matrix[x, y], matrix[x, x]]])


def weighted_gram(rows: Array, weights: Array) -> Array:
    """The lower triangle of rowsᵀ diag(weights) rows."""
    if weights.min() < 0:
        positive, negative = np.maximum(weights, 0), np.maximum(-weights, 0)
        return weighted_gram(rows, positive) - weighted_gram(rows, negative)
    return blas.dsyrk(1.0, (rows * np.sqrt(weights)[:, None]).T, lower=1)


def add_to_diagonal(matrix: Array, values: Array | float) -> None:
    """Add in place to the diagonal of a square matrix, or of a view into one."""
    np.einsum("ii->i", matrix)[...] += values


def is_well_conditioned(lower: Array) -> bool:
    """Whether a symmetric matrix is positive definite by more than rounding error."""
    try:
        factor = cholesky(lower)
    except np.linalg.LinAlgError:
        return False
    norm = np.abs(np.tril(lower)).sum(axis=0).max()
    return bool(lapack.dpocon(factor, norm, uplo="L")[0] > SINGULAR)


def orthonormalize(matrix: Array) -> tuple[Array, Array]:
    """The complete Q of a small, tall matrix's QR factorization, and the diagonal of R."""
    rows, columns = matrix.shape
    packed, reflectors, _, _ = lapack.dgeqrf(matrix)
    square = np.zeros((rows, rows), order="F")
    square[:, :columns] = packed
    return lapack.dorgqr(square, reflectors, overwrite_a=1)[0], packed.diagonal()


def singular(matrix: Array, *, complete: bool = False) -> tuple[Array, Array, Array]:
    """U, the singular values and Vᵀ of a small matrix. U and V are square if `complete`."""
    if not np.isfinite(matrix).all():
        raise np.linalg.LinAlgError("the foreground spectra are not finite")
    return lapack.dgesvd(matrix, full_matrices=complete)[:3]


def has_full_rank(columns: Array) -> bool:
    """Whether the columns are independent, whatever the scales of the rows and the columns."""
    balanced = columns / np.linalg.norm(columns, axis=0)
    balanced /= np.linalg.norm(balanced, axis=1, keepdims=True)
    return bool(np.linalg.svd(balanced, compute_uv=False).min() > _PARALLEL)


def weighted_sum(a: float, first: Array, b: float, second: Array) -> Array:
    """a·first + b·second for arrays of the same layout, without a temporary."""
    total = first * a
    blas.daxpy(second.ravel(order="K"), total.ravel(order="K"), a=b)
    return total


def softened_log(values: Array) -> Array:
    """ln x, continued below 1 by its parabola, for eigenvalues that can come near zero."""
    below = np.minimum(values - 1, 0)
    return np.log(np.maximum(values, 1)) + below - below**2 / 2


def is_covariance(matrix: Array) -> bool:
    """Whether it is finite, symmetric and clearly positive."""
    if not (np.isfinite(matrix).all() and matrix.diagonal().min() > 0):
        return False
    scaled = matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    return np.abs(scaled - scaled.T).max() < _SYMMETRIC and is_well_conditioned(scaled)


def at_least(matrices: Array, noise: Array) -> Array:
    """`matrices`, raised to `noise` in every combination of channels where they are lower."""
    return matrices + shortfall(matrices, noise)


def shortfall(matrices: Array, noise: Array) -> Array:
    """What `at_least` adds, which is exactly zero if they are nowhere lower."""
    root = np.linalg.cholesky(noise)
    inverse = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(inverse @ matrices @ inverse.mT)
    outer = root @ vectors
    return (outer * np.maximum(1 - values, 0)[..., None, :]) @ outer.mT
