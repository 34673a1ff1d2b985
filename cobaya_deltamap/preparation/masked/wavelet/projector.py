"""The set-up of the wavelet part, and the products between channels in each of its cells."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import healpy as hp
import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.resources import progress_bar, require_memory
from cobaya_deltamap.data.cells import Cells
from cobaya_deltamap.physics.harmonics import as_complex, field_spectrum, from_harmonics
from cobaya_deltamap.physics.masks import foreground_rank
from cobaya_deltamap.physics.windows import ARCMIN
from cobaya_deltamap.preparation.masked.footprint import smooth_footprint
from cobaya_deltamap.preparation.masked.gaps import Depth
from cobaya_deltamap.preparation.masked.grid import degrade, pixels_holding
from cobaya_deltamap.preparation.masked.layout import Layout
from cobaya_deltamap.preparation.masked.matching import Matching
from cobaya_deltamap.preparation.masked.mismatch import mismatches

from .cell_response import cell_response
from .needlets import Needlet, needlet_bands
from .pure_b import PureB
from .splits import split_products, with_measured_noise

log = logging.getLogger("cobaya_deltamap")

REGIONS = 4
_RANK_NSIDE = 64
_DEEP = 8 / (5 * ARCMIN) ** 2  # cleaning leaves about 8 times the noise; lensing is 5 µK·arcmin
_NOTICEABLE_LOSS = 0.1
_FIELDS = 12  # random fields behind `Cells.modulated`
_STREAM = 0x63656C6C  # the probes and the fields are the same in every run


@dataclass(frozen=True, eq=False)
class WaveletValues:
    """A channel's pure B harmonics, one row for each split, and its matched map.

    `modulated` has the harmonics of the map times random fields, if the set-up needs them.
    """

    harmonics: Array
    qu: Array
    modulated: Array


def red_fields(qu: Array, lmax: int) -> Iterator[Array]:
    """The map times fields with C_ℓ ∝ (ℓ + 1)⁻², without the largest scales.

    Those only rescale the map within a cell, for which the prior has a pattern of its own.
    """
    rng, ell = np.random.default_rng([_STREAM, 1]), hp.Alm.getlm(lmax)[0]
    rms = np.sqrt(field_spectrum(-2.0, 1, lmax)[ell] / 2) * (ell >= 10)
    for _ in range(_FIELDS):
        alm = rms * as_complex(rng.standard_normal((2, ell.size)))
        yield qu * from_harmonics(alm[None], hp.npix2nside(qu.shape[-1]), lmax, 0)


class WaveletProjector:
    """The regions follow the foregrounds of the first maps that `cells` is given."""

    def __init__(
        self, layout: Layout, scales: tuple[int, int], source: str, progress: bool
    ) -> None:
        self._layout, self._progress, grid = layout, progress, layout.grid
        self._bands, self._source = needlet_bands(*scales), source
        require_memory(
            grid.npix * (4.0 * REGIONS * len(self._bands) + 32 * len(layout.matchings) + 300),
            f"{source}: the wavelet part up to ℓ = {scales[1]}",
            "Lower --lmax.",
        )
        footprint = smooth_footprint(grid, layout.dropped, layout.zeroed, layout.margin)
        self._coverage = footprint.coverage
        layout.report("wavelet", self._coverage, source)
        noise_weight = layout.noise_weight(_DEEP)
        self._pure = PureB(footprint.weight * noise_weight)
        # The noise weight evens out the noise, so it lowers the local variance only once.
        self._variance = footprint.weight**2 * noise_weight
        self._needlets = [Needlet(band, grid.nside) for band in self._bands]
        frequencies = [matching.observation.channel.band.frequency for matching in layout.matchings]
        self._ends = [int(np.argmin(frequencies)), int(np.argmax(frequencies))]
        self._regions: list[Array] = []

    def reduce(self, index: int, splits: Array) -> WaveletValues:
        """`splits` has shape (maps, 2, Npix). Their mean is the channel's map."""
        matched = [self._layout.matched(index, qu) for qu in splits]
        qu = np.array(matched, np.float32).mean(axis=0)
        fields: Iterable[Array] = ()
        if index in self._ends and not self._regions:
            fields = red_fields(splits.mean(axis=0), self._layout.grid.lmax)
        modulated = self._harmonics(self._layout.matched(index, each) for each in fields)
        return WaveletValues(self._harmonics(matched), qu, modulated)

    def _harmonics(self, maps: Iterable[Array]) -> Array:
        return np.array([self._pure.harmonics(qu, self._bands.shape[1] - 1) for qu in maps])

    def cells(self, values: Sequence[WaveletValues]) -> tuple[Cells, Array]:
        """The cells, and each channel's noise power over the stated one, as its splits show it."""
        if not self._regions:
            self._set_up(values)
        harmonics = [each.harmonics for each in values]
        cells = Cells(
            needlets=self._bands,
            regions=self._labels,
            modes=self._modes,
            response=self._response * self._layout.window**2,
            products=self._products(np.array([each.mean(axis=0) for each in harmonics])),
            noise=self._noise[..., None] * np.eye(len(values)),
            intensity=self._intensity(values),
            modulated=self._modulated,
            splits=np.array([len(each) for each in harmonics]),
            coverage=self._coverage,
        )
        if cells.splits.max() == 1:
            return cells, np.ones(len(values))
        return with_measured_noise(cells, split_products(harmonics, self._products, cells.noise))

    def mismatches(self, values: Sequence[WaveletValues], probes: Iterable[Array]) -> Array:
        """Those of `mismatch.mismatches`, for these `values` and each channel's probe map."""

        def power(index: int, harmonics: Array) -> float:
            found, noise = self._products(harmonics[None])[..., 0, 0], self._noise[..., index]
            return float(np.average(found / noise, weights=self._modes)) if noise.all() else 0.0

        seen = self._harmonics(self._layout.matched(i, qu) for i, qu in enumerate(probes))
        return mismatches([each.harmonics.mean(axis=0) for each in values], list(seen), power)

    def _intensity(self, values: Sequence[WaveletValues]) -> Array:
        powers = np.array([(each.qu**2).mean(axis=0) for each in values])
        found = self._pixels.reshape(-1, powers.shape[1]) @ powers.T
        return np.maximum(found, 1e-30).astype(float).reshape(*self._totals.shape, -1)

    def _products(self, harmonics: Array) -> Array:
        """The mean product of every two rows in each cell, in units of power."""
        found = []
        for needlet in self._needlets:
            maps = needlet.maps(harmonics)
            found.append([(part := maps.take(region, axis=1)) @ part.T for region in self._regions])
        return np.array(found) * (4 * np.pi / maps.shape[1] / self._totals)[..., None, None]

    def _set_up(self, values: Sequence[WaveletValues]) -> None:
        layout, grid = self._layout, self._layout.grid
        nside, dust = min(grid.nside, _RANK_NSIDE), values[self._ends[1]].qu
        weight = np.sqrt(degrade(self._variance[None], nside)[0])
        rank = foreground_rank([degrade(dust * (self._variance > 0), nside)], weight)
        labels = np.minimum(REGIONS * rank, REGIONS - 1).astype(int)
        self._labels = np.where(weight > 0, labels, -1).astype(np.int8)
        labels = labels[pixels_holding(grid.nside, "G", nside, "G")]
        regions = [1.0 * ((labels == k) & (self._variance > 0)) for k in range(REGIONS)]
        regions = [region for region in regions if region.any()]
        rng, shape = np.random.default_rng(_STREAM), (len(self._needlets), len(regions))
        pairs = [(needlet, region) for needlet in self._needlets for region in regions]
        responses = [
            cell_response(self._pure, needlet, region, grid.lmax, rng)
            for needlet, region in progress_bar("Wavelet part", self._progress, pairs, unit="cell")
        ]
        self._totals = np.reshape([each.total for each in responses], shape)
        self._pixels = np.reshape([each.pixels for each in responses], (*shape, -1))
        self._response = np.reshape([each.spectra for each in responses], (*shape, 2, -1))
        sky = [(u * self._variance).mean() ** 2 / (u * self._variance**2).mean() for u in regions]
        self._modes = np.outer(self._bands**2 @ (2 * np.arange(self._bands.shape[1]) + 1), sky)
        if (roughness := layout.roughness()) is not None:
            self._modes = self._modes * self._evenness(roughness, regions)
        self._noise = np.stack(list(map(self._stated_noise, layout.matchings, layout.depths)), -1)
        self._regions = list(map(np.flatnonzero, regions))
        ends = [values[index] for index in self._ends]
        powers = [np.einsum("brii->br", self._products(each.modulated)) / _FIELDS for each in ends]
        self._modulated = np.stack(powers, axis=-1) / self._intensity(ends)

    def _evenness(self, roughness: Array, regions: Sequence[Array]) -> Array:
        """The share of each region's modes that is left where the weight cannot even out the noise.

        The weight has to be smooth, so a few shallow pixels can hold much of the noise. They are
        the same pixels in every band, so the bands are counted as one.
        """
        whole = Needlet(np.sqrt((self._bands**2).sum(axis=0)), self._layout.grid.nside)

        def sky(variance: Array) -> Array:
            local = whole.spread(variance)
            return np.array([(u @ local) ** 2 / (u @ local**2) for u in regions])

        shares = np.minimum(sky(self._variance * roughness) / sky(self._variance), 1)
        if (lost := 1 - np.average(shares, weights=self._modes[0])) > _NOTICEABLE_LOSS:
            log.warning(
                "%s: pixels that are far shallower than their surroundings cost the wavelet part "
                "%.0f%% of its modes, and make its errors and χ² approximate. Mask them, or fill "
                "them in.",
                *(self._source, 100 * lost),
            )
        return shares

    def _stated_noise(self, matching: Matching, depth: Depth) -> Array:
        """One channel's noise power in each cell."""
        grid, observation = self._layout.grid, matching.observation
        noise, count = observation.channel.noise, len(matching.kernel)
        spectra = noise.power(count - 1) * matching.kernel**2
        response = self._response[..., :count]
        power = np.einsum("brpl,pl->br", response, spectra)
        if matching.native:
            power += spectra[:, -1].mean() * (1 - response.sum(axis=(2, 3)))
        if not observation.anisotropic:
            return noise.level**2 * power
        local = np.divide(1, depth.precision, out=np.zeros(grid.npix), where=depth.precision > 0)
        local[self._layout.dropped] = 0.0
        return power * (self._pixels @ local) / ARCMIN**2
