"""Helpers that several test files share."""

from contextlib import contextmanager
from dataclasses import replace

import healpy as hp
import numpy as np
import yaml

from cobaya_deltamap import Posterior, load_dataset
from cobaya_deltamap.files.section import Section
from cobaya_deltamap.files.tables.bandpasses import BAND_KEYS, read_band
from cobaya_deltamap.physics.cmb import reference_spectra

POINT = {"r": 0.02, "s": 0.9, "beta_s": -2.95, "beta_d": 1.57, "T_d": 21.0}
OTHER = {"r": 0.001, "s": 1.2, "beta_s": -3.1, "beta_d": 1.5, "T_d": 19.0}
SCATTERS = {"sigma_beta_s": 0.06, "sigma_beta_d": 0.04, "sigma_T_d": 2.5}
UNIFORM = {"synchrotron": {"model": "power_law", "derivatives": False}}
ARCMIN = np.pi / 10800


def terms(dataset, point=POINT, **options):
    """χ² and the log-determinant of a dataset, or of the one at a path."""
    dataset = dataset if hasattr(dataset, "maps") else load_dataset(dataset)
    result = Posterior(dataset, **options).evaluate(point)
    return np.array([result.chi2, result.log_det])


def with_noise(dataset, noises):
    channels = (replace(c, noise=n) for c, n in zip(dataset.channels, noises, strict=True))
    return replace(dataset, channels=tuple(channels))


@contextmanager
def editing(path):
    """The content of a YAML file, written back at the end of the block."""
    content = yaml.safe_load(path.read_text())
    yield content
    path.write_text(yaml.safe_dump(content))


def band(path, frequency=100, strict=False, **keys):
    """The band of a channel whose bandpass is in this file."""
    content = {"frequency": frequency, "bandpass": path.name, **keys}
    return read_band(Section(content, BAND_KEYS, "test", path.parent), strict=strict)


def draw_alm(rng, ee, bb):
    """T, E and B coefficients in healpy's layout, drawn without the package's help."""
    ell, m = hp.Alm.getlm(len(ee) - 1)
    real, imaginary = rng.standard_normal((2, 3, ell.size))
    unit = np.where(m == 0, real, (real + 1j * imaginary) / np.sqrt(2))
    return unit * np.sqrt([0 * ee, ee, bb])[:, ell]


def draw_cmb(rng, r, lmax):
    return draw_alm(rng, *reference_spectra().total(r, 1.0)[:, : lmax + 1])


def observe(alm, nside, fwhm_arcmin=0.0):
    """Q and U by healpy, with its polarized beam."""
    beam = hp.gauss_beam(fwhm_arcmin * ARCMIN, hp.Alm.getlmax(alm.shape[1]), pol=True)[:, 1]
    return hp.alm2map([hp.almxfl(part, beam) for part in alm], nside)[1:]


def assert_white(values, covariance, groups):
    """χ² of each group of modes, from the weakest to the strongest. Returns the whitened rows."""
    variances, vectors = np.linalg.eigh(covariance)
    whitened = values @ vectors / np.sqrt(variances)
    for part in np.array_split(whitened, groups, axis=1):
        assert abs((part**2).mean() - 1) < 3.5 * np.sqrt(2 / part.size)
    return whitened


def write_qu(path, qu, units="uK_CMB", **options):
    options.setdefault("column_names", ["Q_STOKES", "U_STOKES"])
    options.setdefault("dtype", np.float64)
    hp.write_map(str(path), qu, column_units=units, overwrite=True, **options)
    return path.name


def write_survey(folder, channels, **top):
    path = folder / "survey.yaml"
    content = {"fwhm_arcmin": 0, "pixel_window": False, **top, "channels": channels}
    path.write_text(yaml.safe_dump(content))
    return path
