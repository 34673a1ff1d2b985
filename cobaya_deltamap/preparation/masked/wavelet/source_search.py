"""A search for bright polarized sources in the pure B harmonics, with a matched filter.

The channels are combined for the spectrum of a radio source, with their measured covariance, which
cancels the Galaxy and its compact features. A source has strong side lobes in B modes alone. So the
brightest peaks are projected out, and the search is repeated.
"""

from dataclasses import dataclass

import healpy as hp
import numpy as np
from scipy.spatial import KDTree

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.data.cells import Cells
from cobaya_deltamap.physics.harmonics import from_harmonics, smooth_scalar
from cobaya_deltamap.physics.point_sources import in_frame, per_jansky, values_at

from .source_modes import SourceModes, source_templates
from .weighting import Weighting

ALARM = 6.5  # σ, which noise reaches in under one survey in a thousand
THRESHOLD = 5.0  # for further sources, of which a false one costs only its two modes
_CANDIDATE = 0.8  # of the threshold, at the centre of a pixel
_LOBES = 12.0  # the reach of a source's strong side lobes, in units of 1/ℓ
_FAR_LOBES = 0.1  # of the brightest peak: fainter ones wait for the next round
_ROUNDS = 12
_MOST = 1000  # sources, after which the search stops
_SURROUNDINGS = 16.0  # the FWHM over which the local variance is measured, in units of 1/ℓ
_EDGE = 0.02  # of the largest variance: the foot of the taper is not searched
_FLOOR = 0.2  # of the same: the rest of the sky spills into the taper
_SAME = 1.5  # in units of 1/ℓ: what is left this near a source is not another one
_PRECISE = 8.0  # σ, above which the bias of a peak's position would leave part of its source
_NUDGE = 0.1  # in units of 1/ℓ, for the derivatives in a position
_STEPS = 4  # refinements of a peak's position, each by a factor of 3


@dataclass(frozen=True, eq=False)
class FoundSources:
    """Galactic `positions`, the `polarized_flux` in Jy at 100 GHz, and the `significance` in σ.

    That levels off at 10 to 15 for the brightest sources.
    """

    positions: Array
    polarized_flux: Array
    significance: Array


def find_sources(weighting: Weighting, cells: Cells, harmonics: Array) -> FoundSources:
    """Those in `harmonics`, which has one row for each channel, if any reaches `ALARM`."""
    combined, weights = _combination(weighting, cells, harmonics)
    search = _Search.of(weighting, weights)
    positions, significance = np.zeros((2, 0)), np.zeros(0)
    templates, left, flux = np.zeros((0, combined.size), np.complex64), combined, np.zeros(0)
    for _ in range(_ROUNDS):
        places, heights = search.peaks(left, positions)
        needed = THRESHOLD if significance.size else ALARM
        if not (heights > needed).any() or significance.size >= _MOST:
            break
        if (bright := heights > _PRECISE).any():
            places[:, bright] = _refined(places[:, bright], left, weighting, weights, search.scale)
        positions, significance = np.hstack([positions, places]), np.append(significance, heights)
        new = _templates(places, weighting)
        modes = SourceModes.of(positions, templates := np.vstack([templates, new]), weights)
        (left,), amplitudes = modes.separated(combined[None])
        flux = np.hypot(*amplitudes.reshape(-1, 2).T)
    order = np.argsort(-flux)
    return FoundSources(positions[:, order], flux[order], significance[order])


def _templates(positions: Array, weighting: Weighting) -> Array:
    """Those of `source_templates`, less what the listed sources take of them."""
    lmax = weighting.bands.shape[1] - 1
    templates = source_templates(positions, weighting.layout, weighting.pure, lmax)
    if weighting.sources:
        templates[:] = weighting.sources.separated(templates.astype(complex))[0]
    return templates


def _refined(
    positions: Array, harmonics: Array, weighting: Weighting, weights: Array, scale: float
) -> Array:
    """The positions after a Gauss-Newton step. The slope of the taper displaces a peak.

    A source that is displaced by x has its flux a in the templates, and x a in their derivatives.
    """
    vectors = hp.ang2vec(*positions, lonlat=True)
    nudges = _NUDGE * scale * _axes(vectors)
    moved = np.concatenate([vectors[:, None], vectors[:, None] + nudges], axis=1)
    places = np.array(hp.vec2ang(moved.reshape(-1, 3), lonlat=True))
    templates = _templates(places, weighting).reshape(len(vectors), 3, 2, -1)
    templates[:, 1:] = (templates[:, 1:] - templates[:, :1]) / _NUDGE
    modes = SourceModes.of(places, templates.reshape(-1, harmonics.size), weights)
    fitted = modes.separated(harmonics[None])[1].reshape(-1, 3, 2)
    flux, slopes = fitted[:, :1], fitted[:, 1:]
    steps = np.clip((slopes * flux).sum(axis=2) / (flux**2).sum(axis=2), -0.5, 0.5) / _NUDGE
    return np.array(hp.vec2ang(vectors + np.einsum("sa,sax->sx", steps, nudges), lonlat=True))


