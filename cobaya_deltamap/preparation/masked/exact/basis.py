"""The functionals of the exact part: the weight times each E and B harmonic, made orthonormal."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, eigh

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.linalg import symmetric, turned_covariance
from cobaya_deltamap.data.masked_dataset import Functionals
from cobaya_deltamap.physics.cmb import reference_spectra
from cobaya_deltamap.physics.harmonics import (
    analyze,
    as_complex,
    as_pairs,
    lmax_of,
    mode_count,
    multipoles,
    synthesize,
)
from cobaya_deltamap.preparation.masked.grid import Grid, degrade

TEMPLATE_NSIDE = 32
_FAINTEST = 1e-3  # of the largest eigenvalue; the rest lie almost wholly under the mask
_EXACT_BEYOND = 10  # multipoles above the functionals' own that are not merged into bands
_BAND_RATIO = 1.25
_CHUNK = 4096


@dataclass(frozen=True, eq=False)
class Basis:
    """The functionals on their `grid`. `matrix` is the `basis` of `Functionals`."""

    grid: Grid
    weight: Array
    lmax: int
    matrix: Array

    @classmethod
    def of(cls, grid: Grid, weight: Array, lmin: int, lmax: int) -> "Basis":
        squared = weight**2
        gram = [
            as_complex(analyze(squared * synthesize(as_pairs(unit), grid.nside), lmax))
            for unit in np.eye(mode_count(lmax))
        ]
        wanted = multipoles(lmax) >= lmin
        values, vectors = eigh(np.transpose(gram) * np.outer(wanted, wanted))
        used = values > _FAINTEST * values[-1]
        return cls(grid, weight, lmax, (vectors[:, used] / np.sqrt(values[used])).conj().T[::-1])

    @property
    def rotation(self) -> Array:
        """`matrix` with orthonormal rows."""
        return self.matrix / np.linalg.norm(self.matrix, axis=1, keepdims=True)

    def values(self, qu: Array) -> Array:
        """The real and imaginary parts for a map on the grid."""
        return as_pairs(self.matrix @ as_complex(analyze(self.weight * qu, self.lmax)))

    def patterns(self) -> Iterator[Array]:
        """The Q/U map by which each real part weights the sky."""
        for row in self.matrix:
            yield self.weight * synthesize(as_pairs(row.conj()), self.grid.nside)

    def sky_harmonics(self) -> Array:
        """What each real part is for each E and B mode of the sky: (functionals, 2, modes).

        They are large, and only the set-up needs them.
        """
        return self._harmonics(self.grid.respond, self.grid.lmax)

    def pixel_harmonics(self) -> Array:
        """The same for modes that are sampled at the centres of a grid that averages."""
        lmax = 3 * self.grid.nside - 1
        return self._harmonics(lambda qu: analyze(qu, lmax), lmax)

    def _harmonics(self, transform: Callable[[Array], Array], lmax: int) -> Array:
        found = np.empty((len(self.matrix), 2, mode_count(lmax)), np.float32)
        for target, pattern in zip(found, self.patterns(), strict=True):
            target[:] = transform(pattern)
        return found

    def functionals(self, harmonics: Array, windows: Array) -> Functionals:
        """What the likelihood needs, from the `sky_harmonics` and the `windows` of E and B."""
        window = windows.max(axis=0)
        filtering = np.divide(windows, window, out=np.ones(windows.shape), where=window > 0)
        exact = min(self.lmax + _EXACT_BEYOND, self.grid.lmax)
        low = harmonics[..., : mode_count(exact)].astype(float) * window[multipoles(exact)]
        ell, shapes = multipoles(self.grid.lmax), _band_shapes(exact + 1, self.grid.lmax)
        power = np.bincount(ell, np.einsum("fpm,fpm->m", harmonics, harmonics)) * window**2
        shapes = shapes[shapes @ power > 0]
        # Each band takes the mean of C_ℓ over its shape, weighted by what the functionals see.
        fiducial = np.maximum(reference_spectra().scalar[0, : len(window)], 1e-30)
        weights = shapes * power / fiducial / (shapes @ power)[:, None]
        n = 2 * len(harmonics)
        bands = np.empty((len(shapes), n, n), np.float32)
        for band, shape in zip(bands, shapes, strict=True):
            band[:] = e_mode_covariance(harmonics, shape * window**2)
        return Functionals(
            weight=degrade(self.weight[None], min(self.grid.nside, TEMPLATE_NSIDE))[0],
            basis=self.matrix,
            response=as_complex(low).conj(),
            bands=bands,
            band_weights=weights,
            filtering=filtering if (filtering != 1).any() else None,
        )


def _band_shapes(lowest: int, lmax: int) -> Array:
    """Overlapping pieces of the reference EE from ℓ = `lowest` upwards, which add up to it."""
    if lowest > lmax:
        return np.zeros((0, lmax + 1))
    count = 1 + int(np.ceil(np.log(lmax / lowest) / np.log(_BAND_RATIO)))
    nodes, ell = np.geomspace(lowest, lmax, count), np.arange(lmax + 1)
    hats = np.array([np.interp(ell, nodes, unit) for unit in np.eye(count)]) * (ell >= lowest)
    return hats * reference_spectra().scalar[0, : lmax + 1]


def e_mode_covariance(harmonics: Array, spectrum: Array) -> Array:
    """The n × n covariance from E modes with this spectrum, which may end before the harmonics."""
    rms = np.sqrt(spectrum)[multipoles(min(len(spectrum) - 1, lmax_of(harmonics)))]
    used, n = np.flatnonzero(rms), 2 * len(harmonics)
    total = np.zeros((n, n), order="F")
    for start in range(used[0], used[-1] + 1, _CHUNK) if used.size else ():
        part = slice(start, min(start + _CHUNK, used[-1] + 1))
        rows = np.concatenate([harmonics[:, 0, part], -harmonics[:, 1, part]]) * rms[part]
        total = blas.dsyrk(1.0, rows.T, beta=1.0, c=total, trans=1, lower=1, overwrite_c=1)
    return symmetric(total)


def isotropic_covariance(harmonics: Array, spectra: Array) -> Array:
    """The n × n covariance from rows EE and BB."""
    from_e = e_mode_covariance(harmonics, spectra[0])
    from_b = from_e if np.array_equal(*spectra) else e_mode_covariance(harmonics, spectra[1])
    return from_e + turned_covariance(from_b)
