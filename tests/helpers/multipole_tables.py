"""One table against ℓ, read as a channel of a survey would read it."""

from cobaya_deltamap.files.section import Section
from cobaya_deltamap.preparation.survey.observation import read_observation
from cobaya_deltamap.preparation.survey.reader import SURVEY_CHANNEL_KEYS


def observation(key, path, lmax, reach=None, lmin=2, **keys):
    noise = {} if key == "noise_spectrum" else {"noise": 1}
    content = {"frequency": 100, key: path.name, **noise, **keys}
    entry = Section(content, SURVEY_CHANNEL_KEYS, "test", path.parent)
    top = Section({"fwhm_arcmin": 0}, ["fwhm_arcmin"], "test", path.parent)
    found = read_observation(top, entry, 512, lmax, reach or lmax)
    found.require_multipoles(lmin, lmax)
    return found


def read_beam(path, lmax, reach=None, **keys):
    return observation("beam", path, lmax, reach, **keys).beam


def read_noise_spectrum(path, lmax, **keys):
    """Rows EE and BB in µK² sr."""
    return observation("noise_spectrum", path, lmax, **keys).channel.noise.power(lmax)


def read_transfer_function(path, lmax, **keys):
    """Rows EE and BB."""
    return observation("transfer_function", path, lmax, **keys).filtering ** 2