def _combination(weighting: Weighting, cells: Cells, harmonics: Array) -> tuple[Array, Array]:
    """The harmonics sᵀC⁻¹b / sᵀC⁻¹s in Jy, for a source's spectrum s, and sᵀC⁻¹s at each ℓ."""
    bands = [matching.observation.channel.band for matching in weighting.layout.matchings]
    spectrum = np.array([per_jansky(band) for band in bands])
    shares = cells.modes / cells.modes.sum(axis=1, keepdims=True)
    products, noise = (np.einsum("br,brij->bij", shares, m) for m in (cells.products, cells.noise))
    # A band with few modes shows less than the noise in some combinations, by chance.
    whitener = np.linalg.inv(np.linalg.cholesky(noise))
    values, vectors = np.linalg.eigh(whitener @ products @ whitener.mT)
    rotated = vectors.mT @ whitener
    inverse = rotated.mT @ (rotated / np.maximum(values, 1)[..., None])
    filters = (weighting.bands**2).T @ (inverse @ spectrum)
    weights = filters @ spectrum
    filters /= np.where(weights > 0, weights, 1)[:, None]
    return np.einsum("ic,ci->i", filters[hp.Alm.getlm(len(weights) - 1)[0]], harmonics), weights


@dataclass(frozen=True, eq=False)
class _Search:
    """`filter` is the matched one at each ℓ, and `scale` the inverse of its typical ℓ.

    The variance of the filtered map should follow `expected`, in the pixels that are `searched`.
    """

    filter: Array
    scale: float
    expected: Array
    searched: Array
    frame: str

    @classmethod
    def of(cls, weighting: Weighting, weights: Array) -> "_Search":
        layout, ell = weighting.layout, np.arange(len(weights))
        window = layout.window[1, ell]
        scale = float(np.average(ell**2, weights=ell * weights * window**2) ** -0.5)
        variance, roughness = weighting.variance, layout.roughness()
        if roughness is not None:  # the noise of a shallow pixel is a point too
            variance = variance * np.maximum(roughness, 1)
        expected = np.maximum(smooth_scalar(variance[None], _arcmin(2.5 * scale))[0], variance / 4)
        largest = weighting.variance.max()
        expected += _FLOOR * np.maximum(largest - expected, 0)
        searched = weighting.variance > _EDGE * largest
        return cls(weights * window, scale, expected, searched, layout.grid.frame)

    def peaks(self, harmonics: Array, known: Array) -> tuple[Array, Array]:
        """The Galactic positions and the heights in σ of peaks, but for side lobes and `known`."""
        lmax, nside = len(self.filter) - 1, hp.npix2nside(self.searched.size)
        alm = np.array([0 * harmonics, harmonics * self.filter[hp.Alm.getlm(lmax)[0]]])
        power = (from_harmonics(alm, nside, lmax, 2) ** 2).sum(axis=0)
        variance = self._variance(power)
        (high,) = np.nonzero(self.searched & (power > (_CANDIDATE * THRESHOLD) ** 2 * variance))
        if known.size:
            tree = KDTree(hp.ang2vec(*in_frame(known, "G", self.frame), lonlat=True))
            high = high[tree.query(np.transpose(hp.pix2vec(nside, high)))[0] > _SAME * self.scale]
        if not high.size:
            return np.zeros((2, 0)), np.zeros(0)
        vectors = np.transpose(hp.pix2vec(nside, high))
        tops = self._isolated(vectors, power[high])
        positions, summits = _climb(vectors[tops], alm, lmax, hp.nside2resol(nside) / 2)
        heights = np.sqrt(summits / variance[high[tops]])
        found = heights > THRESHOLD
        return in_frame(positions, self.frame, "G")[:, found], heights[found]

    def _variance(self, power: Array) -> Array:
        """Of Q or U: as `expected`, but larger where the surroundings show more.

        The mean of ln(Q² + U²) is ln 2σ² − γ, and a source hardly changes it.
        """
        used = self.searched
        logs = np.zeros(used.size)
        logs[used] = (
            np.log(np.maximum(power[used], 1e-300) / self.expected[used] / 2) + np.euler_gamma
        )
        typical = np.average(logs, weights=used * self.expected)
        maps = np.array([(logs - typical) * used, used])
        excess, share = smooth_scalar(maps, _arcmin(_SURROUNDINGS * self.scale))
        return self.expected * np.exp(typical + np.maximum(excess, 0) / np.maximum(share, 0.1))

    def _isolated(self, vectors: Array, power: Array) -> Array:
        """Which of these points are the highest around, and not far below the highest of all."""
        (strong,) = np.nonzero(power >= _FAR_LOBES**2 * power.max())
        near = KDTree(vectors[strong]).query_ball_point(vectors[strong], _LOBES * self.scale)
        return strong[power[strong] >= [power[strong[each]].max() for each in near]]


def _climb(vectors: Array, alm: Array, lmax: int, step: float) -> tuple[Array, Array]:
    """The positions of the maxima of Q² + U² near these unit vectors, and its values there."""
    offsets, rows = np.mgrid[-2:3, -2:3].reshape(2, -1).T / 2, np.arange(len(vectors))
    axes = _axes(vectors)
    for level in range(_STEPS):
        trials = vectors[:, None] + 1.5 * step / 3**level * offsets @ axes
        positions = np.array(hp.vec2ang(trials.reshape(-1, 3), lonlat=True))
        power = (values_at(positions, alm, lmax) ** 2).sum(axis=0).reshape(len(vectors), -1)
        vectors = trials[rows, power.argmax(axis=1)]
    return np.array(hp.vec2ang(vectors, lonlat=True)), power.max(axis=1)


def _axes(vectors: Array) -> Array:
    """Unit vectors to the east and to the north of each of these."""
    east = np.cross([0.0, 0.0, 1.0], vectors)
    east /= np.linalg.norm(east, axis=1, keepdims=True)
    return np.stack([east, np.cross(vectors, east)], axis=1)


def _arcmin(radians: float) -> float:
    return float(60 * np.degrees(radians))
