"""Mask first: everything that is set up once for a survey, and what is then done to its maps."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.findings import Finding, note
from cobaya_deltamap.data.cells import Cells
from cobaya_deltamap.data.dataset import Channel, Noise, Template
from cobaya_deltamap.data.delensing import Delensing
from cobaya_deltamap.data.masked_dataset import MaskedDataset, kept_pixels
from cobaya_deltamap.physics.cmb import REFERENCE_LMAX
from cobaya_deltamap.physics.windows import ARCMIN
from cobaya_deltamap.preparation.survey.observation import Observation

from .delensing import TemplateMap, compare_in_bands
from .exact.correlation import noise_correlation
from .exact.projector import ExactProjector, ExactValues
from .gaps import Mask
from .grid import Grid
from .layout import Layout
from .mismatch import differences, judge, probe_maps
from .nulls.gathering import in_exact_part, in_wavelet_part, split_tests
from .scales import Scales
from .wavelet.cell_response import PROBES
from .wavelet.faint_sources import with_faint_sources
from .wavelet.projector import WaveletProjector, WaveletValues
from .wavelet.source_removal import Removal
from .wavelet.weighting import Weighting

log = logging.getLogger("cobaya_deltamap")

_DISAGREEMENT = 3.5  # σ
_TOO_QUIET = 0.7  # of the stated noise power
_Excesses = Sequence[tuple[float, float]]
"""For each channel, the noise power of its splits over the stated one, and from how many modes."""


@dataclass(frozen=True, eq=False)
class Reduced:
    """What each part keeps of every channel's maps. The list of an absent part is empty.

    `sources` says which point sources they have lost, if there is a wavelet part.

    If a lensing template has been subtracted, `removed` is the C_ℓ that it takes, and the other
    two are what the parts have of it.
    """

    exact: list[ExactValues]
    wavelet: list[WaveletValues]
    sources: Removal | None
    removed: Array | None = None
    template_values: Array | None = None
    template_harmonics: Sequence[Array] = ()


@dataclass(frozen=True, eq=False)
class Projector:
    """Turns maps into a dataset: `reduce`, `check_matching` once, `delens` and `dataset`.

    `stated` are the channels with the noise that the survey states. `source` starts the errors.
    """

    observations: Sequence[Observation]
    stated: Sequence[Channel]
    exact: ExactProjector | None
    wavelet: WaveletProjector | None
    frame: str
    source: str
    faint_source_power: float | None

    @classmethod
    def of(
        cls,
        observations: Sequence[Observation],
        scales: Scales,
        mask: Mask | None,
        splits_of: Callable[[int], Array],
        *,
        source: str,
        wavelet_mask: Mask | None = None,
        missing: Sequence[Mask] = (),
        catalogue: Array | None = None,
        faint_source_power: float | None = None,
        template: TemplateMap | None = None,
        full_sky_beams: bool = False,
        progress: bool = False,
        probes: int = PROBES,
    ) -> "Projector":
        """The set-up. The wavelet part finds the foregrounds in `splits_of` two channels' indices.

        Each of `missing` keeps the pixels that some maps have. The wavelet part takes
        `wavelet_mask` if there is one, and fits the point sources at the Galactic positions of
        `catalogue`, and any that it finds. It allows for others of this `faint_source_power`, or
        else of what their counts imply. With `full_sky_beams` the masks come after the matching.
        Both parts drop the gaps of a lensing `template`. Each cell's response has so many `probes`.
        """
        exact, wavelet, stated = None, None, [each.channel for each in observations]
        if template:
            template.check_scales(scales)

        def lay_out(grid: Grid, mask: Mask | None) -> Layout:
            layout = Layout(observations, grid, mask, missing, full_sky_beams)
            if not template or template.gaps.kept.all():
                return layout
            template.warn_of_gaps(layout)
            return Layout(observations, grid, mask, [*missing, template.gaps], full_sky_beams)

        if scales.exact:
            layout = lay_out(Grid.of(observations), mask)
            exact = ExactProjector.of(layout, scales.exact, source, progress)
            stated = [replace(c, noise=n) for c, n in zip(stated, exact.noises, strict=True)]
        if scales.wavelet:
            grid = Grid.for_wavelets(observations, scales.wavelet[1])
            layout = lay_out(grid, wavelet_mask or mask)
            try:
                weighting = Weighting.of(layout, scales.wavelet, source, catalogue)
            except InputError as error:
                if scales.wavelet_required:
                    raise
                note(Finding("part_left_out", f"There is no wavelet part. {error}"))
            else:
                wavelet = WaveletProjector.of(weighting, splits_of, source, progress, probes)
        return cls(
            observations, stated, exact, wavelet, layout.grid.frame, source, faint_source_power
        )

    def reduce(
        self, maps: Iterable[Array], *, flipped: bool = False, sources: Removal | None = None
    ) -> Reduced:
        """Of each channel's Q/U map, or of its splits along a first axis.

        With `flipped`, the exact part also keeps its values for the other sign of U. The `sources`
        of an earlier result take the place of a search.
        """
        low, high = [], []
        for index, qu in enumerate(maps):
            splits = qu.reshape(-1, *qu.shape[-2:])
            if self.exact:
                low.append(self.exact.reduce(index, splits, flipped))
            if self.wavelet:
                high.append(self.wavelet.reduce(index, splits))
        if not self.wavelet:
            return Reduced(low, high, None)
        sources = sources or Removal.of(self.wavelet, high, self.faint_source_power)
        high, fluxes = sources.applied(high)
        if self.exact and fluxes is not None:
            low = self.exact.less_points(low, sources.found.modes.positions, fluxes)
        return Reduced(low, high, sources)

    def check_matching(self, reduced: Reduced) -> None:
        """Refuse or warn if, for foregrounds as bright as these, the channels hold other skies."""
        if not differences(channels := self.observations):
            return
        if self.exact:
            found = self.exact.mismatches(reduced.exact, probe_maps(channels))
            judge(found, channels, "exact", self.source)
        if self.wavelet:
            found = self.wavelet.mismatches(reduced.wavelet, probe_maps(channels))
            judge(found, channels, "wavelet", self.source)

    def delens(self, reduced: Reduced, template: TemplateMap) -> Reduced:
        """With the template's estimate of the lensing B modes subtracted from every channel."""
        found = replace(reduced, removed=template.removed(REFERENCE_LMAX))
        if self.exact:
            values = self.exact.basis.values(template.matched(self.exact.layout))
            low = [each.less(values) for each in reduced.exact]
            found = replace(found, exact=low, template_values=values)
        if reduced.sources:
            weighting = reduced.sources.projector.weighting
            harmonics = weighting.harmonics([template.matched(weighting.layout)])
            high = [each.less(harmonics) for each in reduced.wavelet]
            found = replace(found, wavelet=high, template_harmonics=list(harmonics))
        return found

    def dataset(self, reduced: Reduced, provenance: Mapping[str, Any]) -> MaskedDataset:
        exact, low = self.exact, reduced.exact
        cells, excess, delensing = None, None, None
        if sources := reduced.sources:
            templates = reduced.template_harmonics
            cells, excess, plain = sources.projector.cells(reduced.wavelet, templates)
        if reduced.removed is not None:
            bands = np.zeros(0), np.zeros((2, 0)), np.zeros((2, 0))
            if cells:
                bands = compare_in_bands(cells, plain, reduced.removed)
            delensing = Delensing(*bands, reduced.removed, reduced.template_values)
        high = None
        if cells and excess is not None:
            high = list(zip(excess.tolist(), cells.modes.sum() * (cells.splits - 1), strict=True))
        self._doubt_quiet_splits(high or [(each.excess, each.samples) for each in low])
        channels = self._measured(low, high) if exact else self._without_exact(cells)
        frequencies = [channel.band.frequency for channel in self.stated]
        flipped = [v.flipped for v in low if v.flipped is not None]
        correlation = (
            noise_correlation(channels, exact.basis, low, cells, self.source) if exact else None
        )
        nulls = [in_exact_part(exact, low, correlation)] if exact else []
        if cells and sources:
            if cells.splits.max() > 1:
                nulls.append(in_wavelet_part(sources.projector, reduced.wavelet, cells))
            cells = with_faint_sources(cells, channels, sources.power, sources.error, self.source)
            provenance = {**provenance, **sources.summary()}
            self._doubt_unfinished_search(sources)
        return MaskedDataset(
            channels=channels,
            maps=np.array([v.values for v in low]) if low else np.zeros((len(self.stated), 2, 0)),
            flipped_maps=np.array(flipped) if flipped else None,
            mask=kept_pixels(exact.functionals if exact else None, cells),
            functionals=exact.functionals if exact else None,
            coverage=exact.coverage if exact else None,
            cells=cells,
            noise_correlation=correlation,
            split_tests=split_tests(nulls),
            templates=tuple(map(Template, frequencies, (v.template for v in low))),
            frame=self.frame,
            delensing=delensing,
            provenance=provenance,
            source=self.source,
        )

    def _doubt_unfinished_search(self, sources: Removal) -> None:
        if not sources.found.complete:
            note(
                Finding(
                    "unlisted_sources",
                    f"{self.source}: after removing {sources.found.significance.size} point "
                    "sources, the search still finds more. Those that are left pass for tensors.",
                    "Mask any bright or extended source in found_sources.csv, and look at the maps "
                    "for bad pixels. If the sources are real, list them in `sources`.",
                )
            )

    def _doubt_quiet_splits(self, measured: _Excesses) -> None:
        """Noise that splits share cancels in their differences, which then fall short."""
        for channel, (share, samples) in zip(self.stated, measured, strict=True):
            if samples and share < _TOO_QUIET * np.exp(-_DISAGREEMENT * np.sqrt(2 / samples)):
                note(
                    Finding(
                        "shared_split_noise",
                        f"{self.source}: the differences between the splits of channel "
                        f"{channel.name} hold only {share:.2f} of the stated noise power. If "
                        "`noise` is right for their mean, the splits are not independent, and the "
                        "noise that they share will pass for tensors.",
                        "List only maps that share no data. If these share none, correct `noise`.",
                        channel.name,
                    )
                )

    def _measured(self, low: Sequence[ExactValues], high: _Excesses | None) -> tuple[Channel, ...]:
        """The channels with the level that their splits show, and otherwise as they are stated.

        The wavelet part measures it far better, and is taken unless the exact part disagrees.
        """
        channels, unlike = list(self.stated), {}
        for index, (channel, own) in enumerate(zip(self.stated, low, strict=True)):
            if own.samples:
                factor, samples = high[index] if high else (own.excess, own.samples)
                error = np.sqrt(2 / own.samples + 2 / samples)
                if abs(np.log(factor / own.excess)) > _DISAGREEMENT * error:
                    unlike[channel.name] = f"{channel.name} {own.excess:.2f} and {factor:.2f}"
                    factor = own.excess
                else:
                    log.info(
                        "Channel %s: the exact part's splits show %.2f ± %.2f of the stated noise "
                        "power, and it takes %s.",
                        *(channel.name, own.excess, own.excess * (2 / own.samples) ** 0.5),
                        f"the wavelet part's {factor:.2f}" if high else "that",
                    )
                noise = replace(channel.noise, level=channel.noise.level * factor**0.5)
                channels[index] = replace(channel, noise=noise)
        if unlike:
            note(
                Finding(
                    "noise_spectrum_unstated",
                    "The splits show another noise power, over the stated one, in the exact part "
                    f"than above it: {', '.join(unlike.values())}. Each part takes its own.",
                    "If you know the noise's spectrum, state `knee_ell` and `knee_slope`, or "
                    "`noise_spectrum`, in the survey.",
                    ", ".join(unlike),
                )
            )
        return tuple(channels)

    def _without_exact(self, cells: Cells | None) -> tuple[Channel, ...]:
        """The channels with the mean depth that they have in the cells."""
        assert cells
        power = np.einsum("brii->bri", cells.noise) / cells.white()[..., None]
        depths = np.sqrt(cells.modes.sum() / np.tensordot(cells.modes, 1 / power, 2)) / ARCMIN
        pairs = zip(self.stated, depths.tolist(), strict=True)
        return tuple(replace(channel, noise=Noise(depth)) for channel, depth in pairs)
