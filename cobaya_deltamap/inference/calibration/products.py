"""Products between channels in groups of modes, which is all that the calibration reads."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh

from cobaya_deltamap.base import linalg
from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.data.cells import Cells
from cobaya_deltamap.data.cross_spectra import CrossSpectra
from cobaya_deltamap.data.field_products import FieldProducts
from cobaya_deltamap.data.masked_dataset import MaskedDataset
from cobaya_deltamap.physics.harmonics import quarter_turn

_FEWEST = 20  # modes in the first group of the exact part
_GROWTH = 2.5  # of the number of modes from one group to the next


@dataclass(frozen=True, eq=False)
class Products:
    """`bb`, `ee` and `eb` are groups × channels × channels, less the stated `noise` of one field.

    Each group has this many `modes` of B, and as many of E if there are any. `windows` is the share
    of its noise that comes from each ℓ. `stated` marks the channels whose noise bias is not
    measured by splits. `modulated` is that of `Cells`, with the groups first, where it is known.
    """

    bb: Array
    ee: Array | None
    eb: Array | None
    noise: Array
    modes: Array
    windows: Array
    stated: Array
    modulated: Array | None = None

    @classmethod
    def of_cells(cls, cells: Cells) -> "Products":
        """Without the faint sources, which are neither the instrument's noise nor the sky's."""
        measured = cells.products if cells.raised is None else cells.products - cells.raised
        own = cells.noise if cells.source_noise is None else cells.noise - cells.source_noise
        bb, ee, eb, noise, windows = (
            None if each is None else each.reshape(-1, *each.shape[2:])
            for each in (measured - cells.noise, cells.ee, cells.eb, own, cells.response)
        )
        assert bb is not None and noise is not None and windows is not None
        windows = np.maximum(windows.sum(axis=1), 0)
        windows /= windows.sum(axis=1, keepdims=True)
        fewest = cells.splits[cells.splits > 1].min(initial=np.iinfo(int).max)
        modes = cells.modes.ravel() * (1 - 1 / fewest)  # products between splits scatter more
        modulated = cells.modulated(1).reshape(2, len(bb), -1).swapaxes(0, 1)
        return cls(bb, ee, eb, noise, modes, windows, cells.splits == 1, modulated)

    @classmethod
    def of_spectra(cls, spectra: CrossSpectra) -> "Products":
        """In units of a smooth foreground, since each spectrum can have a window of its own."""
        smooth = spectra.smooth_foreground()
        assert spectra.noise is not None
        ee, eb = (None if each is None else each / smooth for each in (spectra.ee, spectra.eb))
        windows = np.maximum(spectra.windows[spectra.window_rows[:, 0, 0]], 0)
        windows /= windows.sum(axis=1, keepdims=True)
        bb, noise, stated = (
            spectra.values / smooth,
            spectra.noise / smooth,
            np.ones(len(smooth.T), bool),
        )
        return cls(bb, ee, eb, noise, spectra.mode_counts(), windows, stated)

    @classmethod
    def of_exact(cls, dataset: MaskedDataset) -> "Products":
        """In pairs of modes that see most of E and most of B, from the largest scales down."""
        functionals, noises = dataset.functionals, [c.noise for c in dataset.channels]
        assert functionals
        shapes = {id(noise.matrix): np.asarray(noise.matrix) for noise in noises}
        mean = np.mean(list(shapes.values()), axis=0)
        values, vectors = eigh(mean + linalg.turned_covariance(mean), driver="evd")
        whitener = (vectors / np.sqrt(np.maximum(values, linalg.SINGULAR * values[-1]))) @ vectors.T
        red = functionals.covariance(
            np.outer([1, 0], (1.0 + np.arange(functionals.reach + 1)) ** -2)
        )
        half = functionals.size // 2
        e = eigh(red - linalg.turned_covariance(red), driver="evd")[1].T[::-1][:half]
        plain = np.array([e, quarter_turn(e.reshape(half, 2, half)).reshape(e.shape)])
        rows = plain @ whitener
        of_e, of_b = rows @ dataset.maps.reshape(len(noises), -1).T
        power = {
            key: ((rows @ shape) * rows).sum(axis=2).mean(axis=0) for key, shape in shapes.items()
        }
        rms = np.transpose([noise.level * np.sqrt(power[id(noise.matrix)]) for noise in noises])
        count = 1 + max(round(np.log(half / _FEWEST) / np.log(_GROWTH)), 0)
        ends = np.geomspace(half, min(_FEWEST, half), count)[::-1].round().astype(int)
        groups = [slice(*each) for each in zip([0, *ends], ends, strict=False)]

        def products(left: Array, right: Array) -> Array:
            return np.array([left[g].T @ right[g] / len(left[g]) for g in groups])

        correlation = dataset.noise_correlation
        noise = products(rms, rms) * (np.eye(len(noises)) if correlation is None else correlation)
        return cls(
            bb=products(of_b, of_b) - noise,
            ee=products(of_e, of_e) - noise,
            eb=products(of_e, of_b),
            noise=noise,
            modes=np.diff(ends, prepend=0.0),
            windows=np.array(
                [functionals.window(plain[1, g] @ functionals.unfiltering) for g in groups]
            ),
            stated=np.ones(len(noises), bool),
        )

    @property
    def fields(self) -> FieldProducts | None:
        if self.ee is None or self.eb is None:
            return None
        return FieldProducts(self.ee, self.eb, self.bb)

    def aligned(self, angles: Array) -> "Products":
        """With each channel turned back by its angle in radians, if there is the EB for that."""
        return replace(self, **vars(self.fields.aligned(angles))) if self.fields else self

    def over(self, gains: Array) -> "Products":
        """With each channel divided by its gain."""
        matrices = {name: getattr(self, name) for name in ("bb", "ee", "eb", "noise")}
        both = np.outer(gains, gains)
        return replace(self, **{k: v / both for k, v in matrices.items() if v is not None})
