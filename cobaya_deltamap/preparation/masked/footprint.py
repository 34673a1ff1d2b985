"""From the pixels that must not be used to a smooth weight on the rest."""

from dataclasses import dataclass

import healpy as hp
import numpy as np
from scipy.spatial import KDTree

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.data.coverage import SkyCoverage
from cobaya_deltamap.physics.harmonics import smooth_scalar

from .grid import Grid

TAPER = 4.0
"""Degrees, but at least two pixels. A narrower one lets more small-scale E modes in."""
HOLE_TAPER = 2.0
"""Degrees, for holes and other thin parts of a mask, from the centres of their pixels."""
WAVELET_TAPER = 7.0
_ROUNDING = 2.0  # degrees of FWHM
_THIN = 2.0  # degrees: the radius of the largest disc that fits in a thin part
_NOISE_SMOOTHING = 8.0  # degrees


@dataclass(frozen=True, eq=False)
class Footprint:
    """The weight w on the grid."""

    weight: Array
    coverage: SkyCoverage


def make_footprint(grid: Grid, dropped: Array, zeroed: Array, margin: float) -> Footprint:
    """The weight is zero in `dropped` and within `margin` degrees of `zeroed`, a part of it."""
    taper = max(TAPER, 2 * grid.resolution)
    weight = _tapered(grid, dropped, zeroed, margin, (taper, HOLE_TAPER), 0.0)
    return Footprint(weight, _coverage(dropped, weight, margin, taper))


def smooth_footprint(grid: Grid, dropped: Array, zeroed: Array, margin: float) -> Footprint:
    """A wider taper, rounded off to have the two smooth derivatives that pure B modes need."""
    rounding = max(_ROUNDING, 2 * grid.resolution)
    tapers = (WAVELET_TAPER, WAVELET_TAPER / 2)
    inner = _tapered(grid, dropped, zeroed, margin, tapers, rounding / 2)
    allowed = ~dropped & (_distance(grid, zeroed, margin) > margin)
    rounded = 1 - smooth_scalar(1 - inner[None], 60 * rounding)[0]
    weight = np.clip(rounded, 0, 1) * allowed
    return Footprint(weight, _coverage(dropped, weight, margin, WAVELET_TAPER))


def _tapered(
    grid: Grid,
    dropped: Array,
    zeroed: Array,
    margin: float,
    tapers: tuple[float, float],
    offset: float,
) -> Array:
    """Squared sines that start `offset` beyond the margins of the wide and of the thin parts."""
    holes, weight = thin_parts(grid, dropped), 1.0 * ~dropped
    for region, width, start in (
        (dropped & ~holes, tapers[0], offset),
        (holes, tapers[1], offset - grid.resolution / 2),
    ):
        distance = _distance(grid, region & zeroed, margin + offset + width) - margin
        if (region & ~zeroed).any():
            distance = np.minimum(distance, _distance(grid, region, offset + width))
        weight *= np.sin(np.pi / 2 * np.clip((distance - start) / width, 0, 1)) ** 2
    return weight


def _coverage(dropped: Array, weight: Array, margin: float, taper: float) -> SkyCoverage:
    kept, inside, effective = (float(each.mean()) for each in (~dropped, weight > 0, weight**2))
    return SkyCoverage(kept, inside, effective, margin, taper)


def noise_weight(precision: Array, kept: Array, level: float | None = None) -> Array:
    """A smooth weight, at most 1, that follows an inverse variance where that is low.

    It levels off at a precision of `level`, by default the median, since the sky's own variance
    takes over where the survey is deep.
    """
    local = smooth_precision(precision, kept)
    weight = local / (local + (level or np.median(local[kept])))
    return weight / weight[kept].max()


def smooth_precision(precision: Array, kept: Array) -> Array:
    """The mean inverse variance of the `kept` pixels around each one."""
    smooth = smooth_scalar(np.array([precision * kept, kept]), 60 * _NOISE_SMOOTHING)
    return np.maximum(smooth[0], 0) / np.maximum(smooth[1], 1e-3)


def _distance(grid: Grid, region: Array, farthest: float) -> Array:
    """Degrees from each pixel's centre to the edge of `region`; infinite beyond `farthest`."""
    distance = np.where(region, 0.0, np.inf)
    inside, outside = np.flatnonzero(region), np.flatnonzero(~region)
    if not (inside.size and outside.size):
        return distance
    neighbours = hp.get_all_neighbours(grid.nside, inside)
    edge = inside[(~region[neighbours] & (neighbours >= 0)).any(axis=0)]
    tree = KDTree(np.transpose(hp.pix2vec(grid.nside, edge)))
    reach = np.radians(farthest + grid.resolution)
    chords = tree.query(np.transpose(hp.pix2vec(grid.nside, outside)), distance_upper_bound=reach)[
        0
    ]
    angles = np.degrees(2 * np.arcsin(np.minimum(chords / 2, 1)))
    distance[outside] = np.where(np.isfinite(chords), angles - grid.resolution / 2, np.inf)
    return distance


def thin_parts(grid: Grid, dropped: Array) -> Array:
    """The pixels of `dropped` that belong to no wide region, such as holes around sources."""
    radius = max(_THIN, grid.resolution)
    core = _distance(grid, ~dropped, radius) > radius
    return dropped & (_distance(grid, core, 2 * radius) > radius + grid.resolution / 2)
