"""The small holes in a mask, whose margins and tapers cost far more sky than they cover."""

import healpy as hp
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from cobaya_deltamap.base.arrays import Array

_LARGEST = 0.0025  # of the sky, about 100 square degrees


def find_holes(dropped: Array) -> tuple[Array, int]:
    """The `dropped` pixels that form small islands, and the number of those."""
    pixels, holes = np.flatnonzero(dropped), np.zeros(dropped.size, bool)
    if not pixels.size:
        return holes, 0
    neighbours = hp.get_all_neighbours(hp.npix2nside(dropped.size), pixels)
    linked = dropped[neighbours] & (neighbours >= 0)
    pairs = np.nonzero(linked)[1], np.searchsorted(pixels, neighbours[linked])
    graph = coo_array((np.ones(linked.sum(), bool), pairs), shape=(pixels.size, pixels.size))
    islands = connected_components(graph, directed=False)[1]
    small = np.bincount(islands) <= _LARGEST * dropped.size
    holes[pixels] = small[islands]
    return holes, int(small.sum())
