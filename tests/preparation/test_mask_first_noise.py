"""Every kind of noise, drawn without the package, against the covariance that format 2 states."""

import numpy as np
import pytest
from noises import covariance, hits_and_knee, knee, partial_hits, spectrum, variance, white
from support import assert_white, write_qu, write_survey
from surveys import latitude, write_mask

from cobaya_deltamap.preparation.masked.gaps import Mask
from cobaya_deltamap.preparation.masked.projector import Projector
from cobaya_deltamap.preparation.masked.scales import REACH, Scales
from cobaya_deltamap.preparation.survey.reader import read_survey

DRAWS = 250


def datasets_of(survey, mask, draw, count):
    setup = Projector.of(survey.channels, Scales((2, 4), None), mask, None, source="test")
    return [setup.dataset(setup.reduce(draw()), {}) for _ in range(count)]


@pytest.mark.parametrize(
    ("kind", "nside", "other_nside", "frame"),
    [
        *(
            (kind, 8, 8, "G")
            for kind in (white, partial_hits, variance, knee, spectrum, covariance)
        ),
        *((kind, 16, 8, "G") for kind in (white, partial_hits, spectrum, hits_and_knee)),
        *((kind, 8, 8, "C") for kind in (variance, covariance)),
    ],
)
def test_noise_has_the_stated_covariance(tmp_path, kind, nside, other_nside, frame):
    """The other channel sets the grid, and a beam so wide that it halves the power at ℓ = 5."""
    keys, draw = kind(tmp_path, np.random.default_rng(0), nside)
    blank = np.zeros((2, 12 * other_nside**2))
    channels = [
        {"frequency": 30, "map": write_qu(tmp_path / "a.fits", blank, coord="G"), "noise": 1e3},
        {"frequency": 90, "map": write_qu(tmp_path / "b.fits", draw(), coord=frame), **keys},
    ]
    channels[0]["fwhm_arcmin"] = 1200
    survey = read_survey(write_survey(tmp_path, channels), 4, REACH)
    datasets = datasets_of(survey, Mask(latitude(8) > -50), lambda: [blank, draw()], DRAWS)
    noise = datasets[0].channels[1].noise
    values = np.array([each.maps[1].ravel() for each in datasets])
    whitened = assert_white(values, noise.level**2 * noise.matrix, 3)
    assert (whitened.T @ whitened / DRAWS - np.eye(len(values.T))).std() < 1.1 / np.sqrt(DRAWS)


def test_fine_maps_with_hits_have_the_stated_covariance(tmp_path):
    keys, draw = partial_hits(tmp_path, np.random.default_rng(0), 128)
    channels = [{"frequency": 90, "map": write_qu(tmp_path / "b.fits", draw()), **keys}]
    survey = read_survey(
        write_survey(tmp_path, channels, mask=write_mask(tmp_path, latitude(8) > 0)), 4, REACH
    )
    datasets = datasets_of(survey, Mask(latitude(8) > 0), lambda: [draw()], 30)
    noise = datasets[0].channels[0].noise
    values = np.array([each.maps.ravel() for each in datasets])
    chi2 = (values.T * np.linalg.solve(noise.level**2 * noise.matrix, values.T)).mean()
    assert abs(chi2 - 1) < 3.5 * np.sqrt(2 / values.size)
