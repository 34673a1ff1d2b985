"""Mask first: everything that is set up once for a survey, and what is then done to its maps."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.data.cells import Cells
from cobaya_deltamap.data.dataset import Channel, Noise, Template
from cobaya_deltamap.data.masked_dataset import MaskedDataset, kept_pixels
from cobaya_deltamap.physics.windows import ARCMIN
from cobaya_deltamap.preparation.survey.observation import Observation

from .exact.projector import ExactProjector, ExactValues
from .gaps import Mask
from .grid import Grid
from .layout import Layout
from .mismatch import differences, judge, probe_maps
from .scales import Scales
from .wavelet.projector import WaveletProjector, WaveletValues

log = logging.getLogger("cobaya_deltamap")

_DISAGREEMENT = 3.5  # σ


class Projector:
    """Turns the maps of these `observations` into datasets. `source` starts the errors.

    Each of `missing` keeps the pixels that some maps have. The wavelet part takes `wavelet_mask`
    if there is one. With `full_sky_beams` the masks are applied after the beams are matched.
    """

    def __init__(
        self,
        observations: Sequence[Observation],
        scales: Scales,
        mask: Mask | None,
        *,
        source: str,
        wavelet_mask: Mask | None = None,
        missing: Sequence[Mask] = (),
        full_sky_beams: bool = False,
        progress: bool = False,
    ) -> None:
        self._observations, self._source = observations, source
        self._exact, self._wavelet = None, None
        if scales.exact:
            layout = Layout(observations, Grid.of(observations), mask, missing, full_sky_beams)
            self._exact = ExactProjector(layout, scales.exact, source, progress)
        if scales.wavelet:
            grid = Grid.for_wavelets(observations, scales.wavelet[1])
            layout = Layout(observations, grid, wavelet_mask or mask, missing, full_sky_beams)
            try:
                self._wavelet = WaveletProjector(layout, scales.wavelet, source, progress)
            except InputError as error:
                if scales.wavelet_required:
                    raise
                log.warning("There is no wavelet part. %s", error)
        self._frame = layout.grid.frame
        self._stated = [each.channel for each in observations]
        if self._exact:
            pairs = zip(self._stated, self._exact.noises, strict=True)
            self._stated = [replace(channel, noise=noise) for channel, noise in pairs]
        self._channels: tuple[Channel, ...] | None = None
        self._unchecked = bool(differences(observations))

    def dataset(
        self, maps: Iterable[Array], provenance: Mapping[str, Any], *, flipped: bool = True
    ) -> MaskedDataset:
        """The dataset of each channel's Q/U map, or of its splits along a first axis."""
        low, high = [], []
        for index, qu in enumerate(maps):
            splits = qu.reshape(-1, *qu.shape[-2:])
            if self._exact:
                low.append(self._exact.reduce(index, splits, flipped))
            if self._wavelet:
                high.append(self._wavelet.reduce(index, splits))
        cells, excess = self._wavelet.cells(high) if self._wavelet else (None, None)
        if self._unchecked:
            self._check_matching(low, high)
            self._unchecked = False
        if self._exact and cells and np.tril(cells.noise, -1).any():
            log.warning(
                "%s: the exact part ignores the noise's correlation between channels, so its "
                "errors and χ² are approximate. Compare r with `parts: wavelet`.",
                self._source,
            )
        frequencies = [channel.band.frequency for channel in self._stated]
        exact = self._exact
        return MaskedDataset(
            channels=self._measured(low, excess) if exact else self._without_exact(cells),
            maps=np.array([v.values for v in low]) if low else np.zeros((len(high), 2, 0)),
            flipped_maps=np.array([v.flipped for v in low]) if low and flipped else None,
            mask=kept_pixels(exact.functionals if exact else None, cells),
            functionals=exact.functionals if exact else None,
            coverage=exact.coverage if exact else None,
            cells=cells,
            templates=tuple(map(Template, frequencies, (v.template for v in low))),
            frame=self._frame,
            provenance=provenance,
            source=self._source,
        )

    def _check_matching(self, low: Sequence[ExactValues], high: Sequence[WaveletValues]) -> None:
        channels = self._observations
        if self._exact:
            found = self._exact.mismatches(low, probe_maps(channels))
            judge(found, channels, "exact", self._source)
        if self._wavelet:
            found = self._wavelet.mismatches(high, probe_maps(channels))
            judge(found, channels, "wavelet", self._source)

    def _measured(self, low: Sequence[ExactValues], excess: Array | None) -> tuple[Channel, ...]:
        """The channels with the level that their splits show, and otherwise as they are stated.

        The wavelet part measures it far better, and is taken unless the exact part disagrees.
        """
        channels = list(self._stated)
        for index, (channel, own) in enumerate(zip(self._stated, low, strict=True)):
            if own.samples:
                factor = own.excess if excess is None else float(excess[index])
                if abs(np.log(factor / own.excess)) > _DISAGREEMENT * np.sqrt(2 / own.samples):
                    log.warning(
                        "Channel %s: the noise power is %.2f of the stated one in the exact part "
                        "and %.2f above it. State its spectrum.",
                        *(channel.name, own.excess, factor),
                    )
                    factor = own.excess
                else:
                    log.info(
                        "Channel %s: the exact part's splits show %.2f ± %.2f of the stated noise "
                        "power, and it takes %.2f.",
                        *(channel.name, own.excess, own.excess * (2 / own.samples) ** 0.5, factor),
                    )
                noise = replace(channel.noise, level=channel.noise.level * factor**0.5)
                channels[index] = replace(channel, noise=noise)
        return tuple(channels)

    def _without_exact(self, cells: Cells | None) -> tuple[Channel, ...]:
        """The channels with the depth that they have in the first cells that are made."""
        assert cells
        if self._channels is None:
            power = np.einsum("brii->bri", cells.noise) / cells.white()[..., None]
            depths = np.sqrt(cells.modes.sum() / np.tensordot(cells.modes, 1 / power, 2)) / ARCMIN
            pairs = zip(self._stated, depths.tolist(), strict=True)
            self._channels = tuple(replace(channel, noise=Noise(depth)) for channel, depth in pairs)
        return self._channels
