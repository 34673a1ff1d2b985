"""The cells once every channel is turned back by its polarization angle."""

from dataclasses import dataclass, replace

from scipy.special import chdtrc

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.data.cells import Cells, up_to_floor
from cobaya_deltamap.data.field_products import FieldProducts
from cobaya_deltamap.inference.angles.angle_fit import AngleFit
from cobaya_deltamap.inference.angles.eb_weights import EbData, mean_columns
from cobaya_deltamap.inference.model.sky_model import SkyModel

from .cleaning import CellCleaner, Combinations

_BY_CHANCE = 1e-4


def eb_data(cells: Cells, model: SkyModel) -> EbData:
    """For `cells` that have EE and EB."""
    assert cells.ee is not None and cells.eb is not None
    measured = cells.products if cells.raised is None else cells.products - cells.raised
    ee, eb, bb, noise = (
        each.reshape(-1, *each.shape[2:])
        for each in (cells.ee, cells.eb, measured - cells.noise, cells.noise)
    )
    products = FieldProducts(ee, eb, bb)
    return EbData.from_modes(products, noise, mean_columns(model), cells.modes.ravel())


def without_leakage(cells: Cells, model: SkyModel) -> Cells:
    """The cells that set the priors: with BB turned back by any angles that EB clearly shows.

    The foregrounds' E modes that angles leak would otherwise pass for varying spectra.
    """
    if cells.eb is None or cells.windowed is None or not model.prior_terms:
        return cells
    data = eb_data(cells, model)
    found = AngleFit.of(data)
    if not chdtrc(found.angles.size, -found.deviance(found.angles)) < _BY_CHANCE:
        return cells
    sky = data.products.aligned_bb(found.angles).reshape(cells.noise.shape)
    raised = 0.0 if cells.raised is None else up_to_floor(sky, cells.noise)
    return replace(cells, products=sky + cells.noise + raised)


@dataclass(frozen=True, eq=False)
class TurningCells:
    """`cleaner` has the cells as they were measured. `combinations` are the default ones."""

    cleaner: CellCleaner
    products: FieldProducts
    fit: AngleFit
    combinations: Combinations

    @classmethod
    def of(cls, cells: Cells, cleaner: CellCleaner, model: SkyModel) -> "TurningCells":
        data = eb_data(cells, model)
        start = model.mixing({p.name: p.start for p in model.parameters}).matrix[0]
        combinations = Combinations.of(start, cleaner.flat, cleaner.noise)
        return cls(cleaner, data.products, AngleFit.of(data), combinations)

    def at(self, angles: Array) -> CellCleaner:
        """The cleaner of the turned cells, with what EB says of these `angles` in radians."""
        cleaner, sky = self.cleaner, self.products.aligned_bb(angles)
        raised = None if cleaner.raised is None else up_to_floor(sky, cleaner.noise)
        products = sky + cleaner.noise + (0.0 if raised is None else raised)
        penalty = self.fit.deviance(angles)
        if not cleaner.means:
            # A turn changes tr C⁻¹R through EB, which the fit has counted already. The modulated
            # prior's C₀ = R takes that out again, and with flat priors this does.
            penalty -= self._log_det(products) - self._log_det(cleaner.products)
        return cleaner.for_products(products, raised, penalty)

    def _log_det(self, products: Array) -> float:
        return self.cleaner.own_reference(self.combinations, *self.combinations.project(products))
