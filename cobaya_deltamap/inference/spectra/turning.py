"""The cross-spectra once every channel is turned back by its polarization angle."""

from dataclasses import dataclass

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.data.cross_spectra import GAUSSIAN, CrossSpectra
from cobaya_deltamap.data.field_products import FieldProducts
from cobaya_deltamap.inference.angles.angle_fit import AngleFit
from cobaya_deltamap.inference.angles.eb_weights import EbData, mean_columns
from cobaya_deltamap.inference.sky.sky_model import SkyModel

from .likelihoods import BandLikelihood


def eb_data(spectra: CrossSpectra, likelihood: BandLikelihood, model: SkyModel) -> EbData:
    """For `spectra` that have EE and EB. Like BB's, its errors follow the sky where they can.

    A lensing template is not subtracted from EB, so the BB that goes with that is the whole.
    """
    assert spectra.ee is not None and spectra.eb is not None
    products = FieldProducts(spectra.ee, spectra.eb, spectra.values + spectra.delensed_by)
    columns = np.einsum("bii->bi", spectra.smooth_foreground())[..., None] ** 0.5
    columns = columns * mean_columns(model)
    if spectra.likelihood == GAUSSIAN:
        assert spectra.eb_covariance is not None
        return EbData.from_covariance(products, likelihood.whitener, columns, spectra.eb_covariance)
    assert spectra.noise is not None
    return EbData.from_modes(products, spectra.noise, columns, spectra.mode_counts())


@dataclass(frozen=True, eq=False)
class AlignedSpectra:
    """BB at some angles, with its `likelihood`. `penalty` is what EB adds to −2 ln L there."""

    values: Array
    likelihood: BandLikelihood
    penalty: float = 0.0


@dataclass(frozen=True, eq=False)
class TurningSpectra:
    """`likelihood` is that of the spectra as they were measured."""

    likelihood: BandLikelihood
    products: FieldProducts
    fit: AngleFit
    removed: Array | float

    @classmethod
    def of(
        cls, spectra: CrossSpectra, likelihood: BandLikelihood, model: SkyModel
    ) -> "TurningSpectra":
        data = eb_data(spectra, likelihood, model)
        return cls(likelihood, data.products, AngleFit.of(data), spectra.delensed_by)

    def at(self, angles: Array) -> AlignedSpectra:
        """For `angles` in radians."""
        values = self.products.aligned_bb(angles) - self.removed
        return AlignedSpectra(values, self.likelihood.for_values(values), self.fit.deviance(angles))
