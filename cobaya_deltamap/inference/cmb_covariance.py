"""The CMB's covariance in one basis, kept for the spectra that were last asked for."""

from collections.abc import Callable, Hashable, Mapping

from cobaya_deltamap.base import linalg
from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.parameters import AMPLITUDES
from cobaya_deltamap.base.recent import Recent
from cobaya_deltamap.data.dataset import Dataset
from cobaya_deltamap.physics.cmb import Spectra, reference_spectra


class CmbCovariance:
    """`response` is linear, and turns EE and BB up to `lmax` into a covariance.

    `removed` is what a lensing template has taken from that. It is the same for any spectra.
    """

    def __init__(
        self, response: Callable[[Array], Array], lmax: int, removed: Array | None = None
    ) -> None:
        self._response, self._count, self._removed = response, lmax + 1, removed
        self._templates: tuple[Recent[Array], Recent[Array]] = (Recent(), Recent())
        self._totals: Recent[Array] = Recent()

    @classmethod
    def of(cls, response: Callable[[Array], Array], lmax: int, maps: Dataset) -> "CmbCovariance":
        """For a part of a dataset of maps."""
        removed = maps.removed_spectra()
        return cls(response, lmax, None if removed is None else response(removed[:, : lmax + 1]))

    def reference(self, r: float) -> Array:
        """S for the reference cosmology with this r."""
        return self._delensed(self._response(reference_spectra().total(r, 1.0)))

    def templates(self, spectra: Spectra) -> tuple[Array, Array]:
        """The covariances that r and s multiply."""
        tensor, scalar = (
            cache.get(part.tobytes(), lambda part=part: self._response(part))  # type: ignore[misc]
            for cache, part in zip(self._templates, self._band_limited(spectra), strict=True)
        )
        return tensor, scalar

    def total(self, params: Mapping[str, float], spectra: Spectra) -> tuple[Hashable, Array]:
        """A key that identifies S, and S itself."""
        r, s = (params[name] for name in AMPLITUDES)
        tensor, scalar = self._band_limited(spectra)

        def compute() -> Array:
            if r == s == 1:  # nothing to rescale: one product instead of two templates
                return self._delensed(self._response(tensor + scalar))
            per_r, per_s = self.templates(spectra)
            return self._delensed(linalg.weighted_sum(r, per_r, s, per_s))

        key = (r, s, tensor.tobytes(), scalar.tobytes())
        return key, self._totals.get(key, compute)

    def _delensed(self, covariance: Array) -> Array:
        if self._removed is not None:
            covariance -= self._removed
        return covariance

    def _band_limited(self, spectra: Spectra) -> tuple[Array, Array]:
        tensor, scalar = spectra.tensor[..., : self._count], spectra.scalar[..., : self._count]
        if not tensor.shape == scalar.shape == (2, self._count):
            raise InputError(f"The spectra need rows EE and BB that reach ℓ = {self._count - 1}.")
        return tensor, scalar
