"""The channels of instruments, some of which differ in the pattern and spectrum of their noise."""

from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.physics.windows import ARCMIN
from cobaya_deltamap.simulation.presets import survey_preset

Channels = list[dict[str, Any]]
_TELESCOPES = (  # the highest frequency in GHz, the angles of `scan_hits`, the knee, its slope
    (95, (50.0, 45.0), 10, -1.0),
    (200, (70.0, 22.5), 15, -1.0),
    (500, (85.0, 7.5), 20, -1.5),
)


def channels_of(noises: dict[int, float]) -> Channels:
    """Those of a simulation with one beam, from the noise at each frequency."""
    return [{"frequency": nu, "noise": noise, "fwhm_arcmin": 30} for nu, noise in noises.items()]


def scan_hits(nside: int, opening: float, precession: float, blur: float = 4.0) -> Array:
    """The Galactic hit map, of mean 1, of a satellite that spins, precesses and follows the Sun.

    It looks `opening` degrees from the spin axis, which circles the anti-solar direction at
    `precession` degrees. The focal plane is `blur` degrees wide. A few hits reach every pixel.
    """
    a, b = np.radians([precession, opening])
    slow, fast = np.meshgrid(*2 * [(np.arange(300) + 0.5) * 2 * np.pi / 300])
    outward = np.sin(a) * np.cos(b) + np.cos(a) * np.sin(b) * np.cos(fast)
    height = outward * np.cos(slow) - np.sin(b) * np.sin(fast) * np.sin(slow)
    counts, edges = np.histogram(height, 60, (-1, 1))
    pixels = hp.pix2vec(nside, np.arange(12 * nside**2))
    latitude = np.arcsin((hp.Rotator(coord=["G", "E"]).mat @ pixels)[2])
    offsets = latitude[:, None] - np.arcsin((edges[1:] + edges[:-1]) / 2)
    kernel = np.exp(-0.5 * (offsets / np.radians(blur)) ** 2)
    hits = kernel @ counts / kernel.sum(axis=1)
    return 0.9 * hits / hits.mean() + 0.1


def _write(path: Path, hits: Array) -> str:
    hp.write_map(path, hits, coord="G", column_names=["HITS"], dtype=float, overwrite=True)
    return str(path)


def three_telescopes(folder: Path, nside: int, preset: str = "litebird") -> Channels:
    """The preset's bands in three telescopes with their own hit maps, in `folder`, and 1/f."""
    channels = survey_preset(preset)
    for highest, scan, knee, slope in reversed(_TELESCOPES):
        hits = _write(folder / f"hits_{highest}.fits", scan_hits(nside, *scan))
        for channel in (c for c in channels if c["frequency"] < highest):
            channel |= {"hits": hits, "knee_ell": knee, "knee_slope": slope}
    return channels


def two_satellites(folder: Path, nside: int) -> Channels:
    """Planck's and WMAP's bands, each with its own hit map and its own 1/ℓ excess in E and B."""
    channels, ell = survey_preset("planck_wmap"), np.arange(2.0, 1001)
    for index, channel in enumerate(channels):
        name, knee = channel["name"], (2, 6, 4, 10)[index % 4]
        scan = (85.0 + index % 3, 7.5) if name.startswith("Planck") else (69.0 + index % 3, 22.5)
        white = (channel.pop("noise") * ARCMIN) ** 2
        spectrum = folder / f"noise_{name}.txt"
        np.savetxt(spectrum, np.c_[ell, white * (1 + np.outer(knee / ell, [1.0, 0.5]))])
        hits = _write(folder / f"hits_{name}.fits", scan_hits(nside, *scan))
        channel |= {"hits": hits, "noise_spectrum": str(spectrum)}
    return channels
